"""Choosing the points of the result from the body of the front."""

import moocore
import numpy as np
import scipy  # its submodules load on first use, which spares every solve their time

from jaxmoo.front.thinning import farthest_first, nearest, normalize, thin
from jaxmoo.model.directions import directions

_BULGE = 0.9  # the power on a lattice's weights that evens it out on a sphere
_OFF_RAY_PENALTY = 5.0
_UNEVENNESS = 1.25  # how much larger than those of even points a lattice's holes may be
_REFERENCE = 1.1
_SWAP_REACH = 0.3  # of the distance between chosen points, so that they stay even
_MOST_RIVALS, _MOST_SWAPPED = 20, 300  # for one point, and points; these bound the time


def thin_surface(f: np.ndarray, n: int) -> np.ndarray:
    """Return ``n`` rows: evenly spread or, if those dominate more, on a lattice of rays."""
    even = thin(f, n)
    if f.shape[1] != 3 or n < 3:
        return even
    z = normalize(f.astype(float))
    largest_hole = _UNEVENNESS * _hole(z, even)
    lattices = [_on_rays(z, directions(3, n) ** power) for power in (1, _BULGE)]
    choices = [even, *(rows for rows in lattices if _hole(z, rows) <= largest_hole)]
    rows = max(choices, key=lambda rows: moocore.hypervolume(z[rows], _REFERENCE))
    return _swapped(z, rows) if n <= _MOST_SWAPPED else rows


def _swapped(z: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Let each chosen row give way to one close by that adds more hypervolume.

    On a surface, a point can lie well behind the front and yet not be dominated.
    """
    rows, volume = rows.copy(), moocore.Hypervolume(np.full(z.shape[1], _REFERENCE))
    spacing = np.median(np.sort(scipy.spatial.distance.cdist(z[rows], z[rows]), axis=1)[:, 1])
    for place, distances in enumerate(scipy.spatial.distance.cdist(z[rows], z)):
        near = np.flatnonzero(distances < _SWAP_REACH * spacing)
        near = near[np.argsort(z[near].sum(axis=1))][:: 1 + len(near) // _MOST_RIVALS]
        chosen, volumes = z[rows], []
        for row in (rivals := [rows[place], *near]):
            chosen[place] = z[row]
            volumes.append(volume(chosen))
        rows[place] = rivals[np.argmax(volumes)]
    return np.unique(rows)


def _on_rays(z: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Return each ray's best row by the penalty-based boundary intersection."""
    along = z @ (rays / np.linalg.norm(rays, axis=1, keepdims=True)).T
    across = np.sqrt(np.maximum(np.sum(z**2, axis=1, keepdims=True) - along**2, 0))
    rows = np.unique(np.argmin(along + _OFF_RAY_PENALTY * across, axis=0))
    return farthest_first(z, rows, len(rays))


def _hole(z: np.ndarray, rows: np.ndarray) -> float:
    """Return the size of the larger holes between the chosen rows."""
    distances = np.linalg.norm(z - z[rows][nearest(z, z[rows])[:, 0]], axis=1)
    return float(np.quantile(distances, 0.9))
