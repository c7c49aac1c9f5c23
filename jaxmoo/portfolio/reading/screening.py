"""Checking columns that are about to become assets, though no label calls them prices."""

from typing import NamedTuple, NoReturn

import pandas as pd

from jaxmoo.portfolio.aligning import listing
from jaxmoo.portfolio.reading import evidence, vocabulary
from jaxmoo.portfolio.reading.labels import (
    MOST_LABELS_SHOWN,
    NEAR_THE_CLOSE,
    Kind,
    best_prices,
    field_names,
    is_short,
    key,
    keys,
    kind_of,
    may_be_asset,
    names_a_size,
)
from jaxmoo.portfolio.reading.options import Report
from jaxmoo.portfolio.reading.table import Table

Positions = dict[str, int]  # columns by their names


class Choice(NamedTuple):
    """The column of each asset, or the one price among the quotes of an asset without a name."""

    assets: Positions
    quote: int | None = None


def refuse(table: Table, doubt: str) -> NoReturn:
    """Stop at a doubt about the columns of a wide table, and name the options that settle it."""
    labels = [table.labels[i] for i in table.other_columns if table.labels[i]]
    shown = listing(labels, MOST_LABELS_SHOWN)
    raise ValueError(
        f"{doubt}. If these are one asset's quotes, set price to the label of its close; otherwise "
        f"set columns to the labels of the assets, or to 'all'. The labels: {shown}"
    )


def screen(table: Table, columns: Positions, report: Report, is_whole_table: bool = True) -> Choice:
    """Take columns as assets, unless their labels or their numbers show that they are not."""
    if not columns:
        return Choice({})
    _check_common_field(table, columns, report)
    numbers = evidence.numbers_of(table, columns)
    left_out = [
        name
        for name, i in columns.items()
        if _is_labelled_as_size(table, i, columns) or _is_counter(table, i, numbers[name])
    ]
    doubts = {
        name: doubt for name, doubt in evidence.doubts(numbers).items() if name not in left_out
    }
    numbers = numbers.drop(columns=[*left_out, *doubts])

    close = _close_of_quotes(table, numbers, bool(doubts), is_whole_table)
    if close is not None:
        report.notes.append(
            f"the numbers are one asset's quotes, of which {close!r} was taken as the close; set "
            "price to confirm or change that"
        )
        return Choice({}, columns[close])
    if doubts:
        name, doubt = next(iter(doubts.items()))
        refuse(table, f"{name!r} looks like {doubt}, not a price")
    _refuse_lone_fields(table, numbers)
    if is_whole_table and evidence.are_gross_returns(numbers):
        raise ValueError(
            "the numbers scatter about 1, so they seem to be gross returns, not prices; subtract 1 "
            "and pass them to portfolio.problem, or set columns='all' if they are prices"
        )
    pairs = [f"{name!r} of {other!r}" for name, other, _ in evidence.multiples(numbers)]
    if pairs:
        report.notes.append(
            f"some columns are fixed multiples of others ({listing(pairs, 3)}); if they are one "
            "asset twice, or its market value, choose the assets with columns"
        )
    report.dropped += [f"column {name!r}, which is not a price" for name in left_out]
    return Choice({name: i for name, i in columns.items() if name not in left_out})


def _check_common_field(table: Table, columns: Positions, report: Report) -> None:
    """Look for a field that a header row, or a part of every label, gives to all the assets."""
    fields: set[str] = set()
    if len(columns) > 1:
        in_each_label = [set(field_names(name)[1:]) for name in columns]  # [0] is the whole label
        fields = set.intersection(*in_each_label)
    for row in table.above.values():
        written = {row[i] for i in columns.values()} - {""}
        if len(written) == 1 and row != table.labels:
            fields |= written
    for field in sorted(field for field in fields if not may_be_asset(field)):
        if kind_of(field) is Kind.SIZE and not is_short(field):
            refuse(table, f"the header calls every column {field!r}, which is not a price")
        if kind_of(field) in NEAR_THE_CLOSE:
            report.notes.append(f"the header calls every column {field!r}, and none a close")


def _is_labelled_as_size(table: Table, column: int, columns: Positions) -> bool:
    """Read the column's label in each header row; a title is not one, as it leaves cells empty."""
    rows = (row for row in table.above.values() if all(row[i] for i in columns.values()))
    return any(names_a_size(row[column]) for row in rows)


def _is_counter(table: Table, column: int, values: pd.Series) -> bool:
    """Recognize a row number, a year or a month by its label and its numbers together."""
    label = table.labels[column]
    if key(label) in keys(vocabulary.CALENDAR):
        dates = values.index
        parts = [dates.year, dates.quarter, dates.month, dates.day, dates.day_of_week]
        parts += [dates.day_of_week + 1, dates.isocalendar().week]
        return any(values.tolist() == part.tolist() for part in parts)
    is_before_dates = column < table.date_columns[0]
    is_labelled_so = key(label) == "" or key(label) in keys(vocabulary.ROW_NUMBER)
    steps_by_one = len(values) >= evidence.FEWEST_ROWS and (values.diff().abs()[1:] == 1).all()
    return bool((is_before_dates or is_labelled_so) and steps_by_one)


def _close_of_quotes(
    table: Table, numbers: pd.DataFrame, has_other_fields: bool, is_whole_table: bool
) -> str | None:
    """Return the close if the columns are one asset's quotes; refuse if it is unclear which."""
    names = list(numbers)
    if is_whole_table and has_other_fields and len(names) == 1:
        is_called_a_price = best_prices(names, given=None) and not is_short(names[0])
        return names[0] if is_called_a_price else None
    quote = evidence.find_quote(numbers)
    if quote is None:
        return None
    close = evidence.close_of(numbers, quote) if is_whole_table else None
    rest = numbers.drop(columns=[quote.high, quote.low, *quote.inner])
    if close is None or any(evidence.is_price_like(column) for _, column in rest.items()):
        refuse(
            table,
            f"{quote.high!r} is always just above {listing(map(repr, quote.inner))} and "
            f"{quote.low!r} just below, like the high and the low of one asset",
        )
    return close


def _refuse_lone_fields(table: Table, numbers: pd.DataFrame) -> None:
    """Refuse a column that is called open, high, low or bid and behaves so, without a close."""
    if len(numbers) < evidence.FEWEST_ROWS and not all(map(kind_of, numbers)):
        return  # over a few dates, any two assets of one size stay near each other
    for label in map(str, numbers):
        kinds = {kind_of(name) for name in field_names(label) if not may_be_asset(name)}
        if kinds.isdisjoint(NEAR_THE_CLOSE) and key(label) not in ("high", "ask"):
            continue
        others = [column for name, column in numbers.items() if name != label]
        if others:
            is_field = any(evidence.tracks(numbers[label], other) for other in others)
        else:
            kind = kind_of(label)
            is_field = kind in (Kind.OPEN, Kind.HIGH, Kind.LOW) and kind in kinds
        if is_field:
            refuse(table, f"{label!r} looks like a field of an asset's quotes, but not its close")
