import numpy as np

from jaxmoo.methods.surrogate.scans import dip_bottoms


def test_the_bottoms_of_parabolas_are_exact_and_the_deepest_comes_first():
    centres, depths = np.array([0.15, 0.52, 0.81]), np.array([0.002, 0.0, 0.001])
    x = np.random.default_rng(0).permutation(np.linspace(0, 1, 40))
    y = np.min(30 * (x[:, None] - centres) ** 2 + depths, axis=1)
    np.testing.assert_allclose(dip_bottoms(x, y), centres[np.argsort(depths)])


def test_failures_repeats_and_flat_stretches_are_no_dips():
    x = np.array([0, 1, 1, 2, 3, 4, 5, 6.0])
    assert not len(dip_bottoms(x, np.array([5, 4, 4, np.inf, 3, 3, 3, 4])))
    assert not len(dip_bottoms(x, np.full(8, np.nan)))
