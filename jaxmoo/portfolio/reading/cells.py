"""From the bytes of a text file or a workbook to rows of cells."""

import codecs
import csv
import datetime
import io
import itertools
import re
from typing import NamedTuple

import pandas as pd

from jaxmoo.portfolio.reading.dates import is_date, is_date_number
from jaxmoo.portfolio.reading.files import ZIP_SIGNATURE, File, unpack
from jaxmoo.portfolio.reading.labels import field_of, is_date_label
from jaxmoo.portfolio.reading.numbers import Cell, is_number
from jaxmoo.portfolio.reading.options import Options, Report

Rows = dict[int, list[Cell]]  # the rows that are not empty, by line number

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WORKBOOK_SIGNATURES = (ZIP_SIGNATURE, b"\xd0\xcf\x11\xe0")  # .xlsx or .ods, and .xls
_SEPARATORS = "\t;|, "  # ties go to the first: a comma or a space may also be part of a number
_LINES_TRIED = 200  # enough to get past any title, and quick to split in five ways
_BYTES_TRIED = 2000  # enough for a header
# What other alphabets look like in cp1252: runs of accented letters, or symbols inside words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{3}|[^\W\d][\xa1-\xb3\xb5-\xbf\xd7\xf7][^\W\d]|\ufffd")
_CODE_PAGES = ("cp1252", "gb18030", "cp949", "cp932", "cp950", "cp1251", "cp1250", "cp1254")


class _Score(NamedTuple):
    """How much some rows look like prices. Scores are compared in the order of these fields."""

    n_priced: int  # rows with a date and a number
    n_dated: int  # rows with a date
    n_numbered: int  # rows with a number that may be a date


def read_rows(file: File, options: Options, report: Report) -> Rows:
    """Split a file into trimmed cells. The content decides the format, not the file's name."""
    content = unpack(file.content)
    if content.startswith(_WORKBOOK_SIGNATURES):
        return _workbook_rows(content, options.sheet)
    if options.sheet is not None:
        raise ValueError(f"sheet={options.sheet!r} was given, but this is not a workbook")
    text = _decode(content, file.encoding or options.encoding, report).lstrip("\ufeff")
    lines = list(io.StringIO(text + "\n", newline=None))

    def score_with(separator: str) -> _Score:
        return _score(_split(lines[:_LINES_TRIED], separator, strict=False))

    return _split(lines, max(_SEPARATORS, key=score_with), strict=True)


def _decode(content: bytes, encoding: str | None, report: Report) -> str:
    """Decode by the given or the marked encoding, else as UTF-8, else by a guessed code page."""
    known = encoding or _marked_encoding(content)
    try:
        return content.decode(known or "utf-8")
    except LookupError as error:
        raise ValueError(f"encoding={encoding!r} is unknown; try one like 'cp1250'") from error
    except UnicodeError as error:
        if known:
            raise ValueError(f"the text is not {known} ({error})") from error
    code_page = _code_page_of_header(content) or "cp1252"
    text = content.decode(code_page, errors="replace")
    if code_page == "cp1252" and (odd := _NOT_WESTERN.search(text)):
        line = text.count("\n", 0, odd.start()) + 1
        raise ValueError(
            f"line {line} is neither UTF-8 nor Western European text; set encoding to its code "
            "page, such as 'cp1250', 'cp1251' or 'shift_jis'"
        )
    report.notes.append(
        f"the text is not UTF-8 and was read as {code_page}; set encoding if names look wrong"
    )
    return text


def _marked_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark or a pattern of zero bytes shows."""
    for mark, name in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return name
    start = content[:_BYTES_TRIED]
    if start.count(0) > len(start) / 4:  # every other byte of ASCII in UTF-16 is zero
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return None


def _code_page_of_header(content: bytes) -> str | None:
    """Return the code page in which most labels are known words, if two or more are."""

    def n_known(code_page: str) -> int:
        text = content[:_BYTES_TRIED].decode(code_page, errors="replace")
        labels = {label for label in re.split(r'[\t;|,"\r\n]', text) if "\ufffd" not in label}
        foreign = (label for label in labels if not label.isascii() and len(label) > 1)
        return sum(is_date_label(label) or field_of(label) is not None for label in foreign)

    best = max(_CODE_PAGES, key=n_known)
    return best if n_known(best) >= 2 else None


def _split(lines: list[str], separator: str, strict: bool) -> Rows:
    """Read lines as CSV. A fault is an error if ``strict``, and otherwise ends the rows."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows: Rows = {}
    line = 1
    try:
        for row in reader:
            cells: list[Cell] = [cell.strip() for cell in row]
            # A label may wrap, but no cell of a table runs to the end of the file.
            wraps_to_the_end = line < reader.line_num == len(lines)
            if strict and wraps_to_the_end and row[-1].endswith("\n"):
                raise csv.Error("a quotation mark is never closed")
            if any(cells):
                rows[line] = cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"line {line} is not CSV: {error}") from error
    return rows


def _score(rows: Rows) -> _Score:
    n_priced = n_dated = n_numbered = 0
    split_rows = (row for row in rows.values() if len(row) > 1)
    for row in itertools.islice(split_rows, _LINES_TRIED):
        has_date = any(map(is_date, row))
        has_date_number = any(map(is_date_number, row))
        # A date that is a bare number needs a second number beside it; more need not be read.
        n_numbers = len(list(itertools.islice(filter(is_number, row), 2)))
        if (has_date and n_numbers > 0) or (has_date_number and n_numbers > 1):
            n_priced += 1
        if has_date:
            n_dated += 1
        if has_date_number:
            n_numbered += 1
    return _Score(n_priced, n_dated, n_numbered)


def _workbook_rows(content: bytes, sheet: str | int | None) -> Rows:
    """Return the rows of the given sheet, or of the only one that looks like prices."""
    tables = _read_sheets(content)
    names = list(tables)
    if sheet is not None:
        name = names[sheet] if isinstance(sheet, int) and 0 <= sheet < len(names) else sheet
        if not isinstance(name, str) or name not in tables:
            raise ValueError(f"sheet={sheet!r} is not one of {names}")
        return _sheet_rows(tables[name])
    sheets = {name: _sheet_rows(table) for name, table in tables.items()}
    scores = {name: _score(rows) for name, rows in sheets.items()}
    dated = [name for name, score in scores.items() if score.n_dated > 1]
    priced = [name for name, score in scores.items() if score.n_priced > 1]
    both = [name for name in dated if name in priced]
    candidates = both or dated or priced or names
    if len(candidates) > 1:
        raise ValueError(f"the prices may be on any of the sheets {candidates}; set sheet")
    return sheets[candidates[0]] if candidates else {}


def _read_sheets(content: bytes) -> dict[str, pd.DataFrame]:
    try:
        return pd.read_excel(
            io.BytesIO(content),
            sheet_name=None,  # all of them
            header=None,
            engine="calamine",
            dtype=object,
            na_filter=False,
        )
    except (ImportError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic of the reader's Rust code is not an Exception
        raise ValueError(
            f"it is not a readable workbook: damaged, encrypted or another zip file ({error}); if "
            "a spreadsheet program opens it, save it again, or as CSV"
        ) from error


def _sheet_rows(table: pd.DataFrame) -> Rows:
    rows = ([_cell(value) for value in row] for row in table.to_numpy())
    return {line: row for line, row in enumerate(rows, 1) if any(cell != "" for cell in row)}


def _cell(value: object) -> Cell:
    """Write a workbook's value as text. A fraction stays a float, as it has no decimal mark."""
    if pd.isna(value):
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else value
    return str(value).strip()
