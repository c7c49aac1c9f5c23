"""Where the particles aim in each phase, and whose particles they may take over."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoo.front.archive import Points, nondominated
from jaxmoo.front.thinning import even_targets, nearest, spread_out
from jaxmoo.methods.base import Task
from jaxmoo.methods.smc.programs import Aims, Frame, saturate
from jaxmoo.methods.smc.sizing import Sizes
from jaxmoo.model.directions import directions
from jaxmoo.model.scalarizations import Achievement

_NEIGHBOURS = 8
_RAY_ORIGIN = 0.2  # rays start this far, over m, below the ideal point
_TRADE_OFF = 1e-3  # a point that trades at a worse rate than this is no target


class Layout(NamedTuple):
    """Each particle's place on the front, in normalized objectives."""

    anchors: np.ndarray
    weights: np.ndarray
    neighbours: np.ndarray

    def aims(self, frame: Frame) -> Aims:
        reference_point = frame.ideal_point + self.anchors * frame.scale
        fields = {"reference_point": reference_point, "weights": self.weights / frame.scale}
        zeros = np.zeros(len(self.anchors))
        return Aims(Achievement(0).replace(**fields, augmentation=zeros), zeros + 1)

    def energy(self, frame: Frame, f: np.ndarray) -> np.ndarray:
        """Return each particle's energy at its row of ``f``."""
        z = (f - frame.ideal_point) / frame.scale
        tie_break = frame.tie_break * saturate(z).sum(axis=1)
        return np.max(self.weights * (z - self.anchors), axis=1) + tie_break

    def best_rows(self, frame: Frame, f: np.ndarray) -> np.ndarray:
        """Return for each particle the row of ``f`` with the least energy."""
        z = ((f - frame.ideal_point) / frame.scale).astype(np.float32).T.copy()
        tie_break, rows = np.float32(frame.tie_break) * saturate(z).sum(axis=0), []
        for start in range(0, len(self.anchors), 64):
            anchors, weights = (a[start : start + 64, :, None].astype(np.float32) for a in self[:2])
            rows.append((np.max(weights * (z - anchors), axis=1) + tie_break).argmin(axis=1))
        return np.concatenate(rows)


def through(anchors: np.ndarray, with_extremes: bool) -> Layout:
    """Aim along rays through ``anchors``; with extremes, one aim minimizes each objective."""
    n, m = anchors.shape
    rays = np.maximum(anchors, 0) + (_RAY_ORIGIN / m if m > 2 else 0.3)
    weights = np.linalg.norm(rays, axis=1, keepdims=True) / (rays * np.sqrt(m))
    neighbours = nearest(anchors, anchors, min(_NEIGHBOURS, n)).astype(np.int32)
    missing = ~np.any(neighbours == np.arange(n)[:, None], axis=1)  # among equal anchors
    neighbours[missing, 0] = np.flatnonzero(missing)
    anchors = anchors.copy()
    if with_extremes and n >= 2 * m:
        lowest = np.argmin(anchors + 1e-3 * np.sum(anchors**2, axis=1, keepdims=True), axis=0)
        weights[lowest], anchors[lowest] = np.eye(m), -1
    return Layout(anchors, weights, neighbours)


def islands(m: int, sizes: Sizes) -> Layout:
    """Give each of several separate islands the same lattice of rays."""
    n_islands, size = sizes.n_islands, sizes.n_particles // sizes.n_islands
    lattice = directions(m, size)
    one = through(lattice, with_extremes=True)
    if sizes.is_scarce and size >= 32:
        # With one neighbour each, an early leader cannot take over and erase good coordinates.
        one.neighbours[:] = np.arange(size)[:, None]
        one.neighbours[:, :2] = nearest(lattice, lattice, 2)
    offsets = np.repeat(np.arange(n_islands, dtype=np.int32) * size, size)[:, None]
    anchors, weights, neighbours = (np.tile(array, (n_islands, 1)) for array in one)
    return Layout(anchors, weights, neighbours + offsets)


def groups(n_groups: int, size: int) -> np.ndarray:
    """Return the neighbours for separate rings of ``size`` particles."""
    index = np.arange(n_groups * size, dtype=np.int32)[:, None]
    k = min(_NEIGHBOURS, size)
    return index - index % size + (index + np.arange(k, dtype=np.int32) - k // 2) % size


def proper_rows(f: np.ndarray) -> np.ndarray:
    """Drop points that survive only by a negligible lead in some objective."""
    rows = np.arange(len(f))
    for _ in range(2):
        span = np.ptp(f[rows], axis=0)
        z = (f[rows].astype(float) - f[rows].min(axis=0)) / np.where(span > 0, span, 1)
        rate = _TRADE_OFF if f.shape[1] > 2 else _TRADE_OFF / 10
        rows = rows[nondominated(z + rate * z.sum(axis=1, keepdims=True))]
        if np.all(np.ptp(f[rows], axis=0) >= 0.5 * span):
            break
    return rows


def fit(frame: Frame, f: np.ndarray) -> Frame:
    """Normalize by the range of ``f``, and keep the old scale where it has none."""
    span = np.ptp(f, axis=0)
    return frame._replace(ideal_point=f.min(axis=0), scale=np.where(span > 0, span, frame.scale))


def in_focus(task: Task, archive: Points) -> Points:
    """Return the archive's points that are worth aiming at."""
    points = archive.take(proper_rows(archive.f))
    return points if task.focus is None else points.take(task.focus.rows(points.f))


def at_gaps(
    frame: Frame, front: Points, n: int, random: np.random.Generator
) -> tuple[Layout, Points]:
    """Aim evenly at the front found so far, beside its points, and into its gaps."""
    z = (front.f - frame.ideal_point) / frame.scale
    m = z.shape[1]
    rows = np.resize(spread_out(z, n - n // 8), n)
    anchors = z[rows]
    spacing = max(n ** (-1 / max(m - 1, 1)), 0.5 / len(z)) / max(1, m - 2)
    # Most aims move a little, to fill in; the last eighth go far, to find what is missing.
    reach = np.full((n, 1), 0.4 * spacing)
    scouts = slice(n - n // 8, n)
    anchors[scouts] = _past_edges(anchors[: min(len(z), n - n // 8)], n // 8, random)
    reach[scouts] = 0.3 * random.random((n // 8, 1)) ** 3
    shift = random.normal(size=(n, m))
    anchors += reach * (shift - shift.mean(axis=1, keepdims=True))
    layout = through(np.maximum(anchors, 0), with_extremes=True)
    # The fewer points the front has, the more particles try to push its ends outwards.
    pushers = random.permutation(n)[: n // 2 if len(z) < n // 8 else n // 32]
    layout.weights[pushers] = np.eye(m)[random.integers(m, size=len(pushers))]
    layout.anchors[pushers] = -1
    far = np.union1d(np.arange(n)[scouts], np.flatnonzero(layout.anchors[:, 0] < 0))
    if len(far):
        rows[far] = Layout(*(array[far] for array in layout)).best_rows(frame, front.f)
    return layout, front.take(rows)


def _past_edges(z: np.ndarray, n: int, random: np.random.Generator) -> np.ndarray:
    """Return places beyond the rims of gaps, where a point's neighbours all lie to one side."""
    points = z[random.permutation(len(z))[:256]]
    outward = points - z[nearest(points, z, min(3 * z.shape[1], len(z)))].mean(axis=1)
    weights = np.sum(outward.astype(float) ** 2, axis=1) + 1e-30
    rows = random.choice(len(points), n, p=weights / weights.sum())
    return points[rows] + random.uniform(-1, 6, (n, 1)) * outward[rows]


def broke_ground(frame: Frame, before: Points, after: Points, archive: Points) -> bool:
    """Tell whether a round put a point into the archive far from where the particles began."""
    n, m = before.f.shape
    kept = after.f[np.isin(after.f.sum(axis=1), archive.f.sum(axis=1))]
    old, new = ((f - frame.ideal_point) / frame.scale for f in (before.f, kept))
    distance = np.linalg.norm(new - old[nearest(new, old)[:, 0]], axis=1)
    return bool(np.any(distance > 2.5 * n ** (-1 / max(m - 1, 1))))


def at_targets(frame: Frame, front: Points, n: int, n_points: int) -> tuple[Layout, Points]:
    """Aim all particles at the ``n_points`` places that the result will hold, first in order."""
    z = (front.f - frame.ideal_point) / frame.scale
    targets = even_targets(z, n_points)
    layout = through(np.resize(targets, (n, z.shape[1])), with_extremes=False)
    rows = Layout(*(array[: len(targets)] for array in layout)).best_rows(frame, front.f)
    return layout, front.take(np.resize(rows, n))


def repeat(tree: Any, batch_shape: tuple[int, ...], times: int) -> Any:
    """Repeat each member of a batch, which may be a single one, along a first axis."""
    return jax.tree.map(lambda a: np.repeat(a if batch_shape else [a], times, axis=0), tree)
