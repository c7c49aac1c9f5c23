import jax
import numpy as np
from scipy.spatial.distance import cdist, pdist

from jaxmoo_kernels import spacing

RANDOM = np.random.default_rng(0)
along_curve = jax.jit(spacing.along_curve, static_argnums=2)


def padded(z, n=400):
    return np.vstack([RANDOM.permutation(z), np.full((n - len(z), z.shape[1]), 7)]).astype("f")


def test_places_on_a_circle_have_equal_angles():
    angle = np.linspace(0, 1, 300) ** 1.5 * np.pi / 2
    places = along_curve(padded(np.c_[np.sin(angle), np.cos(angle)]), 300, 21)
    np.testing.assert_allclose(np.arctan2(*places.T), np.linspace(0, np.pi / 2, 21), atol=1e-4)


def test_a_gap_costs_one_step_and_both_of_its_rims_are_chosen():
    x = np.r_[np.linspace(0, 0.3, 100), np.linspace(0.84, 1, 100)]
    places = np.asarray(along_curve(padded(np.c_[x, 1 - x]), 200, 21))[:, 0]
    expected = np.r_[np.linspace(0, 0.3, 13), np.linspace(0.84, 1, 8)]
    np.testing.assert_allclose(places, expected, atol=1e-5)


def test_few_points_are_all_chosen():
    x = np.array([0, 0.1, 0.5, 1])
    places = np.asarray(along_curve(padded(np.c_[x, 1 - x]), 4, 21))
    np.testing.assert_allclose(np.unique(places[:, 0]), x, atol=1e-6)


def test_farthest_points_follow_brute_force_and_lloyd_closes_their_holes():
    z = padded(RANDOM.dirichlet(np.ones(3), 300))
    rows = np.asarray(spacing.farthest_first(z, 300, np.arange(400) == 5, 12))
    expected = [5]
    while len(expected) < 12:
        expected.append(cdist(z[:300], z[expected]).min(axis=1).argmax())
    assert rows.tolist() == expected

    centres = np.asarray(spacing.lloyd(z, 300, z[rows], n_fixed=1))
    assert np.all(centres[0] == z[5]) and pdist(centres).min() > 0.1
    before, after = (cdist(z[:300], c).min(axis=1).mean() for c in (z[rows], centres))
    assert after < 0.9 * before
