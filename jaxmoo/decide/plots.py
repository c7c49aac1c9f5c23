"""Drawing the solutions of a dialogue, and the outcomes of uncertain alternatives."""

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmoo.front.plot_parts import WholeTicks, axes, fit, legend, numbers, panels
from jaxmoo.front.result import Result

_TITLE_CHARACTERS = 22  # in one line of a panel's title

# Sizes in inches.
_BAR_PANEL_WIDTH = 2.4
_BAR_PANEL_MARGIN = 1  # the height of the title and the ticks
_BAR_HEIGHT = 0.28
_TITLE_LINE_HEIGHT = 0.17
_OUTCOME_PANEL_SIZE = (3.4, 3)
_LEGEND_WIDTH = 2


def plot_comparison(
    shown: Result, ideal_point: np.ndarray, nadir_point: np.ndarray, current: int
) -> Figure:
    """Draw a bar for each solution and objective, from the nadir point towards the ideal one."""
    n_solutions = len(shown)
    titles = [fit(name, _TITLE_CHARACTERS) for name in shown.names]
    n_line_breaks = max(title.count("\n") for title in titles)
    height = _BAR_PANEL_MARGIN + _BAR_HEIGHT * n_solutions + _TITLE_LINE_HEIGHT * n_line_breaks
    figure, grid = panels(len(titles), most_across=6, size=(_BAR_PANEL_WIDTH, height))
    colors = np.where(shown.index == current, "orange", "lightsteelblue").tolist()

    for j, (ax, title) in enumerate(zip(grid, titles, strict=True)):
        _draw_bars(ax, shown.f[:, j], ideal_point[j], nadir_point[j], colors)
        ax.set_title(title, parse_math=False, fontsize=10)
        ax.set(
            xlim=(0, 1),
            ylim=(n_solutions - 0.4, -0.6),  # the first solution on top
            yticks=np.arange(n_solutions),
            yticklabels=shown.index,
        )
    grid[0].set_ylabel("solution")
    figure.suptitle("Longer is better; the current solution is orange", fontsize=10)
    return figure


def _draw_bars(ax: Axes, values: np.ndarray, ideal: float, nadir: float, colors: list[str]) -> None:
    """Draw one objective's values on an axis that runs from its nadir to its ideal value."""
    lengths = np.ones(len(values)) if ideal == nadir else (values - nadir) / (ideal - nadir)
    ax.barh(np.arange(len(values)), lengths, color=colors)

    shown = np.array([nadir, ideal, *values]) + 0.0  # without negative zeros
    nadir_text, ideal_text, *value_texts = numbers(shown, digits=4)
    for row, text in enumerate(value_texts):
        ax.text(0.02, row, text, va="center", fontsize=8)
    ax.set_xticks([0, 1], [f"{nadir_text}\nnadir", f"{ideal_text}\nideal"], fontsize=8)
    for label, side in zip(ax.get_xticklabels(), ("left", "right"), strict=True):
        label.set(horizontalalignment=side)


def plot_outcomes(
    names: Sequence[str],
    outcomes: Sequence[Sequence[tuple[np.ndarray, np.ndarray]]],
    labels: Sequence[Hashable],
    current: int,
) -> Figure:
    """Draw a panel for each attribute, with each alternative's distribution function.

    ``outcomes[attribute][alternative]`` is a pair of values and their probabilities, and
    ``current`` is the position of the proposed alternative.
    """
    figure, grid = panels(len(names), most_across=4, size=_OUTCOME_PANEL_SIZE)
    for ax, name, column in zip(grid, names, outcomes, strict=True):
        axes(ax, name, "cumulative probability")
        for row, (values, probabilities) in enumerate(column):
            ax.ecdf(values, probabilities, linewidth=2.5 if row == current else 1)
        ax.set_ylim(-0.03, 1.03)
        ax.use_sticky_edges = False
        ax.locator_params(axis="x", nbins=3)
        ax.xaxis.set_major_formatter(WholeTicks())

    entries = [f"{label}" for label in labels]
    entries[current] += " (proposed)"
    figure.set_figwidth(figure.get_figwidth() + _LEGEND_WIDTH)
    legend(figure, list(grid[0].lines), entries, loc="outside right upper")
    return figure
