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

# The move of a random walk is 0.67 * volatility * sqrt(years), and a volume's is about 0.25 at any
# spacing. A fraction gets more room than a large whole number before it is taken for a volume.
_MEDIAN_OF_ABS_NORMAL = 0.67
_WHOLE_VOLATILITY, _WHOLE_MOVE = 1.5, 0.08
_FRACTION_VOLATILITY, _FRACTION_MOVE = 3.0, 0.15
_LARGE = 1e3
_HUGE = 1e5
_USUAL_VOLATILITY = 0.4
_FEWEST_SHARES = 10.5  # in millions or billions; a smaller factor may be a currency or a split
_MOST_PLACES = 9

_WIDEST_GAP = 0.25  # between the fields of one quote
_WIDEST_BAR = 0.5  # a month's bar of a wild asset
_LEAST_SWING = 0.15
_FIELDS_OF_A_QUOTE = 5  # open, high, low, close and the adjusted close
_MANY_ROWS = 30
_WIDEST_RANGE = 10  # from low to high, in moves; a random walk's is about 2.3
_IN_ORDER = 0.97  # the share of rows in which high and low must enclose the rest
_NEIGHBOURS = 6  # of a column by size, among which the rest of its quote is sought


class Quote(NamedTuple):
    """The labels of columns that are one asset's high, its low, and what lies between them."""

    high: str
    low: str
    inner: list[str]


def numbers_of(table: Table, columns: Mapping[str, int]) -> pd.DataFrame:
    """Return the named columns by ascending date, over the rows in which they are fullest."""
    date = max(table.date_columns, key=lambda i: len(table.sample(i)))
    dates = table.dates(date)
    lines = sorted(dates, key=dates.__getitem__)
    if len(lines) > ROWS_TRIED:
        filled = [sum(table.body[line][i] != "" for i in columns.values()) for line in lines]
        start = np.convolve(filled, np.ones(ROWS_TRIED), "valid").argmax()
        lines = lines[start : start + ROWS_TRIED]
    values = {
        name: [number_or_nan(table.body[line][i], table.decimal) for line in lines]
        for name, i in columns.items()
    }
    return pd.DataFrame(values, pd.DatetimeIndex([dates[line] for line in lines]), dtype=float)


def refuse_returns(columns: Sequence[Sequence[Cell]], decimal: str | None) -> None:
    """Stop if most columns are percentages or often negative, and no other dwarfs them."""
    n_returns, largest_return, largest_other = 0, 0.0, 0.0
    columns = [cells for cells in columns if cells]
    for cells in columns:
        values = np.array([number_or_nan(cell, decimal) for cell in cells])
        if 2 * sum(map(is_percentage, cells)) > len(cells):
            n_returns += 1
        elif np.mean(values < 0) > 0.1:
            n_returns += 1
            largest_return = max(largest_return, np.nanmax(np.abs(values)))
        elif np.isfinite(values).any():
            largest_other = max(largest_other, np.nanmedian(values))
    if n_returns > 0 and 2 * n_returns >= len(columns) and largest_other <= largest_return:
        raise ValueError(RETURNS_MESSAGE)


def are_gross_returns(numbers: pd.DataFrame) -> bool:
    """Tell whether every column scatters about 1 without memory, and more than a pegged price."""

    def scatters(logs: np.ndarray) -> bool:
        if len(logs) < 2 * FEWEST_ROWS or _move(logs) < 0.002:
            return False
        return abs(np.median(logs)) < _move(logs) and _is_noise(logs)

    columns = [logs for _, column in numbers.items() if len(logs := _logs(column))]
    return bool(columns) and all(map(scatters, columns))


def doubts(numbers: pd.DataFrame) -> dict[str, str]:
    """Say of each column that cannot be a price what it looks like."""
    found = {str(name): "a volume" for name in volumes(numbers)}
    for name, column in numbers.items():
        if (column < 0).sum() > max(1, 0.1 * column.count()):
            found[str(name)] = "a return or a change"
        elif _is_share_count(column):
            found[str(name)] = "a number of shares"
    calm = numbers.drop(columns=list(found))
    for name, other, factor in multiples(calm):
        if factor > _FEWEST_SHARES:
            found[name] = f"the market value of {other!r}"
    return found


def volumes(numbers: pd.DataFrame) -> list[str]:
    """Name the columns that jump by factors, as no price does at this spacing of dates."""
    logs = {str(name): _logs(column) for name, column in numbers.items()}
    moves = {name: _move(values) for name, values in logs.items() if len(values) > 2}
    levels = {name: np.exp(np.median(logs[name])) for name in moves}
    found = []
    for name, move in moves.items():
        steps = np.diff(logs[name])
        is_trend = len(steps) >= FEWEST_ROWS and (steps.min() > 0 or steps.max() < 0)
        if move <= _WHOLE_MOVE or is_trend:
            continue
        column = numbers[name][numbers[name] > 0]
        years = column.index.to_series().diff().median() / pd.Timedelta(days=365)
        walk = _MEDIAN_OF_ABS_NORMAL * np.sqrt(years)
        is_whole = bool((column % 1 == 0).all()) and levels[name] >= _LARGE
        calmer = [other for other in moves if 3 * moves[other] < move]
        dwarfs = levels[name] > _LARGE * min(levels.values())
        if levels[name] >= _HUGE and dwarfs:
            is_volume = move > _USUAL_VOLATILITY * walk or levels[name] >= 10 * _HUGE
        elif len(column) < FEWEST_ROWS:
            is_larger = bool(calmer) and levels[name] > 10 * max(levels[other] for other in calmer)
            is_volume = is_whole and is_larger and move > max(_FRACTION_MOVE, walk)
        elif is_whole:
            is_volume = move > _WHOLE_VOLATILITY * walk
        else:
            is_volume = bool(calmer) and move > max(_FRACTION_MOVE, _FRACTION_VOLATILITY * walk)
        if is_volume:
            found.append(name)
    return found


def _is_share_count(column: pd.Series) -> bool:
    values = column.dropna()
    is_huge = len(values) >= FEWEST_ROWS and values.min() >= 10 * _HUGE
    return is_huge and (values % 1 == 0).all() and (values.diff() == 0).mean() > 0.8


def multiples(numbers: pd.DataFrame) -> Iterator[tuple[str, str, float]]:
    """Yield each column that is a smaller one times a fixed factor, that one, and the factor."""
    logs = np.log(numbers.where(numbers > 0))
    names = list(logs.median().dropna().sort_values(kind="stable").index)
    directions = np.sign(logs[names].diff().fillna(0).to_numpy())
    agreement = directions.T @ directions
    for position, name in list(enumerate(names))[1:]:
        other = names[agreement[position, :position].argmax()]
        large, small = _paired_logs(numbers[name], numbers[other])
        # Steady growth at one rate, as in a table made by hand, shows nothing.
        if len(small) < FEWEST_ROWS or _spread(np.diff(small)) < 0.3 * _move(small):
            continue
        factor = float(np.exp(np.median(large - small)))
        # No two assets are this far apart and move alike, so the factor may drift as a supply does.
        is_supply = factor > 100 * _LARGE and _move(large - small) < 0.5 * _move(small)
        if is_supply or _is_multiple(numbers[name], numbers[other]):
            yield name, other, factor


def _is_multiple(one: pd.Series, other: pd.Series) -> bool:
    """Tell whether the ratio of two columns is fixed, but for their rounding and a few steps."""
    first, second = _paired_logs(one, other)
    move, drift = _move(second), _move(first - second)
    if drift >= 0.2 * move:
        return False
    rounding = 0.5 * (_relative_tick(one) + _relative_tick(other))
    return drift < max(rounding, 0.005 * move)


def _relative_tick(column: pd.Series) -> float:
    """Return the last decimal place of a column's numbers, as a share of their size."""
    values = column[column > 0].to_numpy()
    places = next((n for n in range(_MOST_PLACES) if (values.round(n) == values).all()), None)
    return 0.0 if places is None else 10.0**-places / float(np.median(values))


def is_price_like(column: pd.Series) -> bool:
    """Tell whether a column is positive and changes, but not by factors."""
    logs = _logs(column)
    is_positive = len(logs) > max(1, 0.9 * column.count())
    return is_positive and 0 < _move(logs) < _FRACTION_MOVE


def move_together(one: pd.Series, other: pd.Series) -> bool:
    """Tell whether two columns rise and fall alike, at whatever level."""
    first, second = _paired_logs(one, other)
    return len(first) > 2 and _move(first - second) < 0.1 * _move(second)


def tracks(one: pd.Series, other: pd.Series) -> bool:
    """Tell whether two columns may be fields of one quote: near, and never drifting apart."""
    first, second = _paired_logs(one, other)
    gap = first - second
    if len(gap) < 2 or np.median(np.abs(gap)) > _WIDEST_GAP:
        return False
    if len(gap) < FEWEST_ROWS:
        return bool(np.median(np.abs(gap)) < _WIDEST_GAP / 2)
    move = _move(second)
    is_near = np.median(np.abs(gap)) <= _WIDEST_RANGE * max(move, _move(gap))
    return bool(is_near and (_is_noise(gap) or _spread(gap) <= 0.3 * move))


def _is_noise(values: np.ndarray) -> bool:
    """Tell noise from a random walk by von Neumann's ratio, 2 for the one and near 6 / n else."""
    values = np.clip(values, *np.quantile(values, [0.05, 0.95]))
    least_ratio = min(1.0, 0.3 + 30 / len(values))  # calm and wild spells lower a long one's ratio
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
        nearby = names[max(position - 2, 0) : position + _NEIGHBOURS + 1]
        nearby = [name for name in nearby if abs(levels[name] - levels[low]) < _WIDEST_BAR]
        above = [name for name in nearby if _is_above(columns[name], columns[low])]
        for high in reversed(above):
            between = [name for name in above if _is_above(columns[high], columns[name])]
            inner = [name for name in numbers if name in between]
            bars = numbers[[high, low, *inner]]
            is_all = bars.shape[1] == len(names)
            if inner and (_swings_within(bars, is_all) or _keeps_its_distances(bars)):
                return Quote(high, low, inner)
    return None


def _is_above(upper: pd.Series, lower: pd.Series) -> bool:
    first, second = _paired_logs(upper, lower)
    if len(first) < 3:
        return False
    return bool(np.mean(first >= second) >= _IN_ORDER and (first > second).any())


def _swings_within(bars: pd.DataFrame, is_whole_table: bool) -> bool:
    """Tell whether a column is now near the high and now near the low, as a real close is.

    Its place between the two changes by about 0.3 a row. An asset that swung so between two others
    would soon cross one. Columns that were picked from many must pass
    the stricter test, by the median.
    """
    high, low, *inner = bars.dropna().to_numpy().T
    has_range = high > low
    if has_range.sum() < 4:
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
    if len(bars) < FEWEST_ROWS:
        return len(inner) > 1 and _is_multiple(high, low)
    return len(inner) > 1 or _is_multiple(high, low) or bool(np.isclose((high - low).std(), 0))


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
        changes_sign = 0.2 < np.mean(closes > opens) < 0.8
        if is_continuous and changes_sign and np.median(overnight) < np.median(session):
            return closing
    return None


def _logs(column: pd.Series) -> np.ndarray:
    values = column.to_numpy()
    return np.log(values[(values > 0) & (values < np.inf)])


def _paired_logs(one: pd.Series, other: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    pairs = np.array([one.to_numpy(), other.to_numpy()])
    first, second = np.log(pairs[:, ((pairs > 0) & (pairs < np.inf)).all(axis=0)])
    return first, second


def _move(logs: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(logs))))


def _spread(values: np.ndarray) -> float:
    """The median distance from the median."""
    return float(np.median(np.abs(values - np.median(values))))
