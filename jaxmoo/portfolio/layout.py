"""Finding the header, the dates, the assets and the prices among a file's rows."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from jaxmoo.portfolio.aligning import listing
from jaxmoo.portfolio.cells import Cell, Rows
from jaxmoo.portfolio.spelling import is_date, is_date_number, is_missing, is_number

# Usual labels, in lower case and without spaces or punctuation; the preferred ones first.
_DATE = "date dates datum fecha data datetime timestamp time day tradedate week month period"
_ASSET = "symbol ticker tic asset isin ric permno stock security instrument code name company"
_PRICE = (
    "adjclose adjustedclose closeadj adjcloseprice adjprice adjusted close closeprice closingprice "
    "closelast pxlast last lastprice price nav schlusskurs kurs"
)
_QUOTE = {"open", "high", "low", "volume", "vol", *_PRICE.split()}  # the columns of one asset
_ROWS_TRIED = 300


class Entry(NamedTuple):
    """One price as it stands in the file."""

    line: int
    date: Cell
    asset: str
    price: Cell


class Columns(NamedTuple):
    """The labels that the user gave, if any."""

    date: str | None
    asset: str | None
    price: str | None


class Table(NamedTuple):
    labels: list[str]
    above: Rows  # all rows above the first date
    body: Rows
    date_columns: list[int]

    def sample(self, column: int) -> list[Cell]:
        """Return the first cells of a column that hold something."""
        cells = (row[column] for row in self.body.values() if not is_missing(row[column]))
        return list(itertools.islice(cells, _ROWS_TRIED))

    def is_numeric(self, column: int) -> bool:
        cells = self.sample(column)
        return 2 * sum(map(is_number, cells)) >= len(cells)


def find_entries(
    rows: Rows, columns: Columns, header: int | None, name: str, dropped: list[str]
) -> list[Entry]:
    """Return every price of a wide or a long table; ``name`` is for a file of one asset."""
    table = _find_table(_upright(rows), columns.date, header, dropped)
    asset = _column(table.labels, "asset", columns.asset, _ASSET)
    price = _column(table.labels, "price", columns.price, _PRICE, _price_fields(table, columns))
    date = table.date_columns[0]
    dates = Counter(row[date] for row in table.body.values())
    is_repeating = 3 * len(dates) <= 2 * len(table.body)
    if asset in table.date_columns:
        asset = None  # "Ticker" above the dates labels the header itself
    elif asset is not None and not (columns.asset or is_repeating) and table.is_numeric(asset):
        asset = None  # an asset that happens to be called "Stock"
    others = [i for i in range(len(table.labels)) if i not in table.date_columns]
    if asset is None and is_repeating:
        texts = [i for i in others if not table.is_numeric(i)]
        asset = _only("asset", texts, table.labels) if texts else None
    if asset is not None:
        if price is None:
            numeric = [i for i in others if i != asset and table.labels[i] and table.is_numeric(i)]
            price = _only("price", numeric, table.labels)
        return _long_entries(table, asset, price, dropped)
    is_quote = 2 * sum(_key(table.labels[i]) in _QUOTE for i in others) > len(others) > 1
    if price is not None and (columns.price or is_quote):
        return [Entry(line, row[date], name, row[price]) for line, row in table.body.items()]
    return _wide_entries(table, _price_fields(table, columns) or others, dropped)


def _key(label: Any) -> str:
    return re.sub(r"\(.*\)|[\W_]", "", str(label)).lower()


def _count(rows: Iterable[Sequence[Cell]], test: Callable[[Cell], bool]) -> Counter[int]:
    first = itertools.islice(rows, _ROWS_TRIED)
    return Counter(i for row in first for i, cell in enumerate(row) if test(cell))


def _upright(rows: Rows) -> Rows:
    """Pad the rows to one width, and turn a table that has its dates along the top."""
    if not rows:
        raise ValueError("the file is empty")
    width = max(map(len, rows.values()))
    rows = {line: row + [""] * (width - len(row)) for line, row in rows.items()}
    down = max(_count(rows.values(), is_date).values(), default=0)
    for line, row in itertools.islice(rows.items(), 20):
        if down <= 2 < sum(map(is_date, row)):
            turned = zip(*(cells for at, cells in rows.items() if at >= line), strict=True)
            return {at: list(cells) for at, cells in enumerate(turned, 1) if any(cells)}
    return rows


def _date_columns(rows: Rows, label: str | None) -> tuple[list[int], Callable[[Cell], bool]]:
    """Return the columns of dates, and the test that their cells pass."""
    words = [_key(label)] if label else _DATE.split()
    labelled = _count(rows.values(), lambda cell: _key(cell) in words)
    if label and not labelled:
        raise ValueError(f"date={label!r} is not the label of a column")
    for test in (is_date, is_date_number):
        counts = _count(rows.values(), test)
        if label or test is is_date_number:  # a bare number is a date only under such a label
            counts = Counter({i: n for i, n in counts.items() if i in labelled})
        most = max(counts.values(), default=0)
        if most > 1:
            return sorted(i for i, n in counts.items() if n > 1), test
    raise ValueError(
        "no column has two or more dates like 2024-01-31, 31/01/2024 or 31 Jan 2024; if they are "
        "written like 20240131 or as a spreadsheet's count of days, set date to their label"
    )


def _find_table(rows: Rows, date: str | None, header: int | None, dropped: list[str]) -> Table:
    columns, test = _date_columns(rows, date)

    def is_dated(row: list[Cell]) -> bool:
        return any(test(row[i]) for i in columns)

    def has_price(row: list[Cell]) -> bool:
        return any(is_number(cell) for i, cell in enumerate(row) if i not in columns)

    lines = [line for line in rows if line > (header or 0)]
    start = next((line for line in lines if is_dated(rows[line]) and has_price(rows[line])), None)
    if start is None:
        raise ValueError("no row has both a date and a number")
    above = {line: row for line, row in rows.items() if line < start and not is_dated(row)}
    header = header or _header_line(above, columns[0])
    if header not in rows:
        raise ValueError(f"header_line={header} is an empty line; lines count from 1")
    body: Rows = {}
    for line in (line for line in lines if line > header):
        row = rows[line]
        # A mistyped date is left in, to be refused; a total or a footnote is not a date at all.
        is_mistyped = has_price(row) and re.search(r"\d.*\d", str(row[columns[0]]))
        if is_dated(row) or is_mistyped:
            body[line] = row
        elif line > start or has_price(row):
            dropped.append(f"line {line}, which has no date")
    columns = [
        i for i in columns if 2 * sum(test(r[i]) or not r[i] for r in body.values()) > len(body)
    ]
    return Table([" ".join(str(cell).split()) for cell in rows[header]], above, body, columns)


def _header_line(above: Rows, date: int) -> int:
    """Choose the row with the most distinct labels: titles, units and groups have fewer."""
    if not above:
        raise ValueError("there is no header; add a first row with the names of the columns")

    def merit(line: int) -> tuple[int, bool, int]:
        row = above[line]
        labels = {cell for i, cell in enumerate(row) if i != date and cell != ""}
        is_labelled = _key(row[date]) in _DATE.split()
        return len(labels), is_labelled, -line if is_labelled else line

    tickers = [line for line, row in above.items() if _key(row[date]) in ("ticker", "symbols")]
    return tickers[0] if tickers else max(above, key=merit)


def _price_fields(table: Table, columns: Columns) -> list[int]:
    """Return the price columns where a second header row tells each column's field."""
    for word in [_key(columns.price)] if columns.price else _PRICE.split():
        for row in table.above.values():
            found = [i for i, cell in enumerate(row) if _key(cell) == word and table.labels[i]]
            found = [
                i for i in found if i not in table.date_columns and _key(table.labels[i]) != word
            ]
            if (
                found
                and all(cell != "" for cell in row[found[0] :])
                and len(set(table.labels)) < len(row)
            ):
                return found
    return []


def _column(
    labels: list[str], option: str, given: str | None, usual: str, fields: Sequence[int] = ()
) -> int | None:
    keys = list(map(_key, labels))
    found = [
        keys.index(word) for word in ([_key(given)] if given else usual.split()) if word in keys
    ]
    if given and not found and not fields:
        raise ValueError(f"{option}={given!r} is not one of the columns {listing(labels, 12)}")
    if given in labels:
        return labels.index(given)
    return found[0] if found and keys.count(keys[found[0]]) == 1 else None


def _only(option: str, candidates: list[int], labels: list[str]) -> int:
    if len(candidates) != 1:
        raise ValueError(
            f"the table has a row for each date and asset, but its {option} column is unclear; "
            f"set {option} to one of {listing([labels[i] for i in candidates] or labels, 12)}"
        )
    return candidates[0]


def _long_entries(table: Table, asset: int, price: int, dropped: list[str]) -> list[Entry]:
    if len(table.date_columns) > 1:
        labelled = [i for i in table.date_columns if _key(table.labels[i]) in _DATE.split()]
        table = table._replace(date_columns=[_only("date", labelled, table.labels)])
    _check_width(table)
    entries = []
    for line, row in table.body.items():
        if row[asset] == "" or row[table.date_columns[0]] == "":
            dropped.append(f"line {line}, which has no {'date' if row[asset] else 'asset'}")
        else:
            name = " ".join(str(row[asset]).split())
            entries.append(Entry(line, row[table.date_columns[0]], name, row[price]))
    return entries


def _wide_entries(table: Table, columns: list[int], dropped: list[str]) -> list[Entry]:
    _check_width(table)
    entries, kept = [], []
    for i in columns:
        label = table.labels[i]
        if not label or label.startswith("Unnamed: ") or not table.is_numeric(i):
            if table.sample(i):
                reason = "holds text" if not table.is_numeric(i) else "has no name"
                dropped.append(f"column {label or i + 1!r}, which {reason}")
            continue
        # Where each asset has its own dates, they stand to the left of its prices.
        date = max((j for j in table.date_columns if j < i), default=table.date_columns[0])
        rows = ((line, row) for line, row in table.body.items() if row[date] != "" or row[i] != "")
        entries += [Entry(line, row[date], label, row[i]) for line, row in rows]
        kept.append(label)
    if repeated := [label for label, count in Counter(kept).items() if count > 1]:
        raise ValueError(
            f"several columns are called {listing(repeated)}; rename them, or set header_line to "
            "the line that names the assets"
        )
    return entries


def _check_width(table: Table) -> None:
    """Refuse rows that an unquoted separator has shifted."""
    width = max(i for i, label in enumerate(table.labels) if label or i in table.date_columns) + 1
    for line, row in table.body.items():
        if any(map(is_number, row[width:])):
            raise ValueError(
                f"line {line} has more cells than the header has names; name every column, and "
                "put quotes around a number that contains the separator"
            )
