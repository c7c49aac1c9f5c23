"""Where on the front the next moves and programs aim, in normalized objectives ``z``."""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.focus import focused_rows
from jaxmoo.front.thinning import decimate, nearest
from jaxmoo.methods.discrete.stage import Frame, Workspace

_N_SITES = 96
_N_SITES_OUT_OF_FOCUS = 12
_PLACES_PER_EDGE = 4
_GAP_WEIGHT = 0.3  # of the distance to the points; a true gap should not be tried over and over
_LEAST_WEIGHT = 1e-3
END_TIE_BREAK = 1e-4  # the weight of the other objectives where one is minimized alone
UNLIMITED = 100.0  # an anchor so far out that its objective never decides the maximum


class Aims(NamedTuple):
    """Each minimizes ``blend * max(z - anchor) + (1 - blend) * weights @ (z - anchor)``."""

    anchors: np.ndarray
    weights: np.ndarray
    blends: np.ndarray

    def scores(self, z: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Return each row's score under the aim that owns it."""
        offsets = (z - self.anchors[owners]).T.copy()
        blends = self.blends[owners]
        mean = (offsets * self.weights[owners].T).sum(axis=0)
        return blends * offsets.max(axis=0) + (1 - blends) * mean


def end_weights(objectives: np.ndarray, m: int) -> np.ndarray:
    """Return the weights that minimize each of some objectives, and break ties by the others."""
    return np.eye(m)[objectives] + END_TIE_BREAK


class Outline:
    """The front so far, as evenly spread points of the archive with their neighbours.

    Attributes:
        points: The archive or, while that is empty, the least violating point.
        in_focus: The rows of ``points`` that the task asks for.
        sites: The evenly spread rows, which lie mostly in focus.
        neighbours: For each site, the rows of the nearest sites, its own among them.
    """

    def __init__(self, work: Workspace) -> None:
        self.points = work.best
        self.frame = Frame.around(self.points.f)
        self.z = z = self.frame.normalize(self.points.f)
        self.in_focus = focused_rows(work.task.focus, self.points.f)
        self.sites = self.in_focus[decimate(z[self.in_focus], _N_SITES)]
        if len(self.in_focus) < len(z):
            self.sites = np.union1d(self.sites, decimate(z, _N_SITES_OUT_OF_FOCUS))
        at_sites = z[self.sites]
        n_near = min(2 * z.shape[1] + 1, len(at_sites))
        self.neighbours = self.sites[nearest(at_sites, at_sites, n_near)]

    def around(self, z: np.ndarray) -> np.ndarray:
        """Return the rows of the sites near each of some places."""
        return self.neighbours[nearest(z, self.z[self.sites])[:, 0]]

    def normals(self, z: np.ndarray) -> np.ndarray:
        """Return the weights whose sum is level with the front near each of some places."""
        near = self.z[self.around(z)]
        if near.shape[1] < near.shape[2]:
            return np.full(z.shape, 1 / z.shape[1])
        centred = near - near.mean(axis=1, keepdims=True)
        weights = np.abs(np.linalg.svd(centred, full_matrices=False)[2][:, -1]) + _LEAST_WEIGHT
        return weights / weights.sum(axis=1, keepdims=True)

    def best_rows(self, anchors: np.ndarray) -> np.ndarray:
        """Return the row that passes each anchor by most in its worst objective."""
        worst = np.max(self.z.T[:, None] - anchors.T[:, :, None], axis=0)
        return np.argmin(worst + END_TIE_BREAK * self.z.sum(axis=1), axis=1)

    def place_of(self, anchor: np.ndarray) -> np.ndarray:
        """Return an anchor or, if it leaves an objective unlimited, the best point for it."""
        is_on_the_front = anchor.max() < UNLIMITED / 2
        return anchor if is_on_the_front else self.z[self.best_rows(anchor[None])[0]]

    def farthest_from(self, tried: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return a place between two adjacent sites, far from ``tried`` and from the points.

        Two sites are adjacent if no other is nearer to their middle, so gaps are spanned too.
        """
        z = self.z[self.sites]
        in_focus = np.isin(self.sites, self.in_focus)
        first, second = np.nonzero(np.triu(in_focus[:, None] | in_focus))
        closest = nearest((z[first] + z[second]) / 2, z)[:, 0]
        is_adjacent = (closest == first) | (closest == second)
        starts = np.tile(z[first[is_adjacent]], (_PLACES_PER_EDGE, 1))
        ends = np.tile(z[second[is_adjacent]], (_PLACES_PER_EDGE, 1))
        places = starts + random.random((len(starts), 1)) * (ends - starts)
        distances = _GAP_WEIGHT * _distances(places, z)
        if len(tried):
            distances += _distances(places, tried)
        return places[distances.argmax()]


def _distances(places: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.linalg.norm(places - others[nearest(places, others)[:, 0]], axis=1)
