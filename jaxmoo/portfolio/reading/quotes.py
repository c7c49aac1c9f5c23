"""Recognizing a table of one asset's quotes, and the column of its price."""

import pandas as pd

from jaxmoo.portfolio.aligning import listing
from jaxmoo.portfolio.reading import evidence
from jaxmoo.portfolio.reading.labels import (
    NEAR_THE_CLOSE,
    Kind,
    best_prices,
    is_short,
    kind_of,
    may_be_asset,
)
from jaxmoo.portfolio.reading.options import Report
from jaxmoo.portfolio.reading.screening import refuse
from jaxmoo.portfolio.reading.table import Table


def price_among_fields(
    table: Table, labelled: list[int], numeric: list[int], report: Report
) -> int | None:
    """Return the price if the labels are the fields of one asset, and not the names of several."""
    filled = [i for i in numeric if table.sample(i)]
    best = [filled[i] for i in best_prices([table.labels[i] for i in filled], None)]
    if not best:
        return None
    price = best[0]
    kinds = {i: kind_of(table.labels[i]) for i in labelled if i != price}
    fields = {i: kind for i, kind in kinds.items() if kind is not None}
    if not fields or not _are_fields_of(table, price, fields, report):
        return None
    if len(best) > 1:
        raise ValueError(
            f"several columns are called like a price: {listing(table.labels[i] for i in best)}; "
            "set price to one of them, or add a header row that names their assets"
        )
    unsure = [i for i in filled if i != price and (i not in fields or _is_weak(table.labels[i]))]
    prices = [price, *(i for i in filled if kinds.get(i) is Kind.CLOSE and i not in unsure)]
    strangers = [table.labels[i] for i in _other_assets(table, prices, unsure, fields)]
    if len(strangers) > len(fields):
        refuse(table, f"{table.labels[price]!r} is one asset's price, but there are other series")
    report.dropped += [f"column {label!r}, which may be another asset" for label in strangers]
    return price


def _is_weak(label: str) -> bool:
    return is_short(label) or may_be_asset(label)


def _are_fields_of(table: Table, price: int, fields: dict[int, Kind], report: Report) -> bool:
    """Trust labels that no ticker could have, and ask the numbers about OPEN, LOW, NAV or V."""
    labels = table.labels
    is_price_certain = not is_short(labels[price])
    certain = {kind for i, kind in fields.items() if not may_be_asset(labels[i])}
    if {Kind.HIGH, Kind.LOW} <= (set(fields.values()) if is_price_certain else certain):
        return True
    if is_price_certain and certain:
        return True
    if not all(_is_weak(labels[i]) for i in fields):
        return True
    numbers = evidence.numbers_of(table, {str(i): i for i in [price, *fields]})
    ranges = [i for i, kind in fields.items() if kind in (*NEAR_THE_CLOSE, Kind.CLOSE)]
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
    return is_abbreviated or any(str(i) in evidence.doubts(numbers) for i in fields)


def _other_assets(
    table: Table, prices: list[int], unsure: list[int], fields: dict[int, Kind]
) -> list[int]:
    """Return the unsure columns that look like prices, and not like those of this asset."""
    if not unsure:
        return []
    numbers = evidence.numbers_of(table, {str(i): i for i in [*prices, *unsure]})
    if len(numbers) < evidence.FEWEST_ROWS:
        unsure = [i for i in unsure if fields.get(i) is not Kind.SIZE]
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


def close_without_header(table: Table, report: Report) -> int:
    """Recognize the open, high, low and close that MetaTrader and Binance write in this order."""
    filled = [i for i in table.other_columns if table.sample(i) and table.is_numeric(i)]
    names = dict(zip(("open", "high", "low", "close"), filled, strict=False))
    is_one_asset = len({row[table.date_columns[0]] for row in table.body.values()}) == len(
        table.body
    )
    if len(names) == 4 and is_one_asset:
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
