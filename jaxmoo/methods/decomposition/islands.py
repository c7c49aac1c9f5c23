"""The exploring phase's aims: four islands that share a lattice of rays and differ in their ways.

Two take partners from everywhere, and so combine at once what any island finds. Two keep to
themselves and to fewer neighbours, so that one early leader cannot decide the run. The last of
them also stops short of bounds, which would otherwise attract.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from jaxmoo.front.thinning import nearest
from jaxmoo.methods.decomposition import rays
from jaxmoo.methods.decomposition.rays import Rays
from jaxmoo.methods.decomposition.sizes import N_ISLANDS
from jaxmoo.methods.decomposition.styles import Style
from jaxmoo.model.directions import directions
from jaxmoo_kernels.moves import Mating

NEIGHBOURS = 8
_N_OPEN = 2  # islands
_FEW_NEIGHBOURS = 4
_LEAST_FOR_FEW = 32  # particles on an island, below which few neighbours would cut it in pieces


@lru_cache(maxsize=4)
def first_aims(m: int, n: int, n_islands: int, style: Style) -> tuple[Rays, Mating]:
    """Give each island its rays, an energy of its own kind, and its partners."""
    size, aims, neighbours = n // n_islands, [], []
    for island, kind in enumerate(_kinds(m, style)[:n_islands]):
        places = directions(m, size)
        if m == 2 and not style.is_combinatorial:  # along a curve, the islands' rays take turns
            places = directions(m, n)[island::n_islands]
        is_closed = island >= _N_OPEN and not style.is_combinatorial
        near = _neighbours(places, NEIGHBOURS)
        if (style.is_scarce or is_closed) and size >= _LEAST_FOR_FEW:
            near[:] = np.arange(size)[:, None]
            near[:, :_FEW_NEIGHBOURS] = nearest(places, places, _FEW_NEIGHBOURS)
        aims.append(kind(places))
        neighbours.append(near + island * size)

    island_of = np.arange(n) // size
    is_open = (island_of < _N_OPEN) & (not style.is_combinatorial)
    mating = Mating(
        neighbours=np.concatenate(neighbours).astype(np.int32),
        pool_size=np.where(is_open, n, size).astype(np.int32),
        may_clip=(island_of < N_ISLANDS - 1) | style.is_combinatorial,
    )
    return Rays(*map(np.concatenate, zip(*aims, strict=True))), mating


def _kinds(m: int, style: Style) -> list[Callable[[np.ndarray], Rays]]:
    def by_ray(places: np.ndarray) -> Rays:
        return rays.with_extremes(rays.through(places))

    if m > 3:
        return [rays.by_heading, by_ray, rays.by_heading, rays.by_weighted_sum]
    if style.is_combinatorial and m > 1:
        return [rays.by_weighted_sum, by_ray, rays.by_weighted_sum, rays.by_weighted_sum]
    return [by_ray] * N_ISLANDS


def _neighbours(places: np.ndarray, k: int) -> np.ndarray:
    """Return the ``k`` nearest rows to each row of ``places``, itself among them."""
    n, k = len(places), min(k, len(places))
    if places.shape[1] == 2:  # the lattice of a curve is in order
        first = np.clip(np.arange(n) - (k - np.arange(n) % 2) // 2, 0, n - k)
        return first[:, None] + np.arange(k)
    places = places.astype(np.float32)
    neighbours = nearest(places, places, k)
    is_missing = ~np.any(neighbours == np.arange(n)[:, None], axis=1)  # among equal places
    neighbours[is_missing, 0] = np.flatnonzero(is_missing)
    return neighbours
