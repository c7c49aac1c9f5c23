"""Choosing the prices in a table with a row for each date."""

from collections import Counter
from typing import NamedTuple, NoReturn

import pandas as pd

from jaxmoo.portfolio.aligning import listing
from jaxmoo.portfolio.reading import evidence
from jaxmoo.portfolio.reading.assembling import RETURNS_MESSAGE
from jaxmoo.portfolio.reading.headers import Column, joined_columns, stacked_columns
from jaxmoo.portfolio.reading.labels import (
    RANGE_KINDS,
    Kind,
    best_prices,
    field_names,
    field_of,
    find_label,
    matching,
    may_be_ticker,
    names_a_size,
)
from jaxmoo.portfolio.reading.options import Report
from jaxmoo.portfolio.reading.table import Entry, Table

_Positions = dict[str, int]  # columns by their names


class _Choice(NamedTuple):
    """The column of each asset, or the one price among the quotes of an asset without a name."""

    assets: _Positions
    quote: int | None = None


def wide_entries(table: Table, file_name: str, report: Report) -> list[Entry]:
    """Return every price; ``file_name`` is for an asset that the header does not name."""
    assets, quote = _choose(table, report)
    if quote is not None:
        # An unquoted 1,234.5 leaves a whole number at or before the price, and shifts the rest.
        if any(table.labels):
            table.check_width(
                line
                for line, row in table.body.items()
                if any(str(row[i]).isdigit() for i in table.other_columns if i <= quote)
            )
        date = table.date_columns[0]
        return [Entry(line, row[date], file_name, row[quote]) for line, row in table.body.items()]
    entries = []
    for asset, i in assets.items():
        # Where each asset has its own dates, they stand to the left of its prices.
        date = max((j for j in table.date_columns if j < i), default=table.date_columns[0])
        entries += [
            Entry(line, row[date], asset, row[i])
            for line, row in table.body.items()
            if row[date] != "" or row[i] != ""
        ]
    return entries


def _choose(table: Table, report: Report) -> _Choice:
    options = table.options
    if not any(table.labels):
        return _Choice({}, _close_without_header(table, report))
    if options.columns is None and (stacked := stacked_columns(table)):
        last = stacked[-1].position
        table.check_width(line for line, row in table.body.items() if any(row[last + 1 :]))
        return _Choice(_price_of_each(table, stacked, report))
    if options.price is not None and matching(table.labels, options.price):
        return _Choice({}, find_label(table.labels, "price", options.price))
    if isinstance(options.columns, tuple):
        table.check_width()
        positions = [find_label(table.labels, "columns", label) for label in options.columns]
        return _Choice({table.labels[i]: i for i in positions})

    labelled = [i for i in table.other_columns if table.labels[i]]
    numeric = [i for i in labelled if table.is_numeric(i)]
    if options.columns == "all":
        return _Choice(_named_columns(table, numeric, report))

    joined = joined_columns(table, numeric)
    if options.price is not None and not joined:
        find_label(table.labels, "price", options.price)  # raises
    if options.price is None and len({column.asset for column in joined}) < 2:
        quote = _price_among_fields(table, labelled, numeric, report)
        if quote is not None:
            return _Choice({}, quote)
    if not joined:
        _refuse_returns(table, labelled)
        return _checked_assets(table, _named_columns(table, numeric, report), report)

    table.check_width()
    assets = _price_of_each(table, joined, report)
    taken = {column.position for column in joined}
    rest = _by_label(table, [i for i in numeric if i not in taken])
    assets |= _checked_assets(table, rest, report, may_infer=False).assets
    return _Choice(dict(sorted(assets.items(), key=lambda item: item[1])))


def _price_of_each(table: Table, columns: list[Column], report: Report) -> _Positions:
    """Take each asset's most preferred price that is not empty."""
    by_asset: dict[str, list[Column]] = {}
    for column in columns:
        by_asset.setdefault(column.asset, []).append(column)
    given = table.options.price
    has_one_each = len(by_asset) == len(columns) and given is None
    chosen = []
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
        elif has_one_each and filled and field_of(filled[0].field) is None:
            chosen.append(filled[0])  # under a currency or a group, and not a field
        else:
            report.dropped.append(f"{asset}, which has no price")
    unadjusted = [column.asset for column in chosen if _kind(column.field) is Kind.CLOSE]
    if unadjusted and any(_kind(column.field) is Kind.ADJUSTED_CLOSE for column in chosen):
        report.notes.append(f"took the close of {listing(unadjusted)}, for lack of an adjusted one")
    return {column.asset: column.position for column in sorted(chosen)}


def _kind(label: str) -> Kind | None:
    field = field_of(label)
    return None if field is None else field.kind


def _price_among_fields(
    table: Table, labelled: list[int], numeric: list[int], report: Report
) -> int | None:
    """Return the price if the labels are the fields of one asset, and not the names of several."""
    filled = [i for i in numeric if table.sample(i)]
    best = [filled[i] for i in best_prices([table.labels[i] for i in filled], None)]
    if not best:
        return None
    price = best[0]
    kinds = {i: _kind(table.labels[i]) for i in labelled if i != price}
    fields = {i: kind for i, kind in kinds.items() if kind is not None}
    if not fields or not _are_fields_of(table, price, fields, report):
        return None
    if len(best) > 1:
        raise ValueError(
            f"several columns are called like a price: {listing(table.labels[i] for i in best)}; "
            "set price to one of them, or add a header row that names their assets"
        )
    unsure = [i for i in filled if i != price and (i not in fields or _is_short(table.labels[i]))]
    prices = [price, *(i for i in filled if kinds.get(i) is Kind.CLOSE and i not in unsure)]
    strangers = [table.labels[i] for i in _other_assets(table, prices, unsure, fields)]
    if len(strangers) > len(fields):
        _refuse(table, f"{table.labels[price]!r} is one asset's price, but there are other series")
    report.dropped += [f"column {label!r}, which may be another asset" for label in strangers]
    return price


def _is_short(label: str) -> bool:
    return may_be_ticker(label.upper())


def _are_fields_of(table: Table, price: int, fields: dict[int, Kind], report: Report) -> bool:
    """Trust labels that no ticker could have, and ask the numbers about OPEN, LOW, NAV or V."""
    labels = table.labels
    is_price_certain = not _is_short(labels[price])
    certain = {kind for i, kind in fields.items() if not may_be_ticker(labels[i])}
    if {Kind.HIGH, Kind.LOW} <= (set(fields.values()) if is_price_certain else certain):
        return True
    if is_price_certain and certain:
        return True
    if any(not _is_short(labels[i]) for i in fields):
        return True
    numbers = evidence.numbers_of(table, {str(i): i for i in [price, *fields]})
    ranges = [i for i, kind in fields.items() if kind in (*RANGE_KINDS, Kind.CLOSE)]
    sizes = {str(i) for i, kind in fields.items() if kind is Kind.SIZE}
    if {Kind.HIGH, Kind.LOW} <= set(fields.values()) and evidence.find_quote(numbers):
        return True
    if ranges:
        are_near = all(evidence.tracks(numbers[str(i)], numbers[str(price)]) for i in ranges)
        if are_near and not is_price_certain and sizes.isdisjoint(evidence.doubts(numbers)):
            report.notes.append(
                f"took {listing(labels[i] for i in fields)} as fields of the asset whose price is "
                f"{labels[price]}; set columns='all' if they are tickers"
            )
        return are_near
    is_abbreviated = any(not table.is_numeric(i) for i in fields)  # as in 40.4M
    return is_abbreviated or not sizes.isdisjoint(evidence.doubts(numbers))


def _other_assets(
    table: Table, prices: list[int], unsure: list[int], fields: dict[int, Kind]
) -> list[int]:
    """Return the unsure columns that look like prices, and not like those of this asset."""
    if not unsure:
        return []
    numbers = evidence.numbers_of(table, {str(i): i for i in [*prices, *unsure]})
    if len(numbers) < evidence.FEWEST_ROWS:
        unsure = [i for i in unsure if i not in fields]
    doubts = evidence.doubts(numbers)

    def belongs(column: pd.Series) -> bool:
        return any(
            evidence.tracks(column, numbers[str(i)])
            or evidence.move_together(column, numbers[str(i)])
            for i in prices
        )

    return [
        i
        for i in unsure
        if evidence.is_price_like(column := numbers[str(i)])
        and str(i) not in doubts
        and not belongs(column)
    ]


def _named_columns(table: Table, numeric: list[int], report: Report) -> _Positions:
    """Take every column of numbers under its label, and report the others."""
    table.check_width()
    for i in table.other_columns:
        if i not in numeric and table.sample(i):
            reason = "has no name" if table.is_numeric(i) else "holds text"
            report.dropped.append(f"column {table.labels[i] or i + 1!r}, which {reason}")
    return _by_label(table, numeric)


def _by_label(table: Table, positions: list[int]) -> _Positions:
    counts = Counter(table.labels[i] for i in positions)
    if repeated := [label for label, count in counts.items() if count > 1]:
        raise ValueError(
            f"several columns are called {listing(repeated)}; rename them, set header_line to the "
            "line that names the assets or, if another line names the fields, set price to one"
        )
    return {table.labels[i]: i for i in positions}


def _refuse_returns(table: Table, positions: list[int]) -> None:
    if evidence.are_returns([table.sample(i) for i in positions], table.decimal):
        raise ValueError(RETURNS_MESSAGE)


def _checked_assets(
    table: Table, columns: _Positions, report: Report, may_infer: bool = True
) -> _Choice:
    """Take columns as assets, unless their labels or their numbers show that they are not."""
    if not columns:
        return _Choice({})
    numbers = evidence.numbers_of(table, columns)
    doubts = evidence.doubts(numbers)
    sizes = [label for label in columns if names_a_size(label)]
    doubts = {label: doubt for label, doubt in doubts.items() if label not in sizes}
    numbers = numbers.drop(columns=[*sizes, *doubts])

    if quote := evidence.find_quote(numbers):
        close = evidence.close_of(numbers, quote) if may_infer else None
        rest = numbers.drop(columns=[quote.high, quote.low, *quote.inner])
        if close is None or any(evidence.is_price_like(column) for _, column in rest.items()):
            _refuse(
                table,
                f"{quote.high!r} is always just above {listing(map(repr, quote.inner))} and "
                f"{quote.low!r} just below, like the high and the low of one asset",
            )
        report.notes.append(
            f"the numbers are one asset's quotes, of which {close!r} was taken as the close; set "
            "price to confirm or change that"
        )
        return _Choice({}, columns[close])
    for label, doubt in doubts.items():
        _refuse(table, f"{label!r} looks like {doubt}, not a price")
    _refuse_ranges(table, numbers)
    if may_infer and evidence.are_gross_returns(numbers):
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
    report.dropped += [f"column {label!r}, which is not a price" for label in sizes]
    return _Choice({label: i for label, i in columns.items() if label not in sizes})


def _refuse_ranges(table: Table, numbers: pd.DataFrame) -> None:
    """Refuse a column that is called open, high or low and behaves so, with no close in sight."""
    for label in map(str, numbers):
        kinds = {_kind(name) for name in field_names(label) if not may_be_ticker(name)}
        if kinds.isdisjoint(RANGE_KINDS) and _kind(label) is not Kind.HIGH:
            continue
        others = [column for name, column in numbers.items() if name != label]
        if not others:
            is_range = _kind(label) in kinds & set(RANGE_KINDS)
        else:
            is_range = any(evidence.tracks(numbers[label], other) for other in others)
        if is_range:
            _refuse(
                table, f"{label!r} looks like an open, a high or a low, with no close beside it"
            )


def _refuse(table: Table, doubt: str) -> NoReturn:
    labels = [table.labels[i] for i in table.other_columns if table.labels[i]]
    raise ValueError(
        f"{doubt}. If these are one asset's quotes, set price to the label of its close; otherwise "
        f"set columns to the labels of the assets, or to 'all'. The labels: {listing(labels, 12)}"
    )


def _close_without_header(table: Table, report: Report) -> int:
    """Recognize the open, high, low and close that MetaTrader and Binance write in this order."""
    filled = [i for i in table.other_columns if table.sample(i) and table.is_numeric(i)]
    names = dict(zip(("open", "high", "low", "close"), filled, strict=False))
    if len(names) == 4:
        numbers = evidence.numbers_of(table, names)
        quote = evidence.find_quote(numbers)
        is_in_order = quote == evidence.Quote("high", "low", ["open", "close"])
        if quote is not None and is_in_order and evidence.close_of(numbers, quote) != "open":
            report.notes.append(
                f"there is no header, so column {names['close'] + 1} was taken as the close that "
                "follows an open, a high and a low"
            )
            return names["close"]
    raise ValueError("there is no header; add a first row with the names of the columns")
