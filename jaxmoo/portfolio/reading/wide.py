"""Choosing the prices in a table with a row for each date."""

from collections import Counter

from jaxmoo.portfolio.aligning import listing
from jaxmoo.portfolio.reading.evidence import refuse_returns
from jaxmoo.portfolio.reading.headers import Column, joined_columns, stacked_columns
from jaxmoo.portfolio.reading.labels import (
    NEAR_THE_CLOSE,
    Kind,
    best_prices,
    find_label,
    kind_of,
    matching,
)
from jaxmoo.portfolio.reading.numbers import is_missing
from jaxmoo.portfolio.reading.options import Report
from jaxmoo.portfolio.reading.quotes import close_without_header, price_among_fields
from jaxmoo.portfolio.reading.screening import Choice, Positions, screen
from jaxmoo.portfolio.reading.table import Entry, Table


def wide_entries(table: Table, file_name: str, report: Report) -> list[Entry]:
    """Return every price; ``file_name`` is for an asset that the header does not name."""
    assets, quote = _choose(table, report)
    if quote is not None:
        return _entries_of_one_asset(table, quote, file_name)
    entries = []
    for asset, i in assets.items():
        date = _own_dates(table, i, assets)
        entries += [
            Entry(line, row[date], asset, row[i])
            for line, row in table.body.items()
            if not (is_missing(row[date]) and is_missing(row[i]))
        ]
    return entries


def _entries_of_one_asset(table: Table, price: int, name: str) -> list[Entry]:
    if any(table.labels):
        # An unquoted 1,234.5 leaves a whole number at or before the price, and shifts the rest.
        up_to_price = [i for i in table.other_columns if i <= price]
        table.check_width(
            line
            for line, row in table.body.items()
            if any(str(row[i]).isdigit() for i in up_to_price)
        )
    date = table.date_columns[0]
    return [Entry(line, row[date], name, row[price]) for line, row in table.body.items()]


def _own_dates(table: Table, column: int, assets: Positions) -> int:
    """Return the column of an asset's dates: the nearest on its left, as a rule.

    In a table that starts with prices and ends in dates, it is the nearest on its right.
    """
    dates = table.date_columns
    starts_with_prices = min(assets.values()) < min(dates)
    ends_in_dates = max(assets.values()) < max(dates)
    if starts_with_prices and ends_in_dates:
        return min(i for i in dates if i > column)
    return max((i for i in dates if i < column), default=dates[0])


def _choose(table: Table, report: Report) -> Choice:
    """Pick the columns of prices, by the first of the layouts and options that applies."""
    options = table.options
    if not any(table.labels):
        return Choice({}, close_without_header(table, report))
    if options.columns is None and (stacked := stacked_columns(table)):
        last = stacked[-1].position
        table.check_width(line for line, row in table.body.items() if any(row[last + 1 :]))
        return Choice(_price_of_each(table, stacked, report))
    if options.price is not None and matching(table.labels, options.price):
        return Choice({}, find_label(table.labels, "price", options.price))
    if isinstance(options.columns, tuple):
        table.check_width()
        positions = [find_label(table.labels, "columns", label) for label in options.columns]
        return Choice({table.labels[i]: i for i in positions})

    labelled = [i for i in table.other_columns if table.labels[i]]
    numeric = [i for i in labelled if table.is_numeric(i)]
    if options.columns == "all":
        return Choice(_named_columns(table, numeric, report))
    return _choose_by_labels(table, labelled, numeric, report)


def _choose_by_labels(
    table: Table, labelled: list[int], numeric: list[int], report: Report
) -> Choice:
    """Read one row of labels as assets joined to fields, one asset's fields, or assets alone."""
    price = table.options.price
    joined = joined_columns(table, numeric)
    if price is not None and not joined:
        find_label(table.labels, "price", price)  # it is no label either, so this raises the error
    if price is None and len({column.asset for column in joined}) < 2:
        quote = price_among_fields(table, labelled, numeric, report)
        if quote is not None:
            return Choice({}, quote)
    if not joined:
        refuse_returns([table.sample(i) for i in labelled], table.decimal)
        return screen(table, _named_columns(table, numeric, report), report)

    table.check_width()
    assets = _price_of_each(table, joined, report)
    taken = {column.position for column in joined}
    rest = _by_label(table, [i for i in numeric if i not in taken])
    assets |= screen(table, rest, report, is_whole_table=False).assets
    return Choice(_in_order(assets))


def _price_of_each(table: Table, columns: list[Column], report: Report) -> Positions:
    """Take each asset's most preferred price that is not empty."""
    by_asset: dict[str, list[Column]] = {}
    for column in columns:
        by_asset.setdefault(column.asset, []).append(column)
    given = table.options.price
    has_one_each = len(by_asset) == len(columns) and given is None
    chosen: list[Column] = []
    unknown: Positions = {}
    for asset, own in by_asset.items():
        filled = [column for column in own if table.sample(column.position)]
        best = best_prices([column.field for column in filled], given)
        if len(best) > 1:
            raise ValueError(
                f"{asset} has several prices; set price to one of "
                f"{listing(filled[i].field for i in best)}"
            )
        if best:
            chosen.append(filled[best[0]])
        elif has_one_each and filled and kind_of(own[0].field) not in (*NEAR_THE_CLOSE, Kind.SIZE):
            unknown[asset] = own[0].position  # under a currency, a group or an unknown field
        else:
            report.dropped.append(f"{asset}, which has no price")
    unadjusted = [column.asset for column in chosen if kind_of(column.field) is Kind.CLOSE]
    if unadjusted and any(kind_of(column.field) is Kind.ADJUSTED_CLOSE for column in chosen):
        report.notes.append(f"took the close of {listing(unadjusted)}, for lack of an adjusted one")
    assets = {column.asset: column.position for column in chosen}
    return _in_order(assets | screen(table, unknown, report, is_whole_table=False).assets)


def _in_order(assets: Positions) -> Positions:
    """Sort the assets by their columns."""
    return dict(sorted(assets.items(), key=lambda item: item[1]))


def _named_columns(table: Table, numeric: list[int], report: Report) -> Positions:
    """Take every column of numbers under its label, and report the others."""
    table.check_width()
    for i in table.other_columns:
        if i not in numeric and table.sample(i):
            reason = "has no name" if table.is_numeric(i) else "holds text"
            name_or_number = table.labels[i] or i + 1
            report.dropped.append(f"column {name_or_number!r}, which {reason}")
    return _by_label(table, numeric)


def _by_label(table: Table, positions: list[int]) -> Positions:
    """Return the columns by their labels, which must differ."""
    counts = Counter(table.labels[i] for i in positions)
    if repeated := [label for label, count in counts.items() if count > 1]:
        raise ValueError(
            f"several columns are called {listing(repeated)}; rename them, set header_line to the "
            "line that names the assets or, if another line names the fields, set price to one"
        )
    return {table.labels[i]: i for i in positions}
