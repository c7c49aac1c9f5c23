"""The front in normalized objectives, and how much a new point would add to it."""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points, nondominated
from jaxmoo.front.thinning import extent, nearest

# A point counts as dominated if it gains less than this for each unit that it loses. Otherwise
# outliers would set the scales; a surface has far more of them than a curve.
_CURVE_RATE, _SURFACE_RATE = 0.002, 0.01
_NEIGHBOURS = 8  # for each objective: the points of a surface against which a new one is judged
_MOST_REFITS = 2
_FITTING = 1.5  # the factor by which the ranges of the body may differ from the units
_FARTHEST = 1e12  # in ranges of the front; it keeps the square of a penalty value finite


class Frame(NamedTuple):
    """The body of a front, with the origin and the units that normalize it."""

    ideal: np.ndarray
    scale: np.ndarray
    front: Points
    z: np.ndarray  # its normalized objectives, ordered by the first

    def normalize(self, f: np.ndarray) -> np.ndarray:
        """Return objectives in units of the front, each with a small share of the others."""
        return _tilt(np.clip((f - self.ideal) / self.scale, -_FARTHEST, _FARTHEST))

    def denormalize(self, z: np.ndarray) -> np.ndarray:
        """Undo ``normalize``."""
        return self.ideal + self.scale * (z @ np.linalg.inv(_tilt(np.eye(len(self.scale)))))

    def take(self, rows: np.ndarray) -> "Frame":
        """Return the same units with a part of the front."""
        return self._replace(front=self.front.take(rows), z=self.z[rows])

    def gains(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return by how much each normalized row escapes the front, and dominates a point of it.

        The first is the additive epsilon indicator, ``min over a of max(a - z)``. It is positive
        for a point that is not dominated, whether that fills a gap or advances the front.
        """
        leads = self.z.T[:, self._beside(z).T] - z.T[:, None]  # (objectives, neighbours, rows)
        return leads.max(axis=0).min(axis=0), leads.min(axis=0).max(axis=0)

    def hits(self, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Follow the line through each anchor along ``(1, ..., 1)`` to the dominated region.

        Return the row of the front that it meets first, and the normalized place where it does.
        """
        beside = self._beside(anchors)
        heights = np.max(self.z.T[:, beside] - anchors.T[:, :, None], axis=0)
        first = np.arange(len(anchors)), heights.argmin(axis=1)
        return beside[first], anchors + heights[first][:, None]

    def _beside(self, z: np.ndarray) -> np.ndarray:
        """Return for each row the rows of the front around its line along ``(1, ..., 1)``."""
        n, m = self.z.shape
        if m == 2:
            after = np.searchsorted(self.z[:, 0] - self.z[:, 1], z[:, 0] - z[:, 1])
            return np.clip(after[:, None] + [-1, 0], 0, n - 1)
        if n <= _NEIGHBOURS * m:
            return np.broadcast_to(np.arange(n), (len(z), n))
        across = np.eye(m) - 1 / m
        return nearest(z @ across, self.z @ across, _NEIGHBOURS * m)


def frame_of(front: Points, population: np.ndarray) -> Frame:
    """Fit a frame to a front. The objectives of a ``population`` give a scale to a tiny one."""
    frame = _fit(front, front.f, population)
    for _ in range(_MOST_REFITS):  # outliers inflate the ranges, and so hide parts of the body
        spans = extent(frame.z)[1]
        if np.all((spans > 1 / _FITTING) & (spans < _FITTING)) or len(front.f) == 1:
            break
        frame = _fit(front, frame.front.f, population)
    return frame


def _fit(front: Points, body: np.ndarray, population: np.ndarray) -> Frame:
    """Take the units from a guess of the body's objectives, and find the body in those units."""
    ideal, span = extent(body.astype(float))
    offsets = np.sort(np.abs(population - ideal), axis=0)
    scale = np.maximum(span, offsets[len(offsets) // 2])
    scale = np.where(scale > 0, scale, offsets[-1])
    frame = Frame(ideal, np.where(scale > 0, scale, 1), front, front.f)
    z = frame.normalize(front.f)
    rows = nondominated(z)
    return frame._replace(z=z).take(rows[np.argsort(z[rows, 0])])


def _tilt(z: np.ndarray) -> np.ndarray:
    m = z.shape[1]
    return z @ (np.eye(m) + (_SURFACE_RATE if m > 2 else _CURVE_RATE))
