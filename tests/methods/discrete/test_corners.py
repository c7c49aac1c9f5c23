import moocore
import numpy as np
import pytest

from jaxmoo.methods.discrete.corners import corners


@pytest.mark.parametrize("m", [1, 2, 3])
@pytest.mark.parametrize("n_levels", [6, 1000])  # with many ties, and with next to none
def test_a_place_is_below_a_corner_just_if_no_point_covers_it(m, n_levels):
    random = np.random.default_rng(0)
    f = 1.0 * random.integers(1, n_levels, (60, m))
    f = f[f.sum(axis=1) > 0.4 * m * n_levels]
    f = moocore.filter_dominated(f) if m > 1 else f.min(axis=0, keepdims=True)
    places = random.integers(0, n_levels + 1, (3000, 1, m))
    is_covered = np.all(f <= places, axis=2).any(axis=1)
    assert 0 < is_covered.mean() < 1
    np.testing.assert_array_equal(np.all(places < corners(f), axis=2).any(axis=1), ~is_covered)
