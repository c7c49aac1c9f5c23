"""A continuous front: one smooth curve or surface for each piece."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmoo.front import pieces
from jaxmoo.front.local_regression import Smoother
from jaxmoo.front.thinning import spans

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 1000  # along a whole front
# A piece is a curve if the path through its points along their longest axis is at most this many
# times as long as their shortest tree. On a surface that path zigzags, and is far longer.
_CURVE_DETOUR = 1.1
_LONG_TRIANGLE = 3.0  # times the median one: it spans a hole or a bay, and is left out


@dataclass(frozen=True, eq=False, repr=False)
class SmoothFront:
    """The smooth pieces of a front, in the user's units and signs; made by ``smooth_front``.

    Attributes:
        pieces: Rows of smoothed objectives for each piece, ordered by the first objective. A curve
            has closely spaced rows in order; a surface has one for each of its points.
        triangles: For each piece, the rows of its mesh; none unless it is a surface in three
            objectives.
        points: The objectives that were fitted, after any projection on the boundary.
        labels: The piece of each of ``points``.
        names: Those of the objectives.
        n_evaluations: Those spent on projecting and on checking gaps.
    """

    pieces: tuple[np.ndarray, ...]
    triangles: tuple[np.ndarray, ...]
    points: np.ndarray
    labels: np.ndarray
    names: tuple[str, ...]
    n_evaluations: int

    def __repr__(self) -> str:
        n_pieces = len(self.pieces)
        noun = "piece" if n_pieces == 1 else "pieces"
        return f"SmoothFront({n_pieces} {noun} through {len(self.points)} points)"

    def plot(self, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the points and the pieces, with the gaps left open.

        Args:
            ax: The axes to draw on; by default new ones.
            **style: Keywords for Matplotlib, which apply to the pieces.

        Returns:
            The axes.
        """
        from jaxmoo.front.plots import plot_pieces

        return plot_pieces(self.points, self.pieces, self.triangles, self.names, ax, style)


def fit_pieces(
    f: np.ndarray,
    signs: np.ndarray,
    edges: np.ndarray,
    span: float | None,
    names: tuple[str, ...],
    n_evaluations: int,
) -> SmoothFront:
    """Smooth each piece of a front.

    Args:
        f: Rows of minimized objectives.
        signs: -1 for each objective that the user maximizes, and 1 for the others.
        edges: Pairs of rows. A piece is a set of rows that they join.
        span: As in ``smooth_front``.
        names: Those of the objectives.
        n_evaluations: As in ``SmoothFront``.
    """
    low = f.min(axis=0)
    z = (f - low) / spans(f)
    ranges = np.ptp(f, axis=0)  # 0 for a constant objective, which so stays exactly constant
    labels = _ordered_labels(edges, f[:, 0] * signs[0])
    spacing = pieces.lengths(z, edges).sum() / _CURVE_POINTS if len(edges) else 1.0

    smooth_pieces = []
    meshes = []
    for piece in range(labels.max() + 1):
        smooth_z, triangles = _smooth(z[labels == piece], span, spacing)
        rows = (low + smooth_z * ranges) * signs
        has_mesh = len(triangles) > 0  # which refers to the rows in their present order
        if not has_mesh and rows[0, 0] > rows[-1, 0]:
            rows = rows[::-1]
        smooth_pieces.append(rows)
        meshes.append(triangles)
    return SmoothFront(tuple(smooth_pieces), tuple(meshes), f * signs, labels, names, n_evaluations)


def _ordered_labels(edges: np.ndarray, first_objective: np.ndarray) -> np.ndarray:
    """Return each point's piece, with the pieces numbered by their mean of the first objective."""
    labels = pieces.labels(len(first_objective), edges)
    means = np.bincount(labels, first_objective) / np.bincount(labels)
    ranks = np.argsort(np.argsort(means, kind="stable"))
    return ranks[labels]


def _smooth(z: np.ndarray, span: float | None, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the smoothed rows of one piece, and their triangles."""
    no_triangles = np.empty((0, 3), int)
    if len(z) == 1:
        return z, no_triangles
    smoother = Smoother(z, span)
    places = pieces.on_plane(z)

    # The sum is the coordinate along the longest axis, or 0 if all places coincide and have none.
    along_main_axis = pieces.flatten(places)[:, :1].sum(axis=1)
    path = z[np.argsort(along_main_axis)]
    steps = np.linalg.norm(np.diff(path, axis=0), axis=1)
    tree_length = pieces.lengths(z, pieces.spanning_tree(z)).sum()
    if steps.sum() <= _CURVE_DETOUR * tree_length:
        return smoother(_resampled(path, steps, spacing)), no_triangles
    if z.shape[1] != 3:
        return smoother(z), no_triangles

    triangles = pieces.triangulate(places)
    lengths = pieces.lengths(z, triangles)
    return smoother(z), triangles[lengths <= _LONG_TRIANGLE * np.median(lengths)]


def _resampled(path: np.ndarray, steps: np.ndarray, spacing: float) -> np.ndarray:
    """Return points at most ``spacing`` apart along a path whose sides are ``steps`` long."""
    arc_length = np.concatenate([[0], np.cumsum(steps)])
    total = arc_length[-1]
    wanted = np.linspace(0, total, 2 + int(total / spacing))
    return np.column_stack([np.interp(wanted, arc_length, column) for column in path.T])
