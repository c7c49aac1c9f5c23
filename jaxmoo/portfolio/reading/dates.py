"""Dates as people and programs spell them. One convention holds for a whole file."""

import calendar
import datetime
import itertools
import re
from collections.abc import Mapping, Sequence

from jaxmoo.portfolio.reading.numbers import Cell, plain

_Parts = dict[str, str]  # the named groups of a pattern in _DATES that matched something

_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "januari februari maart april mei juni juli augustus september oktober november december",
)
# Each name and its usual abbreviations. Those of März and maart are not their first letters.
_MONTHS = {
    name[:length]: number
    for names in _MONTH_NAMES
    for number, name in enumerate(names.split(), 1)
    for length in (3, 4, 5, len(name))
    if name[:length] != "jui"  # juin or juillet
} | {"mrz": 3, "mrt": 3}

_CLOCK = r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
_ZONE = r"(?:Z|UTC|GMT|[ECMP][SD]?T|CES?T)?(?:[+-]\d\d(?::?\d\d)?)?"
_TIME = rf"(?:(?:T|,? +){_CLOCK} ?{_ZONE})?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NAME = r"(?P<month>[^\W\d_]{3,10})"
_COMPACT = r"(?P<year>(?:18|19|20)\d\d)(?P<month>[01]\d)(?P<day>[0-3]\d)"
# Where the order of the day and the month is open, they are called ``first`` and ``next``.
_DATES = [
    re.compile(_WEEKDAY + pattern + _TIME, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[-/.年년] ?(?P<month>\d\d?)[-/.月월] ?(?P<day>\d\d?)[.日일]?",
        r"(?P<first>\d\d?)(?P<mark>[-/]|\. ?)(?P<next>\d\d?)(?P=mark)" + _YEAR,
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- /]?" + _NAME + r"[.,]?[- /]?" + _YEAR,
        _NAME + r"\.?[- /](?P<day>\d\d?)(?:st|nd|rd|th)?,?[- /]" + _YEAR,
        r"(?P<year>\d{4})[- /]" + _NAME + r"[- /](?P<day>\d\d?)",
        r"(?P<year>\d{4})[-/M](?P<month>\d\d)",
        r"(?P<month>\d\d?)/(?P<year>\d{4})",
        _NAME + r"\.?(?P<gap>[- ])" + _YEAR,
        _COMPACT + r"(?=[ T]+\d\d?:)",
    )
] + [re.compile(_COMPACT + r"[ T](?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)Z?")]

# Dates that are bare numbers. An epoch time lies between 1973 and 2096, which fixes its unit.
_DAY_NUMBER = re.compile(_COMPACT + r"(?:\.0)?")
_MONTH_NUMBER = re.compile(r"(?P<year>(?:18|19|20)\d\d)(?P<month>0[1-9]|1[0-2])")
_SERIAL = re.compile(r"[1-7]\d{4}(?:\.\d+)?")  # a spreadsheet's count of days
_EPOCH = re.compile(r"(?P<seconds>[1-3]\d{9}|[1-9]\d{8})(?:\d{3}){0,3}(?:\.\d+)?")
_SPREADSHEET_START = datetime.datetime(1899, 12, 30)
_EPOCH_START = datetime.datetime(1970, 1, 1)
_SECONDS_IN_A_DAY = 86400
_FIRST_SHORT_YEAR = 1950  # a year of two digits lies in the century from this one on
_N_MONTHS = 12
_MOST_DAYS = 31  # in a month


def is_date(cell: Cell) -> bool:
    """Tell whether a cell is written like a date."""
    return _parts(cell) is not None


def is_clock_time(cell: Cell) -> bool:
    """Tell whether a cell is a time of day alone."""
    return re.fullmatch(_CLOCK, str(cell), re.IGNORECASE) is not None


def is_date_number(cell: Cell) -> bool:
    """Tell whether a number may be a date: 20240131, 202401, a count of days or an epoch time."""
    patterns = (_DAY_NUMBER, _MONTH_NUMBER, _SERIAL, _EPOCH)
    return any(pattern.fullmatch(str(cell)) for pattern in patterns)


def is_calendar_number(cell: Cell) -> bool:
    """Tell whether a number is written like 20240131 or 202401."""
    return bool(_DAY_NUMBER.fullmatch(str(cell)) or _MONTH_NUMBER.fullmatch(str(cell)))


def is_epoch_minute(cell: Cell) -> bool:
    """Tell whether a number is an epoch time on a full minute, as few other numbers are."""
    match = _EPOCH.fullmatch(str(cell))
    return match is not None and int(match["seconds"]) % 60 == 0


def parse_dates(
    lines: Mapping[Cell, int], day_first: bool | None, notes: list[str]
) -> dict[Cell, datetime.datetime]:
    """Return the date of each cell; ``lines`` gives a line on which each stands."""
    written = {cell: parts for cell in lines if (parts := _parts(cell))}
    unordered = {cell: parts for cell, parts in written.items() if "first" in parts}
    if unordered and day_first is None:
        day_first = _is_day_first(unordered, lines)
    dates = {}
    for cell, line in lines.items():
        try:
            if cell in written:
                dates[cell] = _from_parts(written[cell], day_first)
            else:
                dates[cell] = _from_number(cell)
        except ValueError as error:
            order = f" with day_first={day_first}" if cell in unordered else ""
            raise ValueError(f"line {line}: {cell!r} is not a date{order}") from error
    are_all_written = len(written) == len(dates)
    if are_all_written and len(dates) > 1 and all(map(_may_end_in_a_day, written.values())):
        _check_short_years(written, list(dates.values()), lines, notes)
    return dates


def _parts(cell: Cell) -> _Parts | None:
    """Split a cell that is written like a date; return ``None`` for any other."""
    if not isinstance(cell, str) or len(cell) < len("Jan 31"):
        return None
    if cell.replace(".", "", 1).isdigit():  # most cells are prices; spare them the patterns
        return None
    text = plain(cell)
    for pattern in _DATES:
        if match := pattern.fullmatch(text):
            parts = {name: part for name, part in match.groupdict().items() if part}
            month = parts.get("month", "1")
            return parts if month.isdigit() or month.lower() in _MONTHS else None
    return None


def _is_day_first(written: Mapping[Cell, _Parts], lines: Mapping[Cell, int]) -> bool:
    """Tell the order of dates like ``01/02/2024`` from one whose day cannot be a month."""

    def with_day_in(part: str) -> Cell | None:
        cells = (cell for cell, parts in written.items() if int(parts[part]) > _N_MONTHS)
        return next(cells, None)

    day_first = with_day_in("first")
    month_first = with_day_in("next")
    if day_first and month_first and day_first != month_first:
        raise ValueError(
            f"{day_first!r} on line {lines[day_first]} has the day first, but {month_first!r} on "
            f"line {lines[month_first]} the month; write all dates one way"
        )
    unclear = [  # with points, the day comes first everywhere
        cell
        for cell, parts in written.items()
        if "." not in parts["mark"] and parts["first"] != parts["next"]
    ]
    if unclear and not (day_first or month_first):
        raise ValueError(
            f"line {lines[unclear[0]]}: {unclear[0]!r} may have the day or the month first, and no "
            "other date tells; set day_first to True or False"
        )
    return not month_first


def _may_end_in_a_day(parts: _Parts) -> bool:
    return len(parts["year"]) == 2 and 1 <= int(parts["year"]) <= _MOST_DAYS


def _check_short_years(
    written: Mapping[Cell, _Parts],
    dates: list[datetime.datetime],
    lines: Mapping[Cell, int],
    notes: list[str],
) -> None:
    """Refuse ``24-01-31`` and ``Jan 31``, whose last number is a day and not a year."""
    as_days = [_read_backwards(parts) for parts in written.values()]
    as_years = [(date.year, date.month, date.day) for date in dates]
    cell, parts = next(iter(written.items()))
    has_space = parts.get("gap") == " "  # spreadsheets write a month and a year as Jan-24
    is_ahead = max(dates).year > datetime.date.today().year
    # The right reading puts the rows in order. One turn is allowed for the new year, which
    # ``Jan 31`` does not show.
    n_turns = _n_turns(as_days)
    is_better_ordered = n_turns <= 1 and n_turns < _n_turns(as_years)
    ends_in_day = is_better_ordered or (has_space and is_ahead)

    years = sorted({date.year for date in dates})
    beginnings = {(year, month) for year, month, _ in as_days}
    if len(beginnings) == 1 and len(years) > 1:
        # Only the last number changes: these are the days of a month, or one date in each year.
        steps = {later - earlier for earlier, later in itertools.pairwise(years)}
        skips_like_days = len(steps) > 1 or steps == {7}  # weekends, or weekly prices
        is_year_end = dates[0].month == 12
        ends_in_day |= is_ahead or skips_like_days or (has_space and not is_year_end)
        if not ends_in_day and (has_space or not is_year_end):
            notes.append(f"took the last number of dates like {cell!r} as the year")
    if ends_in_day:
        raise ValueError(
            f"line {lines[cell]}: {cell!r} ends in a year or a day, and the other rows suggest a "
            "day; write the years with four digits"
        )


def _read_backwards(parts: _Parts) -> tuple[int, int, int]:
    """Return the year, the month and the day if the last number is the day; a missing year is 0."""
    year = int(parts.get("first") or parts.get("day") or 0)
    month = _month(parts.get("next") or parts["month"])
    return year, month, int(parts["year"])


def _n_turns(values: Sequence[tuple[int, int, int]]) -> int:
    """Count the steps against the main direction."""
    rises = sum(earlier < later for earlier, later in itertools.pairwise(values))
    falls = sum(earlier > later for earlier, later in itertools.pairwise(values))
    return min(rises, falls)


def _month(text: str) -> int:
    return _MONTHS.get(text.lower()) or int(text)


def _from_parts(parts: _Parts, day_first: bool | None) -> datetime.datetime:
    """Build a written date. A month alone stands for its last day."""
    if "first" in parts:
        day, month = ("first", "next") if day_first else ("next", "first")
        parts = parts | {"day": parts[day], "month": parts[month]}
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
    month_number = _month(parts["month"])
    last_day = calendar.monthrange(year, month_number)[1]
    hour = int(parts.get("hour", 0))
    if "half" in parts:
        hour = hour % 12 + (12 if parts["half"].lower() == "pm" else 0)
    day_number = int(parts.get("day", last_day))
    minute = int(parts.get("minute", 0))
    start = datetime.datetime(year, month_number, day_number, hour, minute)
    return start + datetime.timedelta(seconds=float(parts.get("second", 0)))


def _from_number(cell: Cell) -> datetime.datetime:
    """Read a calendar number, a spreadsheet's count of days or an epoch time."""
    text = str(cell)
    if match := _DAY_NUMBER.fullmatch(text) or _MONTH_NUMBER.fullmatch(text):
        return _from_parts(match.groupdict(), None)
    if _SERIAL.fullmatch(text):
        seconds = round(_SECONDS_IN_A_DAY * float(text))
        return _SPREADSHEET_START + datetime.timedelta(seconds=seconds)
    if match := _EPOCH.fullmatch(text):
        # Whatever the unit, the digits after the seconds are a fraction of one.
        fraction = text[match.end("seconds") :].replace(".", "")
        microseconds = int(fraction.ljust(6, "0")[:6])
        since = datetime.timedelta(seconds=int(match["seconds"]), microseconds=microseconds)
        return _EPOCH_START + since
    raise ValueError(f"{cell!r} is not a date")
