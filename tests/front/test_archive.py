import moocore
import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from jaxmoo.front.archive import Points, merge, nondominated
from jaxmoo.front.thinning import decimate, nearest, thin


@pytest.mark.parametrize(("m", "levels", "repeats"), [(5, 2, 1), (1, 9, 1), (2, 9, 45), (3, 9, 1)])
def test_filtering_matches_brute_force_and_keeps_one_of_equal_rows(m, levels, repeats):
    f = np.random.default_rng(m).integers(levels, size=(200, m)).astype(float)
    f = f[f.sum(axis=1) >= m * (levels - 1) // 2]
    best = {tuple(a) for a in f if not np.any((f <= a).all(axis=1) & (f < a).any(axis=1))}
    f = np.tile(f, (repeats, 1))
    assert sorted(map(tuple, f[nondominated(f)])) == sorted(best)


@pytest.mark.parametrize("m", [2, 3, 5])
def test_a_full_archive_stays_bounded_and_keeps_the_extremes(m):
    f = moocore.generate_ndset(3000, m, "sphere", seed=1)
    points = Points(f, f, f[:, :0])
    kept = merge(points.take(slice(0)), points, 500).f
    assert 300 < len(kept) <= 500
    np.testing.assert_array_equal(kept.min(axis=0), f.min(axis=0))


def test_thinning_is_even_however_uneven_the_input():
    t = np.random.default_rng(0).random(20_000) ** 3
    chosen = t[thin(np.c_[t, 1e6 * (1 - t)], 21)]
    np.testing.assert_allclose(np.sort(chosen), np.linspace(0, 1, 21), atol=2e-3)
    f = np.random.default_rng(0).dirichlet([0.5, 1, 1], 5000)
    assert pdist(f[thin(f, 50)]).min() > 0.07  # a lattice has 0.157


def test_a_million_points_are_filtered():
    front = moocore.generate_ndset(1000, 3, "sphere", seed=1)
    worse = np.tile(front, (999, 1)) + np.random.default_rng(0).uniform(0.01, 1, (999_000, 3))
    np.testing.assert_array_equal(nondominated(np.vstack([front, worse])), np.arange(1000))


def test_bitsets_filter_many_objectives_like_moocore():
    f = np.random.default_rng(0).integers(3, size=(12_000, 8)).astype(float)
    f = f[f.sum(axis=1) >= 6]
    kept = f[nondominated(f)]
    assert sorted(map(tuple, kept)) == sorted(map(tuple, moocore.filter_dominated(f)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "k"), [(1, 1), (9, 9), (700, 1), (700, 8), (5000, 3)])
def test_nearest_points_match_brute_force(n, k, dtype):
    queries, points = np.split(np.random.default_rng(n).random((90 + n, 3), dtype), [90])
    distances = cdist(queries, points)
    found = np.take_along_axis(distances, nearest(queries, points, k), axis=1)
    np.testing.assert_allclose(np.sort(found), np.sort(distances)[:, :k], atol=2e-4)


@pytest.mark.parametrize("width", [1, 1e-9])
@pytest.mark.parametrize("n", [2, 40, 900])
def test_a_surface_or_a_curve_is_decimated_without_holes(n, width):
    a, b = np.random.default_rng(n).random((2, 4000)) * [[1], [width]]
    z = np.c_[a, (1 - a) * (0.5 + b / 2), (1 - a) * (1 - b) / 2]
    rows = decimate(z, n)
    assert 0.8 * n <= len(set(rows)) == len(rows) <= n
    assert cdist(z, z[rows]).min(axis=1).max() < 2 / np.sqrt(n)
