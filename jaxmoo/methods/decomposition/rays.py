"""The energies that hold each particle to its own part of the front, in NumPy and JAX alike."""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from jaxmoo.front.thinning import BLOCK
from jaxmoo.methods.decomposition.frame import Frame
from jaxmoo.model.directions import directions
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.objectives import total

# Rays start below the ideal point: so far on a curve, and so far over m on a surface.
_CURVE_ORIGIN, _SURFACE_ORIGIN = 0.3, 0.2
_EDGE_SLOPE = 3.0  # the trade-off rate at which a ray along an edge gives up reaching it
_STEERING = 30.0  # towards such a ray: beside an edge, the maximum alone is nearly flat
_DEPTH_SLOPE = 0.3  # what nearing the ideal point is worth, beside the cosine of the heading
_LEAST_SQUARED_LENGTH = 1e-12  # so that the ideal point itself has a heading
_FORBIDDEN = 1e30  # the energy of a row that may not be chosen
_CORNER_PREFERENCE = 1e-3  # tells apart the anchors that tie for an objective's least value
# Even directions meet a surface that bulges far apart in its middle, so they are drawn inwards.
_BULGE = 1.25  # in the mean sum of the objectives: 1 on a plane, and 1.5 on a sphere
_INWARD_POWER = 0.9


class Rays(NamedTuple):
    """Each particle's subproblem, in normalized objectives ``z``; a row for each particle.

    The energy is ``max(weights * (z - anchors)) + slopes @ z + steering * (1 - cosine)``, with the
    cosine between ``z`` and the heading.
    """

    anchors: Array
    weights: Array
    slopes: Array
    headings: Array  # of unit length, or zero
    steering: Array
    is_extreme: Array  # it minimizes one objective alone

    def take(self, rows: Array) -> "Rays":
        return Rays(*(array[rows] for array in self))

    def terms(self, frame: Frame, f: Array) -> Array:
        return self.terms_at(frame, frame.normalize(f))

    def terms_at(self, frame: Frame, z: Array) -> Array:
        """Return the terms of the energy's maximum, at normalized objectives."""
        shared = total(self.slopes * z) + frame.tie_break_at(z)
        if frame.n_objectives > 2:
            length = frame.namespace.sqrt(total(z * z) + _LEAST_SQUARED_LENGTH)
            miss = z / length[..., None] - self.headings
            shared += self.steering * total(miss * miss) / 2
        return self.weights * (z - self.anchors) + shared[..., None]

    def limits(self, frame: Frame, f: Array) -> Array:
        return f[:0]

    def best_rows(self, frame: Frame, z: Array, is_allowed: Array = None) -> Array:
        """Return for each ray the row of ``z`` with the least energy, headings aside."""
        xp, (n, m) = z.__array_namespace__(), self.anchors.shape
        columns, tie_break = z.T, frame.tie_break_at(z)
        if is_allowed is not None:
            columns = xp.where(is_allowed, columns, 0)
            tie_break = xp.where(is_allowed, tie_break, _FORBIDDEN)
        # Each term is linear in these features, and so one product for all rays and rows.
        features = (
            xp.vstack([columns, xp.ones_like(tie_break), tie_break]).astype(np.float32).copy()
        )
        slopes = self.slopes + np.eye(m, dtype=np.float32)[:, None] * self.weights
        offsets = -(self.weights * self.anchors).T[..., None]
        terms = xp.concatenate([slopes, offsets, xp.ones_like(offsets)], axis=2).astype(np.float32)
        size = max(BLOCK // len(z), 1) if xp is np else n
        rows = [
            reduce(xp.maximum, (term @ features for term in terms[:, start : start + size])).argmin(
                axis=1
            )
            for start in range(0, n, size)
        ]
        return xp.concatenate(rows).astype(np.int32)


def _plain(anchors: Array, weights: Array, slopes: Array) -> Rays:
    n, m = anchors.shape
    zeros = np.zeros((n, m), anchors.dtype)
    return Rays(anchors, weights, slopes, zeros, zeros[:, 0], np.zeros(n, bool))


def weights_towards(anchors: Array) -> Array:
    """Return the weights under which the ray through each anchor has a slope of one."""
    xp, m = anchors.__array_namespace__(), anchors.shape[-1]
    rays = xp.maximum(anchors, 0) + (_SURFACE_ORIGIN / m if m > 2 else _CURVE_ORIGIN)
    return xp.sqrt(total(rays * rays) / m)[..., None] / rays


def through(anchors: Array) -> Rays:
    """Aim along rays through ``anchors``."""
    return _plain(anchors, weights_towards(anchors), np.zeros(anchors.shape, anchors.dtype))


def as_extremes(rays: Rays, is_turned: Array, objective: Array) -> Rays:
    """Let the marked rays minimize their ``objective`` alone."""
    xp, rows = is_turned.__array_namespace__(), is_turned[:, None]
    alone = objective[:, None] == np.arange(rays.anchors.shape[1], dtype=np.int32)
    return rays._replace(
        anchors=xp.where(rows, -1, rays.anchors),
        weights=xp.where(rows, alone, rays.weights),
        slopes=xp.where(rows, 0, rays.slopes),
        is_extreme=rays.is_extreme | is_turned,
    )


def with_extremes(rays: Rays) -> Rays:
    """Turn the ray nearest to each objective's least value, if there are enough rays."""
    n, m = rays.anchors.shape
    if n < 2 * m:
        return rays
    remoteness = (rays.anchors**2).sum(axis=1, keepdims=True)
    lowest = (rays.anchors + _CORNER_PREFERENCE * remoteness).argmin(axis=0)
    is_lowest = lowest == np.arange(n, dtype=np.int32)[:, None]
    return as_extremes(rays, is_lowest.any(axis=1), is_lowest.argmax(axis=1))


def by_heading(rays: np.ndarray) -> Rays:
    """Reward the angle to ``rays``: an objective that has shrunk to nothing then grows back."""
    zeros = np.zeros(rays.shape)
    downhill = _plain(zeros, zeros, zeros + _DEPTH_SLOPE / np.sqrt(rays.shape[1]))
    headings = rays / np.linalg.norm(rays, axis=1, keepdims=True)
    return downhill._replace(headings=headings, steering=np.ones(len(rays)))


def by_weighted_sum(rays: np.ndarray) -> Rays:
    """Aim at the convex hull. A sum has no plateau, and no reference point to shrink towards."""
    zeros = np.zeros(rays.shape)
    return _plain(zeros, zeros, (1 - rays) / max(rays.shape[1] - 1, 1))


def lattice(m: int, n: int, mean_sum: Array) -> Rays:
    """Aim at ``n`` directions from the ideal point, for a front with that mean sum of ``z``."""
    even, xp = _from_ideal_point(m, n, 1.0), mean_sum.__array_namespace__()
    if m != 3:
        return even
    inward = _from_ideal_point(m, n, _INWARD_POWER)
    return Rays(*(xp.where(mean_sum > _BULGE, a, b) for a, b in zip(inward, even, strict=True)))


@lru_cache(maxsize=8)
def _from_ideal_point(m: int, n: int, power: float) -> Rays:
    """Aim along directions exactly. A zero entry is held by a slope, not by an infinite weight."""
    rays = (directions(m, n) ** power).astype(np.float32)
    is_zero, lengths = rays < 1e-9, np.linalg.norm(rays, axis=1, keepdims=True)
    unit = 1 / np.sqrt(np.sum(~is_zero, axis=1, keepdims=True, dtype=np.float32))
    weights = unit * lengths / np.where(is_zero, np.inf, rays)
    straight = _plain(np.zeros_like(rays), weights, is_zero * unit * _EDGE_SLOPE)
    return straight._replace(headings=rays / lengths, steering=np.full(n, _STEERING, np.float32))
