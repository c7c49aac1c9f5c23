"""Numbers as people spell them. One decimal mark holds for a whole file."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping

Cell = str | float  # a float is a number that a workbook stores as one

_MISSING = re.compile(r"|[-\u2013\u2014.?]+|#.+|n[./ ]?a\.?|nan|null|none|nd", re.IGNORECASE)
_CURRENCY = re.compile(r"^(?:[A-Z]{0,2}[$€£¥₹₩]|[A-Z]{3} ) ?| ?(?:[$€£¥₹₩₽]| [A-Z]{3})$")


def _number_pattern(point: str, thousands: str) -> re.Pattern[str]:
    """Match a number with this decimal mark; the match's ``group`` is its thousands mark."""
    # Indian numbers have inner groups of two digits, as in 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{thousands} '\u2019])(?:\d{{2,3}}(?P=group))*\d{{3}}"
    with_whole_part = rf"(?:{grouped}|\d+)(?:[{point}]\d*)?"
    fraction_alone = rf"[{point}]\d+"
    return re.compile(rf"[+-]?(?:{with_whole_part}|{fraction_alone})(?:[eE][+-]?\d+)?")


_NUMBERS = {  # by decimal mark
    ".": _number_pattern(".", thousands=","),
    ",": _number_pattern(",", thousands="."),
}


def plain(text: str) -> str:
    """Replace full-width digits, special spaces and the minus sign by their ASCII forms."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\u2212", "-")


def is_missing(cell: Cell) -> bool:
    """Tell whether a cell is empty, a marker such as ``n/a``, or a spreadsheet's error."""
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def is_number(cell: Cell) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return any(_number(cell, point) is not None for point in _NUMBERS)


def is_percentage(cell: Cell) -> bool:
    """Tell whether a cell is a number with a percent sign."""
    return isinstance(cell, str) and cell.endswith("%") and is_number(_without_percent(cell))


def number_or_nan(cell: Cell, decimal: str | None) -> float:
    """Read a cell for a first look at its column, which must not fail."""
    for point in _possible_marks(decimal):
        if (value := _number(cell, point)) is not None:
            return value
    return math.nan


def shown_decimal(cells: Iterable[Cell]) -> str | None:
    """Return the decimal mark, if some of the cells allow only one and none only the other."""
    marks: set[str] = set()
    for cell in map(_without_percent, cells):
        possible = [point for point in _NUMBERS if _number(cell, point) is not None]
        if len(possible) == 1:
            marks.update(possible)
    return marks.pop() if len(marks) == 1 else None


def parse_numbers(
    places: Mapping[Cell, str], decimal: str | None, shown: str | None
) -> dict[Cell, float]:
    """Return the value of each cell, NaN if it is missing.

    Args:
        places: Where each cell stands, for errors.
        decimal: The user's decimal mark.
        shown: The mark that the file's other columns show, for cells that allow both.
    """
    present = [cell for cell in places if not is_missing(cell)]
    readings = {
        point: {cell: value for cell in present if (value := _number(cell, point)) is not None}
        for point in _possible_marks(decimal)
    }
    complete = {point: values for point, values in readings.items() if len(values) == len(present)}
    if not complete:
        raise ValueError(_why_unreadable(present, readings, places, decimal))
    if shown is not None and shown in complete:
        complete = {shown: complete[shown]}
    values, *others = complete.values()
    for other in others:
        for cell in present:
            if values[cell] != other[cell]:
                raise ValueError(
                    f"{places[cell]}: {cell!r} may be {values[cell]:g} or {other[cell]:g}; set "
                    "decimal to '.' or ','"
                )
    return dict.fromkeys(places, math.nan) | values


def _possible_marks(decimal: str | None) -> list[str]:
    return [decimal] if decimal else list(_NUMBERS)


def _without_percent(cell: Cell) -> Cell:
    return cell.removesuffix("%").rstrip() if isinstance(cell, str) else cell


def _number(cell: Cell, point: str) -> float | None:
    """Read a cell with ``point`` as its decimal mark; return ``None`` if it is no such number."""
    if not isinstance(cell, str):
        return cell
    if cell.isascii() and cell.replace(point, "", 1).isdigit():  # the usual case, read quickly
        return float(cell.replace(point, "."))
    pattern = _NUMBERS[point]
    match = pattern.fullmatch(cell) or pattern.fullmatch(_CURRENCY.sub("", plain(cell)))
    if match is None:
        return None
    digits = match[0].replace(match["group"], "") if match["group"] else match[0]
    return float(digits.replace(point, "."))


def _why_unreadable(
    present: list[Cell],
    readings: Mapping[str, Mapping[Cell, float]],
    places: Mapping[Cell, str],
    decimal: str | None,
) -> str:
    """Name a cell that is no number, or else two that disagree on the decimal mark."""
    for cell in present:
        if not any(cell in values for values in readings.values()):
            given = f" with decimal={decimal!r}" if decimal else ""
            return f"{places[cell]}: {cell!r} is not a number{given}; correct or empty the cell"
    with_comma = next(cell for cell in present if cell not in readings["."])
    with_point = next(cell for cell in present if cell not in readings[","])
    return (
        f"{with_point!r} ({places[with_point]}) has a decimal point, but {with_comma!r} "
        f"({places[with_comma]}) a decimal comma; write all prices one way"
    )
