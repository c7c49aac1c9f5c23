"""What all plots share: axes, panels, and labels that fit and are never read as mathematics."""

import textwrap
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter

_MOST_LINES = 3
_CHARACTERS_PER_INCH = 12
_FACTOR_ROOM = 1.2  # inches beside a label, for the common factor of the ticks
_WIDE_COLUMN = 1.1  # inches, from which a name is cut rather than turned upright


def fit(name: Any, width: int, n_lines: int = _MOST_LINES) -> str:
    """Wrap a name. One that is still too long loses its middle, since names differ at the ends."""
    text = str(name)
    lines = textwrap.wrap(text, width)
    if len(lines) <= n_lines:
        return "\n".join(lines)
    tail = width // 2
    return "\n".join([*lines[: n_lines - 1], f"{lines[n_lines - 1][: tail - 1]}…{text[-tail:]}"])


def with_senses(names: Sequence[str], maximize: Collection[bool]) -> list[str]:
    """Say which way each objective is better, unless all are minimized."""
    if not any(maximize):
        return list(names)
    return [f"{name} ({'max' if up else 'min'})" for name, up in zip(names, maximize, strict=True)]


def numbers(values: Iterable[float], digits: int = 3) -> list[str]:
    """Write values with the fewest digits, from ``digits`` on, that keep the extremes apart."""
    values = list(values)
    low, high = min(values), max(values)
    while digits < 12 and 0 < high - low < 10.0 ** (2 - digits) * max(abs(low), abs(high)):
        digits += 1
    return [
        f"{value:,.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:.{digits}g}"
        for value in values
    ]


class WholeTicks(Formatter):
    """Ticks that each hold their whole value, where a common factor would run into the label."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return numbers([x], 6)[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        noise = 1e-9 * max(map(abs, values), default=0)  # zero is a sum of rounded steps
        return numbers([v if abs(v) > noise else 0 for v in values], 5) if len(values) else []


def axes(
    ax: Axes | None, x_label: str = "", y_label: str = "", size: tuple[float, float] | None = None
) -> Axes:
    """Return the given or new axes, labelled and with a grid."""
    ax = plt.figure(figsize=size, layout="constrained").add_subplot() if ax is None else ax
    width, height = _inches(ax)
    ax.set_xlabel(fit(x_label, _characters(width - _FACTOR_ROOM)), parse_math=False)
    ax.set_ylabel(fit(y_label, _characters(height)), parse_math=False)
    ax.grid(alpha=0.3)
    ax.set_axisbelow(True)
    return ax


def panels(n: int, most_across: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """Return a figure with ``n`` panels of the given size, in rows that are about equally full."""
    n_rows = -(-n // most_across)
    n_columns = -(-n // n_rows)
    whole = (max(size[0] * n_columns, 4.5), size[1] * n_rows + 0.3)
    figure = plt.figure(figsize=whole, layout="constrained")
    return figure, [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n)]


def columns_size(n: int) -> tuple[float, float]:
    """Return the size of a figure with ``n`` named columns."""
    return min(max(6.4, 1.5 * n), max(12, 0.25 * n), 40), 4.8 if n <= 8 else 6


def name_columns(ax: Axes, names: Sequence[Any]) -> None:
    """Write names under the positions 0, 1, ...: wrapped where their words fit, else upright."""
    room = _inches(ax)[0] / len(names)
    width = max(int(_CHARACTERS_PER_INCH * room), 1)
    wrapped = [textwrap.wrap(str(name), width, break_long_words=False) for name in names]
    fits = all(len(lines) <= _MOST_LINES for lines in wrapped) and all(
        len(line) <= width for lines in wrapped for line in lines
    )
    if fits or room > _WIDE_COLUMN:
        labels, rotation = [fit(name, width) for name in names], 0
    else:
        labels, rotation = [fit(name, 20, 1 + (room > 0.4)) for name in names], 90
    step = int(0.15 // room) + 1  # a line of text is 0.15 inches high
    ax.set_xticks(range(0, len(names), step), labels[::step], parse_math=False, rotation=rotation)


def legend(
    owner: Axes | Figure, handles: Sequence[Any], names: Iterable[Any], **place: Any
) -> None:
    """Add a legend of the user's names."""
    labels = [fit(name, 30, 2) for name in names]
    for text in owner.legend(handles, labels, fontsize="small", **place).get_texts():
        text.set_parse_math(False)


def _inches(ax: Axes) -> tuple[float, float]:
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


def _characters(inches: float) -> int:
    return max(int(_CHARACTERS_PER_INCH * inches), 22)
