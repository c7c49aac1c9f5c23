import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxmoo.portfolio import backtest

RETURNS = pd.DataFrame(
    np.random.default_rng(2).normal(0.002, [0.03, 0.06], (200, 2)),
    pd.date_range("2020", periods=200, freq="7D"),
    ["A", "B"],
)
TRAIN, TEST = RETURNS[:100] - RETURNS[:100].mean() + [0.001, 0.005], RETURNS[100:]


def test_measures_match_a_regression_on_the_market():
    market, year = RETURNS["A"] + RETURNS["B"] / 3, 365.25 / 7
    report = backtest(TRAIN, TEST[["B", "A"]], {"B": {"B": 1}}, market=market, risk_free=0.001)
    excess, row = TEST["B"] - 0.001, report.measures.loc["B"]
    line = stats.linregress(market[100:] - 0.001, excess)
    assert row["Sharpe"] == pytest.approx(np.sqrt(year) * excess.mean() / excess.std())
    assert row["Treynor"] == pytest.approx(year * excess.mean() / line.slope)
    assert row["Jensen"] == pytest.approx(year * line.intercept)
    assert row["return upper"] - row["return lower"] == pytest.approx(
        3.92 * year * excess.sem(), 0.25
    )
    assert report.wealth["B"].iloc[-1] == pytest.approx((1 + TEST["B"]).prod())


def test_the_mean_variance_portfolio_is_the_best_on_a_grid_of_the_training_periods():
    grid = np.linspace(0, 1, 1001)
    outcomes = TRAIN.to_numpy() @ [grid, 1 - grid]
    best = grid[np.argmin(2 / 3 * outcomes.var(axis=0) - outcomes.mean(axis=0) / 3)]
    assert 0 < best < 1
    assert backtest(TRAIN, TEST, {}).shares.loc["mean-variance", "A"] == pytest.approx(
        best, abs=1e-3
    )


def test_a_yearly_safe_rate_for_weekly_returns_is_reported():
    with pytest.warns(RuntimeWarning, match="divide it by 52"):
        backtest(TRAIN, TEST, {}, risk_free=0.03)


def test_draws_of_a_portfolio_give_its_wealth_a_band():
    with pytest.warns(RuntimeWarning, match="2 draws give too narrow a band"):
        report = backtest(TRAIN, TEST, {"$x_$": [[1, 0], [0, 1]]})
    np.testing.assert_allclose(report.wealth["$x_$"], report.wealth["equal weights"])
    np.testing.assert_allclose(report.upper["$x_$"], (1 + TEST).cumprod().max(axis=1))
    report.plot().figure.canvas.draw()
    ax = report.plot("shares")
    assets = [label.get_text() for label in ax.get_xticklabels()]
    heights = [[bar.get_height() for bar in bars] for bars in ax.containers]
    assert sorted(assets) == sorted(report.shares)
    np.testing.assert_allclose(heights, report.shares[assets])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((RETURNS, TEST, {}), "must come after train"),
        ((RETURNS.to_period("W"), TEST.to_period("W"), {}), "must come after train"),
        ((100 * TRAIN, 100 * TEST, {}), "divide them by 100"),
        ((TRAIN, TEST.shift(), {}), "test has missing"),
        ((TRAIN, TEST[["A"]], {}), "same assets"),
        ((TRAIN, TEST, {"p": [60, 40]}), "sum to 1"),
        ((TRAIN.to_numpy(), TEST.to_numpy(), {}), "set periods_per_year"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        backtest(*arguments)
