"""From prices with gaps and splits to a full table of returns."""

import datetime
from collections.abc import Hashable, Iterable
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxmoo.model.checks import one_of, warn
from jaxmoo.portfolio.aligning import as_floats, listing, refuse_repeats

Split: TypeAlias = tuple[Hashable, str | datetime.date, float]  # the asset, the date, the ratio

_PANDAS_PERIODS = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
_LEAST_DAYS = {"year": 330, "quarter": 80, "month": 25, "week": 5}  # typically between two dates
_LONGEST_GAP = 5  # periods over which a price is carried forward without a warning
_LONGEST_HOLIDAY = np.timedelta64(14, "D")

# The test for splits. A jump is the logarithm of the previous price over the new one.
_SPLIT_RATIOS = np.array([1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
_DEVIATION_PER_MEDIAN = 1.5  # a normal standard deviation over the median absolute value
_FEWEST_FOR_MARKET = 5  # assets whose median jump can stand for the market's
_LEAST_DEVIATIONS = 8  # a split's jump is beyond this many standard deviations,
_LEAST_JUMP = 0.33  # and not much below that of three shares for two, log(1.5) = 0.41
_RATIO_TOLERANCE = 0.02  # with two standard deviations, how near to a usual ratio a jump must be
_SURE_JUMP = np.log(3)  # a larger one is reported whatever its ratio
_ROUNDING_TO_USUAL = 0.2  # a jump this near to a usual ratio is reported as that ratio


def to_returns(
    prices: pd.DataFrame,
    every: str | None = None,
    *,
    keep: str = "assets",
    splits: Iterable[Split] = (),
) -> pd.DataFrame:
    """Return each period's simple return, ``price / previous price - 1``.

    A period's price is the asset's last in it, so that dates need not line up. Where there is none,
    the one before is carried forward.

    Args:
        prices: Dates by assets, as from ``read_prices``.
        every: ``"day"``, ``"week"``, ``"month"``, ``"quarter"`` or ``"year"``; by default the
            spacing of the prices.
        keep: What to do about assets that start late or end early. ``"assets"`` shortens the table
            to the dates that all share, and ``"dates"`` leaves those assets out. Both warn.
        splits: ``(asset, date, ratio)`` for each split to undo: earlier prices are divided by the
            ratio. ``prices.attrs["splits"]`` has this form.

    Returns:
        A table of periods by assets without gaps, indexed by the last date of each period.

    >>> prices = pd.DataFrame({"oil": [8, 10, 6]}, pd.date_range("2024-01-01", periods=3))
    >>> to_returns(prices, splits=[("oil", "2024-01-03", 2)])["oil"].round(2).tolist()
    [0.25, 0.2]
    """
    one_of("keep", keep, ("assets", "dates"))
    prices = _undo_splits(_checked(prices), splits)
    every = _period(prices, every)
    if every is not None:
        prices = _last_of_each_period(prices, every)

    notes: list[str] = []
    prices = _carry_forward(prices, notes)
    prices = _without_ragged_ends(prices, keep, notes)
    _note_longest_gap(prices.index, notes)
    if notes:
        warn("; ".join(notes))
    return (prices / prices.shift() - 1).iloc[1:]


def suspected_splits(prices: pd.DataFrame) -> list[tuple[str, str, float]]:
    """List the jumps that are far beyond an asset's usual moves and near a usual split's ratio."""
    jumps = np.log(prices.ffill().shift() / prices)
    deviation = _DEVIATION_PER_MEDIAN * jumps.abs().median()  # of each asset
    # A crash that the other assets share is no split.
    has_market = jumps.count(axis=1) >= _FEWEST_FOR_MARKET
    market_jumps = jumps.median(axis=1).where(has_market, 0)
    own_jumps = jumps.sub(market_jumps, axis=0)
    is_large = own_jumps.abs() > np.maximum(_LEAST_DEVIATIONS * deviation, _LEAST_JUMP)

    found = []
    for row, column in np.argwhere(is_large.to_numpy()):
        ratio = _split_ratio(own_jumps.iat[row, column], deviation.iloc[column])
        if ratio is not None:
            date = str(prices.index[row]).removesuffix(" 00:00:00")
            found.append((prices.columns[column], date, ratio))
    return found


def _split_ratio(jump: float, deviation: float) -> float | None:
    """Return the ratio of the split that explains a large jump, or ``None`` if none does.

    A reverse split has a ratio below 1.
    """
    size = abs(jump)
    distances = np.abs(np.log(_SPLIT_RATIOS) - size)
    is_usual = distances.min() < _RATIO_TOLERANCE + 2 * deviation
    if not is_usual and size <= _SURE_JUMP:
        return None
    if distances.min() < _ROUNDING_TO_USUAL:
        ratio = float(_SPLIT_RATIOS[distances.argmin()])
    else:
        ratio = float(np.exp(size))
    return ratio if jump > 0 else 1 / ratio


def _checked(prices: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """Return the prices as floats by ascending dates, without the dates that have none."""
    if isinstance(prices, pd.Series):
        prices = prices.to_frame()
    if not isinstance(prices, pd.DataFrame) or not isinstance(prices.index, pd.DatetimeIndex):
        raise TypeError(
            "prices must be a DataFrame with dates as its index, as from read_prices, got "
            f"{type(prices).__name__} with the index {getattr(prices, 'index', None)!r:.60}"
        )
    refuse_repeats("prices", prices.index)
    table = as_floats("prices", prices).dropna(how="all").sort_index()
    table.attrs = {}  # the reader's report is about the prices, and pandas would pass it on
    is_wrong = ((table <= 0) | np.isinf(table)).any()
    if is_wrong.any():
        raise ValueError(
            f"prices must be positive or NaN, unlike {listing(table.columns[is_wrong])}"
        )
    if len(table) < 2:
        raise ValueError(f"prices needs two or more dates, got {len(table)}")
    return table


def _undo_splits(prices: pd.DataFrame, splits: Iterable[Split]) -> pd.DataFrame:
    prices = prices.copy()
    for split in splits:
        is_triple = isinstance(split, tuple | list) and len(split) == 3
        if not is_triple or not 0 < split[2] < np.inf:
            raise ValueError(f"splits must list (asset, date, positive ratio), got {splits!r}")
        asset, date, ratio = split
        if asset not in prices:
            raise ValueError(f"splits names {asset!r}, but the assets are {listing(prices)}")
        is_earlier = prices.index.tz_localize(None) < pd.Timestamp(date)
        prices.loc[is_earlier, asset] /= ratio
    return prices


def _period(prices: pd.DataFrame, every: str | None) -> str | None:
    """Check ``every``, which is by default the prices' own spacing."""
    spacing = _spacing(prices)
    if every is None:
        return spacing
    one_of("every", every, _PANDAS_PERIODS)
    if spacing is not None and _LEAST_DAYS.get(every, 0) < _LEAST_DAYS[spacing]:
        raise ValueError(f"every={every!r} needs closer prices; these are a {spacing} apart")
    return every


def _spacing(prices: pd.DataFrame) -> str | None:
    """Name the typical gap between an asset's dates, or return ``None`` if it is under a week.

    The gaps are each asset's own, since the dates of all together may be closer.
    """
    gaps = [column.dropna().index.to_series().diff() for _, column in prices.items()]
    n_days = pd.concat(gaps).median() / pd.Timedelta(days=1)
    for name, least_days in _LEAST_DAYS.items():
        if n_days >= least_days:
            return name
    return None


def _last_of_each_period(prices: pd.DataFrame, every: str) -> pd.DataFrame:
    """Return each asset's last price in each period, under the period's last date."""
    periods = prices.index.tz_localize(None).to_period(_PANDAS_PERIODS[every])
    last_dates = prices.index.to_series().groupby(periods).last()
    last_prices = prices.groupby(periods).last()
    return last_prices.set_axis(pd.Index(last_dates, name=prices.index.name))


def _carry_forward(prices: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Fill the gaps between an asset's first and last price, and note the long ones."""
    filled = prices.ffill(limit_area="inside")
    is_stale = filled.notna() & prices.ffill(limit=_LONGEST_GAP).isna()
    stale_assets = prices.columns[is_stale.any()]
    if len(stale_assets):
        notes.append(
            f"prices of {listing(stale_assets)} were carried over more than "
            f"{_LONGEST_GAP} periods, which understates their risk"
        )
    return filled


def _without_ragged_ends(prices: pd.DataFrame, keep: str, notes: list[str]) -> pd.DataFrame:
    """Drop the dates or the assets that lack prices at the start or the end, and note which."""
    incomplete = prices.columns[prices.isna().any()]
    if incomplete.empty and len(prices) > 1:
        return prices
    shared = prices.dropna(axis="index" if keep == "assets" else "columns")
    if shared.empty or len(shared) < 2:
        raise ValueError(
            f"keep={keep!r} leaves no return: {listing(incomplete) or 'all assets'} lack prices at "
            "the start or the end; choose other assets, dates or periods"
        )
    if keep == "dates":
        notes.append(f"left out {listing(incomplete)}, which start late or end early")
    else:
        shortest_first = prices[incomplete].count().sort_values().index
        notes.append(
            f"kept the {len(shared)} of {len(prices)} dates from {shared.index[0]:%Y-%m-%d} to "
            f"{shared.index[-1]:%Y-%m-%d}, as {listing(shortest_first)} start late or end early; "
            'keep="dates" leaves out those assets instead'
        )
    return shared


def _note_longest_gap(dates: pd.Index, notes: list[str]) -> None:
    """Note the longest stretch without any price, unless holidays may explain it."""
    gaps = np.diff(dates.tz_localize(None))
    longest_allowed = max((_LONGEST_GAP + 1) * np.median(gaps), _LONGEST_HOLIDAY)
    i = gaps.argmax()
    if gaps[i] > longest_allowed:
        notes.append(
            f"the gap from {dates[i]:%Y-%m-%d} to {dates[i + 1]:%Y-%m-%d} counts as one period"
        )
