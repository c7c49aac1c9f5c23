from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxmoo as jm
from jaxmoo.front.result import Archive, History

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def objectives(x):
    return {"cost": x[..., 0], "power": 1000 * (x[..., 0] - x[..., 1] ** 2)}


def gap(x):
    """It cuts the front into two unequal pieces. Nothing depends on the third variable."""
    return 0.1 - abs(x[..., 0] - 0.3)


PROBLEM = jm.Problem(objectives, jm.Real([0, -1, 0], 1), inequalities=gap, maximize="power")
COSTS = np.r_[np.linspace(0, 0.2, 11), np.linspace(0.4, 1, 31)]
FRONT = jm.Result(
    x=np.outer(COSTS, [1, 0, 0]),
    f=np.outer(COSTS, [1, 1000]),
    g=np.zeros((42, 1)),
    h=np.zeros((42, 0)),
    index=np.arange(42),
    archive=Archive(None, None),
    history=History(None, None, None),
    least_violating=None,
    status="ok",
    message="",
    method="closed form",
    n_evaluations=0,
    n_gradients=0,
    n_invalid=0,
    names=PROBLEM.names,
    constraint_names=("g0",),
    maximize=PROBLEM.maximize,
    space=PROBLEM.space,
)


@pytest.fixture(scope="module")
def near():
    return jm.near_optimal(PROBLEM, FRONT, within={"power": 0.03, "cost": 0.01})


@pytest.fixture(scope="module")
def accepted():
    """By rejection from 200,000 uniform points."""
    x = np.random.default_rng(0).uniform([0, -1, 0], 1, (200_000, 3))
    f = {name: column[:, None] for name, column in objectives(x).items()}
    is_near = (f["cost"] <= COSTS + 0.01) & (f["power"] >= 1000 * COSTS - 30)
    return x[is_near.any(axis=1) & (gap(x) <= 0)]


def test_the_draws_and_the_volume_match_rejection_sampling(near, accepted):
    for drawn, expected in zip(near.x.reshape(-1, 3).T, accepted.T, strict=True):
        assert stats.ks_2samp(drawn[::2], expected).pvalue > 1e-3
    error = near.mean(near.x[..., 0] < 0.3) - np.mean(accepted[:, 0] < 0.3)
    assert abs(error) < 4 * near.stderr(near.x[..., 0] < 0.3)
    volume = 2 * len(accepted) / 200_000
    assert near.log_normalizer.value == pytest.approx(np.log(volume), abs=0.05)


def test_the_table_and_the_plot_show_which_variable_is_free(near, accepted):
    table = near.free_ranges(along="cost", n_stretches=10, level=0.9)
    assert table.loc["x[1]"].n_draws.sum() == 4000
    assert table.loc["x[2]"].share_of_bounds.median() == pytest.approx(0.9, abs=0.03)
    assert table.loc["x[1]"].upper.median() == pytest.approx(np.quantile(accepted[:, 1], 0.95), 0.1)
    in_gap = near.free_ranges(n_stretches=20).loc[("x[1]", 5)]
    assert in_gap.n_draws == 0 and np.isnan(in_gap.lower)
    figure = near.plot_free_ranges("x[1]", n_stretches=10, level=0.9)
    np.testing.assert_array_equal(figure.axes[0].patches[0].get_data()[0], table.loc["x[1]"].upper)
    figure.canvas.draw()
    plt.close(figure)


@pytest.mark.parametrize(
    ("result", "options", "message"),
    [
        (FRONT.f, {}, "result must be a Result"),
        (replace(FRONT, maximize=(False, False)), {}, "of another problem"),
        (replace(FRONT, f=FRONT.f[:0]), {}, "no points"),
        (replace(FRONT, f=FRONT.f[:1]), {}, "a front of several points"),
        (FRONT, {"within": 0}, "allows no loss"),
        (FRONT, {"within": [0.1, -0.1]}, "within must be"),
        (FRONT, {"within": [0.1] * 3}, "each of the 2 objectives"),
        (FRONT, {"within": np.nan}, "within"),
        (FRONT, {"method": jm.NUTS()}, "method must be an SMC"),
    ],
)
def test_bad_arguments_are_named(result, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jm.near_optimal(PROBLEM, result, **{"within": 0.02} | options)
