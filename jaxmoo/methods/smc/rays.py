"""The energies that hold each particle to its own part of the front."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxmoo.front.thinning import BLOCK, nearest
from jaxmoo.methods.smc.programs import Aims, Frame, saturate
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.model.spaces.base import Array

NEIGHBOURS = 8
_RAY_ORIGIN = 0.2  # rays start this far, over m, below the ideal point
_EDGE_SLOPE = 3.0  # the trade-off rate at which a ray along an edge gives up reaching it
_STEERING = 30.0  # towards such a ray: beside an edge, the maximum alone is nearly flat
_DEPTH_SLOPE = 0.3  # what nearing the ideal point is worth, beside the cosine of the heading


class Layout(NamedTuple):
    """Each particle's place on the front, in normalized objectives ``z``.

    Its energy is ``max(weights * (z - anchors)) + slopes @ z + |headings| - headings @ z / |z|``.
    """

    anchors: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray
    headings: np.ndarray
    neighbours: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Layout":
        return Layout(*(array[rows] for array in self))

    def aims(self, frame: Frame) -> Aims:
        return Aims(_Ray(self, frame), np.ones(len(self.anchors)))

    def energy(self, frame: Frame, f: np.ndarray) -> np.ndarray:
        """Return each particle's energy at its row of ``f``, which may have a leading axis."""
        z = (f - frame.ideal_point) / frame.scale
        terms = np.moveaxis(_Ray(self, frame).terms(f), -1, 0)
        return reduce(np.maximum, terms) + saturate(z) @ np.full(len(terms), frame.tie_break)

    def best_rows(self, frame: Frame, f: np.ndarray) -> np.ndarray:
        """Return for each particle the row of ``f`` with the least energy, headings aside."""
        z, (n, m) = ((f - frame.ideal_point) / frame.scale).T, self.anchors.shape
        tie_break = frame.tie_break * saturate(z).sum(axis=0)
        features = np.vstack([z, np.ones(len(f)), tie_break]).astype(np.float32, order="C")
        terms = np.ones((m, n, m + 2), np.float32)  # each is linear in the features
        terms[..., :m] = self.slopes + np.eye(m)[:, None] * self.weights
        terms[..., m] = -(self.weights * self.anchors).T
        rows, step = [], max(BLOCK // len(f), 1)
        for start in range(0, n, step):
            energies = (term[start : start + step] @ features for term in terms)
            rows.append(reduce(lambda a, b: np.maximum(a, b, out=a), energies).argmin(axis=1))
        return np.concatenate(rows)


class _Ray(Scalarization):
    def __init__(self, layout: Layout, frame: Frame) -> None:
        self.anchors, self.weights, self.slopes = layout[:3]
        self.ideal_point, self.scale = (np.full(self.anchors.shape, a) for a in frame[:2])
        if self.anchors.shape[1] > 2:
            self.steering = np.linalg.norm(layout.headings, axis=1, keepdims=True)
            self.headings = layout.headings / np.maximum(self.steering, 1e-9)

    def terms(self, f: Array) -> Array:
        z = (f - self.ideal_point) / self.scale
        shared = (self.slopes * z).sum(axis=-1, keepdims=True)
        if z.shape[-1] > 2:
            miss = z / ((z * z).sum(axis=-1, keepdims=True) + 1e-12) ** 0.5 - self.headings
            shared += self.steering * (miss * miss).sum(axis=-1, keepdims=True) / 2
        return self.weights * (z - self.anchors) + shared


def joined(layouts: list[Layout]) -> Layout:
    return Layout(*map(np.concatenate, zip(*layouts, strict=True)))


def neighbours_of(places: np.ndarray) -> np.ndarray:
    """Return the nearest rows to each row of ``places``, itself among them."""
    n, k = len(places), min(NEIGHBOURS, len(places))
    if places.shape[1] == 2:  # a curve has an order
        order = np.argsort(places[:, 0] - places[:, 1], kind="stable").astype(np.int32)
        first = np.clip(np.argsort(order) - (k - np.arange(n) % 2) // 2, 0, n - k)
        return order[first[:, None] + np.arange(k)]
    places = places.astype(np.float32)
    neighbours = nearest(places, places, k).astype(np.int32)
    missing = ~np.any(neighbours == np.arange(n)[:, None], axis=1)  # among equal places
    neighbours[missing, 0] = np.flatnonzero(missing)
    return neighbours


def through(anchors: np.ndarray, with_extremes: bool = True) -> Layout:
    """Aim along rays through ``anchors``; with extremes, one aim minimizes each objective."""
    n, m = anchors.shape
    rays = np.maximum(anchors, 0) + (_RAY_ORIGIN / m if m > 2 else 0.3)
    weights = np.linalg.norm(rays, axis=1, keepdims=True) / (rays * np.sqrt(m))
    slopes, headings = np.zeros((2, n, m))
    layout = Layout(anchors.copy(), weights, slopes, headings, neighbours_of(anchors))
    if with_extremes and n >= 2 * m:
        lowest = np.argmin(anchors + 1e-3 * np.sum(anchors**2, axis=1, keepdims=True), axis=0)
        layout.weights[lowest], layout.anchors[lowest] = np.eye(m), -1
    return layout


def from_ideal_point(rays: np.ndarray) -> Layout:
    """Aim along ``rays`` exactly. A zero entry is held by a slope, not by an infinite weight."""
    is_zero, zeros = rays < 1e-9, np.zeros(rays.shape)
    unit = 1 / np.sqrt(np.sum(~is_zero, axis=1, keepdims=True))
    weights = unit * np.linalg.norm(rays, axis=1, keepdims=True) / np.where(is_zero, np.inf, rays)
    headings = _STEERING * rays / np.linalg.norm(rays, axis=1, keepdims=True)
    alone = np.zeros((len(rays), 0), np.int32)
    return Layout(zeros, weights, is_zero * unit * _EDGE_SLOPE, headings, alone)


def by_heading(rays: np.ndarray) -> Layout:
    """Reward the angle to ``rays``: an objective that has shrunk to nothing then grows back."""
    zeros, headings = np.zeros(rays.shape), rays / np.linalg.norm(rays, axis=1, keepdims=True)
    slopes = zeros + _DEPTH_SLOPE / np.sqrt(rays.shape[1])
    return Layout(zeros, zeros, slopes, headings, neighbours_of(rays))


def by_weighted_sum(rays: np.ndarray) -> Layout:
    """Aim at the convex hull. A sum has no plateau, and no reference point to shrink towards."""
    zeros = np.zeros(rays.shape)
    return Layout(zeros, zeros, (1 - rays) / max(rays.shape[1] - 1, 1), zeros, neighbours_of(rays))
