"""Keeping a fixed number of the best points, and finding those of them that are worth aiming at."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxmoo.front.focus import focus_mask
from jaxmoo.front.thinning import corner_rows
from jaxmoo.methods.decomposition.backend import backend_of
from jaxmoo.methods.decomposition.frame import Frame
from jaxmoo.methods.decomposition.state import Elites
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.annealing import Particles
from jaxmoo_kernels.branching import when
from jaxmoo_kernels.jit import straight_line
from jaxmoo_kernels.moves import take
from jaxmoo_kernels.pairs import FAR

_FEWEST_NEW, _MOST_NEW = 256, 2048  # places for the offered points that contend in one round
# Outside the frame's ranges distances count for a tenth, and only so far: an outlier, or a part of
# the front that is out of focus, then holds few places.
_OUTER_WEIGHT, _OUTER_REACH = 0.1, 5.0
_FARTHEST = 1e4  # in ranges; keeps a squared distance finite
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class News(NamedTuple):
    """What the offered points have added to the elites."""

    is_promising: Array  # for each of them: it is feasible, and no elite dominates it
    new_z: Array  # of the points that contended
    is_accepted: Array  # for each of those: no other point beat it
    old_z: Array  # of the elites before

    def has_gained(self) -> Array:
        """Tell whether some accepted point is unlike every old elite."""
        weights = np.sqrt(np.arange(2, 2 + self.new_z.shape[1], dtype=np.float32))
        new, old = ((z * weights).sum(axis=1) for z in (self.new_z, self.old_z))
        return (self.is_accepted & (new[:, None] != old).all(axis=1)).any()

    def squared_leap(self) -> Array:
        """Return the farthest that an accepted point lies from the old elites, in ranges."""
        distances = backend_of(self.new_z).squared_distance(self.new_z, self.old_z)
        return (distances * self.is_accepted).max()


class Front(NamedTuple):
    """The elites without steep tails and within the focus, in their order."""

    rows: Array  # of the elites; past ``count`` they repeat the first
    f: Array
    count: Array

    @property
    def is_present(self) -> Array:
        return np.arange(len(self.rows), dtype=np.int32) < self.count


def is_held(elites: Elites) -> Array:
    return np.arange(len(elites.is_pinned), dtype=np.int32) < elites.count


def merge(
    frame: Frame,
    elites: Elites,
    offered: Particles,
    is_feasible: Array,
    n_contenders: int,
    needs_order: Array,
) -> tuple[Elites, News]:
    """Add the offered points and drop dominated ones; if too many are left, drop crowded ones.

    Of two points that crowd or equal each other the newer stays, since it is nearer to the front.
    About ``n_contenders`` of the offered points contend; of more promising ones, a sample does.
    With ``needs_order``, the least crowded come first even if there is room for all.
    """
    xp, backend = frame.namespace, backend_of(frame.scale)
    m, capacity, was_held = frame.n_objectives, len(elites.is_pinned), is_held(elites)
    most = min(max(n_contenders, _FEWEST_NEW), _MOST_NEW)
    is_promising, is_crowded = is_feasible, len(is_feasible) > most
    if is_crowded:
        old_f = xp.where(was_held[:, None], elites.points.y[:, :m], np.inf)
        offered_f = xp.where(is_feasible[:, None], offered.y[:, :m], np.inf)
        is_promising = is_feasible & ~backend.is_dominated(offered_f, old_f)
    rows, is_contender = _contenders(is_promising, most)
    n_new = len(rows)

    pool = offered.take(rows).join(elites.points)
    is_alive = xp.concatenate([is_contender, was_held])
    # By columns, since NumPy is several times slower along the short rows.
    f = xp.where(is_alive, pool.y.T[:m].copy(), np.inf).T
    is_alive &= ~backend.is_beaten(f)
    if not is_crowded:
        is_promising = take(is_alive, _scattered_places(n_new))
    z = xp.clip(frame.normalize(f), -_FARTHEST, _FARTHEST)

    def room_among_earlier(_: object) -> Array:
        inside = xp.clip(z, 0, 1)
        places = inside + _OUTER_WEIGHT * xp.clip(z - inside, -_OUTER_REACH, _OUTER_REACH)
        return backend.squared_distance_to_earlier(xp.where(is_alive, places.T, FAR).T)

    n_alive = is_alive.sum(dtype=np.int32)
    room = when(
        needs_order | (n_alive > capacity), room_among_earlier, np.zeros(len(f), np.float32)
    )
    is_pinned = xp.concatenate([np.zeros(n_new, bool), elites.is_pinned])
    is_best = _marked(xp.where(is_alive, f.T, np.inf).argmin(axis=1), len(f))
    priority = xp.where(is_alive, xp.where(is_pinned | is_best, np.inf, room), -1)
    kept = backend.largest(priority, capacity)

    count = xp.minimum(n_alive, capacity)
    news = News(is_promising, z[:n_new], is_alive[:n_new], z[n_new:])
    return Elites(pool.take(kept), count, take(is_pinned, kept)), news


def _contenders(is_promising: Array, most: int) -> tuple[Array, Array]:
    """Return up to ``most`` rows that take in the promising ones or a sample; and which count.

    Neighbours in the population are neighbours on the front, and would crowd each other out in a
    chain. So the rows come in the order of the golden ratio's multiples.
    """
    order = _scattered_order(min(len(is_promising), most))
    if len(is_promising) <= most:
        return order, take(is_promising, order)
    rows = take(backend_of(is_promising).even_sample(is_promising, most), order)
    return rows * (rows >= 0), rows >= 0


@lru_cache(maxsize=8)
def _scattered_order(n: int) -> np.ndarray:
    return np.argsort(_scattered_places(n)).astype(np.int32)


@lru_cache(maxsize=8)
def _scattered_places(n: int) -> np.ndarray:
    """Return where each row stands in that order."""
    return np.argsort(np.arange(n) * _GOLDEN_RATIO % 1).astype(np.int32)


def _marked(rows: Array, n: int) -> Array:
    return (rows[:, None] == np.arange(n, dtype=np.int32)).any(axis=0)


def survey(elites: Elites, m: int, focus: Array | None, is_region: bool) -> Front:
    """Return the elites at which to aim. There must be at least one elite."""
    f = elites.points.y[:, :m]
    xp, backend = f.__array_namespace__(), backend_of(f)
    is_wanted = backend.body(f, is_held(elites))
    if focus is not None:
        is_wanted = focus_mask(f, is_wanted, focus, is_region)
    index = np.arange(len(f), dtype=np.int32)
    order = backend.largest(is_wanted.astype(np.float32), len(f))
    count = is_wanted.sum(dtype=np.int32)
    rows = xp.where(index < count, order, order[0])
    return Front(rows, take(f, rows), count)


@straight_line
def with_pinned_corners(elites: Elites, front: Front, z: Array) -> Elites:
    """Keep the points that span the front from being thinned out, or its ranges would erode."""
    rows = z.__array_namespace__().concatenate([corner_rows(z), z.argmax(axis=0)])
    return elites._replace(is_pinned=_marked(take(front.rows, rows), len(z)))
