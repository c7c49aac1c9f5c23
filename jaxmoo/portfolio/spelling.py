"""Dates and numbers as people spell them. One convention holds for a whole file."""

import calendar
import datetime
import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

_ENGLISH = "january february march april may june july august september october november december"
_MONTHS = {name[:n]: i for i, name in enumerate(_ENGLISH.split(), 1) for n in (3, 4, 9)}
_TIME = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? ?"
    r"(?P<half>[ap]m)? ?(?:Z|UTC|GMT|[+-]\d\d:?\d\d)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DATES = [
    re.compile(_WEEKDAY + pattern + _TIME, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})(?:[-/年]|\. ?)(?P<month>\d\d?)(?:[-/月]|\. ?)(?P<day>\d\d?)[.日]?",
        r"(?P<first>\d\d?)(?P<mark>[-/]|\. ?)(?P<next>\d\d?)(?P=mark)" + _YEAR,
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- /]?(?P<month>[a-z]{3,9})[.,]?[- /]?" + _YEAR,
        r"(?P<month>[a-z]{3,9})\.?[- /](?P<day>\d\d?)(?:st|nd|rd|th)?,?[- /]" + _YEAR,
        r"(?P<year>\d{4})[-/](?P<month>\d\d)",
        r"(?P<month>\d\d?)/(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})\.?[- ]" + _YEAR,
    )
]
_DATE_NUMBER = re.compile(r"(?P<serial>[1-7]\d{4}(?:\.\d+)?)|(?:18|19|20)\d\d[01]\d[0-3]\d")
_SPREADSHEET_EPOCH = datetime.datetime(1899, 12, 30)

_MISSING = re.compile(r"|[-\u2013\u2014.?]+|#.+|n[./ ]?a\.?|nan|null|none|nd", re.IGNORECASE)
_CURRENCY = re.compile(r"^(?:[A-Z]{0,2}[$€£¥₹₩]|[A-Z]{3} ) ?| ?(?:[$€£¥₹₩]| [A-Z]{3})$")
_NUMBERS = {
    point: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?P<group>[{group} '\u2019])"
        rf"(?:\d{{2,3}}(?P=group))*\d{{3}}|\d+)"
        rf"(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?"
    )
    for point, group in (".,", ",.")
}


def is_date(cell: Any) -> bool:
    """Tell whether a cell is written like a date."""
    return _date_fields(cell) is not None


def is_date_number(cell: Any) -> bool:
    """Tell whether a cell may be a spreadsheet's count of days, or a date like 20240131."""
    return _DATE_NUMBER.fullmatch(str(cell)) is not None


def is_missing(cell: Any) -> bool:
    """Tell whether a cell is empty, a marker such as ``n/a``, or a spreadsheet's error."""
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def is_number(cell: Any) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return any(_number(cell, point) is not None for point in _NUMBERS)


def parse_dates(cells: Mapping[Any, int], day_first: bool | None) -> dict[Any, datetime.datetime]:
    """Return the date of each cell; ``cells`` gives a line on which each stands."""
    fields = {cell: _date_fields(cell) for cell in cells}
    unordered = {cell: found for cell, found in fields.items() if found and "first" in found}
    if unordered and day_first is None:
        day_first = _is_day_first(unordered, cells)
    dates = {}
    for cell, found in fields.items():
        try:
            dates[cell] = _from_number(cell) if found is None else _from_fields(found, day_first)
        except ValueError as error:
            order = f" with day_first={day_first}" if cell in unordered else ""
            raise ValueError(f"line {cells[cell]}: {cell!r} is not a date{order}") from error
    _check_short_years(fields, dates, cells)
    return dates


def parse_numbers(cells: Mapping[Any, str], decimal: str | None) -> dict[Any, float]:
    """Return the value of each cell, NaN if it is missing; ``cells`` tells where each stands."""
    present = [cell for cell in cells if not is_missing(cell)]
    readings = {point: [_number(cell, point) for cell in present] for point in decimal or _NUMBERS}
    whole = [values for values in readings.values() if None not in values]
    if not whole:
        raise ValueError(_unreadable(present, readings.values(), cells, decimal))
    for cell, value, other in zip(present, whole[0], whole[-1], strict=True):
        if value != other:
            raise ValueError(
                f"{cells[cell]}: {cell!r} may be {value:g} or {other:g}; set decimal to '.' or ','"
            )
    return dict.fromkeys(cells, np.nan) | dict(zip(present, whole[0], strict=True))  # type: ignore[arg-type]


def _plain(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")


def _date_fields(cell: Any) -> dict[str, Any] | None:
    if not isinstance(cell, str) or len(cell) < 6:
        return None
    text = _plain(cell)
    for pattern in _DATES:
        if match := pattern.fullmatch(text):
            month = match.groupdict().get("month", "1")
            return match.groupdict() if month.isdigit() or month.lower() in _MONTHS else None
    return None


def _is_day_first(fields: Mapping[Any, Mapping[str, str]], lines: Mapping[Any, int]) -> bool:
    day_first, month_first = (
        next((cell for cell, found in fields.items() if int(found[part]) > 12), None)
        for part in ("first", "next")
    )
    if day_first and month_first and day_first != month_first:
        raise ValueError(
            f"{day_first!r} on line {lines[day_first]} has the day first, but {month_first!r} on "
            f"line {lines[month_first]} the month; write all dates one way"
        )
    unclear = [c for c, f in fields.items() if "." not in f["mark"] and f["first"] != f["next"]]
    if unclear and not (day_first or month_first):  # with points, the day comes first everywhere
        raise ValueError(
            f"line {lines[unclear[0]]}: {unclear[0]!r} may have the day or the month first, and no "
            "other date tells; set day_first to True or False"
        )
    return not month_first


def _check_short_years(
    fields: Mapping[Any, Any], dates: Mapping[Any, datetime.datetime], lines: Mapping[Any, int]
) -> None:
    """Refuse ``24-01-31`` and ``Jan 31``, whose last number is a day and not a year.

    They show in that the rows are in order only if it is taken so.
    """
    short = {c: f for c, f in fields.items() if f and len(f["year"]) == 2}
    if len(short) < len(fields) or any(not 0 < int(f["year"]) < 32 for f in short.values()):
        return
    as_days = [
        (int(f.get("first") or f.get("day") or 0), _month(f.get("next") or f["month"]), f["year"])
        for f in short.values()
    ]
    # One turn is allowed for the new year, which ``Jan 31`` does not show.
    if _n_turns(as_days) < min(_n_turns(list(dates.values())), 2):
        cell = next(iter(short))
        raise ValueError(
            f"line {lines[cell]}: {cell!r} ends in a year or a day, and the order of the rows "
            "suggests a day; write the years with four digits"
        )


def _n_turns(values: list[Any]) -> int:
    """Count the steps against the main direction."""
    rises = sum(a < b for a, b in itertools.pairwise(values))
    return min(rises, sum(a > b for a, b in itertools.pairwise(values)))


def _month(text: str) -> int:
    return _MONTHS.get(text.lower()) or int(text)


def _from_fields(fields: Mapping[str, Any], day_first: bool | None) -> datetime.datetime:
    day, month, year = fields.get("day"), fields.get("month", ""), int(fields["year"])
    if "first" in fields:
        day, month = (fields["first"], fields["next"])[:: 1 if day_first else -1]
    if len(fields["year"]) == 2:
        year += 2000 if year < 50 else 1900
    month = _month(month)
    hour = int(fields["hour"] or 0)
    if fields["half"]:
        hour = hour % 12 + 12 * (fields["half"].lower() == "pm")
    day = int(day) if day else calendar.monthrange(year, month)[1]
    start = datetime.datetime(year, month, day, hour, int(fields["minute"] or 0))
    return start + datetime.timedelta(seconds=float(fields["second"] or 0))


def _from_number(cell: Any) -> datetime.datetime:
    match = _DATE_NUMBER.fullmatch(str(cell))
    if match is None:
        raise ValueError
    if match["serial"]:
        return _SPREADSHEET_EPOCH + datetime.timedelta(seconds=round(86400 * float(cell)))
    return datetime.datetime.strptime(cell, "%Y%m%d")


def _number(cell: Any, point: str) -> float | None:
    if isinstance(cell, float):
        return cell
    match = _NUMBERS[point].fullmatch(cell) or _NUMBERS[point].fullmatch(
        _CURRENCY.sub("", _plain(cell))
    )
    if match is None:
        return None
    digits = match[0].replace(match["group"], "") if match["group"] else match[0]
    return float(digits.replace(point, "."))


def _unreadable(
    present: list[Any], readings: Iterable[list[Any]], places: Mapping[Any, str], decimal: Any
) -> str:
    values = list(readings)
    for cell, *each in zip(present, *values, strict=True):
        if each.count(None) == len(each):
            given = f" with decimal={decimal!r}" if decimal else ""
            return f"{places[cell]}: {cell!r} is not a number{given}; correct or empty the cell"
    comma, point = (present[each.index(None)] for each in values)
    return (
        f"{point!r} ({places[point]}) has a decimal point, but {comma!r} ({places[comma]}) a "
        "decimal comma; write all prices one way"
    )
