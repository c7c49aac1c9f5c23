"""Every kind of plot, with awkward content: long names, one point, many objectives, odd sizes."""

from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from legibility import illegible

import jaxmoo as jm
from jaxmoo.decide.plots import plot_comparison
from jaxmoo.front.posterior import Posterior
from jaxmoo.model.spaces.base import as_space
from jaxmoo.run.sweep.runs import Label, Sweep
from jaxmoo.uncertainty.bands import FrontBands, SolutionBands
from jaxmoo.uncertainty.regret_result import Regret

LONG = "$x_$ expected shortfall of the northern supply network in a dry year, in million euros"
SAMPLE = Path(__file__).parent / "samples" / "result-v1.jaxmoo"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def names(m):
    return tuple(f"{LONG} {i}" for i in range(m))


def values(n, m):
    """Columns that are tiny, huge, and narrow beside their size, in turn."""
    shares = np.random.default_rng(0).dirichlet(np.ones(m), n)
    return shares * np.resize([-1e-12, 1e15, 1], m) + np.resize([0, 0, 1e8], m)


def front(f, **changes):
    n, m = np.shape(f)
    given = {"f": np.asarray(f), "names": names(m), "maximize": (False,) * m, "index": np.arange(n)}
    return replace(jm.load(SAMPLE), **given | changes)


def bands(kind, n, m):
    f = values(n, m)
    width, chance = 0.2 * np.ptp(values(9, m), axis=0) * np.resize([-1, 1], m), np.linspace(0, 1, n)
    if kind is FrontBands:
        return FrontBands(f, f - width, f + 2 * width, f + width, [], 0.9, names(m))
    return SolutionBands(f, f - width, f + width, f[None], chance, chance, 0.9, names(m))


def posterior():
    z = np.random.default_rng(0).normal(size=(4, 100))
    x = {"fixed": 0 * z + 1e20, "count": (z > 0) + 0, "narrow": np.float32(1e8 + 9 * z)}
    space = {"fixed": jm.Real(0, 1e21), "count": jm.Integer(0, 1), "narrow": jm.Real(0, 1e9)}
    f = np.stack([1e-12 * z, 1e15 * z], axis=-1)
    return Posterior(x, f, None, names(2), (False, False), as_space(space), "SMC")


def regret(n):
    regrets, weights = 1e-9 * np.random.default_rng(0).random((n, 20)), jm.directions(2, 5)[:n]
    known = {"regret": regrets.max(axis=1), "regrets": regrets, "weights": weights}
    unused = dict.fromkeys(["x", "optima", "scenario_x", "scalarization", "_space"])
    return Regret(f=values(n, 2), kind="range", names=names(2), **known, **unused)


def backtest():
    days = pd.date_range("2020-01-01", periods=120)
    random = np.random.default_rng(0)
    returns = pd.DataFrame(random.normal(0, 0.01, (120, 25)), days, names(25))
    return jm.portfolio.backtest(
        returns[:60], returns[60:], {LONG: random.dirichlet(np.ones(25), 40)}
    )


def sweep():
    labels = [Label(method, 0, seed) for method in names(2) for seed in range(5)]
    return Sweep([front(values(5 + i, 2)) for i in range(10)], labels)


def comparison(n, m):
    return plot_comparison(front(values(n, m)), values(9, m).min(0), values(9, m).max(0), 0)


def outcomes():
    first, second = names(2)
    choice = jm.decide.StochasticTradeOffs(
        {first: {first: [1e-9, 2e-9], second: 3e12}, second: {first: 3e-9, second: 1e12}}
    )
    choice.improve(second)
    return choice.plot()


PLOTS = {
    "2d": lambda: front(values(30, 2), maximize=(True, False)).plot(),
    "2d noisy": lambda: front(values(9, 2), stderr=np.abs(values(9, 2)) / 20).plot(),
    "3d": lambda: front(values(80, 3)).plot(),
    "3d of one point": lambda: front(values(1, 3)).plot(),
    "3d of nothing": lambda: front(values(0, 3)).plot(),
    "parallel": lambda: front(values(30, 5)).plot(),
    "parallel of nothing": lambda: front(values(0, 4)).plot(),
    "one objective": lambda: front(values(1, 1)).plot(),
    "20 objectives": lambda: front(values(30, 20)).plot(),
    "smooth surface": lambda: jm.smooth_front(front(jm.directions(3, 45) ** 0.5)).plot(),
    "solution bands": lambda: bands(SolutionBands, 15, 2).plot(),
    "solution bands of 20": lambda: bands(SolutionBands, 5, 20).plot(),
    "front bands": lambda: bands(FrontBands, 15, 2).plot(),
    "front bands of one point": lambda: bands(FrontBands, 1, 2).plot(),
    "front bands of 3": lambda: bands(FrontBands, 15, 3).plot(),
    "trace": lambda: posterior().plot_trace(),
    "marginals": lambda: posterior().plot_marginals(),
    "regret by weight": lambda: regret(5).plot(),
    "regret distribution": lambda: regret(5).plot("distribution"),
    "sensitivity of one row": lambda: regret(1).plot("sensitivity"),
    "wealth": lambda: backtest().plot(),
    "shares": lambda: backtest().plot("shares"),
    "sweep": lambda: sweep().plot(),
    "dialogue": lambda: comparison(3, 7),
    "dialogue of one": lambda: comparison(1, 2),
    "outcomes": outcomes,
}


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.filterwarnings("error:.*layout not applied")
def test_no_text_is_clipped_or_overlaps(name):
    assert not illegible(PLOTS[name]().figure)


def test_the_check_sees_clipped_and_overlapping_text():
    ax = plt.figure().add_subplot()
    ax.set_xticks([0.5, 0.51], ["one", "two"])
    ax.set_title(2 * LONG, parse_math=False)
    assert illegible(ax.figure) == [2 * LONG, ("one", "two")]


def test_shortened_names_and_numbers_stay_distinct():
    ax = front(values(30, 20)).plot()
    assert len({label.get_text() for label in ax.get_xticklabels()}) == 20
    ends = [text.get_text() for text in front([[0, 1e8], [1, 1e8 + 1]]).plot("parallel").texts]
    assert list(map(float, ends)) == [0, 1, 1e8, 1e8 + 1]


def test_labels_tell_the_senses_where_one_is_maximized():
    ax = front([[0, 1]], names=("cost", "gain"), maximize=(False, True)).plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("cost (min)", "gain (max)")


def test_error_bars_reach_two_standard_errors():
    ax = front([[1.0, 10.0]], stderr=np.array([[0.25, 1]])).plot()
    bars = [lines.get_segments()[0].tolist() for lines in ax.collections[1:]]
    assert bars == [[[0.5, 10], [1.5, 10]], [[1, 8], [1, 12]]]


def test_fronts_on_the_same_parallel_axes_share_their_ranges():
    ax = front([[0, 4], [2, 0]]).plot("parallel")
    front([[4, 1]]).plot("parallel", ax=ax, c="red")
    heights = [[line[:, 1].tolist() for line in c.get_segments()] for c in ax.collections[1:]]
    assert heights == [[[0, 1], [0.5, 0]], [[1, 0.25]]]
    assert [text.get_text() for text in ax.texts] == ["0", "4", "0", "4"]
    with pytest.raises(ValueError, match="ax shows 2 objectives"):
        front(values(2, 4)).plot(ax=ax)


def test_a_front_along_the_usual_line_of_sight_is_seen_from_the_side():
    line = np.linspace(0, 1, 20)[:, None] * np.ones(3)
    ax = front(line).plot()
    assert abs(np.cos(np.radians(ax.azim - 45))) < 0.2
