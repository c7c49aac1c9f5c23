"""Drawing the solutions of a dialogue, and the outcomes of uncertain alternatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxmoo.front.plot_parts import WholeTicks, axes, fit, legend, numbers, panels
from jaxmoo.front.result import Result


def plot_comparison(
    shown: Result, ideal_point: np.ndarray, nadir_point: np.ndarray, current: int
) -> Figure:
    """Draw a bar for each solution and objective, from the nadir point towards the ideal one."""
    n, titles = len(shown), [fit(name, 22) for name in shown.names]
    height = 1 + 0.28 * n + 0.17 * max(title.count("\n") for title in titles)
    figure, grid = panels(len(titles), 6, (2.4, height))
    colors = np.where(shown.index == current, "orange", "lightsteelblue").tolist()
    columns = zip(grid, titles, shown.f.T, ideal_point, nadir_point, strict=True)
    for ax, title, values, ideal, nadir in columns:
        shares = (values - nadir) / (ideal - nadir) if ideal != nadir else np.ones(n)
        ax.barh(np.arange(n), shares, color=colors)
        worst, best, *texts = numbers([nadir, ideal, *values], 4)
        for row, text in enumerate(texts):
            ax.text(0.02, row, text, va="center", fontsize=8)
        ax.set_title(title, parse_math=False, fontsize=10)
        ax.set_xticks([0, 1], [f"{worst}\nnadir", f"{best}\nideal"], fontsize=8)
        for label, side in zip(ax.get_xticklabels(), ("left", "right"), strict=True):
            label.set(horizontalalignment=side)
        ax.set(xlim=(0, 1), ylim=(n - 0.4, -0.6), yticks=np.arange(n), yticklabels=shown.index)
    grid[0].set_ylabel("solution")
    figure.suptitle("Longer is better; the current solution is orange", fontsize=10)
    return figure


def plot_outcomes(
    names: Sequence[str],
    outcomes: Sequence[Sequence[tuple[np.ndarray, np.ndarray]]],
    labels: Sequence[Any],
    current: int,
) -> Figure:
    """Draw a panel for each attribute, with each alternative's values and their probabilities."""
    figure, grid = panels(len(names), 4, (3.4, 3))
    for ax, name, column in zip(grid, names, outcomes, strict=True):
        axes(ax, name, "cumulative probability")
        for row, (values, mass) in enumerate(column):
            ax.ecdf(values, mass, linewidth=2.5 if row == current else 1)
        ax.set_ylim(-0.03, 1.03)
        ax.use_sticky_edges = False
        ax.locator_params(axis="x", nbins=3)
        ax.xaxis.set_major_formatter(WholeTicks())
    named = [f"{label}{' (proposed)' * (row == current)}" for row, label in enumerate(labels)]
    figure.set_figwidth(figure.get_figwidth() + 2)
    legend(figure, list(grid[0].lines), named, loc="outside right upper")
    return figure
