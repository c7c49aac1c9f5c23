import jax
import numpy as np
import pandas as pd
import pytest

import jaxmoo as jm
from bench.cases.linear_programs import least_risk
from jaxmoo import portfolio

RETURNS = pd.DataFrame(
    np.random.default_rng(0).normal(np.linspace(0, 0.02, 6), np.linspace(0.01, 0.06, 6), (60, 6)),
    pd.date_range("2020", periods=60),
    list("ABCDEF"),
)


def test_objectives_match_their_definitions_and_labels_are_matched_by_name():
    market, x = RETURNS["F"] + RETURNS["A"], np.array([0.1, 0.2, 0.3, 0.4, 0, 0])
    problem = portfolio.problem(
        RETURNS,
        ["return", "cvar", "downside_risk", "beta", "turnover"],
        minimize={"P/E": pd.Series(range(7), list("GFEDCBA"))},
        groups={"pair": (["B", "D"], 0.1, 0.5), "mask": (RETURNS.std() > 0.025, None, 0.9)},
        market=market[::-1],
        holdings={"A": 0.5, "F": 0.5},
        max_turnover=0.3,
        level=0.9,
        target=0.01,
    )
    y = RETURNS @ x
    risks = [-y.nsmallest(6).mean(), (0.01 - y).clip(0).mean(), y.cov(market) / market.var()]
    f, g, _ = problem.evaluate(x)
    np.testing.assert_allclose(f, [y.mean(), *risks, 0.9, 4.0], 1e-5)
    np.testing.assert_allclose(g, [-0.5, 0.1, -0.2, 0.6], 1e-5)
    assert problem.maximize == (True, *[False] * 5)


def test_the_mean_cvar_front_is_that_of_the_linear_program():
    result = jm.solve(portfolio.problem(RETURNS, ["return", "CVaR"]), n_points=12)
    exact = [least_risk(RETURNS.to_numpy(), "CVaR", mean) for mean in result.f[:, 0]]
    np.testing.assert_allclose(result.f[:, 1], exact, 5e-3)
    assert list(result.to_pandas()) == ["return", "CVaR", *"ABCDEF"]


def test_all_limits_hold_with_twin_assets_and_more_assets_than_periods():
    problem = portfolio.problem(
        RETURNS[:4].assign(twin=RETURNS["F"]),
        lower=0.05,
        upper=0.5,
        cardinality=(3, 4),
        groups={"calm": (["A", "B"], 0.3, None)},
        holdings={"A": 0.5, "C": 0.5},
        max_turnover=0.4,
    )
    x = jm.solve(problem, jm.SMC(gradients=False), max_evaluations=30_000).x
    assert len(x) > 20 and set((x > 0).sum(axis=1)) <= {3, 4}
    assert x[x > 0].min() >= 0.05 - 1e-6 and x.max() <= 0.5 + 1e-6
    assert x[:, :2].sum(axis=1).min() >= 0.3 - 1e-6
    assert np.abs(x - problem.data["holdings"]).sum(axis=1).max() <= 0.8 + 1e-6


def test_likely_mistakes_are_reported():
    with pytest.warns(RuntimeWarning, match="market has 56 dates within the 12 periods"):
        portfolio.problem(RETURNS[::5], "beta", market=RETURNS["A"])
    with pytest.warns(RuntimeWarning, match="the worst 5% are level=0.95"):
        portfolio.problem(RETURNS, "CVaR", level=0.05)


def test_new_numbers_share_one_compiled_program():
    one = portfolio.problem(RETURNS, ["return", "VaR"], groups={"g": (["A"], None, 0.2)})
    other = portfolio.problem(
        2 * RETURNS, ["return", "VaR"], groups={"g": ([1], 0, 0.5)}, level=0.8
    )
    assert jax.tree.structure(one) == jax.tree.structure(other)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"objectives": ["varience"]}, "did you mean 'variance'"),
        ({"objectives": ["turnover"]}, "needs holdings"),
        ({"objectives": ["VaR"], "level": 95}, "level must be"),
        ({"maximize": {"yield": {"A": 1}}}, "no value for B, C"),
        ({"maximize": ["return"]}, "must be a dict"),
        ({"upper": {"Z": 0.5}}, "upper names Z"),
        ({"groups": {"g": (["A"], 0, 20)}}, "from 0 to 1"),
        ({"groups": {"g": ([0, 0, 1, 1, 0, 0], 0, 0.2)}}, "mask with True and False"),
        ({"groups": [(["A"], 0, 0.2)]}, "groups must be a dict"),
        ({"upper": 30}, "0.3 for 30%"),
        ({"upper": pd.Series([0.1, 0.2], ["A", "A"])}, "upper repeats A"),
        ({"objectives": ["beta"], "market": 100 + RETURNS["A"]}, "market looks like prices"),
        ({"holdings": np.ones(6)}, "sum to 1"),
        (
            {"objectives": ["beta"], "market": RETURNS["A"][1:]},
            "market has no value for 2020-01-01",
        ),
        ({"returns": RETURNS.shift()}, "missing or infinite values for A"),
        ({"returns": 100 * (1 + RETURNS).cumprod()}, "looks like prices"),
        ({"returns": RETURNS.reset_index()}, "dates go in the index"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        portfolio.problem(**{"returns": RETURNS} | arguments)
