"""Choosing the prices in a table with a row for each date and asset, or date and field."""

from collections import Counter
from dataclasses import replace

import pandas as pd

from jaxmoo.portfolio.aligning import listing
from jaxmoo.portfolio.reading import evidence, vocabulary
from jaxmoo.portfolio.reading.labels import (
    MOST_LABELS_SHOWN,
    Kind,
    best_prices,
    field_of,
    find_label,
    key,
    keys,
    kind_of,
    matching,
    may_be_asset,
)
from jaxmoo.portfolio.reading.numbers import number_or_nan
from jaxmoo.portfolio.reading.options import Report
from jaxmoo.portfolio.reading.table import Entry, Table

_LEAST_ROWS_PER_DATE = 1.5  # in a long table; a wide one with a few repeated rows has fewer


def rows_of_the_price(table: Table) -> Table:
    """Where a column tells each row's field, as in a melted table, keep only the price's rows."""
    if not _dates_repeat(table):
        return table
    given = table.options.price
    for column in table.other_columns:
        if table.is_numeric(column):
            continue
        names = list(dict.fromkeys(str(row[column]) for row in table.body.values()))
        has_given = (
            given is not None and matching(names, given) and not matching(table.labels, given)
        )
        best = best_prices(names, given if has_given else None)
        if len(best) == 1 and (has_given or _are_mostly_fields(names)):
            chosen = _rows_with(table, column, names[best[0]])
            if has_given:  # the option is used up, and names no column
                return replace(chosen, options=replace(table.options, price=None))
            return chosen
    return table


def _are_mostly_fields(names: list[str]) -> bool:
    n_fields = sum(field_of(name) is not None and not may_be_asset(name) for name in names)
    return len(names) > 1 and 2 * n_fields > len(names)


def _rows_with(table: Table, column: int, name: str) -> Table:
    """Keep the rows that have this name in a column, and empty that column."""
    body = {
        line: [*row[:column], "", *row[column + 1 :]]
        for line, row in table.body.items()
        if row[column] == name
    }
    labels = [*table.labels[:column], "", *table.labels[column + 1 :]]
    return replace(table, labels=labels, body=body)


def asset_column(table: Table) -> int | None:
    """Return the column that names each row's asset, or None if the table is wide."""
    if table.options.asset is not None:
        column = find_label(table.labels, "asset", table.options.asset)
        return None if column in table.date_columns else column
    is_repeating = _dates_repeat(table)
    # "Ticker" above the dates labels the header itself, and an asset may be called "Stock".
    if labelled := _labelled(table, vocabulary.ASSET):
        column = labelled[0]
        if is_repeating or (table.sample(column) and not table.is_numeric(column)):
            return column
    for column in _labelled(table, vocabulary.ASSET_AMONG_SEVERAL):
        names = {row[column] for row in table.body.values()}
        is_code = not table.is_numeric(column) or is_repeating
        if is_code and len(names) > 1:
            return column
    if not is_repeating or not any(table.labels):
        return None
    texts = [i for i in table.other_columns if not table.is_numeric(i)]
    if not texts:
        return None
    varying = [i for i in texts if len({row[i] for row in table.body.values()}) > 1]
    return _only("asset", varying or texts, table)


def long_entries(table: Table, asset: int, report: Report) -> list[Entry]:
    """Return every price, given the column of the assets."""
    date = _date_column(table)
    table.check_width()
    price = _price_column(table, asset, date)
    entries = []
    for line, row in table.body.items():
        if row[asset] == "" or row[date] == "":
            lacking = "date" if row[asset] else "asset"
            report.dropped.append(f"line {line}, which has no {lacking}")
        else:
            name = " ".join(str(row[asset]).split())
            entries.append(Entry(line, row[date], name, row[price]))
    return entries


def _dates_repeat(table: Table) -> bool:
    counts = Counter(row[table.date_columns[0]] for row in table.body.values())
    del counts[""]
    return counts.total() >= _LEAST_ROWS_PER_DATE * len(counts)


def _labelled(table: Table, words: str, among: list[int] | None = None) -> list[int]:
    """Return the columns that alone have one of these labels, the most preferred first."""
    columns: dict[str, list[int]] = {word: [] for word in keys(words)}
    for i in table.other_columns if among is None else among:
        word = key(table.labels[i])
        if word in columns:
            columns[word].append(i)
    return [found[0] for found in columns.values() if len(found) == 1]


def _date_column(table: Table) -> int:
    if len(table.date_columns) == 1:
        return table.date_columns[0]
    labelled = _labelled(table, vocabulary.DATE, table.date_columns)
    return _only("date", labelled[:1] or table.date_columns, table)


def _price_column(table: Table, asset: int, date: int) -> int:
    """Return the column that the user or a label calls the price, or else the only possible one."""
    if table.options.price is not None:
        return find_label(table.labels, "price", table.options.price)
    others = [i for i in table.other_columns if i != asset and table.labels[i] and table.sample(i)]
    if best := best_prices([table.labels[i] for i in others], None):
        return _only("price", [others[i] for i in best], table)

    kinds = {i: kind_of(table.labels[i]) for i in others}
    numeric = [i for i in others if table.is_numeric(i)]
    possible = [i for i in numeric if kinds[i] in (None, Kind.OTHER, Kind.OTHER_PRICE)]
    if not possible and Kind.RETURN in kinds.values():
        raise ValueError(evidence.RETURNS_MESSAGE)
    evidence.refuse_returns([table.sample(i) for i in possible or others], table.decimal)
    price = _only("price", possible, table)
    _check_numbers(table, asset, date, price)
    return price


def _check_numbers(table: Table, asset: int, date: int, price: int) -> None:
    """Refuse a column that no label calls a price, if its numbers speak against it."""
    values: dict[str, dict[object, float]] = {}
    for line, when in table.dates(date).items():
        row = table.body[line]
        values.setdefault(str(row[asset]), {})[when] = number_or_nan(row[price], table.decimal)
    numbers = pd.DataFrame(values).sort_index()
    doubts = [f"{name!r} looks like {doubt}" for name, doubt in evidence.doubts(numbers).items()]
    if quote := evidence.find_quote(numbers):
        doubts.append(f"{quote.high!r} and {quote.low!r} look like one asset's high and low")
    if doubts:
        raise ValueError(
            f"in the column {table.labels[price]!r}, {doubts[0]}; set price to that label if it "
            "holds prices only, or to the name that marks the rows of the close"
        )


def _only(option: str, candidates: list[int], table: Table) -> int:
    """Return the one candidate, or ask the user to set the option."""
    if len(candidates) != 1:
        labels = [table.labels[i] for i in candidates] or table.labels
        raise ValueError(
            f"the table has a row for each date and asset, but its {option} column is unclear; "
            f"set {option} to one of {listing(labels, MOST_LABELS_SHOWN)}"
        )
    return candidates[0]
