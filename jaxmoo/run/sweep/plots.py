"""Drawing the runs of a sweep."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmoo.front.plot_parts import axes, fit

_MOST_CASES = 12  # items of data that get their own boxes; more are pooled for each method

# The figure, in inches.
_WIDTH = 8
_MARGINS_HEIGHT = 1.4
_ROW_HEIGHT = 0.4

# Within a row, as shares of its height.
_BOX_THICKNESS = 0.6
_DOT_SPREAD = 0.2  # to each side, so that equal values do not hide each other

_DOT_AREA = 12  # in square points
_DOT_OPACITY = 0.7
_TICK_INTERVALS = 5  # the most, on the axis of values

# A method's name is wrapped to this size.
_NAME_WIDTH = 24
_NAME_LINES = 2


def box_plots(runs: pd.DataFrame, scored: pd.DataFrame | None, label: str, ax: Axes | None) -> Axes:
    """Draw a box of each method's values; one for each item of data, if there are few of those.

    Args:
        runs: A row for each run, with the columns ``method``, ``data`` and ``value``.
        scored: From ``comparison.scores``, or None to show no scores.
        label: That of the axis of values.
        ax: The axes to draw on, or None for a new figure.
    """
    is_by_case = 1 < runs.data.nunique() <= _MOST_CASES
    keys = ["data", "method"] if is_by_case else ["method"]
    groups = runs.groupby(keys, sort=False).value
    totals = None if scored is None else scored.groupby(keys).score.sum()
    ax = axes(ax, label, size=(_WIDTH, _MARGINS_HEIGHT + _ROW_HEIGHT * len(groups)))
    if totals is not None:
        ax.set_title("A score counts the methods that are significantly better", fontsize="medium")

    boxes = list(groups)  # pairs of a key, which is (data, method) or (method,), and its values
    if is_by_case:
        boxes.sort(key=_case_of)
    colours = {name: f"C{i}" for i, name in enumerate(runs.method.unique())}
    row_labels = []
    for row, (key, values) in enumerate(boxes):
        method = key[-1]
        finite = values[np.isfinite(values)].to_numpy()
        _draw_box(ax, row, finite, colours[method])
        text = fit(method, _NAME_WIDTH, _NAME_LINES)
        if is_by_case:
            text = f"data {key[0]}, {text}"
        if totals is not None:
            text += f": score {totals[key if is_by_case else method]}"
        if len(finite) < len(values):
            text += f" ({len(values) - len(finite)} empty)"
        row_labels.append(text)

    ax.set_yticks(range(len(row_labels)), row_labels, parse_math=False)
    ax.set_ylim(len(row_labels) - 0.5, -0.5)  # the first row is at the top
    ax.locator_params(axis="x", nbins=_TICK_INTERVALS)
    ax.grid(False, axis="y")
    return ax


def _case_of(box: tuple[tuple[int, str], pd.Series]) -> int:
    (case, _), _ = box
    return case


def _draw_box(ax: Axes, row: int, values: np.ndarray, colour: str) -> None:
    """Draw one horizontal box, with a dot for each run."""
    ax.boxplot(
        values,
        positions=[row],
        widths=_BOX_THICKNESS,
        orientation="horizontal",
        showfliers=False,
        medianprops={"color": "black"},
    )
    offsets = np.linspace(-_DOT_SPREAD, _DOT_SPREAD, len(values) + 2)[1:-1]
    ax.scatter(values, row + offsets, s=_DOT_AREA, alpha=_DOT_OPACITY, color=colour)
