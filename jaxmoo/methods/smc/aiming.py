"""Where the particles aim in each phase, and whose particles they may take over."""

from typing import Any

import jax
import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.tails import body_rows
from jaxmoo.front.thinning import decimate, even_targets, extent, nearest
from jaxmoo.methods.base import Task
from jaxmoo.methods.smc import rays
from jaxmoo.methods.smc.programs import Frame
from jaxmoo.methods.smc.rays import Layout, joined, through
from jaxmoo.model.directions import directions

_BULGE = 1.25  # in the mean sum of the objectives: 1 on a plane, and 1.5 on a sphere
_INWARD = 0.9
_GROWTH = 1.03  # of the range, in a round of the finish
_MOST_MISSES = 0.25  # of a lattice's rays
_MOST_LATTICE_OBJECTIVES = 31  # for which moocore compares hypervolumes


def suits_lattice(task: Task, f: np.ndarray) -> bool:
    """Tell whether a lattice of rays may stand for the front that ``f`` samples."""
    if not extent(f)[1].all():
        return False
    m = task.problem.n_objectives
    return task.focus is None and 3 <= m <= min(_MOST_LATTICE_OBJECTIVES, task.n_points)


def lattice(z: np.ndarray, n: int) -> Layout:
    """Aim at ``n`` directions from the ideal point; the particles have no neighbours yet.

    Even directions meet a surface that bulges far apart in its middle, so they are drawn inwards.
    """
    m = z.shape[1]
    power = _INWARD if m == 3 and z.sum() > _BULGE * len(z) else 1
    return rays.from_ideal_point(directions(m, n) ** power)


def groups(n_groups: int, size: int) -> np.ndarray:
    """Return the neighbours for separate rings of ``size`` particles."""
    index = np.arange(n_groups * size, dtype=np.int32)[:, None]
    k = min(rays.NEIGHBOURS, size)
    return index - index % size + (index + np.arange(k, dtype=np.int32) - k // 2) % size


def fit(frame: Frame, f: np.ndarray) -> Frame:
    """Normalize by the range of ``f``, and keep the old scale where it has none."""
    low, span = extent(f)
    return frame._replace(ideal_point=low, scale=np.where(span > 0, span, frame.scale))


def refit(old: Frame, layout: Layout, f: np.ndarray, archive: Points) -> tuple[Frame, Layout]:
    """Let a lattice follow the range of ``f`` as it settles; the even targets stay in place."""
    # Rays that miss the front would otherwise chase their own particles outwards.
    highest = np.minimum(old.ideal_point + _GROWTH * old.scale, sum(extent(archive.f)))
    new = fit(old, np.minimum(f, highest))
    anchors = (old.ideal_point + layout.anchors * old.scale - new.ideal_point) / new.scale
    is_lattice = layout.headings.any(axis=1, keepdims=True)
    return new, layout._replace(anchors=np.where(is_lattice, 0, anchors))


def in_focus(task: Task, archive: Points) -> Points:
    """Return the archive's points that are worth aiming at."""
    points = archive.take(body_rows(archive.f))
    return points if task.focus is None else points.take(task.focus.rows(points.f))


def at_gaps(
    frame: Frame, front: Points, n: int, random: np.random.Generator
) -> tuple[Layout, Points]:
    """Aim evenly at the front found so far, beside its points, and into its gaps."""
    z = (front.f - frame.ideal_point) / frame.scale
    m = z.shape[1]
    apart = random.permutation(decimate(z, n - n // 8))
    rows = np.resize(apart, n)
    anchors = z[rows]
    spacing = max(n ** (-1 / max(m - 1, 1)), 0.5 / len(z)) / max(1, m - 2)
    # Most aims move a little, to fill in; the last eighth go far, to find what is missing.
    reach = np.full((n, 1), 0.4 * spacing)
    scouts = slice(n - n // 8, n)
    anchors[scouts] = _past_edges(z[apart], n // 8, random)
    reach[scouts] = 0.3 * random.random((n // 8, 1)) ** 3
    shift = random.normal(size=(n, m))
    anchors += reach * (shift - shift.mean(axis=1, keepdims=True))
    layout = through(np.maximum(anchors, 0))
    # The way into a gap may lead across a plateau, where the tie-break would hold a scout back.
    layout.slopes[scouts] = -frame.tie_break
    # The fewer points the front has, the more particles try to push its ends outwards.
    pushers = random.permutation(n)[: n // 2 if len(z) < n // 8 else n // 32]
    layout.weights[pushers] = np.eye(m)[random.integers(m, size=len(pushers))]
    layout.anchors[pushers] = -1
    layout.slopes[layout.anchors[:, 0] < 0] = 0
    far = np.union1d(np.arange(n)[scouts], np.flatnonzero(layout.anchors[:, 0] < 0))
    if len(far):
        rows[far] = layout.take(far).best_rows(frame, front.f)
    return layout, front.take(rows)


def _past_edges(z: np.ndarray, n: int, random: np.random.Generator) -> np.ndarray:
    """Return places beyond the rims of gaps, where a point's neighbours all lie to one side."""
    points = z[random.permutation(len(z))[:256]]
    outward = points - z[nearest(points, z, min(3 * z.shape[1], len(z)))].mean(axis=1)
    weights = np.sum(outward.astype(float) ** 2, axis=1) + 1e-30
    rows = random.choice(len(points), n, p=weights / weights.sum())
    # A lone point has all of its neighbours across the gap, so there the way leads back to them.
    distance = np.where(random.random(n) < 0.3, random.uniform(-1, 0, n), random.uniform(0, 6, n))
    return points[rows] + distance[:, None] * outward[rows]


def at_targets(
    frame: Frame, front: Points, n: int, n_points: int, with_lattice: bool = False
) -> tuple[Layout, Points]:
    """Aim all particles at the ``n_points`` places that the result will hold, first in order.

    With a lattice, as many again follow it, and the result takes the better of the two sets.
    """
    z = (front.f - frame.ideal_point) / frame.scale
    layout = through(even_targets(z, n_points), with_extremes=False)
    if with_lattice := with_lattice and _meets(regular := lattice(z, n_points), z):
        layout = joined([layout._replace(neighbours=layout.neighbours[:, :0]), regular])
    rows, turns = layout.best_rows(frame, front.f), np.arange(n) % len(layout.anchors)
    places = z[rows] if with_lattice else layout.anchors
    layout = layout.take(turns)._replace(neighbours=rays.neighbours_of(places[turns]))
    return layout, front.take(rows[turns])


def _meets(regular: Layout, z: np.ndarray) -> bool:
    """Tell whether most rays of a lattice meet a surface. More objectives are too sparse."""
    if z.shape[1] > 3:
        return True
    aimed, found = (a / (np.linalg.norm(a, axis=1)[:, None] + 1e-30) for a in (regular.headings, z))
    aimed, found = aimed.astype(np.float32), found[:: 1 + len(z) // 1500].astype(np.float32)
    misses = np.linalg.norm(aimed - found[nearest(aimed, found)[:, 0]], axis=1)
    return bool(np.mean(misses > max(len(aimed), 100) ** -0.5) < _MOST_MISSES)


def repeat(tree: Any, batch_shape: tuple[int, ...], times: int) -> Any:
    """Repeat each member of a batch, which may be a single one, along a first axis."""
    return jax.tree.map(lambda a: np.repeat(a if batch_shape else [a], times, axis=0), tree)
