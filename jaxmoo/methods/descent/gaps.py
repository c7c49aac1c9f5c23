"""Where to put new points: each lies a share of the way from one point of the front to another."""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.focus import Focus, focused_rows
from jaxmoo.front.thinning import farthest_first, nearest

_NEIGHBOURS_PER_OBJECTIVE = 3
_SHARES = np.array([1 / 2, 1 / 3, 2 / 3])
_LEAST_CANDIDATES = 2000  # along a curve, of which a narrow focus must hold enough


class Places(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    share: np.ndarray

    def take(self, rows: np.ndarray) -> "Places":
        return Places(*(array[rows] for array in self))

    def interpolate(self, rows: np.ndarray) -> np.ndarray:
        share = self.share[:, None].astype(rows.dtype)
        return rows[self.first] + share * (rows[self.second] - rows[self.first])


def widest_gaps(f: np.ndarray, scale: np.ndarray, count: int, focus: Focus | None) -> Places:
    """Return up to ``count`` places that make the two or more points ``f`` evenly spread."""
    if f.shape[1] == 2 and focus is None:
        return _even_along_curve(f / scale, count)
    candidates = _along_curve(f) if f.shape[1] == 2 else _on_surface(_across(f, scale))
    all_f = np.vstack([f, candidates.interpolate(f)])
    wanted = focused_rows(focus, all_f)
    rows = np.union1d(np.arange(len(f)), wanted)
    chosen = farthest_first(_across(all_f[rows], scale), np.arange(len(f)), len(f) + count)
    return candidates.take(rows[chosen[len(f) :]] - len(f))


def _across(f: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Return positions on the front, which a run keeps as it moves its point along its ray."""
    z = (f - f.min(axis=0)) / scale
    if np.count_nonzero(z.any(axis=0)) <= 2:
        return z - z.mean(axis=1, keepdims=True)
    return z / np.maximum(np.linalg.norm(z, axis=1, keepdims=True), np.finfo(np.float32).tiny)


def _even_along_curve(z: np.ndarray, count: int) -> Places:
    """Give each point in turn to the gap whose parts are then the longest."""
    order = np.argsort(z[:, 0])
    lengths = np.linalg.norm(np.diff(z[order], axis=0), axis=1)
    n_parts = np.ones(len(lengths), int)
    for _ in range(count):
        n_parts[np.argmax(lengths / n_parts)] += 1
    gap = np.repeat(np.arange(len(lengths)), n_parts - 1)
    share = np.concatenate([np.arange(1, n) / n for n in n_parts])
    return Places(order[gap], order[gap + 1], share)


def _along_curve(f: np.ndarray) -> Places:
    order, n_parts = np.argsort(f[:, 0]), max(_LEAST_CANDIDATES // len(f), 8)
    return _divided(order[:-1], order[1:], np.arange(1, n_parts) / n_parts)


def _on_surface(positions: np.ndarray) -> Places:
    n, m = positions.shape
    neighbours = nearest(positions, positions, min(_NEIGHBOURS_PER_OBJECTIVE * m, n))
    pairs = np.column_stack([np.repeat(np.arange(n), neighbours.shape[1]), neighbours.ravel()])
    pairs = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)
    return _divided(pairs[:, 0], pairs[:, 1], _SHARES)


def _divided(first: np.ndarray, second: np.ndarray, shares: np.ndarray) -> Places:
    return Places(
        first.repeat(len(shares)), second.repeat(len(shares)), np.tile(shares, len(first))
    )
