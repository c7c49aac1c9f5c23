import jax
import numpy as np
import pytest

from jaxmoo_kernels import bitsets


@jax.jit
def look_up(points, samples):
    return bitsets.count_above(bitsets.tabulate(points), samples)


@pytest.mark.parametrize("n", [33, bitsets.BLOCK + 5])
def test_the_counts_are_those_of_comparing_all_pairs_also_with_ties(n):
    random = np.random.default_rng(n)
    points = random.integers(0, 8, (n, 3)).astype(np.float32)
    samples = random.integers(0, 9, (3, 200)).astype(np.float32)
    expected = (points[:, :, None] > samples).all(axis=1).sum(axis=0)
    np.testing.assert_array_equal(look_up(points, samples), expected)
    np.testing.assert_array_equal(bitsets.count_above_on_host(points, samples), expected)


def test_padded_sizes_are_few_and_hold_whole_words():
    counts = np.arange(1, 20_000)
    sizes = np.array([bitsets.padded_size(int(n)) for n in counts])
    assert np.all(sizes >= counts) and np.all(sizes <= np.maximum(2 * counts, 32))
    assert not np.any(sizes % 32) and len(set(sizes)) < 30
