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

_HIGH_AND_LOW = {Kind.HIGH, Kind.LOW}
_HEADERLESS_FIELDS = ("open", "high", "low", "close")


def price_among_fields(
    table: Table, labelled: list[int], numeric: list[int], report: Report
) -> int | None:
    """Return the price if the labels are the fields of one asset, and not the names of several."""
    filled = [i for i in numeric if table.sample(i)]
    filled_labels = [table.labels[i] for i in filled]
    best = [filled[k] for k in best_prices(filled_labels, given=None)]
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

    others = [i for i in filled if i != price]
    unsure = [i for i in others if i not in fields or _is_ambiguous(table.labels[i])]
    closes = [i for i in others if fields.get(i) is Kind.CLOSE and i not in unsure]
    foreign = [table.labels[i] for i in _other_assets(table, [price, *closes], unsure, fields)]
    if len(foreign) > len(fields):
        refuse(table, f"{table.labels[price]!r} is one asset's price, but there are other series")
    report.dropped += [f"column {label!r}, which may be another asset" for label in foreign]
    return price


def _is_ambiguous(label: str) -> bool:
    """Tell whether a field's name could also be that of an asset."""
    return is_short(label) or may_be_asset(label)


def _are_fields_of(table: Table, price: int, fields: dict[int, Kind], report: Report) -> bool:
    """Tell whether these columns are further fields of the asset whose price is given.

    Labels that no ticker could have are trusted. For OPEN, LOW, NAV or V, the numbers decide.
    """
    if _labels_show_fields(table.labels, price, fields):
        return True
    return _numbers_show_fields(table, price, fields, report)


def _labels_show_fields(labels: list[str], price: int, fields: dict[int, Kind]) -> bool:
    certain_kinds = {kind for i, kind in fields.items() if not may_be_asset(labels[i])}
    if certain_kinds >= _HIGH_AND_LOW:
        return True
    is_price_certain = not is_short(labels[price])
    if is_price_certain and (certain_kinds or set(fields.values()) >= _HIGH_AND_LOW):
        return True
    return not all(_is_ambiguous(labels[i]) for i in fields)


def _numbers_show_fields(table: Table, price: int, fields: dict[int, Kind], report: Report) -> bool:
    labels = table.labels
    numbers = evidence.numbers_of(table, {str(i): i for i in [price, *fields]})
    other_prices = [i for i, kind in fields.items() if kind in (*NEAR_THE_CLOSE, Kind.CLOSE)]
    sizes = {str(i) for i, kind in fields.items() if kind is Kind.SIZE}
    if set(fields.values()) >= _HIGH_AND_LOW and evidence.find_quote(numbers):
        return True
    if other_prices:
        are_near = all(evidence.tracks(numbers[str(i)], numbers[str(price)]) for i in other_prices)
        if are_near and is_short(labels[price]) and sizes.isdisjoint(evidence.doubts(numbers)):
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

    def follows_a_price(column: pd.Series) -> bool:
        return any(
            evidence.tracks(column, numbers[str(i)])
            or evidence.move_together(column, numbers[str(i)])
            for i in prices
        )

    price_like = [i for i in unsure if evidence.is_price_like(numbers[str(i)])]
    return [i for i in price_like if str(i) not in doubts and not follows_a_price(numbers[str(i)])]


def close_without_header(table: Table, report: Report) -> int:
    """Recognize the open, high, low and close that MetaTrader and Binance write in this order."""
    filled = [i for i in table.other_columns if table.sample(i) and table.is_numeric(i)]
    names = dict(zip(_HEADERLESS_FIELDS, filled, strict=False))
    dates = {row[table.date_columns[0]] for row in table.body.values()}
    is_one_asset = len(dates) == len(table.body)
    if len(names) == len(_HEADERLESS_FIELDS) and is_one_asset:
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
