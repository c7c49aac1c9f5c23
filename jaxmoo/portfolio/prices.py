"""Reading price files."""

import os
from collections.abc import Iterable, Sequence
from typing import Literal

import pandas as pd

from jaxmoo.model.checks import true_or_false, warn, whole_number
from jaxmoo.portfolio.aligning import listing
from jaxmoo.portfolio.reading.assembling import assemble
from jaxmoo.portfolio.reading.cells import read_rows
from jaxmoo.portfolio.reading.files import File, Source, is_collection, read_file, read_files
from jaxmoo.portfolio.reading.long import asset_column, long_entries, rows_of_the_price
from jaxmoo.portfolio.reading.merging import Part, merge
from jaxmoo.portfolio.reading.numbers import is_number
from jaxmoo.portfolio.reading.options import Options, Report
from jaxmoo.portfolio.reading.table import find_table
from jaxmoo.portfolio.reading.wide import wide_entries
from jaxmoo.portfolio.returns import suspected_splits

_MOST_NAMED = 3  # of each kind in the warning, which must stay readable for a folder of files


def read_prices(
    path: Source | Sequence[Source],
    *,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    header_line: int | None = None,
    date: str | None = None,
    asset: str | None = None,
    price: str | None = None,
    columns: Sequence[str] | str | None = None,
) -> pd.DataFrame:
    """Read prices from CSV or Excel into a table of ascending dates by assets.

    A file is wide, with columns for each asset, or long, with a row for each date and asset. Of an
    asset's quotes, only the adjusted close is taken, or else the close. A missing price is NaN. The
    options are needed only where a file leaves a doubt, and the error then names the one to set.

    Args:
        path: A path, an open file, a list of these, or a folder. An asset that its file does not
            name is called after the file. Text may be compressed with gzip or zip.
        day_first: Whether ``01/02/2024`` is in February.
        decimal: ``"."`` or ``","``.
        encoding: The code page of a text file.
        sheet: A workbook's sheet, by name or by position from 0.
        header_line: The line, counted from 1, that names the columns.
        date: The label of the dates' column.
        asset: In a long file, the label of the column that names each row's asset.
        price: The label of the price's column or, where each asset has several, of its field.
        columns: In a wide file, the labels of the columns that are assets, or ``"all"``. They are
            taken as prices whatever they are called and however they move.

    Returns:
        The prices. One warning sums up what was left out and the jumps that look like share
            splits; the table's ``attrs["dropped"]`` and ``attrs["splits"]`` list them all.

    >>> import io
    >>> read_prices(io.StringIO("Datum;BMW\\n03.01.2024;99,5\\n02.01.2024;100,15")).to_dict("list")
    {'BMW': [100.15, 99.5]}
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', got {decimal!r}")
    for option, label in (("date", date), ("asset", asset), ("price", price)):
        if not isinstance(label, str | None):
            raise TypeError(f"{option} must be the label of a column, as a string, got {label!r}")
    if columns is not None and (asset is not None or price is not None):
        raise ValueError("columns names the assets of a wide file; leave out asset and price")
    options = Options(
        day_first=None if day_first is None else true_or_false("day_first", day_first),
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        header_line=None if header_line is None else whole_number("header_line", header_line),
        date=date,
        asset=asset,
        price=price,
        columns=_checked_columns(columns),
    )
    report = Report()
    if is_collection(path):
        name = os.fspath(path) if isinstance(path, str | os.PathLike) else "the files"
        prices = _read_several(read_files(path, report), options, report)
    else:
        file = read_file(path)
        name = file.name
        prices = _read_one(file, options, report)
    splits = suspected_splits(prices)
    prices.attrs = {"dropped": report.dropped, "splits": splits}
    _warn(name, report, splits)
    return prices


def _checked_columns(columns: object) -> tuple[str, ...] | Literal["all"] | None:
    if columns is None:
        return None
    if isinstance(columns, str):
        return "all" if columns == "all" else (columns,)
    labels = tuple(columns) if isinstance(columns, Iterable) else ()
    if not labels or not all(isinstance(label, str) for label in labels):
        raise TypeError(f"columns must be 'all' or a list of labels, as strings, got {columns!r}")
    return labels


def _read_one(
    file: File, options: Options, report: Report, may_be_empty: bool = False
) -> pd.DataFrame:
    """Read one file. If it ``may_be_empty``, one without any number gives an empty table."""
    try:
        rows = read_rows(file, options, report)
        if may_be_empty and not any(is_number(cell) for row in rows.values() for cell in row):
            return pd.DataFrame()
        table = find_table(rows, options, report)
        asset = None
        if options.columns is None:  # otherwise the user has said that the table is wide
            table = rows_of_the_price(table)
            asset = asset_column(table)
        if asset is None:
            entries = wide_entries(table, file.stem, report)
        else:
            entries = long_entries(table, asset, report)
        return assemble(entries, table, report)
    except ValueError as error:
        raise ValueError(f"cannot read {file.name}: {error}") from error


def _read_several(files: list[File], options: Options, report: Report) -> pd.DataFrame:
    """Read and merge files; a note that several share is reported once."""
    parts = []
    files_by_note: dict[str, list[str]] = {}
    for file in files:
        name = os.path.basename(file.name)
        own = Report()
        prices = _read_one(file, options, own, may_be_empty=True)
        if prices.empty:
            report.dropped.append(f"{name}, which has no price")
        else:
            parts.append(Part(file, prices))
        report.dropped += [f"{name}, {item}" for item in own.dropped]
        for note in own.notes:
            files_by_note.setdefault(note, []).append(name)
    if not parts:
        raise ValueError(f"there are no prices in {listing(file.name for file in files)}")
    for note, names in files_by_note.items():
        report.notes.append(f"in {listing(names, _MOST_NAMED)}, {note}")
    return merge(parts)


def _warn(name: str, report: Report, splits: list[tuple[str, str, float]]) -> None:
    notes = list(report.notes)
    if report.dropped:
        # A lost asset matters more than a lost line, and only the first few are named.
        dropped = sorted(report.dropped, key=lambda item: "line " in item)
        notes.append(f"left out {listing(dropped, _MOST_NAMED, '; ')} (see attrs['dropped'])")
    if splits:
        jumps = [f"{asset} on {date} by {ratio:.3g}" for asset, date, ratio in splits]
        notes.append(
            f"suspected splits of {listing(jumps, _MOST_NAMED)} (check attrs['splits'], and pass "
            "the real ones to to_returns)"
        )
    if notes:
        warn(f"{name}: {'; '.join(notes)}")
