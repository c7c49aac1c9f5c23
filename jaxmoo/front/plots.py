"""Drawing a front."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import is_color_like

from jaxmoo.front.plot_parts import (
    WholeTicks,
    axes,
    columns_size,
    fit,
    inches,
    name_columns,
    numbers,
)
from jaxmoo.front.thinning import normalize, spans

if TYPE_CHECKING:
    from mpl_toolkits.mplot3d import Axes3D

Style = Mapping[str, Any]  # keywords for Matplotlib

_KIND_BY_OBJECTIVES = {2: "2d", 3: "3d"}  # any other number gets parallel coordinates
_MARKER_AREA = 14  # in square points

_ELEVATION = 25  # degrees
_AZIMUTHS = (40, 130, -140, -50)  # one towards each corner of the box
_THICKNESS = 1e-3  # a variance that keeps the covariance of a flat front invertible

_FEW_LINES = 10  # of parallel coordinates, which are drawn bold
_FIRST_PLAIN_COLOUR = 2  # in Matplotlib's cycle; the first front takes a colour map
_END_LABEL = "end of an axis"  # the gid by which the labels are found again
_END_LABEL_POINTS = 8  # the font size
_DIGIT_INCHES = 0.075  # the width of a character at that size
_DIGIT_POINTS = 5  # about the same, in points

_DOT_SHARE = 0.005  # a piece that spans less of each range would be invisible as a line


class _Lines(LineCollection):
    """Parallel coordinates that keep their values, so that a later front can share the axes."""

    f: np.ndarray


def plot_front(
    f: np.ndarray,
    names: Sequence[str],
    kind: str | None,
    ax: Axes | None,
    style: Style,
    stderr: np.ndarray | None = None,
) -> Axes:
    """Draw rows of objectives as points or, by default beyond three, as parallel coordinates."""
    f = np.asarray(f, float)
    kind = _checked_kind(kind, len(names))
    if ax is not None and (ax.name == "3d") != (kind == "3d"):
        raise ValueError(f"ax has the projection {ax.name!r}, which cannot show a {kind} plot")
    if kind == "2d":
        ax = _scatter_2d(f, names, ax, style, stderr)
    elif kind == "3d":
        ax = _scatter_3d(f, names, ax, style)
    else:
        ax = _parallel_coordinates(f, names, ax, style)
    if not len(f):
        ax.set_title("No points")
    return ax


def _checked_kind(kind: str | None, n_objectives: int) -> str:
    default = _KIND_BY_OBJECTIVES.get(n_objectives, "parallel")
    if kind is None:
        return default
    if kind not in (default, "parallel"):
        allowed = " or ".join(map(repr, sorted({default, "parallel"})))
        raise ValueError(f"kind must be {allowed} for {n_objectives} objectives, got {kind!r}")
    return kind


def _sets_any(style: Style, *keywords: str) -> bool:
    return any(keyword in style for keyword in keywords)


def _scatter_2d(
    f: np.ndarray, names: Sequence[str], ax: Axes | None, style: Style, stderr: np.ndarray | None
) -> Axes:
    ax = axes(ax, x_label=names[0], y_label=names[1])
    ax.scatter(f[:, 0], f[:, 1], **{"s": _MARKER_AREA, **style})
    if stderr is not None and np.isfinite(stderr).any():
        ax.errorbar(
            f[:, 0],
            f[:, 1],
            xerr=2 * stderr[:, 0],
            yerr=2 * stderr[:, 1],
            label="two standard errors",
            fmt="none",
            color="0.6",
            linewidth=0.8,
            zorder=0.9,  # behind the points
        )
        ax.legend()
    return ax


def _scatter_3d(f: np.ndarray, names: Sequence[str], given_ax: Axes | None, style: Style) -> Axes:
    ax = _new_3d_axes(f) if given_ax is None else cast("Axes3D", given_ax)
    defaults: dict[str, Any] = {
        "s": _MARKER_AREA,
        "depthshade": False,  # shading would falsify the colours
    }
    is_first = not ax.collections
    if is_first and not _sets_any(style, "c", "color", "facecolor", "facecolors"):
        defaults["c"] = f[:, 2]  # the height, which perspective hides
    ax.scatter(*f.T, **{**defaults, **style})
    for axis, name in zip((ax.xaxis, ax.yaxis, ax.zaxis), names, strict=True):
        axis.set_label_text(fit(name, width=30, n_lines=2), parse_math=False)
        axis.set_rotate_label(True)
        axis.set_major_formatter(WholeTicks())
        axis.labelpad = 22
    ax.locator_params(nbins=4)
    ax.tick_params(labelsize="small", pad=6)
    return ax


def _new_3d_axes(f: np.ndarray) -> "Axes3D":
    """Return axes with margins for three labels, which no layout engine leaves in 3D."""
    figure = plt.figure(figsize=(7.5, 6))
    ax = cast("Axes3D", figure.add_axes((0.08, 0.04, 0.84, 0.9), projection="3d"))
    ax.set_box_aspect(None, zoom=0.85)
    ax.view_init(_ELEVATION, _widest_view(f))
    return ax


def _widest_view(f: np.ndarray) -> int:
    """Return the azimuth at which the points cover the most area: a front can be seen edge on."""
    if len(f) < 2:
        return _AZIMUTHS[0]
    covariance = np.cov(normalize(f).T) + _THICKNESS * np.eye(3)
    azimuths = np.radians(_AZIMUTHS)
    heights = np.full(len(azimuths), np.tan(np.radians(_ELEVATION)))
    sight_lines = np.array([np.cos(azimuths), np.sin(azimuths), heights])  # one in each column
    # The squared area of an ellipsoid's shadow along e is proportional to e' C^-1 e.
    areas = np.sum(sight_lines * np.linalg.solve(covariance, sight_lines), axis=0)
    return _AZIMUTHS[np.argmax(areas)]


def _parallel_coordinates(
    f: np.ndarray, names: Sequence[str], ax: Axes | None, style: Style
) -> Axes:
    n_objectives = len(names)
    ax = axes(ax, size=columns_size(n_objectives))
    earlier = [lines for lines in ax.collections if isinstance(lines, _Lines)]
    if not earlier:
        ax.vlines(range(n_objectives), 0, 1, color="0.3", linewidth=1)
    elif (n_shown := earlier[0].f.shape[1]) != n_objectives:
        raise ValueError(f"ax shows {n_shown} objectives, so it cannot take {n_objectives}")

    added = _Lines([], **_line_style(f, style, n_earlier=len(earlier)))
    added.f = f
    ax.add_collection(added, autolim=False)
    _rescale(ax, [*earlier, added])

    ax.set(xlim=(-0.5, n_objectives - 0.5), ylim=(-0.08, 1.08), yticks=[])
    name_columns(ax, names)
    ax.grid(False)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def _line_style(f: np.ndarray, style: Style, n_earlier: int) -> Style:
    """Complete the user's style for the lines of one front, after ``n_earlier`` others."""
    given = dict(style)
    if "c" in given:  # as in a scatter plot: a colour, or a value for each row
        color = given.pop("c")
        keyword = "color" if is_color_like(color) else "array"
        given[keyword] = color
    if not _sets_any(given, "color", "colors", "array"):
        if n_earlier:
            given["color"] = f"C{_FIRST_PLAIN_COLOUR + n_earlier}"
        else:
            given["array"] = f[:, 0]
    defaults = {"linewidth": 0.9, "alpha": 0.6} if len(f) > _FEW_LINES else {"linewidth": 2}
    if _sets_any(given, "lw", "linewidths"):  # Matplotlib refuses an option under two names
        del defaults["linewidth"]
    return {**defaults, **given}


def _rescale(ax: Axes, fronts: Sequence[_Lines]) -> None:
    """Draw all fronts anew, with each axis spanning the range of them all."""
    f = np.vstack([lines.f for lines in fronts])
    if not len(f):
        return
    n_objectives = f.shape[1]
    low = f.min(axis=0)
    high = f.max(axis=0)
    # With one objective, a point is a short dash across its axis.
    positions = np.arange(n_objectives) if n_objectives > 1 else np.array([-0.05, 0.05])
    for lines in fronts:
        heights = np.where(high > low, (lines.f - low) / spans(f), 0.5)
        vertices = np.stack(np.broadcast_arrays(positions, heights), axis=-1)
        lines.set_segments(list(vertices))
    _label_ends(ax, low, high)


def _label_ends(ax: Axes, low: np.ndarray, high: np.ndarray) -> None:
    """Write each axis's least and greatest value, in place of any earlier ones."""
    for text in list(ax.texts):
        if text.get_gid() == _END_LABEL:
            text.remove()
    labels = [numbers(pair) for pair in zip(low, high, strict=True)]
    longest = max(len(label) for pair in labels for label in pair)
    axes_width, _ = inches(ax)
    are_upright = _DIGIT_INCHES * longest * len(labels) > axes_width
    look: Style = {
        "ha": "center",
        "fontsize": _END_LABEL_POINTS,
        "gid": _END_LABEL,
        "rotation": 90 if are_upright else 0,
    }
    for position, (least, greatest) in enumerate(labels):
        ax.text(position, -0.02, least, va="top", **look)
        ax.text(position, 1.02, greatest, va="bottom", **look)
    # The objectives' names move down to clear upright labels.
    pad = _DIGIT_POINTS * longest - _END_LABEL_POINTS if are_upright else 2
    ax.tick_params(axis="x", pad=pad)


def plot_pieces(
    points: np.ndarray,
    pieces: Sequence[np.ndarray],
    triangles: Sequence[np.ndarray],
    names: Sequence[str],
    ax: Axes | None,
    style: Style,
) -> Axes:
    """Draw each smooth piece apart, over its points; beyond three objectives, as parallel lines."""
    if len(names) > 3:
        return plot_front(np.vstack(pieces), names, None, ax, style)
    ax = plot_front(points, names, None, ax, {"s": 6, "color": "0.55"})
    shared = dict(style)
    if not _sets_any(style, "c", "color"):
        shared["color"] = "C0"
    for rows, mesh in zip(pieces, triangles, strict=True):
        if len(mesh):
            cast("Axes3D", ax).plot_trisurf(*rows.T, triangles=mesh, **{"alpha": 0.7, **shared})
        else:
            is_dot = np.all(np.ptp(rows, axis=0) <= _DOT_SHARE * np.ptp(points, axis=0))
            ax.plot(*rows.T, **{"marker": "o" if is_dot else "", "markersize": 4, **shared})
        shared.pop("label", None)  # so that a legend has one entry for all pieces
    return ax
