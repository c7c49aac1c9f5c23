"""How portfolios fare on periods that they were not fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmoo.front.result import Result
from jaxmoo.front.tables import to_frame
from jaxmoo.model.aliases import Seed
from jaxmoo.model.checks import one_number, warn
from jaxmoo.portfolio.aligning import (
    PerAsset,
    PerPeriod,
    Returns,
    as_returns,
    market_returns,
    per_period,
    shares,
)
from jaxmoo.uncertainty.bands import band, checked_level
from jaxmoo.uncertainty.draws import block_indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MEASURES = ("return", "volatility", "Sharpe", "Treynor", "Jensen")
_N_DRAWS = 1000  # of the bootstrap; each edge of a 95% band then has 25 draws beyond it
_HIGHEST_SAFE_RATE = 0.25  # a year; more suggests that a yearly rate was given for one period
_DAYS_IN_A_YEAR = 365.25


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The answer of ``backtest``: what each portfolio held, and how it fared.

    Attributes:
        shares: Portfolios by assets.
        measures: For each portfolio, the yearly return, the volatility and the measures of Sharpe,
            Treynor and Jensen, each with a band from a block bootstrap of the test periods; and
            the largest drawdown.
        wealth: The growth of 1, as periods by portfolios.
        lower: The lower edge of the wealth's band, for the portfolios that were given as draws.
        upper: Its upper edge.
    """

    shares: pd.DataFrame
    measures: pd.DataFrame
    wealth: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame

    def __repr__(self) -> str:
        return self.measures.T.to_string(float_format="{:.3f}".format)

    def plot(self, kind: str = "wealth", *, ax: "Axes | None" = None) -> "Axes":
        """Draw the portfolios.

        Args:
            kind: ``"wealth"``, each with its band if it has one, or ``"shares"``.
            ax: The axes to draw on; by default new ones.
        """
        from jaxmoo.portfolio.plots import plot_shares, plot_wealth

        if kind == "wealth":
            return plot_wealth(self.wealth, self.lower, self.upper, ax)
        if kind == "shares":
            return plot_shares(self.shares, ax)
        raise ValueError(f'kind must be "wealth" or "shares", got {kind!r}')


def backtest(
    train: Returns,
    test: Returns,
    portfolios: Mapping[str, PerAsset | pd.DataFrame],
    *,
    market: PerPeriod | None = None,
    risk_free: PerPeriod = 0.0,
    periods_per_year: float | None = None,
    risk_aversion: float = 2.0,
    level: float = 0.95,
    seed: Seed = 0,
) -> Backtest:
    """Hold portfolios through ``test``, beside the mean-variance one and equal weights.

    The shares are restored in every period, at no cost. With ``e`` a portfolio's return less the
    safe one, and ``beta`` its slope on the market's ``e``, Sharpe's measure is
    ``mean(e) / std(e)``, Treynor's ``mean(e) / beta`` and Jensen's that line's intercept, each
    scaled to a year. The comparison follows Tsionas, *Multi-Objective Optimization using
    Statistical Models*.

    Args:
        train: Returns, as periods by assets, from which the portfolios were chosen.
        test: Later returns of the same assets.
        portfolios: Shares by name, chosen from ``train`` alone. Several rows are draws of one
            portfolio: their mean is held, and their spread gives the band of its wealth.
        market: The market's return in each test period; by default the assets' average.
        risk_free: The return of a safe asset for one period: a number, or one for each period.
        periods_per_year: By default taken from the dates.
        risk_aversion: The mean-variance portfolio maximizes ``mean - risk_aversion * variance`` on
            ``train``. The default is Tsionas's ``lambda = 2/3``.
        level: The probability that each band holds.
        seed: An int or a JAX key, for the bootstrap.

    Returns:
        Each portfolio's shares, measures and wealth.

    >>> returns = np.array([[0.02, 0.0], [0.0, 0.01], [0.1, -0.1], [0.1, 0.0], [0.0, 0.3]])
    >>> backtest(returns[:2], returns[2:], {"mine": [1, 0]}, periods_per_year=1).wealth.round(3)
       mine  mean-variance  equal weights
    0  1.10           1.10          1.000
    1  1.21           1.21          1.050
    2  1.21           1.21          1.208
    """
    past = as_returns("train", train)
    future = _checked_hold_out(past, as_returns("test", test))
    level = checked_level(level, _N_DRAWS)
    periods_per_year = _periods_per_year(future, periods_per_year)
    draws = _portfolios(portfolios, past, risk_aversion)
    safe = _safe_returns(risk_free, future, periods_per_year)
    index_returns = market_returns(market, future)

    mean_shares = {name: rows.mean(axis=0) for name, rows in draws.items()}
    held = pd.DataFrame(mean_shares, index=future.columns)  # assets by portfolios
    returns = future @ held
    wealth = (1 + returns).cumprod()

    columns = _measure_columns(
        returns.to_numpy().T, index_returns, safe, periods_per_year, level, seed
    )
    columns.append(("drawdown", _largest_drawdown(wealth)))
    measures = to_frame(columns, np.array(held.columns))
    lower, upper = _wealth_bands(draws, future, level)
    return Backtest(shares=held.T, measures=measures, wealth=wealth, lower=lower, upper=upper)


def _checked_hold_out(train: pd.DataFrame, test: pd.DataFrame) -> pd.DataFrame:
    """Return ``test`` by ascending dates, with its assets in the order of ``train``."""
    different = set(train) ^ set(test)
    if different:
        raise ValueError(f"train and test must have the same assets; only one has {different}")
    least = min(train.to_numpy().min(), test.to_numpy().min())
    if least < -1:
        raise ValueError(
            f"a return of {least:g} loses more than everything; if train and test are in percent, "
            "divide them by 100"
        )
    if _has_dates(train) and _has_dates(test):
        test_start = test.index.min()
        train_end = train.index.max()
        if test_start <= train_end:
            raise ValueError(
                f"test starts on {test_start.strftime('%Y-%m-%d')}, but train runs to "
                f"{train_end.strftime('%Y-%m-%d')}; a hold-out test must come after train"
            )
        test = test.sort_index()
    return test[train.columns]


def _has_dates(table: pd.DataFrame) -> bool:
    return isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex)


def _periods_per_year(test: pd.DataFrame, given: float | None) -> float:
    if given is not None:
        return one_number("periods_per_year", given, 0, exclusive=True)
    if not isinstance(test.index, pd.DatetimeIndex):
        raise ValueError("test has no dates; set periods_per_year, such as 252, 52 or 12")
    n_days = (test.index[-1] - test.index[0]) / pd.Timedelta(days=1)
    return (len(test) - 1) * _DAYS_IN_A_YEAR / n_days


def _safe_returns(risk_free: PerPeriod, test: pd.DataFrame, periods_per_year: float) -> np.ndarray:
    """Return the safe asset's return in each period; warn if it looks like a yearly rate."""
    safe = per_period("risk_free", risk_free, test)
    yearly_rate = periods_per_year * safe.mean()
    if periods_per_year > 1 and yearly_rate > _HIGHEST_SAFE_RATE:
        warn(
            f"risk_free is for one period, and comes to {yearly_rate:.0%} a year; if it "
            f"is a yearly rate, divide it by {periods_per_year:.0f}"
        )
    return safe


def _portfolios(
    portfolios: Mapping[str, PerAsset | pd.DataFrame], train: pd.DataFrame, risk_aversion: float
) -> dict[str, np.ndarray]:
    """Return the rows of shares of each portfolio, and of the two to compare with."""
    if not isinstance(portfolios, Mapping):
        raise TypeError(f"portfolios must be a dict of shares by name, got {portfolios!r:.80}")
    assets = train.columns
    draws = {
        str(name): _rows_of_shares(f"portfolios[{name!r}]", given, assets)
        for name, given in portfolios.items()
    }
    draws.setdefault("mean-variance", _mean_variance(train.to_numpy(), risk_aversion)[None])
    draws.setdefault("equal weights", np.full((1, len(assets)), 1 / len(assets)))
    return draws


def _rows_of_shares(argument: str, given: Any, assets: pd.Index) -> np.ndarray:
    """Read one portfolio's shares, or several rows of them, as draws by assets."""
    if isinstance(given, pd.DataFrame):
        rows = given.to_dict("records")
    elif np.ndim(given) < 2:
        rows = [given]
    else:
        rows = given
    if not len(rows) or isinstance(rows[0], Result):
        raise TypeError(f"{argument} must hold shares, such as a row of result.x")
    return np.stack([shares(argument, row, assets) for row in rows])


def _mean_variance(returns: np.ndarray, risk_aversion: float) -> np.ndarray:
    """Return the long-only shares that maximize ``mean - risk_aversion * variance``."""
    from scipy.optimize import LinearConstraint, minimize

    risk_aversion = one_number("risk_aversion", risk_aversion, 0)
    n_assets = returns.shape[1]
    mean = returns.mean(axis=0)
    penalty = risk_aversion * np.atleast_2d(np.cov(returns.T, bias=True))
    # SLSQP's tolerance is absolute, so the loss is brought to a size near 1.
    size = np.abs(mean).max() + penalty.max()
    unit = size if size > 0 else 1.0

    def loss_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        loss = x @ penalty @ x - mean @ x
        gradient = 2 * penalty @ x - mean
        return loss / unit, gradient / unit

    solution = minimize(
        loss_and_gradient,
        np.full(n_assets, 1 / n_assets),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * n_assets,
        constraints=LinearConstraint(np.ones(n_assets), 1, 1),
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    if not solution.success:
        raise RuntimeError(f"the mean-variance portfolio was not found: {solution.message}")
    return solution.x


def _measure_columns(
    returns: np.ndarray,
    market: np.ndarray,
    safe: np.ndarray,
    periods_per_year: float,
    level: float,
    seed: Seed,
) -> list[tuple[str, np.ndarray]]:
    """Return each measure and its band, for ``returns`` shaped (portfolios, periods)."""
    values = _measures(returns, market, safe, periods_per_year)  # (measures, portfolios)
    periods = block_indices(len(market), _N_DRAWS, block_length=None, seed=seed)
    resampled = _measures(returns[:, periods], market[periods], safe[periods], periods_per_year)
    lower, upper = band(resampled.T, level)  # each is (portfolios, measures)

    columns = []
    for i, name in enumerate(_MEASURES):
        columns.append((name, values[i]))
        columns.append((f"{name} lower", lower[:, i]))
        columns.append((f"{name} upper", upper[:, i]))
    return columns


def _measures(
    returns: np.ndarray, market: np.ndarray, safe: np.ndarray, periods_per_year: float
) -> np.ndarray:
    """Return the yearly ``_MEASURES`` along a new first axis; the arguments' last axis is time."""
    excess = returns - safe
    mean_excess = excess.mean(axis=-1)
    premium = market - safe
    centred_premium = premium - premium.mean(axis=-1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):  # a riskless portfolio has no ratios
        beta = (excess * centred_premium).sum(axis=-1) / (centred_premium**2).sum(axis=-1)
        mean_return = periods_per_year * returns.mean(axis=-1)
        volatility = np.sqrt(periods_per_year) * returns.std(axis=-1, ddof=1)
        sharpe = np.sqrt(periods_per_year) * mean_excess / excess.std(axis=-1, ddof=1)
        treynor = periods_per_year * mean_excess / beta
        jensen = periods_per_year * (mean_excess - beta * premium.mean(axis=-1))
    return np.stack([mean_return, volatility, sharpe, treynor, jensen])


def _largest_drawdown(wealth: pd.DataFrame) -> np.ndarray:
    """Return each portfolio's largest fall from a peak, as a share of that peak."""
    peak = wealth.cummax().clip(lower=1)  # the starting wealth is the first peak
    return (1 - wealth / peak).max().to_numpy()


def _wealth_bands(
    draws: Mapping[str, np.ndarray], test: pd.DataFrame, level: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the lower and the upper edge of the wealth of each portfolio with several draws."""
    lower = {}
    upper = {}
    for name, rows in draws.items():
        if len(rows) > 1:
            wealth = np.cumprod(1 + rows @ test.to_numpy().T, axis=1)  # (draws, periods)
            lower[name], upper[name] = band(wealth, checked_level(level, len(rows)))
    return pd.DataFrame(lower, index=test.index), pd.DataFrame(upper, index=test.index)
