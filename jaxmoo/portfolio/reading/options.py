"""What the user told the reader, and what the reader has to tell the user."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Options:
    """The keywords of ``read_prices``."""

    day_first: bool | None
    decimal: str | None
    encoding: str | None
    sheet: str | int | None
    header_line: int | None
    date: str | None
    asset: str | None
    price: str | None
    columns: tuple[str, ...] | Literal["all"] | None


@dataclass
class Report:
    """The parts of the one warning: what was assumed, and what was left out."""

    notes: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
