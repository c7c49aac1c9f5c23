import jax
import moocore
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from jaxmoo_kernels import pairs

RANDOM = np.random.default_rng(0)
TIED = RANDOM.integers(0, 5, (90, 3)).astype(np.float32)
CLOUD = RANDOM.random((90, 3), np.float32)


@pytest.mark.parametrize("f", [TIED, CLOUD], ids=["tied", "distinct"])
def test_dominance_agrees_with_moocore_and_with_brute_force(f):
    survivors = f[~np.asarray(jax.jit(pairs.is_beaten)(f))]
    np.testing.assert_array_equal(
        np.unique(survivors, axis=0), np.unique(moocore.filter_dominated(f), axis=0)
    )
    assert len(survivors) == len(np.unique(survivors, axis=0))
    queries, points = f[:60], f[60:]
    expected = [((points <= q).all(axis=1) & (points < q).any(axis=1)).any() for q in queries]
    assert jax.jit(pairs.is_dominated)(queries, points).tolist() == expected


def test_of_equal_rows_the_first_survives():
    assert pairs.is_beaten(np.ones((3, 2), np.float32)).tolist() == [False, True, True]


def test_distances_agree_with_scipy():
    squared = cdist(CLOUD, CLOUD, "sqeuclidean")
    found = jax.jit(pairs.squared_distance)(CLOUD[:60], CLOUD[60:])
    np.testing.assert_allclose(found, squared[:60, 60:].min(axis=1), rtol=1e-5)
    assert (
        jax.jit(pairs.nearest)(CLOUD[:60], CLOUD[60:]).tolist()
        == squared[:60, 60:].argmin(1).tolist()
    )
    earlier = [squared[i, :i].min(initial=np.inf) for i in range(90)]
    np.testing.assert_allclose(
        jax.jit(pairs.squared_distance_to_earlier)(CLOUD), earlier, rtol=1e-5
    )


def test_near_rows_are_the_nearest_of_each_class():
    squared, k = cdist(CLOUD, CLOUD), 8  # 90 is no multiple of it
    expected = np.column_stack([c + k * squared[:, c::k].argmin(axis=1) for c in range(k)])
    np.testing.assert_array_equal(jax.jit(pairs.near_rows, static_argnums=1)(CLOUD, k), expected)


def test_sets_of_different_widths_are_refused():
    with pytest.raises(AssertionError, match="shape"):
        pairs.squared_distance(CLOUD, CLOUD[:, :2])
