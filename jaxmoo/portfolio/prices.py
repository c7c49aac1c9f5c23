"""Reading a price file."""

import os
import unicodedata
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from jaxmoo.model.checks import true_or_false, warn, whole_number
from jaxmoo.portfolio.aligning import listing
from jaxmoo.portfolio.cells import read_rows
from jaxmoo.portfolio.layout import Columns, Entry, find_entries
from jaxmoo.portfolio.returns import suspected_splits
from jaxmoo.portfolio.spelling import parse_dates, parse_numbers


def read_prices(
    path: str | os.PathLike[str] | IO[Any],
    *,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header_line: int | None = None,
    date: str | None = None,
    asset: str | None = None,
    price: str | None = None,
) -> pd.DataFrame:
    """Read prices from CSV or Excel into a table of ascending dates by assets.

    The file is wide, with a column for each asset, or long, with a row for each date and asset. A
    missing price is NaN. The options are needed only where the file leaves a doubt, and the error
    then names the one to set.

    Args:
        path: A path or an open file; text may be compressed with gzip.
        day_first: Whether ``01/02/2024`` is in February.
        decimal: ``"."`` or ``","``.
        encoding: The code page of a text file.
        sheet: A workbook's sheet, by name or by position from 0.
        header_line: The line, counted from 1, that names the columns.
        date, asset, price: The labels of these columns.

    One warning sums up what was left out and the jumps that look like share splits. The table's
    ``attrs["dropped"]`` and ``attrs["splits"]`` list them all.

    >>> import io
    >>> read_prices(io.StringIO("Datum;BMW\\n03.01.2024;99,5\\n02.01.2024;100,15")).to_dict("list")
    {'BMW': [100.15, 99.5]}
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    day_first = None if day_first is None else true_or_false("day_first", day_first)
    for option, label in (("date", date), ("asset", asset), ("price", price)):
        if not isinstance(label, str | None):
            raise TypeError(f"{option} must be the label of a column, as a string, got {label!r}")
    header = None if header_line is None else whole_number("header_line", header_line)
    name, content, encoding = _content(path, encoding)
    notes: list[str] = []
    dropped: list[str] = []
    try:
        rows = read_rows(content, encoding, sheet, notes)
        stem = Path(name.removesuffix(".gz")).stem
        entries = find_entries(rows, Columns(date, asset, price), header, stem, dropped)
        prices = _pivot(_join_spellings(_parse(entries, day_first, decimal), notes), dropped)
    except ValueError as error:
        raise ValueError(f"cannot read {name}: {error}") from error
    prices.attrs = {"dropped": dropped, "splits": suspected_splits(prices)}
    _warn(name, notes, prices.attrs)
    return prices


def _content(path: Any, encoding: str | None) -> tuple[str, bytes, str | None]:
    if not isinstance(path, str | os.PathLike) and not hasattr(path, "read"):
        raise TypeError(
            f"path must be a path or an open file, got a {type(path).__name__}; a table of prices "
            "goes straight to to_returns"
        )
    if isinstance(path, str | os.PathLike):
        return os.fspath(path), Path(path).expanduser().read_bytes(), encoding
    name, content = str(getattr(path, "name", "prices")), path.read()
    return (
        (name, content.encode(), "utf-8") if isinstance(content, str) else (name, content, encoding)
    )


def _parse(entries: list[Entry], day_first: bool | None, decimal: str | None) -> pd.DataFrame:
    """Return the entries as a table, having read each distinct cell once."""
    if not entries:
        raise ValueError("no named column holds prices")
    lines: dict[Any, int] = {}
    first: dict[Any, Entry] = {}
    for entry in entries:
        lines.setdefault(entry.date, entry.line)
        first.setdefault(entry.price, entry)
    dates = parse_dates(lines, day_first)
    places = {cell: f"line {entry.line}, {entry.asset}" for cell, entry in first.items()}
    numbers = parse_numbers(places, decimal)
    for cell, number in numbers.items():
        if number < 0 or number == np.inf:
            raise ValueError(
                f"{places[cell]}: {cell!r} is not a price; does the file hold returns?"
            )
    table = pd.DataFrame(entries, dtype=object)
    return table.assign(
        date=pd.to_datetime(table["date"].map(dates)),
        price=table["price"].map(numbers).astype(float),
    )


def _join_spellings(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Take ``BMW``, ``bmw`` and ``BMW.`` as one asset, unless they share a date."""
    alike: dict[str, list[str]] = {}
    for name in table["asset"].value_counts().index:
        alike.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), []).append(
            name
        )
    for names in (names for names in alike.values() if len(names) > 1):
        rows = table["asset"].isin(names)
        if not table[rows].drop_duplicates(["date", "asset"])["date"].duplicated().any():
            table.loc[rows, "asset"] = names[0]
            notes.append(f"took {listing(map(repr, names[1:]))} as {names[0]!r}")
    return table


def _pivot(table: pd.DataFrame, dropped: list[str]) -> pd.DataFrame:
    assets = list(table["asset"].unique())
    is_zero = table["price"] == 0
    dropped += [
        f"line {row.line}, {row.asset}: a price of 0" for row in table[is_zero].itertuples()
    ]
    lines, table = set(table["line"]), table[table["price"] > 0]
    if table.empty:
        raise ValueError("no column holds prices")
    dropped += [f"line {line}, which has no price" for line in sorted(lines - set(table["line"]))]
    is_repeat = table.duplicated(["date", "asset", "price"])
    dropped += [f"line {line}, a repeat" for line in table["line"][is_repeat].unique()]
    table = table[~is_repeat]
    clashes = table[table.duplicated(["date", "asset"], keep=False)].sort_values(["asset", "date"])
    if len(clashes):
        one, other = clashes.iloc[0], clashes.iloc[1]
        raise ValueError(
            f"lines {one['line']} and {other['line']} give {one['asset']} two prices for "
            f"{one['date']:%Y-%m-%d}; remove one or, if a column tells them apart, set asset to it"
        )
    daily = table.assign(date=table["date"].dt.normalize())
    if not daily.duplicated(["date", "asset"]).any():
        table = daily  # markets close at different hours of the same day
    prices = table.pivot(index="date", columns="asset", values="price").sort_index()
    dropped += [f"{asset}, which has no price" for asset in assets if asset not in prices]
    kept = [asset for asset in assets if asset in prices]
    return prices[kept].set_axis(pd.Index(kept), axis="columns")


def _warn(name: str, notes: list[str], attrs: Any) -> None:
    if attrs["dropped"]:
        notes.append(f"left out {listing(attrs['dropped'], 3, '; ')} (see attrs['dropped'])")
    if attrs["splits"]:
        splits = [f"{asset} on {date} by {ratio:.3g}" for asset, date, ratio in attrs["splits"]]
        notes.append(
            f"suspected splits of {listing(splits, 3)} (check attrs['splits'], and pass the real "
            "ones to to_returns)"
        )
    if notes:
        warn(f"{name}: {'; '.join(notes)}")
