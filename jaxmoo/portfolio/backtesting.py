"""How portfolios fare on periods that they were not fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmoo.front.result import Result
from jaxmoo.front.tables import to_frame
from jaxmoo.model.checks import one_number, warn
from jaxmoo.portfolio.aligning import as_returns, market_returns, per_period, shares
from jaxmoo.uncertainty.bands import band, checked_level
from jaxmoo.uncertainty.draws import block_indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEASURES = ("return", "volatility", "Sharpe", "Treynor", "Jensen")
_N_DRAWS = 1000
_HIGHEST_SAFE_RATE = 0.25  # a year


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What each portfolio held and how it fared.

    ``measures`` has the yearly return, volatility and measures of Sharpe, Treynor and Jensen, each
    with a band from a block bootstrap of the test periods, and the largest drawdown. ``wealth`` is
    the growth of 1; ``lower`` and ``upper`` are its band for the portfolios given as draws.
    """

    shares: pd.DataFrame
    measures: pd.DataFrame
    wealth: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame

    def __repr__(self) -> str:
        return self.measures.T.to_string(float_format="{:.3f}".format)

    def plot(self, kind: str = "wealth", *, ax: "Axes | None" = None) -> "Axes":
        """Draw each portfolio's ``"wealth"``, with its band if it has one, or its ``"shares"``."""
        from jaxmoo.portfolio.plots import plot_shares, plot_wealth

        if kind == "shares":
            return plot_shares(self.shares, ax)
        if kind != "wealth":
            raise ValueError(f'kind must be "wealth" or "shares", got {kind!r}')
        return plot_wealth(self.wealth, self.lower, self.upper, ax)


def backtest(
    train: Any,
    test: Any,
    portfolios: Mapping[str, Any],
    *,
    market: Any = None,
    risk_free: Any = 0.0,
    periods_per_year: float | None = None,
    risk_aversion: float = 2.0,
    level: float = 0.95,
    seed: Any = 0,
) -> Backtest:
    """Hold portfolios through ``test``, beside the mean-variance one and equal weights.

    The shares are restored in every period, at no cost. With ``e`` a portfolio's return less the
    safe one, and ``beta`` its slope on the market's ``e``, Sharpe's measure is
    ``mean(e) / std(e)``, Treynor's ``mean(e) / beta`` and Jensen's that line's intercept, each
    scaled to a year.

    Args:
        train, test: Returns of the same assets; ``test`` comes after ``train``.
        portfolios: Shares by name, chosen from ``train`` alone. Several rows are draws of one
            portfolio: their mean is held, and their spread gives the band of its wealth.
        market: The market's return in each test period; by default the assets' average.
        risk_free: The return of a safe asset for one period: a number, or one for each period.
        periods_per_year: By default taken from the dates.
        risk_aversion: The mean-variance portfolio maximizes ``mean - risk_aversion * variance`` on
            ``train``. The default is Tsionas's ``lambda = 2/3``.

    >>> returns = np.array([[0.02, 0.0], [0.0, 0.01], [0.1, -0.1], [0.1, 0.0], [0.0, 0.3]])
    >>> backtest(returns[:2], returns[2:], {"mine": [1, 0]}, periods_per_year=1).wealth.round(3)
       mine  mean-variance  equal weights
    0  1.10           1.10          1.000
    1  1.21           1.21          1.050
    2  1.21           1.21          1.208
    """
    train, test = _split(as_returns("train", train), as_returns("test", test))
    level, yearly = checked_level(level, _N_DRAWS), _periods_per_year(test, periods_per_year)
    rows = _portfolios(portfolios, train, risk_aversion)
    held = pd.DataFrame({name: each.mean(axis=0) for name, each in rows.items()}, test.columns)
    safe = per_period("risk_free", risk_free, test)
    if yearly > 1 and yearly * safe.mean() > _HIGHEST_SAFE_RATE:
        warn(
            f"risk_free is for one period, and comes to {yearly * safe.mean():.0%} a year; if it "
            f"is a yearly rate, divide it by {yearly:.0f}"
        )
    series = ((test @ held).to_numpy().T, market_returns(market, test), safe)
    blocks = block_indices(len(test), _N_DRAWS, None, seed)
    values = _measures(yearly, *series)
    lower, upper = band(_measures(yearly, *(a[..., blocks] for a in series)).T, level)
    columns = []
    for i, name in enumerate(_MEASURES):
        columns += [
            (name, values[i]),
            (f"{name} lower", lower[:, i]),
            (f"{name} upper", upper[:, i]),
        ]
    wealth = (1 + test @ held).cumprod()
    drawdown = (1 - wealth / wealth.cummax().clip(lower=1)).max().to_numpy()
    measures = to_frame([*columns, ("drawdown", drawdown)], np.array(held.columns))
    spreads = {
        name: band(
            np.cumprod(1 + each @ test.to_numpy().T, axis=1), checked_level(level, len(each))
        )
        for name, each in rows.items()
        if len(each) > 1
    }
    edges = (pd.DataFrame({k: v[i] for k, v in spreads.items()}, test.index) for i in (0, 1))
    return Backtest(held.T, measures, wealth, *edges)


def _split(train: pd.DataFrame, test: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    if different := set(train) ^ set(test):
        raise ValueError(f"train and test must have the same assets; only one has {different}")
    if (least := min(table.to_numpy().min() for table in (train, test))) < -1:
        raise ValueError(
            f"a return of {least:g} loses more than everything; if train and test are in percent, "
            "divide them by 100"
        )
    if all(isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex) for table in (train, test)):
        start, end = test.index.min(), train.index.max()
        if start <= end:
            raise ValueError(
                f"test starts on {start.strftime('%Y-%m-%d')}, but train runs to "
                f"{end.strftime('%Y-%m-%d')}; a hold-out test must come after train"
            )
        test = test.sort_index()
    return train, test[train.columns]


def _periods_per_year(test: pd.DataFrame, given: float | None) -> float:
    if given is not None:
        return one_number("periods_per_year", given, 0, exclusive=True)
    if not isinstance(test.index, pd.DatetimeIndex):
        raise ValueError("test has no dates; set periods_per_year, such as 252, 52 or 12")
    return (len(test) - 1) * 365.25 / ((test.index[-1] - test.index[0]) / pd.Timedelta(days=1))


def _portfolios(
    portfolios: Any, train: pd.DataFrame, risk_aversion: float
) -> dict[str, np.ndarray]:
    """Return the rows of shares of each portfolio, and of the two to compare with."""
    if not isinstance(portfolios, Mapping):
        raise TypeError(f"portfolios must be a dict of shares by name, got {portfolios!r:.80}")
    assets, rows = train.columns, {}
    for name, given in portfolios.items():
        if isinstance(given, pd.DataFrame):
            given = given.to_dict("records")
        elif np.ndim(given) < 2:
            given = [given]
        if not len(given) or isinstance(given[0], Result):
            raise TypeError(f"portfolios[{name!r}] must hold shares, such as a row of result.x")
        rows[str(name)] = np.stack([shares(f"portfolios[{name!r}]", row, assets) for row in given])
    rows.setdefault("mean-variance", _mean_variance(train.to_numpy(), risk_aversion)[None])
    rows.setdefault("equal weights", np.full((1, len(assets)), 1 / len(assets)))
    return rows


def _mean_variance(returns: np.ndarray, risk_aversion: float) -> np.ndarray:
    from scipy.optimize import LinearConstraint, minimize

    risk_aversion = one_number("risk_aversion", risk_aversion, 0)
    n, mean = returns.shape[1], returns.mean(axis=0)
    penalty = risk_aversion * np.atleast_2d(np.cov(returns.T, bias=True))
    unit = np.abs(mean).max() + penalty.max() or 1.0
    solution = minimize(
        lambda x: ((x @ penalty @ x - mean @ x) / unit, (2 * penalty @ x - mean) / unit),
        np.full(n, 1 / n),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * n,
        constraints=LinearConstraint(np.ones(n), 1, 1),
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    if not solution.success:
        raise RuntimeError(f"the mean-variance portfolio was not found: {solution.message}")
    return solution.x


def _measures(yearly: float, returns: np.ndarray, market: np.ndarray, safe: np.ndarray) -> Any:
    """Return the measures along a new first axis; the last axis of the arguments is time."""
    excess, premium = returns - safe, market - safe
    mean, centred = excess.mean(axis=-1), premium - premium.mean(axis=-1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):  # a riskless portfolio has no ratios
        beta = (excess * centred).sum(axis=-1) / (centred**2).sum(axis=-1)
        return np.stack(
            [
                yearly * returns.mean(axis=-1),
                np.sqrt(yearly) * returns.std(axis=-1, ddof=1),
                np.sqrt(yearly) * mean / excess.std(axis=-1, ddof=1),
                yearly * mean / beta,
                yearly * (mean - beta * premium.mean(axis=-1)),
            ]
        )
