"""How far a front may fall short of the true one, given regions that hold no feasible point.

The front is an upper bound on the true one, and the empty regions are a lower bound. The gap at a
corner of the front is the distance between the two along the diagonal, in ranges of the front.
"""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.focus import focused_rows
from jaxmoo.methods.discrete.aims import UNLIMITED
from jaxmoo.methods.discrete.corners import corners
from jaxmoo.methods.discrete.stage import Frame, Workspace
from jaxmoo.methods.discrete.surrogates import straightened

# The gap that counts as closed, at an objective's best value and by the number of objectives.
# Thinning to 100 points adds about half a percent on a curve, and five on a surface.
END_TOLERANCE = 0.005
TOLERANCES = {1: END_TOLERANCE, 2: 0.015, 3: 0.05}


class Regions(NamedTuple):
    """One region of objective space in each row: ``s < caps`` and ``weights @ s < level``.

    Here ``s = straightened(f - origin, bends)``, the coordinates in which the surrogate that showed
    the region to be empty is separable. An affine objective has no bend.
    """

    caps: np.ndarray
    weights: np.ndarray
    levels: np.ndarray
    origins: np.ndarray
    bends: np.ndarray

    @classmethod
    def none(cls, n_objectives: int) -> "Regions":
        rows = np.zeros((0, n_objectives))
        return cls(caps=rows, weights=rows, levels=np.zeros(0), origins=rows, bends=rows)

    def join(self, other: "Regions") -> "Regions":
        return Regions(*map(np.concatenate, zip(self, other, strict=True)))

    def distances(self, f: np.ndarray, span: np.ndarray) -> np.ndarray:
        """Return by how many times ``span`` each row must fall to enter a region; < 0 inside one.

        The sign is exact. Where a region has a bend, the size is right to first order.
        """
        # The axes are objective, region and row.
        caps, weights, origins, bends = (
            part.T[:, :, None] for part in (self.caps, self.weights, self.origins, self.bends)
        )
        changes = f.T[:, None] - origins
        s = straightened(changes, bends)
        rates = span[:, None, None] / np.maximum(1 + bends * s, np.finfo(float).eps)
        to_caps = np.max((s - caps) / rates, axis=0)
        above_plane = np.sum(weights * s, axis=0) - self.levels[:, None]
        to_plane = above_plane / np.sum(weights * rates, axis=0)
        return np.maximum(to_caps, to_plane).min(axis=0, initial=np.inf)


class Gaps:
    """The corners of the archive that are in focus, and the gap at each.

    Attributes:
        frame: The normalization of the objectives.
        corners: Normalized, with ``UNLIMITED`` where no point limits an objective.
        is_end: Whether a corner only stands for one objective's best value.
        tolerances: The gap that counts as closed at each.
        excess: By how much each gap exceeds its tolerance; infinite if nothing bounds it.
    """

    def __init__(self, work: Workspace, empty: Regions) -> None:
        f = work.archive.f
        n_objectives = f.shape[1]
        self.frame = Frame.around(f)
        found = corners(f)
        in_focus = f[focused_rows(work.task.focus, f)]
        touches_focus = [np.isin(found[:, i], in_focus[:, i]) for i in range(n_objectives)]
        found = found[np.any(touches_focus, axis=0)]

        self.corners = np.minimum(self.frame.normalize(found), UNLIMITED)
        self.is_end = np.isfinite(found).sum(axis=1) == 1
        self.tolerances = np.where(self.is_end, END_TOLERANCE, TOLERANCES[n_objectives])
        self.excess = self.excess_over(empty)

    def excess_over(self, empty: Regions) -> np.ndarray:
        """Return ``excess`` as it would be with these regions known to be empty."""
        tolerated = self.frame.restore(self.corners - self.tolerances[:, None])
        return empty.distances(tolerated, self.frame.span)

    @property
    def open_rows(self) -> np.ndarray:
        """The corners whose gap is beyond its tolerance."""
        return np.flatnonzero(self.excess > 0)

    @property
    def widest(self) -> float:
        """The greatest of the gaps, where a closed one counts as its tolerance."""
        return float(np.max(np.maximum(self.excess, 0) + self.tolerances))
