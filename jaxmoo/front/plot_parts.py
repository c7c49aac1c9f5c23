"""What all plots share: axes, panels, and labels that fit and are never read as mathematics.

Sizes are in inches.
"""

import math
import textwrap
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter

# Text
_MOST_LINES = 3  # of a wrapped name
_CHARACTERS_PER_INCH = 12
_LINE_HEIGHT = 0.15
_SHORTEST_LABEL_LINE = 22  # characters, however small the axes are
_FACTOR_ROOM = 1.2  # beside a label, for the common factor of the ticks

# Numbers
_MOST_DIGITS = 12
_LARGEST_IN_FULL = 1e7  # from here on a number is written with an exponent
_TICK_ROUNDING = 1e-9  # as a share of the largest tick; the tick at zero is a sum of rounded steps

# Figures
_LEAST_PANELS_WIDTH = 4.5
_PANELS_MARGIN = 0.3  # of height, for a title or a legend
_STANDARD_WIDTH = 6.4  # this and the height are Matplotlib's defaults
_STANDARD_HEIGHT = 4.8
_PAGE_WIDTH = 12  # a figure grows beyond this only to keep its columns at their least width
_GREATEST_WIDTH = 40
_TALL_HEIGHT = 6  # leaves room for upright names

# Named columns
_ROOMY_COLUMN = 1.5
_WIDE_COLUMN = 1.1  # from this width on, a long name is cut and not turned upright
_TWO_LINE_COLUMN = 0.4  # from this width on, an upright name may take two lines
_NARROWEST_COLUMN = 0.25
_FEW_COLUMNS = 8  # these get the standard height


def fit(name: object, width: int, n_lines: int = _MOST_LINES) -> str:
    """Wrap a name into at most ``n_lines`` of ``width`` characters.

    One that is still too long loses its middle, since names differ at their ends.
    """
    text = str(name)
    lines = textwrap.wrap(text, width)
    if len(lines) <= n_lines:
        return "\n".join(lines)
    *whole_lines, last_line = lines[:n_lines]
    half = width // 2
    shortened = f"{last_line[: half - 1]}…{text[-half:]}"
    return "\n".join([*whole_lines, shortened])


def with_senses(names: Sequence[str], maximize: Collection[bool]) -> list[str]:
    """Add to each name which way the objective is better, unless all are minimized."""
    if not any(maximize):
        return list(names)
    return [
        f"{name} (max)" if is_maximized else f"{name} (min)"
        for name, is_maximized in zip(names, maximize, strict=True)
    ]


def numbers(values: Iterable[float], digits: int = 3) -> list[str]:
    """Write values with the fewest digits, from ``digits`` on, that keep the extremes apart."""
    values = list(values)
    low, high = min(values), max(values)
    magnitude = max(abs(low), abs(high))
    # The extremes should differ in their last two digits.
    while digits < _MOST_DIGITS and 0 < high - low < 10.0 ** (2 - digits) * magnitude:
        digits += 1
    return [_number(value, digits) for value in values]


def _number(value: float, digits: int) -> str:
    if 10**digits <= abs(value) < _LARGEST_IN_FULL:  # the format g would give it an exponent
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


class WholeTicks(Formatter):
    """Ticks that each hold their whole value, where a common factor would run into the label."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return numbers([x], digits=6)[0]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        if not len(values):
            return []
        rounding = _TICK_ROUNDING * max(map(abs, values))
        return numbers([value if abs(value) > rounding else 0 for value in values], digits=5)


def axes(
    ax: Axes | None, x_label: str = "", y_label: str = "", size: tuple[float, float] | None = None
) -> Axes:
    """Return the given axes, or new ones in a figure of ``size``, labelled and with a grid."""
    if ax is None:
        ax = plt.figure(figsize=size, layout="constrained").add_subplot()
    width, height = inches(ax)
    ax.set_xlabel(fit(x_label, _characters(width - _FACTOR_ROOM)), parse_math=False)
    ax.set_ylabel(fit(y_label, _characters(height)), parse_math=False)
    ax.grid(alpha=0.3)
    ax.set_axisbelow(True)
    return ax


def panels(n: int, most_across: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """Return a figure with ``n`` panels of the given size, in rows that are about equally full."""
    n_rows = math.ceil(n / most_across)
    n_columns = math.ceil(n / n_rows)
    panel_width, panel_height = size
    width = max(panel_width * n_columns, _LEAST_PANELS_WIDTH)
    height = panel_height * n_rows + _PANELS_MARGIN
    figure = plt.figure(figsize=(width, height), layout="constrained")
    return figure, [figure.add_subplot(n_rows, n_columns, place) for place in range(1, n + 1)]


def columns_size(n: int) -> tuple[float, float]:
    """Return the size of a figure with ``n`` named columns."""
    roomy_width = max(_STANDARD_WIDTH, _ROOMY_COLUMN * n)
    allowed_width = max(_PAGE_WIDTH, _NARROWEST_COLUMN * n)
    width = min(roomy_width, allowed_width, _GREATEST_WIDTH)
    height = _STANDARD_HEIGHT if n <= _FEW_COLUMNS else _TALL_HEIGHT
    return width, height


def name_columns(ax: Axes, names: Sequence[object]) -> None:
    """Write names under the positions 0, 1, ...: wrapped where their words fit, else upright."""
    axes_width, _ = inches(ax)
    column_width = axes_width / len(names)
    n_characters = max(int(_CHARACTERS_PER_INCH * column_width), 1)
    if column_width > _WIDE_COLUMN or all(_words_fit(name, n_characters) for name in names):
        labels = [fit(name, n_characters) for name in names]
        rotation = 0
    else:
        n_lines = 2 if column_width > _TWO_LINE_COLUMN else 1
        labels = [fit(name, width=20, n_lines=n_lines) for name in names]
        rotation = 90
    step = int(_LINE_HEIGHT // column_width) + 1  # columns narrower than a line skip some names
    ax.set_xticks(range(0, len(names), step), labels[::step], parse_math=False, rotation=rotation)


def _words_fit(name: object, width: int) -> bool:
    """Tell whether a name can be wrapped without breaking a word or losing its middle."""
    lines = textwrap.wrap(str(name), width, break_long_words=False)
    return len(lines) <= _MOST_LINES and all(len(line) <= width for line in lines)


def legend(
    owner: Axes | Figure,
    handles: Sequence[Any],
    names: Iterable[object],
    **place: Any,
) -> None:
    """Add a legend of the user's names; ``place`` goes to Matplotlib's ``legend``."""
    labels = [fit(name, width=30, n_lines=2) for name in names]
    added = owner.legend(handles, labels, fontsize="small", **place)
    for text in added.get_texts():
        text.set_parse_math(False)


def inches(ax: Axes) -> tuple[float, float]:
    """Return the width and the height of the axes."""
    return ax.bbox.width / ax.figure.dpi, ax.bbox.height / ax.figure.dpi


def _characters(length: float) -> int:
    """Return how many characters to put in a line of an axis's label."""
    return max(int(_CHARACTERS_PER_INCH * length), _SHORTEST_LABEL_LINE)
