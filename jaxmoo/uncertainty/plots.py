"""Drawing bands and regrets."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from jaxmoo.front.plot_parts import axes, columns_size, name_columns
from jaxmoo.front.thinning import spans
from jaxmoo.model.checks import objective_index

if TYPE_CHECKING:
    from jaxmoo.uncertainty.bands import FrontBands, SolutionBands
    from jaxmoo.uncertainty.regret_result import Regret


def plot_solution_bands(bands: "SolutionBands", ax: Axes | None) -> Axes:
    """Draw each solution with its bands, coloured by its probability of being non-dominated."""
    f, lower, upper, label = bands.f, bands.lower, bands.upper, _band_label(bands.level)
    if len(bands.names) == 2:
        ax, (x, y) = axes(ax, *bands.names[:2]), f.T
        ax.hlines(y, lower[:, 0], upper[:, 0], color="0.7", linewidth=0.7, label=label)
        ax.vlines(x, lower[:, 1], upper[:, 1], color="0.7", linewidth=0.7)
        chance = bands.nondominated
    else:
        ax, x, y = _ranges(f, lower, upper, bands.names, label, ax)
        chance = np.repeat(bands.nondominated, len(bands.names))
    points = ax.scatter(x, y, c=chance, vmin=0, vmax=1, s=14, zorder=3)
    ax.figure.colorbar(points, ax=ax, label="probability of being non-dominated", aspect=30)
    ax.legend()
    return ax


def plot_front_bands(bands: "FrontBands", ax: Axes | None) -> Axes:
    """Draw the front, its band and what to expect."""
    f, label = bands.f, _band_label(bands.level)
    if len(bands.names) == 2:
        ax, (x, y), order = axes(ax, *bands.names[:2]), f.T, np.argsort(f[:, 0])
        outline = np.vstack([bands.best[order], bands.worst[order][::-1]])
        is_finite = np.isfinite(outline).all(axis=1)
        label += "" if is_finite.all() else ", where it is finite"
        ax.fill(*outline[is_finite].T, color="C0", alpha=0.2, linewidth=2, label=label)
        marker = "_" if len(f) == 1 else ""
        ax.plot(*bands.expected[order].T, "--", marker=marker, color="C3", label="expected")
    else:
        ax, x, y = _ranges(f, bands.best, bands.worst, bands.names, label, ax)
        ax.scatter(x, _shares(bands.expected, f), s=14, marker="_", color="C3", label="expected")
    ax.scatter(x, y, s=12, color="C0", zorder=3, label="estimated front")
    ax.legend()
    return ax


def plot_regret(regret: "Regret", kind: str, objective: str | int, ax: Axes | None) -> Axes:
    """Draw regret against a weight, the best row's regrets, or the rows under each sensitivity."""
    label, best = f"{regret.kind} regret", regret.best
    if kind == "weight":
        column = objective_index("objective", objective, regret.names)
        weights = regret.weights[:, column]
        ax = axes(ax, f"weight of {regret.names[column]}", f"minimax {label}")
        ax.scatter(weights, regret.regret, s=16, label="a row of weights")
        mark = f"the least regret, row {best}"
        ax.scatter(weights[best], regret.regret[best], s=110, marker="*", color="C3", label=mark)
        ax.legend()
        return ax
    if kind == "distribution":
        ax = axes(ax, f"{label} of row {best}", "scenarios")
        ax.hist(regret.regrets[best].astype(float), bins="sturges", edgecolor="white")
    elif kind == "sensitivity":
        ax = axes(ax, "sensitivity Q = regret / least regret - 1", "rows at or below it")
        counts = 1 + np.arange(len(regret.f))
        ax.step(np.sort(regret.sensitivity), counts, where="post", marker="o", markersize=3)
    else:
        raise ValueError(f'kind must be "weight", "distribution" or "sensitivity", got {kind!r}')
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    ax.locator_params(axis="x", nbins=6)
    return ax


def _band_label(level: float) -> str:
    return f"{100 * level:g}% band"


def _shares(values: np.ndarray, f: np.ndarray) -> np.ndarray:
    return ((values - f.min(axis=0)) / spans(f)).ravel()


def _ranges(
    f: np.ndarray,
    one: np.ndarray,
    other: np.ndarray,
    names: Sequence[str],
    label: str,
    ax: Axes | None,
) -> tuple[Axes, np.ndarray, np.ndarray]:
    """Draw the bands in a column for each objective; return the axes and the points' places."""
    width, height = columns_size(len(names))
    order = "the solutions of each objective, in the order of their rows" * (len(f) > 1)
    unit = "share of the solutions' range" if len(f) > 1 else "change"
    ax = axes(ax, order, unit, (width + 1.5, height + 1))
    offsets = np.linspace(-0.4, 0.4, len(f) + 2)[1:-1, None]
    x = (offsets + np.arange(len(names))).ravel()
    ax.vlines(x, _shares(one, f), _shares(other, f), color="0.7", linewidth=0.7, label=label)
    ax.set_xlim(-0.5, len(names) - 0.5)
    ax.grid(False, axis="x")
    name_columns(ax, names)
    return ax, x, _shares(f, f)
