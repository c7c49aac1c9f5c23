"""What the numbers say that a column holds, whatever its label.

The tests use medians, so that a split, a crash or a typing error does not sway them. A column's
*move* is the median of ``abs(log(value / previous value))``, and the *gap* between two columns is
``log(one / other)``.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmoo.portfolio.reading.numbers import Cell, is_percentage, number_or_nan
from jaxmoo.portfolio.reading.table import ROWS_TRIED, Table

RETURNS_MESSAGE = (
    "it seems to hold returns, not prices. Returns need neither read_prices nor to_returns: read "
    "them with pandas.read_csv or read_excel, divide percentages by 100, and pass the table to "
    "portfolio.problem"
)
FEWEST_ROWS = 8  # with fewer, chance explains most patterns

_NEGATIVE_SHARE = 0.1  # a column that is negative more often holds returns or changes
_PEGGED_MOVE = 0.002  # a pegged price scatters about 1 too, but moves less than this

# Volumes. The move of a random walk is 0.67 * volatility * sqrt(years), and a volume's is about
# 0.25 at any spacing. So a column is a volume if its move exceeds both a least one and that of a
# very volatile price. A fraction gets more room than a large whole number.
_MEDIAN_OF_ABS_NORMAL = 0.67
_WHOLE_VOLATILITY = 1.5
_WHOLE_MOVE = 0.08
_FRACTION_VOLATILITY = 3.0
_FRACTION_MOVE = 0.15
_USUAL_VOLATILITY = 0.4  # enough for a huge column that dwarfs another
_CALMER_FACTOR = 3  # a column is calmer than another that moves this many times as much
_LARGER_FACTOR = 10  # over a few rows, a volume must be this many times every calmer column

# Levels of a column, or ratios of two, at which a price is ever less likely.
_LARGE = 1e3
_HUGE = 1e5
_BEYOND_ANY_PRICE = 1e6

# Numbers of shares, and market values.
_UNCHANGED_SHARE = 0.8  # a number of shares stays the same in more of its rows than this
_FEWEST_SHARES = 10.5  # in millions or billions; a smaller factor may be a currency or a split
_MOST_PLACES = 9  # a column with more decimal places counts as not rounded

# Shares of a column's move, to which its gap from another column is compared.
_LEAST_IRREGULARITY = 0.3  # steps that spread less are steady growth
_SUPPLY_DRIFT = 0.5  # the move of the gap between a price and its market value, if the supply grows
_STEADY_GAP = 0.3  # the spread of the gap between the fields of a computed quote
_MOST_ROUNDING_DRIFT = 0.2  # the move of the gap between multiples, however coarsely rounded
_TOGETHER_DRIFT = 0.1  # that between columns that rise and fall alike
_EXACT_DRIFT = 0.005  # that between multiples with many digits

# Quotes.
_WIDEST_GAP = 0.25  # between the fields of one quote
_WIDEST_BAR = 0.5  # a month's bar of a wild asset
_WIDEST_RANGE = 10  # from low to high, in moves; a random walk's is about 2.3
_LEAST_SWING = 0.15  # half of what a real close changes its place within the bar, from row to row
_FEWEST_BARS = 4  # to measure that swing
_FIELDS_OF_A_QUOTE = 5  # open, high, low, close and the adjusted close
_MANY_ROWS = 30  # over so many, no assets stay in order by chance
_IN_ORDER = 0.97  # the share of rows in which high and low must enclose the rest
# The rest of a low's quote is sought among this many smaller and larger columns, by their medians.
_SMALLER_NEIGHBOURS = 2
_LARGER_NEIGHBOURS = 6
_RISING_SHARES = (0.2, 0.8)  # between these lies the share of real sessions that close higher


class Quote(NamedTuple):
    """The labels of columns that are one asset's high, its low, and what lies between them."""

    high: str
    low: str
    inner: list[str]


def numbers_of(table: Table, columns: Mapping[str, int]) -> pd.DataFrame:
    """Return the named columns by ascending date, over the rows in which they are fullest."""
    date_column = max(table.date_columns, key=lambda i: len(table.sample(i)))
    dates = table.dates(date_column)
    lines = sorted(dates, key=dates.__getitem__)
    if len(lines) > ROWS_TRIED:
        n_filled = [sum(table.body[line][i] != "" for i in columns.values()) for line in lines]
        n_in_window = np.convolve(n_filled, np.ones(ROWS_TRIED), "valid")
        start = n_in_window.argmax()
        lines = lines[start : start + ROWS_TRIED]
    values = {
        name: [number_or_nan(table.body[line][i], table.decimal) for line in lines]
        for name, i in columns.items()
    }
    return pd.DataFrame(values, pd.DatetimeIndex([dates[line] for line in lines]), dtype=float)


def refuse_returns(columns: Sequence[Sequence[Cell]], decimal: str | None) -> None:
    """Stop if most columns are percentages or often negative, and no other dwarfs them."""
    n_returns = 0
    largest_return = 0.0
    largest_other = 0.0
    columns = [cells for cells in columns if cells]
    for cells in columns:
        values = np.array([number_or_nan(cell, decimal) for cell in cells])
        if 2 * sum(map(is_percentage, cells)) > len(cells):
            n_returns += 1
        elif np.mean(values < 0) > _NEGATIVE_SHARE:
            n_returns += 1
            largest_return = max(largest_return, np.nanmax(np.abs(values)))
        elif np.isfinite(values).any():
            largest_other = max(largest_other, np.nanmedian(values))
    if n_returns > 0 and 2 * n_returns >= len(columns) and largest_other <= largest_return:
        raise ValueError(RETURNS_MESSAGE)


def are_gross_returns(numbers: pd.DataFrame) -> bool:
    """Tell whether every column scatters about 1 without memory, and more than a pegged price."""

    def scatters(logs: np.ndarray) -> bool:
        if len(logs) < 2 * FEWEST_ROWS or _move(logs) < _PEGGED_MOVE:
            return False
        return abs(np.median(logs)) < _move(logs) and _is_noise(logs)

    all_logs = [_logs(column) for _, column in numbers.items()]
    filled = [logs for logs in all_logs if len(logs)]
    return bool(filled) and all(map(scatters, filled))


def doubts(numbers: pd.DataFrame) -> dict[str, str]:
    """Say of each column that cannot be a price what it looks like."""
    found = {str(name): "a volume" for name in volumes(numbers)}
    for name, column in numbers.items():
        if (column < 0).sum() > max(1, _NEGATIVE_SHARE * column.count()):
            found[str(name)] = "a return or a change"
        elif _is_share_count(column):
            found[str(name)] = "a number of shares"
    rest = numbers.drop(columns=list(found))
    for name, other, factor in multiples(rest):
        if factor > _FEWEST_SHARES:
            found[name] = f"the market value of {other!r}"
    return found


def volumes(numbers: pd.DataFrame) -> list[str]:
    """Name the columns that jump by factors, as no price does at this spacing of dates."""
    logs = {str(name): _logs(column) for name, column in numbers.items()}
    moves = {name: _move(values) for name, values in logs.items() if len(values) > 2}
    levels = {name: np.exp(np.median(logs[name])) for name in moves}
    return [
        name
        for name, move in moves.items()
        if move > _WHOLE_MOVE
        and not _is_trend(logs[name])
        and _is_volume(name, numbers[name], moves, levels)
    ]


def _is_trend(logs: np.ndarray) -> bool:
    """Tell whether a column only rises or only falls, which no volume does."""
    steps = np.diff(logs)
    return len(steps) >= FEWEST_ROWS and (steps.min() > 0 or steps.max() < 0)


def _is_volume(
    name: str, column: pd.Series, moves: Mapping[str, float], levels: Mapping[str, float]
) -> bool:
    """Judge a column that moves much, given the move and the median of every column."""
    move = moves[name]
    level = levels[name]
    column = column[column > 0]
    years_per_row = column.index.to_series().diff().median() / pd.Timedelta(days=365)
    move_per_volatility = _MEDIAN_OF_ABS_NORMAL * np.sqrt(years_per_row)
    is_large_and_whole = bool((column % 1 == 0).all()) and level >= _LARGE
    calmer_levels = [levels[other] for other in moves if _CALMER_FACTOR * moves[other] < move]

    dwarfs_another = level > _LARGE * min(levels.values())
    if level >= _HUGE and dwarfs_another:
        return move > _USUAL_VOLATILITY * move_per_volatility or level >= _BEYOND_ANY_PRICE
    if len(column) < FEWEST_ROWS:
        is_larger = bool(calmer_levels) and level > _LARGER_FACTOR * max(calmer_levels)
        return is_large_and_whole and is_larger and move > max(_FRACTION_MOVE, move_per_volatility)
    if is_large_and_whole:
        return move > _WHOLE_VOLATILITY * move_per_volatility
    least_move = max(_FRACTION_MOVE, _FRACTION_VOLATILITY * move_per_volatility)
    return bool(calmer_levels) and move > least_move


def _is_share_count(column: pd.Series) -> bool:
    """Tell whether a column holds huge whole numbers that seldom change."""
    values = column.dropna()
    if len(values) < FEWEST_ROWS or values.min() < _BEYOND_ANY_PRICE:
        return False
    is_whole = (values % 1 == 0).all()
    return is_whole and (values.diff() == 0).mean() > _UNCHANGED_SHARE


def multiples(numbers: pd.DataFrame) -> Iterator[tuple[str, str, float]]:
    """Yield each column that is a smaller one times a fixed factor, that one, and the factor."""
    logs = np.log(numbers.where(numbers > 0))
    names = list(logs.median().dropna().sort_values(kind="stable").index)
    directions = np.sign(logs[names].diff().fillna(0).to_numpy())
    agreement = directions.T @ directions  # how much more often two move together than apart
    for position in range(1, len(names)):
        name = names[position]
        other = names[agreement[position, :position].argmax()]
        large, small = _paired_logs(numbers[name], numbers[other])
        if len(small) < FEWEST_ROWS:
            continue
        # Steady growth at one rate, as in a table made by hand, shows nothing.
        if _spread(np.diff(small)) < _LEAST_IRREGULARITY * _move(small):
            continue
        gap = large - small
        factor = float(np.exp(np.median(gap)))
        # No two assets are this far apart and move alike, so the factor may drift as a supply does.
        is_supply = factor > _HUGE and _move(gap) < _SUPPLY_DRIFT * _move(small)
        if is_supply or _is_multiple(numbers[name], numbers[other]):
            yield name, other, factor


def _is_multiple(one: pd.Series, other: pd.Series) -> bool:
    """Tell whether the ratio of two columns is fixed, but for their rounding and a few steps."""
    first, second = _paired_logs(one, other)
    move = _move(second)
    drift = _move(first - second)
    if drift >= _MOST_ROUNDING_DRIFT * move:
        return False
    rounding = 0.5 * (_relative_tick(one) + _relative_tick(other))
    return drift < max(rounding, _EXACT_DRIFT * move)


def _relative_tick(column: pd.Series) -> float:
    """Return the last decimal place of a column's numbers, as a share of their size."""
    values = column[column > 0].to_numpy()
    for places in range(_MOST_PLACES):
        if (values.round(places) == values).all():
            return 10.0**-places / float(np.median(values))
    return 0.0


def is_price_like(column: pd.Series) -> bool:
    """Tell whether a column is positive and changes, but not by factors."""
    logs = _logs(column)
    is_positive = len(logs) > max(1, (1 - _NEGATIVE_SHARE) * column.count())
    return is_positive and 0 < _move(logs) < _FRACTION_MOVE


def move_together(one: pd.Series, other: pd.Series) -> bool:
    """Tell whether two columns rise and fall alike, at whatever level."""
    first, second = _paired_logs(one, other)
    return len(first) > 2 and _move(first - second) < _TOGETHER_DRIFT * _move(second)


def tracks(one: pd.Series, other: pd.Series) -> bool:
    """Tell whether two columns may be fields of one quote: near, and never drifting apart."""
    first, second = _paired_logs(one, other)
    gap = first - second
    if len(gap) < 2:
        return False
    typical_gap = np.median(np.abs(gap))
    if typical_gap > _WIDEST_GAP:
        return False
    if len(gap) < FEWEST_ROWS:  # drift cannot be judged yet, so they must be nearer
        return bool(typical_gap < _WIDEST_GAP / 2)
    move = _move(second)
    is_near = typical_gap <= _WIDEST_RANGE * max(move, _move(gap))
    return bool(is_near and (_is_noise(gap) or _spread(gap) <= _STEADY_GAP * move))


def _is_noise(values: np.ndarray) -> bool:
    """Tell noise from a random walk by von Neumann's ratio, ``mean(diff(x) ** 2) / var(x)``.

    It is 2 for noise, and near ``6 / n`` for a random walk of ``n`` values.
    """
    low, high = np.quantile(values, [0.05, 0.95])
    values = np.clip(values, low, high)  # against outliers
    # Calm and wild spells lower the ratio of long noise, so the threshold falls from 1 to 0.3.
    least_ratio = min(1.0, 0.3 + 30 / len(values))
    return bool(np.mean(np.diff(values) ** 2) > least_ratio * np.var(values))


def find_quote(numbers: pd.DataFrame) -> Quote | None:
    """Find a column that is always just above some others, and one that is always just below."""
    levels = np.log(numbers.where(numbers > 0).median().dropna()).sort_values(kind="stable")
    # Among many assets over a few dates, some stay in order by chance.
    if len(levels) > _FIELDS_OF_A_QUOTE and len(numbers) < min(2 * len(levels), _MANY_ROWS):
        return None
    names = list(levels.index)
    columns = {name: numbers[name] for name in names}
    for position, low in enumerate(names):
        start = max(position - _SMALLER_NEIGHBOURS, 0)
        nearby = names[start : position + _LARGER_NEIGHBOURS + 1]
        nearby = [name for name in nearby if abs(levels[name] - levels[low]) < _WIDEST_BAR]
        above = [name for name in nearby if _is_above(columns[name], columns[low])]
        for high in reversed(above):
            between = [name for name in above if _is_above(columns[high], columns[name])]
            inner = [name for name in numbers if name in between]
            bars = numbers[[high, low, *inner]]
            is_whole_table = bars.shape[1] == len(names)
            if inner and (_swings_within(bars, is_whole_table) or _keeps_its_distances(bars)):
                return Quote(high, low, inner)
    return None


def _is_above(upper: pd.Series, lower: pd.Series) -> bool:
    """Tell whether one column is above another, or equal to it, in nearly every row."""
    first, second = _paired_logs(upper, lower)
    if len(first) < 3:
        return False
    return bool(np.mean(first >= second) >= _IN_ORDER and (first > second).any())


def _swings_within(bars: pd.DataFrame, is_whole_table: bool) -> bool:
    """Tell whether a column is now near the high and now near the low, as a real close is.

    Its place between the two changes by about 0.3 a row. An asset that swung so between two others
    would soon cross one. Columns that were picked from many must pass the stricter test, by the
    median. ``bars`` has the high first, the low second, and then the columns between.
    """
    high, low, *inner = bars.dropna().to_numpy().T
    has_range = high > low
    if has_range.sum() < _FEWEST_BARS:
        return False
    places = [(values - low)[has_range] / (high - low)[has_range] for values in inner]
    swings = np.abs(np.diff(np.clip(places, 0, 1)))
    typical = np.mean(swings, axis=1) if is_whole_table else np.median(swings, axis=1)
    return bool(typical.max() > _LEAST_SWING)


def _keeps_its_distances(bars: pd.DataFrame) -> bool:
    """Recognize computed bars, with a high and a low at a steady distance from the close.

    Funds on one index keep their distances too, but not exactly, and seldom four at once.
    """
    high, low, *inner = (column for _, column in bars.items())
    if not all(tracks(end, column) for end in (high, low) for column in inner):
        return False
    has_four_fields = len(inner) > 1
    if len(bars) < FEWEST_ROWS:
        return has_four_fields and _is_multiple(high, low)
    if has_four_fields or _is_multiple(high, low):
        return True
    return bool(np.isclose((high - low).std(), 0))  # a fixed difference


def close_of(numbers: pd.DataFrame, quote: Quote) -> str | None:
    """Tell the close from the open, which starts near the close before it; None if unclear."""
    if len(quote.inner) != 2 or len(numbers) < 2 * FEWEST_ROWS:
        return None
    for opening, closing in itertools.permutations(quote.inner):
        opens, closes = _paired_logs(numbers[opening], numbers[closing])
        overnight = np.abs(opens[1:] - closes[:-1])
        if_swapped = np.abs(closes[1:] - opens[:-1])
        session = np.abs(closes - opens)
        # An open that is a fixed part of the close would pass the first test in a steady trend.
        is_continuous = 2 * np.median(overnight) < np.median(if_swapped)
        least_rising, most_rising = _RISING_SHARES
        changes_sign = least_rising < np.mean(closes > opens) < most_rising
        if is_continuous and changes_sign and np.median(overnight) < np.median(session):
            return closing
    return None


def _logs(column: pd.Series) -> np.ndarray:
    """Return the logarithms of a column's positive and finite values."""
    values = column.to_numpy()
    return np.log(values[(values > 0) & (values < np.inf)])


def _paired_logs(one: pd.Series, other: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the logarithms of two columns, in the rows where both are positive and finite."""
    pairs = np.array([one.to_numpy(), other.to_numpy()])
    is_usable = (pairs > 0) & (pairs < np.inf)
    first, second = np.log(pairs[:, is_usable.all(axis=0)])
    return first, second


def _move(logs: np.ndarray) -> float:
    """The median size of a step."""
    return float(np.median(np.abs(np.diff(logs))))


def _spread(values: np.ndarray) -> float:
    """The median distance from the median."""
    return float(np.median(np.abs(values - np.median(values))))
