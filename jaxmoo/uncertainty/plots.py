"""Drawing bands and regrets."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from jaxmoo.decide.aliases import Objective
from jaxmoo.front.plot_parts import axes, columns_size, name_columns
from jaxmoo.front.thinning import spans
from jaxmoo.model.checks import objective_index

if TYPE_CHECKING:
    from jaxmoo.uncertainty.bands import FrontBands, SolutionBands
    from jaxmoo.uncertainty.regret_result import Regret

_BAR_COLOR = "0.7"  # a light grey
_BAR_WIDTH = 0.7  # in points
_COLUMN_HALF_WIDTH = 0.4  # over which an objective's solutions are spread; columns are 1 apart


def plot_solution_bands(bands: "SolutionBands", ax: Axes | None) -> Axes:
    """Draw each solution with its bands, coloured by its probability of being non-dominated."""
    label = _band_label(bands.level)
    lower = bands.lower
    upper = bands.upper
    if len(bands.names) == 2:
        ax = axes(ax, bands.names[0], bands.names[1])
        x, y = bands.f.T
        ax.hlines(y, lower[:, 0], upper[:, 0], color=_BAR_COLOR, linewidth=_BAR_WIDTH, label=label)
        ax.vlines(x, lower[:, 1], upper[:, 1], color=_BAR_COLOR, linewidth=_BAR_WIDTH)
        probability = bands.nondominated
    else:
        ax, x, y = _draw_parallel_ranges(bands.f, lower, upper, bands.names, label, ax)
        probability = np.repeat(bands.nondominated, len(bands.names))
    points = ax.scatter(x, y, c=probability, vmin=0, vmax=1, s=14, zorder=3)
    ax.figure.colorbar(points, ax=ax, label="probability of being non-dominated", aspect=30)
    ax.legend()
    return ax


def plot_front_bands(bands: "FrontBands", ax: Axes | None) -> Axes:
    """Draw the front, its band and what to expect."""
    label = _band_label(bands.level)
    if len(bands.names) == 2:
        ax = axes(ax, bands.names[0], bands.names[1])
        x, y = bands.f.T
        _draw_band_in_the_plane(bands, label, ax)
    else:
        ax, x, y = _draw_parallel_ranges(bands.f, bands.best, bands.worst, bands.names, label, ax)
        expected = _normalized(bands.expected, bands.f)
        ax.scatter(x, expected, s=14, marker="_", color="C3", label="expected")
    ax.scatter(x, y, s=12, color="C0", zorder=3, label="estimated front")
    ax.legend()
    return ax


def _draw_band_in_the_plane(bands: "FrontBands", label: str, ax: Axes) -> None:
    order = np.argsort(bands.f[:, 0])
    outline = np.vstack([bands.best[order], bands.worst[order[::-1]]])  # there and back
    is_finite = np.isfinite(outline).all(axis=1)
    if not is_finite.all():
        label += ", where it is finite"
    ax.fill(*outline[is_finite].T, color="C0", alpha=0.2, linewidth=2, label=label)
    marker = "_" if len(bands.f) == 1 else ""  # a line through one point would not show
    ax.plot(*bands.expected[order].T, "--", marker=marker, color="C3", label="expected")


def _draw_parallel_ranges(
    f: np.ndarray,
    one_edge: np.ndarray,
    other_edge: np.ndarray,
    names: Sequence[str],
    label: str,
    ax: Axes | None,
) -> tuple[Axes, np.ndarray, np.ndarray]:
    """Draw the bands in a column for each objective; return the axes and the points' places."""
    if len(f) > 1:
        x_label = "the solutions of each objective, in the order of their rows"
        y_label = "share of the solutions' range"
    else:
        x_label = ""
        y_label = "change"
    width, height = columns_size(len(names))
    ax = axes(ax, x_label, y_label, (width + 1.5, height + 1))  # room for the labels and a key

    offsets = np.linspace(-_COLUMN_HALF_WIDTH, _COLUMN_HALF_WIDTH, len(f) + 2)[1:-1]
    x = (offsets[:, None] + np.arange(len(names))).ravel()
    starts = _normalized(one_edge, f)
    ends = _normalized(other_edge, f)
    ax.vlines(x, starts, ends, color=_BAR_COLOR, linewidth=_BAR_WIDTH, label=label)
    ax.set_xlim(-0.5, len(names) - 0.5)
    ax.grid(False, axis="x")
    name_columns(ax, names)
    return ax, x, _normalized(f, f)


def _band_label(level: float) -> str:
    return f"{100 * level:g}% band"


def _normalized(values: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Return values as shares of each objective's range in ``f``, flattened row by row."""
    return ((values - f.min(axis=0)) / spans(f)).ravel()


def plot_regret(regret: "Regret", kind: str, objective: Objective, ax: Axes | None) -> Axes:
    """Draw regret against a weight, the best row's regrets, or the rows under each sensitivity."""
    if kind == "weight":
        return _plot_regret_by_weight(regret, objective, ax)
    if kind == "distribution":
        ax = axes(ax, f"{regret.kind} regret of row {regret.best}", "scenarios")
        ax.hist(regret.regrets[regret.best].astype(float), bins="sturges", edgecolor="white")
    elif kind == "sensitivity":
        ax = axes(ax, "sensitivity Q = regret / least regret - 1", "rows at or below it")
        counts = 1 + np.arange(len(regret.f))
        ax.step(np.sort(regret.sensitivity), counts, where="post", marker="o", markersize=3)
    else:
        raise ValueError(f'kind must be "weight", "distribution" or "sensitivity", got {kind!r}')
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    ax.locator_params(axis="x", nbins=6)
    return ax


def _plot_regret_by_weight(regret: "Regret", objective: Objective, ax: Axes | None) -> Axes:
    column = objective_index("objective", objective, regret.names)
    weights = regret.weights[:, column]
    ax = axes(ax, f"weight of {regret.names[column]}", f"minimax {regret.kind} regret")
    ax.scatter(weights, regret.regret, s=16, label="a row of weights")
    best = regret.best
    label = f"the least regret, row {best}"
    ax.scatter(weights[best], regret.regret[best], s=110, marker="*", color="C3", label=label)
    ax.legend()
    return ax
