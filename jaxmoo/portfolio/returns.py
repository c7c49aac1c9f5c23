"""From prices with gaps and splits to a full table of returns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxmoo.model.checks import one_of, warn
from jaxmoo.portfolio.aligning import as_floats, listing, refuse_repeats

_PERIODS = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
_DAYS = {"year": 330, "quarter": 80, "month": 25, "week": 5}  # the least typical gap of each
_SPLIT_RATIOS = np.array([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
_LONGEST_GAP = 5  # periods over which a price is carried forward without a warning


def to_returns(
    prices: pd.DataFrame,
    every: str | None = None,
    *,
    keep: str = "assets",
    splits: Iterable[tuple[Any, Any, float]] = (),
) -> pd.DataFrame:
    """Return each period's ``price / previous price - 1``, as periods by assets without gaps.

    A period's price is the asset's last in it, so that dates need not line up. Where there is none,
    the one before is carried forward.

    Args:
        prices: Dates by assets.
        every: ``"day"``, ``"week"``, ``"month"``, ``"quarter"`` or ``"year"``; by default the
            spacing of the prices.
        keep: What to do about assets that start late or end early. ``"assets"`` shortens the table
            to the dates that all share, and ``"dates"`` leaves those assets out. Both warn.
        splits: ``(asset, date, ratio)`` for each split to undo: earlier prices are divided by the
            ratio. ``prices.attrs["splits"]`` has this form.

    >>> prices = pd.DataFrame({"oil": [8, 10, 6]}, pd.date_range("2024-01-01", periods=3))
    >>> to_returns(prices, splits=[("oil", "2024-01-03", 2)])["oil"].round(2).tolist()
    [0.25, 0.2]
    """
    one_of("keep", keep, ("assets", "dates"))
    prices = _undo_splits(_checked(prices), splits)
    every = _period(prices, every)
    if every is not None:
        periods = prices.index.tz_localize(None).to_period(_PERIODS[every])
        ends = prices.index.to_series().groupby(periods).last()
        prices = prices.groupby(periods).last().set_axis(pd.Index(ends, name=prices.index.name))
    notes: list[str] = []
    prices = _shared(_carry_forward(prices, notes), keep, notes)
    if notes := notes + _holes(prices.index):
        warn("; ".join(notes))
    return (prices / prices.shift() - 1).iloc[1:]


def suspected_splits(prices: pd.DataFrame) -> list[tuple[str, str, float]]:
    """List the jumps that are far beyond an asset's usual moves and near a usual split's ratio."""
    jumps = np.log(prices.ffill().shift() / prices)
    usual = 1.5 * jumps.abs().median()  # about a standard deviation
    # A crash that the other assets share is no split.
    own = jumps.sub(jumps.median(axis=1).fillna(0) * (jumps.count(axis=1) >= 5), axis=0)
    found = []
    for row, column in np.argwhere((own.abs() > np.maximum(8 * usual, 0.33)).to_numpy()):
        size = own.iat[row, column]
        misses = np.abs(np.log(_SPLIT_RATIOS) - abs(size))
        if misses.min() < 0.02 + 2 * usual.iloc[column] or abs(size) > np.log(3):
            ratio = float(
                _SPLIT_RATIOS[misses.argmin()] if misses.min() < 0.2 else np.exp(abs(size))
            )
            date = str(prices.index[row]).removesuffix(" 00:00:00")
            found.append((prices.columns[column], date, ratio if size > 0 else 1 / ratio))
    return found


def _checked(prices: Any) -> pd.DataFrame:
    if isinstance(prices, pd.Series):
        prices = prices.to_frame()
    if not isinstance(prices, pd.DataFrame) or not isinstance(prices.index, pd.DatetimeIndex):
        raise TypeError(
            "prices must be a DataFrame with dates as its index, as from read_prices, got "
            f"{type(prices).__name__} with the index {getattr(prices, 'index', None)!r:.60}"
        )
    refuse_repeats("prices", prices.index)
    table = as_floats("prices", prices).dropna(how="all").sort_index()
    table.attrs = {}
    wrong = ((table <= 0) | np.isinf(table)).any()
    if wrong.any():
        raise ValueError(f"prices must be positive or NaN, unlike {listing(table.columns[wrong])}")
    if len(table) < 2:
        raise ValueError(f"prices needs two or more dates, got {len(table)}")
    return table


def _undo_splits(prices: pd.DataFrame, splits: Iterable[tuple[Any, Any, float]]) -> pd.DataFrame:
    prices = prices.copy()
    for split in splits:
        if not isinstance(split, tuple | list) or len(split) != 3 or not 0 < split[2] < np.inf:
            raise ValueError(f"splits must list (asset, date, positive ratio), got {splits!r}")
        asset, date, ratio = split
        if asset not in prices:
            raise ValueError(f"splits names {asset!r}, but the assets are {listing(prices)}")
        prices.loc[prices.index.tz_localize(None) < pd.Timestamp(date), asset] /= ratio
    return prices


def _period(prices: pd.DataFrame, every: str | None) -> str | None:
    """Check ``every``, or name the spacing of each asset's dates; all together may be closer."""
    gaps = pd.concat(column.dropna().index.to_series().diff() for _, column in prices.items())
    days = gaps.median() / pd.Timedelta(days=1)
    spacing = next((name for name, least in _DAYS.items() if days >= least), None)
    if every is None:
        return spacing
    one_of("every", every, _PERIODS)
    if _DAYS.get(every, 0) < _DAYS.get(spacing or "", 0):
        raise ValueError(f"every={every!r} needs closer prices; these are a {spacing} apart")
    return every


def _holes(dates: pd.Index) -> list[str]:
    """Report the longest stretch without any price, unless holidays may explain it."""
    gaps = np.diff(dates.tz_localize(None))
    i = gaps.argmax()
    if gaps[i] <= max((_LONGEST_GAP + 1) * np.median(gaps), np.timedelta64(14, "D")):
        return []
    return [f"the gap from {dates[i]:%Y-%m-%d} to {dates[i + 1]:%Y-%m-%d} counts as one period"]


def _carry_forward(prices: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    filled = prices.ffill(limit_area="inside")
    stale = (filled.notna() & prices.ffill(limit=_LONGEST_GAP).isna()).any()
    if stale.any():
        notes.append(
            f"prices of {listing(prices.columns[stale])} were carried over more than "
            f"{_LONGEST_GAP} periods, which understates their risk"
        )
    return filled


def _shared(prices: pd.DataFrame, keep: str, notes: list[str]) -> pd.DataFrame:
    partial = prices.columns[prices.isna().any()]
    if partial.empty and len(prices) > 1:
        return prices
    shared = prices.dropna(axis="index" if keep == "assets" else "columns")
    if shared.empty or len(shared) < 2:
        raise ValueError(
            f"keep={keep!r} leaves no return: {listing(partial) or 'all assets'} lack prices at "
            "the start or the end; choose other assets, dates or periods"
        )
    if keep == "dates":
        notes.append(f"left out {listing(partial)}, which start late or end early")
    else:
        shortest = prices[partial].count().sort_values().index
        notes.append(
            f"kept the {len(shared)} of {len(prices)} dates from {shared.index[0]:%Y-%m-%d} to "
            f"{shared.index[-1]:%Y-%m-%d}, as {listing(shortest)} start late or end early; "
            'keep="dates" leaves out those assets instead'
        )
    return shared
