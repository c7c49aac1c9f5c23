"""NumPy and JAX must do the same with a set of points."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from jaxmoo.methods.decomposition import on_device, on_host

RANDOM = np.random.default_rng(0)
CLOUD = RANDOM.random((300, 3), np.float32)


def on_both(name, *arguments, static=()):
    compiled = jax.jit(getattr(on_device, name), static_argnums=static)
    return getattr(on_host, name)(*arguments), np.asarray(compiled(*arguments))


def test_distances_and_neighbours_agree():
    np.testing.assert_allclose(*on_both("squared_distance_to_earlier", CLOUD), atol=1e-6)
    np.testing.assert_allclose(*on_both("squared_distance", CLOUD[:99], CLOUD[99:]), atol=1e-6)
    host, device = on_both("near_rows", CLOUD, 8, static=1)
    assert np.mean(host == device) > 0.999


def test_a_very_large_population_has_near_neighbours_with_itself_among_them():
    z = RANDOM.random((5000, 2), np.float32)
    for rows in on_both("near_rows", z, 8, static=1):
        assert np.any(rows == np.arange(5000)[:, None], axis=1).all()
        assert np.linalg.norm(z[rows] - z[:, None], axis=2).mean() < 0.04


def test_the_same_rows_are_beaten_among_ties_and_absent_rows():
    f = np.where(RANDOM.random((300, 1)) < 0.2, np.inf, (8 * CLOUD).round()).astype("f")
    np.testing.assert_array_equal(*on_both("is_beaten", f))


def test_the_body_leaves_out_the_same_outliers():
    plane = RANDOM.dirichlet(np.ones(3), 60)
    f = np.vstack([plane, [[-1e-7, -1e-7, 500], [0.5, 0.5, 0.5]]]).astype("f")
    f[:3] = np.eye(3)
    host, device = on_both("body", f, np.arange(62) < 61)
    assert host.tolist() == device.tolist() == [True] * 60 + [False] * 2


@pytest.mark.parametrize("share", [0.1, 0.9])
def test_a_sample_holds_all_marked_rows_or_is_spread_over_them(share):
    is_marked = RANDOM.random(300) < share
    for rows in on_both("even_sample", is_marked, 64, static=1):
        rows = rows[rows >= 0]
        assert is_marked[rows].all() and len(set(rows)) >= min(is_marked.sum(), 32)
        assert np.diff(np.cumsum(is_marked)[rows]).max() <= 5


@pytest.mark.parametrize("m", [2, 3, 5])
def test_even_places_cover_a_front_equally_well(m):
    z = RANDOM.dirichlet(np.ones(m), 300).astype("f")
    host, device = on_both("even_places", z, np.int32(300), 20, static=2)
    holes = [cdist(z, places).min(axis=1).mean() for places in (host, device)]
    assert holes[1] == pytest.approx(holes[0], rel=0.08)
