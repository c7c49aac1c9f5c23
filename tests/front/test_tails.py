import moocore
import numpy as np
import pytest

from jaxmoo.front.tails import thin_with_ends
from jaxmoo.model.directions import directions


def chosen(f, n):
    return f[thin_with_ends(f, n)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("decades", [3, 6])
def test_a_steep_tail_is_thinned_and_the_body_stays_even(decades, dtype):
    x = np.geomspace(10.0**-decades, 10.0**decades, 4001)
    x = np.union1d(x, np.concatenate([body := np.linspace(1, 100, 2000), 1 / body]))
    f = moocore.filter_dominated(np.column_stack([x, 1 / x]).astype(dtype)).astype(dtype)
    kept = chosen(f, 100)
    assert len(kept) == 100
    np.testing.assert_array_equal(kept.min(axis=0), f.min(axis=0))
    in_tail = kept.max(axis=1) > 101  # where the rate is beyond 1e4
    assert 6 <= in_tail.sum() <= 10
    steps = np.linalg.norm(np.diff(kept[~in_tail], axis=0), axis=1)
    assert steps.max() < 1.5 * steps.min()


@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1e3), (1e2, 1e-1)])
def test_the_design_without_violation_is_kept_however_small_its_lead(units):
    cost = np.linspace(24, 900, 500)
    body = np.column_stack([cost, np.linspace(1.3e6, 0.77, 500)])
    f = np.vstack([body, [12572, 0]]) * units
    assert chosen(f, 20)[-1].tolist() == f[-1].tolist()


@pytest.mark.parametrize("n", [20, 500])
@pytest.mark.parametrize("units", [(1, 1, 1), (1, 10, 100)])
def test_an_outlier_whose_lead_is_rounding_stays_out(n, units):
    plane = 0.5 * directions(3, 300) + 1e-9
    assert chosen(np.vstack([plane, [0, 0, 300]]) * units, n)[:, 2].max() < 0.51 * units[2]
    sphere = directions(3, 300) / np.linalg.norm(directions(3, 300), axis=1, keepdims=True)
    across = np.cos(np.float32(np.pi / 2))
    outliers = [[900 * across, 900 * across, 900], [40 * across, 40, 0]]
    f = (np.vstack([sphere, outliers]) * units).astype(np.float32)
    assert np.all(chosen(f, n) <= 1.001 * np.array(units))


def test_a_weakly_dominated_tail_takes_no_points():
    t = np.linspace(1e-7, 1, 500)
    wall = np.column_stack([np.linspace(0, 9e-8, 300), np.linspace(9, 1.5, 300)])
    assert chosen(np.vstack([wall, np.column_stack([t, 1 - t])]), 50).max() <= 1


@pytest.mark.parametrize("seed", range(30))
def test_any_front_gives_distinct_rows_with_each_objectives_best(seed):
    random = np.random.default_rng(seed)
    m, n = random.integers(2, 6), random.choice([1, 2, 3, 5, 20, 100])
    shares = random.dirichlet(np.ones(m), random.choice([4, 40, 400]))
    f = moocore.filter_dominated([shares, 1 / (shares + 0.01), -np.log(shares)][seed % 3])
    rows = thin_with_ends(f * 10.0 ** random.integers(-1, 2, m), n)
    assert len(set(rows)) == len(rows) <= n
    assert len(rows) >= 0.9 * min(n, len(f))
    if n >= m:
        np.testing.assert_array_equal(f[rows].min(axis=0), f.min(axis=0))
