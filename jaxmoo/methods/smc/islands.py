"""The exploring phase: four islands that share a lattice of rays and differ in their ways.

Two take partners from everywhere, and so combine at once what any island finds. Two keep to
themselves and to fewer neighbours, so that one early leader cannot decide the run. The last of
them also stops short of bounds, which would otherwise attract.
"""

from collections.abc import Callable

import numpy as np

from jaxmoo.front.thinning import nearest
from jaxmoo.methods.smc import aiming, rays
from jaxmoo.methods.smc.programs import Frame
from jaxmoo.methods.smc.rays import Layout, joined, through
from jaxmoo.methods.smc.sizing import Sizes
from jaxmoo.model.directions import directions

_N_OPEN = 2
_FEW_NEIGHBOURS = 4
_LEAN = 0.15


def layout(m: int, sizes: Sizes) -> Layout:
    """Give each island its rays, and an energy of its own kind."""
    n_islands, size = sizes.n_islands, sizes.n_particles // sizes.n_islands
    kinds: list[Callable[[np.ndarray], Layout]] = [through] * 4
    if m > 3:
        kinds = [rays.by_heading, through, rays.by_heading, rays.by_weighted_sum]
    elif sizes.is_combinatorial and m > 1:
        kinds = [rays.by_weighted_sum, through, rays.by_weighted_sum, rays.by_weighted_sum]
    places, islands = directions(m, size), []
    for i, kind in enumerate(kinds[:n_islands]):
        if m == 2 and not sizes.is_combinatorial:  # along a curve, the islands' rays take turns
            places = directions(m, sizes.n_particles)[i::n_islands]
        island = kind(places)
        if (sizes.is_scarce or (i >= _N_OPEN and not sizes.is_combinatorial)) and size >= 32:
            island.neighbours[:] = np.arange(size)[:, None]
            island.neighbours[:, :_FEW_NEIGHBOURS] = nearest(places, places, _FEW_NEIGHBOURS)
        islands.append(island._replace(neighbours=island.neighbours + i * size))
    return joined(islands)


def manners(sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
    """Return for each particle the size of its pool of partners, and whether it may clip."""
    n = sizes.n_particles
    size = n // sizes.n_islands
    island = np.arange(n) // size
    if sizes.is_combinatorial:
        return np.full(n, size), np.full(n, True)
    return np.where(island < _N_OPEN, n, size), island < 3


def lean(layout: Layout, share: float) -> Layout:
    """Add some of the objectives' sum to the rays: a maximum is blind to all terms but one."""
    is_ray = layout.weights.any(axis=1, keepdims=True) & (layout.anchors[:, :1] >= 0)
    return layout._replace(slopes=np.where(is_ray, share * _LEAN, layout.slopes))


def look_ahead(sizes: Sizes, frame: Frame, lowest: np.ndarray | None, f: np.ndarray) -> Frame:
    """Normalize by ``f``, with the ideal point where the fall from ``lowest`` will take it.

    An objective that falls past the ideal point leaves the maximum, and all rays then squeeze the
    other to its least value. With more than two, a low ideal point would crowd the front's edges.
    """
    frame = aiming.fit(frame, f)
    if f.shape[1] != 2:
        return frame
    fall = frame.scale if lowest is None else np.maximum(lowest - frame.ideal_point, 0)
    return frame._replace(ideal_point=frame.ideal_point - sizes.style.foresight * fall)
