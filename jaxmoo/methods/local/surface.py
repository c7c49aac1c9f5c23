"""Where the next subproblems aim, given the points that are solved.

Positions are taken in the plane across the rays' common direction ``(1, ..., 1)``, where a ray is a
point. A *miss* is a ray that did not meet the front, as in a gap or beyond its rim.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmoo.front.thinning import nearest

_TAIL_LENGTH = 0.06  # to which a steep tail is shortened, as a share of the body's range
_NEIGHBOURS = 12  # among which a point's links are sought
_SAMPLES, _SURFACE_SAMPLES = 4000, 400  # along all links together
_NEXT_WAVE = 0.35  # the share of the widest hole under which a hole waits
_SHORTEST_LINK = 1e-6


class Frame(NamedTuple):
    """Coordinates in which the body of the front fills the unit cube, and its tails are short."""

    low: np.ndarray
    units: np.ndarray
    tail_factor: np.ndarray  # by which each objective is compressed beyond the body

    def coordinates(self, f: np.ndarray) -> np.ndarray:
        z = (f - self.low) / self.units
        return np.where(z > 1, 1 + (z - 1) * self.tail_factor, z)

    def objectives(self, z: np.ndarray) -> np.ndarray:
        return self.low + self.units * np.where(z > 1, 1 + (z - 1) / self.tail_factor, z)


def frame_of(f: np.ndarray, units: np.ndarray) -> Frame:
    """Return the frame of a front whose body has these ranges."""
    low = f.min(axis=0)
    tail = (f.max(axis=0) - low) / units - 1
    return Frame(low, units, _TAIL_LENGTH / np.maximum(tail, _TAIL_LENGTH))


def position(z: np.ndarray) -> np.ndarray:
    """Project rows along ``(1, ..., 1)``."""
    return z - z.mean(axis=1, keepdims=True)


def distances(queries: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return each query's distance to the nearest point."""
    return np.linalg.norm(queries - points[nearest(queries, points)[:, 0]], axis=1)


def rim(m: int) -> np.ndarray:
    """Return anchors around a front of three or more objectives, whose rays find its edges."""
    identity = np.eye(m)
    outward = np.vstack([identity, -identity])
    if m == 3:  # the six directions between those
        between = identity - np.roll(identity, 1, axis=0)
        outward = np.vstack([outward, between, -between])
    outward = position(outward)
    return 0.5 + outward / np.linalg.norm(outward, axis=1, keepdims=True)


def links(positions: np.ndarray) -> np.ndarray:
    """Return the pairs of rows with no other between them: the Gabriel graph (1969)."""
    n = len(positions)
    if positions.shape[1] == 2 or n < 3:
        order = np.argsort(positions[:, 0], kind="stable")
        return np.column_stack([order[:-1], order[1:]])
    k = min(_NEIGHBOURS + 1, n)
    pairs = np.column_stack([np.repeat(np.arange(n), k), nearest(positions, positions, k).ravel()])
    pairs = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)
    first, second = positions[pairs.T]
    radius = np.linalg.norm(first - second, axis=1) / 2
    return pairs[distances((first + second) / 2, positions) >= 0.99 * radius]


def between(solved: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """Return the middle of each link with a solved end; on a curve, also its quarters."""
    sites = np.vstack([solved, misses])
    pairs = links(position(sites))
    first, second = sites[pairs[pairs.min(axis=1) < len(solved)].T]
    shares = (0.5, 0.25, 0.75) if sites.shape[1] == 2 else (0.5,)
    return np.vstack([first + share * (second - first) for share in shares])


def farthest(candidates: np.ndarray, sites: np.ndarray, most: int, least: float) -> np.ndarray:
    """Return the rows of the candidates in the widest holes between the sites, widest first.

    Much narrower holes than the widest wait for a later wave, and those under ``least`` for ever.
    """
    chosen: list[int] = []
    candidates = position(candidates)
    clearance = distances(candidates, position(sites))
    least = max(least, _NEXT_WAVE * clearance.max(), _SHORTEST_LINK)
    while len(chosen) < most and clearance.max() >= least:
        chosen.append(int(clearance.argmax()))
        clearance = np.minimum(
            clearance, np.linalg.norm(candidates - candidates[chosen[-1]], axis=1)
        )
    return np.array(chosen, int)


def interpolate(
    solved: np.ndarray, misses: np.ndarray, in_focus: Callable[[np.ndarray], np.ndarray] | None
) -> np.ndarray:
    """Return the solved points, and many more along the links between them.

    ``in_focus`` picks rows of points. The part that it picks may be tiny, and gets further samples.
    """
    pairs = links(position(np.vstack([solved, misses])))
    first, second = solved[pairs[pairs.max(axis=1) < len(solved)].T]
    link, shares, step = _along(np.linalg.norm(second - first, axis=1), solved.shape[1])

    def points(link: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return first[link] + np.clip(shares, 0, 1)[:, None] * (second - first)[link]

    samples = np.vstack([points(link, shares), solved])
    if in_focus is None or solved.shape[1] > 2:
        return samples
    rows = in_focus(samples)
    rows = rows[rows < len(link)]
    offsets = np.linspace(-1, 1, 2 + _SAMPLES // max(len(rows), 1))
    finer = shares[rows, None] + step[rows, None] * offsets
    return np.vstack([samples, points(np.repeat(link[rows], len(offsets)), finer.ravel())])


def _along(lengths: np.ndarray, m: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Spread samples over links; return each one's link, its share of the way, and their step."""
    counts = np.ceil(_SAMPLES * lengths / max(lengths.sum(), _SHORTEST_LINK)).astype(int)
    if m > 2:  # on a surface, many samples would only weigh the links against the faces
        counts = np.minimum(counts, 1 + _SURFACE_SAMPLES // max(len(lengths), 1))
    link = np.repeat(np.arange(len(lengths)), counts)
    rank, step = np.arange(len(link)) - (np.cumsum(counts) - counts)[link], 1 / (counts[link] + 1)
    return link, (rank + 1) * step, step


class Parents(NamedTuple):
    """For each anchor, the two solved points between which it lies."""

    near: np.ndarray
    far: np.ndarray
    share: np.ndarray  # of the way from the near one to the far one


def parents(anchors: np.ndarray, solved: np.ndarray) -> Parents:
    """Return the nearest solved point, and the neighbour towards which each anchor lies."""
    anchors, solved = position(anchors), position(solved)
    near = nearest(anchors, solved)[:, 0]
    others = nearest(anchors, solved, min(2 * _NEIGHBOURS, len(solved)))
    offsets, ways = anchors - solved[near], solved[others] - solved[near, None]
    squares = np.maximum(np.sum(ways**2, axis=2), np.finfo(float).tiny)
    shares = np.clip(np.sum(ways * offsets[:, None], axis=2) / squares, 0, 1)
    # The error of interpolating grows with the miss sideways, and with the length of the link.
    sideways = np.linalg.norm(offsets[:, None] - shares[:, :, None] * ways, axis=2)
    best = np.argmin(sideways + 0.5 * shares * squares, axis=1)
    rows = np.arange(len(anchors))
    return Parents(near, others[rows, best], shares[rows, best])
