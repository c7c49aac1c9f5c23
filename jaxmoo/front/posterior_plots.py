"""Drawing the traces and the marginals of draws shaped ``(chains, draws)``."""

from collections.abc import Sequence
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxmoo.front.plot_parts import WholeTicks, axes, legend, numbers, panels
from jaxmoo.front.posterior_ranges import Ranges

_BINS = 40
_PANEL = (3.6, 2.6)
_MOST_NAMED_CHAINS = 6
_MOST_DOTS = 1000


def new_panels(n_shown: int, n_left_out: int) -> tuple[Figure, list[Axes]]:
    """Return a figure that a notebook shows once, and that says if it leaves quantities out."""
    figure, grid = panels(n_shown, 3, _PANEL)
    vars(figure)["_repr_html_"] = partial(_on_display, figure)
    if n_left_out:
        note = (
            f"The first {n_shown} of {n_shown + n_left_out} are shown; pass labels for the others"
        )
        figure.supxlabel(note, fontsize="medium")
    return figure, grid


def _on_display(figure: Figure) -> str | None:
    """A notebook shows a cell's value, and then every open figure; so close the one it shows."""
    if "inline" in plt.get_backend():
        plt.close(figure)
    return Figure._repr_html_(figure)  # type: ignore[attr-defined]


def plot_trace(columns: Sequence[tuple[str, np.ndarray]], n_left_out: int) -> Figure:
    figure, grid = new_panels(len(columns), n_left_out)
    for ax, (label, draws) in zip(grid, columns, strict=True):
        lines = axes(ax, "draw", label).plot(draws.T, linewidth=0.5, alpha=0.7)
    if len(lines) <= _MOST_NAMED_CHAINS:
        place = {"loc": "outside upper center", "frameon": False, "handlelength": 1}
        names = ["chain 0", *range(1, len(lines))]
        legend(figure, lines, names, ncols=len(lines), **place)
        for handle in figure.legends[0].get_lines():
            handle.set_linewidth(2)
    return figure


def plot_marginals(
    columns: Sequence[tuple[str, np.ndarray, tuple[float, float]]], level: float, n_left_out: int
) -> Figure:
    figure, grid = new_panels(len(columns), n_left_out)
    for ax, (label, draws, interval) in zip(grid, columns, strict=True):
        values = draws.ravel().astype(float)
        low, high = values.min(), values.max()
        is_whole = np.all(values == values.round()) and high - low <= _BINS
        axes(ax, label, "probability" if is_whole or low == high else "density")
        if low == high:
            ax.bar(0, 1, tick_label=numbers([low], 6))
            ax.set_xlim(-2, 2)
            continue
        half = 0.5 * is_whole  # a whole number's bar reaches this far to each side
        ax.axvspan(interval[0] - half, interval[1] + half, color="0.88", zorder=0)
        bins = int(high - low) + 1 if is_whole else _BINS
        ax.hist(values, bins, range=(low - half, high + half), density=True)
        ax.locator_params(axis="x", nbins=4, integer=bool(is_whole))
        ax.xaxis.set_major_formatter(WholeTicks())
    figure.suptitle(f"Grey marks the {100 * level:g}% credible interval", fontsize="medium")
    return figure


def plot_free_ranges(
    ranges: Ranges,
    columns: Sequence[tuple[str, np.ndarray]],
    objective: np.ndarray,
    level: float,
    n_left_out: int,
) -> Figure:
    """Draw each of ``columns`` against the draws of the objective, between its bounds."""
    figure, grid = new_panels(len(columns), n_left_out)
    shown = slice(None, None, -(-objective.size // _MOST_DOTS))
    for ax, (label, draws) in zip(grid, columns, strict=True):
        row = ranges.labels.index(label)
        axes(ax, ranges.objective, label)
        ax.stairs(ranges.upper[row], ranges.edges, baseline=ranges.lower[row], fill=True, alpha=0.3)
        ax.plot(objective.ravel()[shown], draws.ravel()[shown], ".", color="0.3", markersize=1.5)
        ax.stairs(ranges.median[row], ranges.edges, baseline=None, color="C0", linewidth=1.5)
        for bound in ranges.bounds[row]:
            ax.axhline(bound, color="0.3", linestyle=":", linewidth=1)
        ax.use_sticky_edges = False
        ax.locator_params(axis="x", nbins=4)
        ax.xaxis.set_major_formatter(WholeTicks())
    title = f"Bands hold {100 * level:g}% of the draws; the bounds are dotted"
    figure.suptitle(title, fontsize="medium")
    return figure
