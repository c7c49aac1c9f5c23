"""Finding the dates, the header and the body among a file's rows."""

import datetime
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from jaxmoo.portfolio.reading import vocabulary
from jaxmoo.portfolio.reading.cells import Rows
from jaxmoo.portfolio.reading.dates import (
    is_calendar_number,
    is_clock_time,
    is_date,
    is_date_number,
    is_epoch_minute,
    parse_dates,
)
from jaxmoo.portfolio.reading.labels import field_of, is_date_label, key, keys, split_label
from jaxmoo.portfolio.reading.numbers import (
    Cell,
    is_missing,
    is_number,
    is_percentage,
    shown_decimal,
)
from jaxmoo.portfolio.reading.options import Options, Report

# The tests of a table read only its first rows, so that a long file takes no longer to judge.
ROWS_TRIED = 300  # over a year of daily prices
_HEADER_ROWS_TRIED = 20
_ROWS_FOR_DECIMAL = 30
_DATES_IN_A_TITLE = 2  # at most, as in "from ... to ..."
_FEWEST_FIELDS = 3  # a row with so many different fields, and a label for the dates, is the header
_TWO_DIGITS = re.compile(r"\d.*\d")
_FEWEST_UNLABELLED = 5  # fewer numbers like 20240131 could be prices or volumes

_Test = Callable[[Cell], bool]


class Entry(NamedTuple):
    """One price as it stands in the file."""

    line: int
    date: Cell
    asset: str
    price: Cell


@dataclass(frozen=True)
class Table:
    """A file's header and its dated rows, all of one width."""

    labels: list[str]  # the main row of the header; all empty if there is none
    above: dict[int, list[str]]  # all rows above the first date, by line
    body: Rows
    date_columns: list[int]  # the first is never empty
    options: Options

    @property
    def other_columns(self) -> list[int]:
        """The columns that do not hold dates."""
        return [i for i in range(len(self.labels)) if i not in self.date_columns]

    def sample(self, column: int) -> list[Cell]:
        """Return the first cells of a column that hold something."""
        cells = (row[column] for row in self.body.values() if not is_missing(row[column]))
        return list(itertools.islice(cells, ROWS_TRIED))

    def is_numeric(self, column: int) -> bool:
        """Tell whether at least half of a column's cells are numbers; an empty column passes."""
        cells = self.sample(column)
        return 2 * sum(map(is_number, cells)) >= len(cells)

    @cached_property
    def decimal(self) -> str | None:
        """The user's decimal mark, or else the one that the first rows show."""
        rows = itertools.islice(self.body.values(), _ROWS_FOR_DECIMAL)
        columns = self.other_columns
        return self.options.decimal or shown_decimal(row[i] for row in rows for i in columns)

    def dates(self, column: int) -> dict[int, datetime.datetime]:
        """Return the date on each line that has one in this column."""
        cells = {line: row[column] for line, row in self.body.items() if row[column] != ""}
        first_lines: dict[Cell, int] = {}
        for line, cell in cells.items():
            first_lines.setdefault(cell, line)
        dates = parse_dates(first_lines, self.options.day_first, notes=[])
        return {line: dates[cell] for line, cell in cells.items()}

    def check_width(self, lines: Iterable[int] | None = None) -> None:
        """Refuse rows, of all or of the given lines, that an unquoted separator has shifted."""
        named = (i for i, label in enumerate(self.labels) if label or i in self.date_columns)
        width = max(named) + 1
        for line in self.body if lines is None else lines:
            if any(map(is_number, self.body[line][width:])):
                raise ValueError(
                    f"line {line} has more cells than the header has names; name every column, "
                    "and put quotes around a number that contains the separator"
                )


class _DateColumns(NamedTuple):
    """The columns of dates, and the test that their cells pass."""

    positions: list[int]
    test: _Test

    def is_dated(self, row: list[Cell]) -> bool:
        """Tell whether a row has a date in one of these columns."""
        return any(self.test(row[i]) for i in self.positions)

    def has_number(self, row: list[Cell]) -> bool:
        """Tell whether a row has a number in any other column."""
        cells = (cell for i, cell in enumerate(row) if i not in self.positions)
        return any(is_number(cell) or is_percentage(cell) for cell in cells)


def find_table(rows: Rows, options: Options, report: Report) -> Table:
    """Separate the header from the dated rows, and leave out titles, totals and footnotes."""
    rows = _upright(rows)
    dates = _find_dates(rows, options.date)
    first_priced = _first_priced_line(rows, dates, after=options.header_line or 0)
    above = {
        line: [_label(cell) for cell in row]
        for line, row in rows.items()
        if line < first_priced and not dates.is_dated(row)
    }
    header = options.header_line or _header_line(above, dates.positions[0])
    if header and header not in rows:
        raise ValueError(f"header_line={header} is an empty line; lines count from 1")
    body = _body(rows, dates, header, first_priced, report)
    _refuse_stacked_tables(rows, header)

    width = len(rows[first_priced])
    labels = [_label(cell) for cell in rows[header]] if header else [""] * width
    date_columns = [i for i in dates.positions if any(dates.test(row[i]) for row in body.values())]
    table = Table(labels, above, body, date_columns, options)
    for repair in (_add_empty_blocks, _name_blocks, _align_short_header, _join_clock_times):
        table = repair(table)
    return table


def _first_priced_line(rows: Rows, dates: _DateColumns, after: int) -> int:
    for line, row in rows.items():
        if line > after and dates.is_dated(row) and dates.has_number(row):
            return line
    raise ValueError("no row has both a date and a number")


def _body(rows: Rows, dates: _DateColumns, header: int, first_priced: int, report: Report) -> Rows:
    """Return the dated rows below the header, and report those that are left out."""
    body: Rows = {}
    for line, row in rows.items():
        if line <= header:
            continue
        date = row[dates.positions[0]]
        # A mistyped date is left in, to be refused; a total or a footnote is not a date at all.
        if dates.is_dated(row) or (dates.has_number(row) and _TWO_DIGITS.search(str(date))):
            body[line] = row
        elif line > first_priced or (dates.has_number(row) and not _is_row_of_names(date)):
            report.dropped.append(f"line {line}, which has no date")
    return body


def is_row_of_names(row: Sequence[str], table: Table) -> bool:
    """Tell whether a header row calls itself the row of tickers."""
    return _is_row_of_names(row[table.date_columns[0]])


def _is_row_of_names(first_cell: Cell) -> bool:
    return key(first_cell) in keys(vocabulary.ROW_OF_NAMES)


def _label(cell: Cell) -> str:
    label = " ".join(str(cell).split())
    return "" if label.startswith("Unnamed: ") else label  # what pandas calls an empty label


def _count(rows: Iterable[Sequence[Cell]], test: _Test) -> Counter[int]:
    """Count for each column the cells that pass a test, in the first rows."""
    first = itertools.islice(rows, ROWS_TRIED)
    return Counter(i for row in first for i, cell in enumerate(row) if test(cell))


def _upright(rows: Rows) -> Rows:
    """Pad the rows to one width, and turn a table that has its dates along the top."""
    if not rows:
        raise ValueError("the file is empty")
    width = max(map(len, rows.values()))
    rows = {line: row + [""] * (width - len(row)) for line, row in rows.items()}
    most_in_a_column = max(_count(rows.values(), is_date).values(), default=0)
    if most_in_a_column > _DATES_IN_A_TITLE:
        return rows
    for line, row in itertools.islice(rows.items(), _HEADER_ROWS_TRIED):
        n_dates = sum(map(is_date, row))
        n_numbers = sum(map(is_number, row))  # blocks side by side have as many as dates
        if n_dates > _DATES_IN_A_TITLE and n_dates > n_numbers:
            from_here = [cells for other_line, cells in rows.items() if other_line >= line]
            turned = zip(*from_here, strict=True)
            return {number: list(cells) for number, cells in enumerate(turned, 1) if any(cells)}
    return rows


def _find_dates(rows: Rows, label: str | None) -> _DateColumns:
    """Find the columns of dates; ``label`` is the user's for them."""
    first_rows = list(itertools.islice(rows.values(), ROWS_TRIED))
    all_columns = range(len(first_rows[0]))

    def cells(column: int) -> list[Cell]:
        return [row[column] for row in first_rows]

    def holds(column: int, test: _Test, fewest: int = 2) -> bool:
        """Tell whether dates outnumber other numbers; a title may have dates above prices."""
        n_dates = sum(map(test, cells(column)))
        if n_dates < fewest:
            return False
        n_other_numbers = sum(is_number(cell) and not test(cell) for cell in cells(column))
        return n_dates > n_other_numbers

    def labelled(test: _Test) -> list[int]:
        """Return the columns with a text that passes the test."""
        return [
            i for i in all_columns if any(not is_number(cell) and test(cell) for cell in cells(i))
        ]

    given = labelled(lambda cell: key(cell) == key(label)) if label else []
    if label and not given:
        raise ValueError(f"date={label!r} is not the label of a column")
    if columns := [i for i in given or all_columns if holds(i, is_date)]:
        return _DateColumns(columns, is_date)
    # A bare number is a date only under such a label, or where nothing else looks like that.
    if columns := [i for i in given or labelled(is_date_label) if holds(i, is_date_number)]:
        return _DateColumns(columns, is_date_number)
    if not label:
        if columns := [i for i in all_columns if holds(i, is_epoch_minute)]:
            return _DateColumns(columns[:1], is_date_number)
        if first_rows[0][0] == "" and holds(0, is_date_number):  # no asset is without a name
            return _DateColumns([0], is_date_number)
        if holds(0, is_calendar_number, _FEWEST_UNLABELLED):
            return _DateColumns([0], is_calendar_number)
    raise ValueError(
        "no column has two or more dates like 2024-01-31, 31/01/2024 or 31 Jan 2024; if they are "
        "written like 20240131, as a spreadsheet's count of days or as epoch times, set date to "
        "their label"
    )


def _header_line(above: dict[int, list[str]], date: int) -> int:
    """Choose the main row of the header, or 0 if there is none."""
    if not above:
        return 0
    last = above[max(above)]
    last_fields = set(map(field_of, last)) - {None}
    if is_date_label(last[date]) and len(last_fields) >= _FEWEST_FIELDS:
        return max(above)  # whatever summaries stand above it
    for line, row in above.items():
        if _is_row_of_names(row[date]):
            return line

    def merit(line: int) -> tuple[int, bool, int]:
        """Rank a row by its distinct labels, of which titles, units and groups have fewer.

        Of equal rows, the first with a label for the dates wins, or else the last.
        """
        row = above[line]
        labels = {cell for i, cell in enumerate(row) if i != date and cell != ""}
        is_labelled = is_date_label(row[date])
        return len(labels), is_labelled, -line if is_labelled else line

    return max(above, key=merit)


def _refuse_stacked_tables(rows: Rows, header: int) -> None:
    """Refuse one asset's quotes below another's, each under its title and the same header."""
    if not header or not any(map(field_of, rows[header])):
        return
    titles = {}
    for (_, row_before), (line, row) in itertools.pairwise(rows.items()):
        if row != rows[header]:
            continue
        written = [str(cell) for cell in row_before if cell != ""]
        if len(written) == 1 and not is_date(written[0]):
            titles[re.sub(r"\d", "", written[0])] = line  # "Page 2" and "2024" are no new titles
    if len(titles) > 1:
        raise ValueError(
            f"line {max(titles.values())} starts another table under another title; put each "
            "asset in a file of its own, and pass their folder"
        )


def _add_empty_blocks(table: Table) -> Table:
    """Count as dates a column that is labelled like them but empty, as for an unknown ticker."""
    label = table.labels[table.date_columns[0]]
    empty = [i for i in table.other_columns if table.labels[i] == label and not table.sample(i)]
    if not is_date_label(label) or not empty:
        return table
    return replace(table, date_columns=[*table.date_columns, *empty])


def _name_blocks(table: Table) -> Table:
    """Move each asset's name to its prices, where it stands above its own dates."""
    starts = table.date_columns
    labels = list(table.labels)
    if len(starts) < 2 or max(starts) + 1 == len(labels):
        return table
    if any(labels[i + 1] or not labels[i] or is_date_label(labels[i]) for i in starts):
        return table
    for i in starts:
        labels[i], labels[i + 1] = "", labels[i]
    return replace(table, labels=labels)


def _align_short_header(table: Table) -> Table:
    """Move a header of fields to the right if it has no cell for the dates, as R writes it."""
    first, *_, last = table.labels
    if table.date_columns != [0] or last or is_date_label(first):
        return table
    is_field = field_of(first) is not None or split_label(first, "end") is not None
    if is_field and table.sample(len(table.labels) - 1):
        labels = ["", *table.labels[:-1]]
        above = {line: labels if row == table.labels else row for line, row in table.above.items()}
        return replace(table, labels=labels, above=above)
    return table


def _join_clock_times(table: Table) -> Table:
    """Move the time of day into the date, where it has the next column to itself."""
    date = table.date_columns[0]
    time = date + 1
    if time not in table.other_columns:
        return table
    is_labelled = key(table.labels[time]) in keys(vocabulary.CLOCK_TIME)
    body: Rows = {}
    for line, row in table.body.items():
        clock = str(row[time])
        if is_labelled and clock.isdigit() and len(clock) <= len("hhmmss"):
            clock = ":".join(re.findall("..", clock.zfill(6)))  # 93000 becomes 09:30:00
        joined = f"{str(row[date]).removesuffix('T00:00:00')} {clock}"
        if not is_clock_time(clock) or not is_date(joined):
            return table
        body[line] = [*row[:date], joined, "", *row[time + 1 :]]
    labels = [*table.labels[:time], "", *table.labels[time + 1 :]]
    return replace(table, labels=labels, body=body)
