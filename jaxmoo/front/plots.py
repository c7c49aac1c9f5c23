"""Drawing a front."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import is_color_like

from jaxmoo.front.plot_parts import WholeTicks, axes, columns_size, fit, name_columns, numbers
from jaxmoo.front.thinning import normalize, spans

_ELEVATION = 25
_AZIMUTHS = (40, 130, -140, -50)
_END = "end of an axis"


class _Lines(LineCollection):
    """Parallel coordinates that keep their values, so that a later front can share the axes."""

    f: np.ndarray


def plot_front(
    f: np.ndarray,
    names: Sequence[str],
    kind: str | None,
    ax: Any,
    style: Mapping[str, Any],
    stderr: np.ndarray | None = None,
) -> Axes:
    """Draw rows of objectives as points or, by default beyond three, as parallel coordinates."""
    m, f = len(names), np.asarray(f, float)
    natural = {2: "2d", 3: "3d"}.get(m, "parallel")
    kind = natural if kind is None else kind
    if kind not in (natural, "parallel"):
        allowed = " or ".join(map(repr, sorted({natural, "parallel"})))
        raise ValueError(f"kind must be {allowed} for {m} objectives, got {kind!r}")
    if ax is not None and (ax.name == "3d") != (kind == "3d"):
        raise ValueError(f"ax has the projection {ax.name!r}, which cannot show a {kind} plot")
    if kind == "parallel":
        ax = _parallel(f, names, ax, style)
    elif kind == "3d":
        ax = _space(f, names, ax, style)
    else:
        ax = axes(ax, names[0], names[1])
        ax.scatter(f[:, 0], f[:, 1], **{"s": 14, **style})
        if stderr is not None and np.isfinite(stderr).any():
            wide, high = 2 * stderr.T
            bars = {"fmt": "none", "color": "0.6", "linewidth": 0.8, "zorder": 0.9}
            ax.errorbar(*f.T, high, wide, label="two standard errors", **bars)
            ax.legend()
    if not len(f):
        ax.set_title("No points")
    return ax


def _space(f: np.ndarray, names: Sequence[str], ax: Any, style: Mapping[str, Any]) -> Axes:
    if ax is None:
        ax = plt.figure(figsize=(7.5, 6)).add_axes((0.08, 0.04, 0.84, 0.9), projection="3d")
        ax.set_box_aspect(None, zoom=0.85)
        ax.view_init(_ELEVATION, _widest_view(f))
    defaults: dict[str, Any] = {"s": 14, "depthshade": False}  # shading would falsify colours
    if not ax.collections and not {"c", "color", "facecolor", "facecolors"} & set(style):
        defaults["c"] = f[:, 2]  # the height, which perspective hides
    ax.scatter(*f.T, **defaults | dict(style))
    for axis, name in zip((ax.xaxis, ax.yaxis, ax.zaxis), names, strict=True):
        axis.set_label_text(fit(name, 30, 2), parse_math=False)
        axis.set_rotate_label(True)
        axis.set_major_formatter(WholeTicks())
        axis.labelpad = 22
    ax.locator_params(nbins=4)
    ax.tick_params(labelsize="small", pad=6)
    return ax


def _widest_view(f: np.ndarray) -> int:
    """Return the azimuth at which the points cover the most area: a front can be seen edge on."""
    if len(f) < 2:
        return _AZIMUTHS[0]
    covariance, up = np.cov(normalize(f).T) + 1e-3 * np.eye(3), np.radians(_ELEVATION)
    around = np.radians(_AZIMUTHS)
    eyes = np.array([np.cos(around), np.sin(around), np.full(4, np.tan(up))])
    # The squared area of an ellipsoid's shadow along e is proportional to e' C^-1 e.
    return _AZIMUTHS[np.argmax(np.sum(eyes * np.linalg.solve(covariance, eyes), axis=0))]


def _parallel(f: np.ndarray, names: Sequence[str], ax: Any, style: Mapping[str, Any]) -> Axes:
    m = len(names)
    ax = axes(ax, size=columns_size(m))
    earlier = [lines for lines in ax.collections if isinstance(lines, _Lines)]
    if earlier and earlier[0].f.shape[1] != m:
        raise ValueError(f"ax shows {earlier[0].f.shape[1]} objectives, so it cannot take {m}")
    if not earlier:
        ax.vlines(range(m), 0, 1, color="0.3", linewidth=1)
    look = {"linewidth": 0.9, "alpha": 0.6} if len(f) > 10 else {"linewidth": 2}
    given = dict(style)
    if "c" in given:  # as in a scatter plot: a colour, or a value for each row
        color = given.pop("c")
        given["color" if is_color_like(color) else "array"] = color
    if not {"color", "colors", "array"} & set(given):
        given |= {"color": f"C{2 + len(earlier)}"} if earlier else {"array": f[:, 0]}
    if {"lw", "linewidths"} & set(given):
        del look["linewidth"]
    added = _Lines([], **look | given)
    added.f = f
    ax.add_collection(added, autolim=False)
    _stretch(ax, [*earlier, added])
    ax.set(xlim=(-0.5, m - 0.5), ylim=(-0.08, 1.08), yticks=[])
    name_columns(ax, names)
    ax.grid(False)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def _stretch(ax: Axes, drawn: Sequence[_Lines]) -> None:
    """Give each axis the range of all the lines, and write its two ends."""
    f = np.vstack([lines.f for lines in drawn])
    if not len(f):
        return
    m, low, high = f.shape[1], f.min(axis=0), f.max(axis=0)
    across = np.arange(m) if m > 1 else np.array([-0.05, 0.05])
    for lines in drawn:
        z = np.where(high > low, (lines.f - low) / spans(f), 0.5)
        lines.set_segments(list(np.stack(np.broadcast_arrays(across, z), axis=-1)))
    for text in [text for text in ax.texts if text.get_gid() == _END]:
        text.remove()
    ends = [numbers(pair) for pair in zip(low, high, strict=True)]
    longest = max(len(end) for pair in ends for end in pair)
    is_crowded = 0.075 * longest * m > ax.bbox.width / ax.figure.dpi  # inches at 8 points
    look = {"ha": "center", "fontsize": 8, "gid": _END, "rotation": 90 * is_crowded}
    for position, (least, most) in enumerate(ends):
        ax.text(position, -0.02, least, va="top", **look)
        ax.text(position, 1.02, most, va="bottom", **look)
    ax.tick_params(axis="x", pad=5 * longest - 8 if is_crowded else 2)


def plot_pieces(
    points: np.ndarray,
    pieces: Sequence[np.ndarray],
    triangles: Sequence[np.ndarray],
    names: Sequence[str],
    ax: Any,
    style: Mapping[str, Any],
) -> Axes:
    """Draw each smooth piece apart, over its points; beyond three objectives, as parallel lines."""
    if len(names) > 3:
        return plot_front(np.vstack(pieces), names, None, ax, style)
    ax = plot_front(points, names, None, ax, {"s": 6, "color": "0.55"})
    shared = ({} if {"c", "color"} & set(style) else {"color": "C0"}) | dict(style)
    for rows, mesh in zip(pieces, triangles, strict=True):
        if len(mesh):
            ax.plot_trisurf(*rows.T, triangles=mesh, **{"alpha": 0.7} | shared)
        else:
            is_dot = np.all(np.ptp(rows, axis=0) <= 0.005 * np.ptp(points, axis=0))
            ax.plot(*rows.T, **{"marker": "o" if is_dot else "", "markersize": 4} | shared)
        shared.pop("label", None)  # one entry in a legend
    return ax
