"""Headers that give each column both an asset and a field, in two rows or within one label."""

from collections import Counter
from typing import NamedTuple

from jaxmoo.portfolio.reading.labels import (
    SIDES,
    Side,
    best_prices,
    field_of,
    may_be_ticker,
    split_label,
)
from jaxmoo.portfolio.reading.table import Table, is_row_of_names

_HEADER_ROWS = 8  # the most rows above the first date that can belong to the header
_FIELD_ROWS = 3  # the rows just above the first date, in which a field marks its column as used


class Column(NamedTuple):
    """A column of the table, with the asset and the field that its header names."""

    position: int
    asset: str
    field: str


def stacked_columns(table: Table) -> list[Column]:
    """Return the columns where one header row has the assets and another the fields."""
    rows = dict(list(table.above.items())[-_HEADER_ROWS:])
    if len(rows) < 2:
        return []
    positions = [i for i in table.other_columns if _is_used(table, i) and table.is_numeric(i)]
    field_line = _field_line(table, rows, positions)
    if field_line is None:
        return []
    fields = _spread_merged(table, rows.pop(field_line), over_dates=False)
    positions = [i for i in positions if fields[i]]
    has_several_assets = len({fields[i] for i in positions}) < len(positions)

    readings = {}  # the columns that each row of names would give, by that row's merit
    for line, row in rows.items():
        is_tagged = is_row_of_names(row, table)
        names = _spread_merged(table, row, over_dates=not is_tagged)
        pairs = {(names[i], fields[i]) for i in positions if names[i]}
        if len(pairs) == len(positions) and (has_several_assets or is_tagged):
            is_chosen = line == table.options.header_line
            n_assets = len({name for name, _ in pairs})
            # Of two rows that fit, such as names and tickers, the main row of the header wins.
            merit = (is_chosen, is_tagged, row == table.labels, -n_assets, line)
            readings[merit] = [Column(i, names[i], fields[i]) for i in positions]
    return readings[max(readings)] if readings else []


def _is_used(table: Table, column: int) -> bool:
    """Tell a column of the table, which may be empty, from a spacer between two blocks."""
    last_rows = list(table.above.values())[-_FIELD_ROWS:]
    return bool(table.labels[column] or table.sample(column)) or any(
        field_of(row[column]) for row in last_rows
    )


def _field_line(table: Table, rows: dict[int, list[str]], positions: list[int]) -> int | None:
    """Find the row that names a price and has the most fields, or one label for every column."""
    merits = {}
    for line, row in rows.items():
        labels = [row[i] for i in positions if row[i]]
        if is_row_of_names(row, table):
            continue
        fields = [label for label in labels if field_of(label)]
        has_price = bool(best_prices(labels, table.options.price))
        is_uniform = len(labels) > 1 and len(set(labels)) == 1 and row == table.labels
        if has_price or (is_uniform and table.options.price is None):
            n_certain = sum(not may_be_ticker(label) for label in fields)
            merits[line] = (has_price, n_certain / len(labels), len(fields), line)
    return max(merits, key=merits.__getitem__, default=None)


def _spread_merged(table: Table, row: list[str], over_dates: bool) -> list[str]:
    """Give a merged cell's label to all its columns; a workbook keeps it in the first alone.

    With ``over_dates``, a label may stand anywhere in a block that has dates of its own.
    """
    spread = list(row)
    starts = sorted(table.date_columns)
    for start, stop in zip(starts, [*starts[1:], len(row)], strict=True):
        written = [label for label in row[start + 1 : stop] if label]
        label = ""
        if over_dates and len(starts) > 1:
            label = row[start]
            if not label and len(written) == 1:
                label = written[0]
        elif over_dates and not written:
            return [""] * len(row)  # a title
        elif over_dates and not row[start + 1]:
            label = row[start]
        for i in range(start + 1, stop):
            label = row[i] or label
            spread[i] = label
    return spread


def joined_columns(table: Table, positions: list[int]) -> list[Column]:
    """Return the columns with labels like ``Close_AAPL``, if some asset has several fields.

    Labels like ``Gold price`` and ``High yield`` alone are the names of assets.
    """
    return max((_split_on(side, table, positions) for side in SIDES), key=_merit_of_split)


def _merit_of_split(columns: list[Column]) -> int:
    """Count the columns, and those with a known field twice."""
    n_known = sum(field_of(column.field) is not None for column in columns)
    return len(columns) + n_known


def _split_on(side: Side, table: Table, positions: list[int]) -> list[Column]:
    """Read the labels with their field on one side; keep the assets that have a price."""
    given = table.options.price
    parts = {i: split_label(table.labels[i], side, given) for i in positions}
    columns = [Column(i, *pair) for i, pair in parts.items() if pair]
    priced = {column.asset for column in columns if best_prices([column.field], given)}
    columns = [column for column in columns if column.asset in priced]
    counts = Counter(column.asset for column in columns)
    if given is None and max(counts.values(), default=0) < 2:
        return []

    # A label with one of these assets on the same side has a field that is in no vocabulary.
    taken = {column.position for column in columns}
    for i in positions:
        if i in taken:
            continue
        for asset in counts:
            if rest := _beside(table.labels[i], asset, side):
                columns.append(Column(i, asset, rest))
                break
    return sorted(columns)


def _beside(label: str, asset: str, field_side: Side) -> str:
    """Return what a label holds beside an asset's name, if punctuation separates the two."""
    if field_side == "end" and label.startswith(asset):
        rest = label.removeprefix(asset)
        return rest if rest and not rest[0].isalnum() else ""
    if field_side == "start" and label.endswith(asset):
        rest = label.removesuffix(asset)
        return rest if rest and not rest[-1].isalnum() else ""
    return ""
