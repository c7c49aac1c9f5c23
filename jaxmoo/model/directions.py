"""Evenly spread weight vectors."""

import itertools
import math
from functools import lru_cache

import numpy as np

from jaxmoo.model.checks import whole_number

# An inner layer is this many times smaller than the one around it. The factor is irrational, which
# keeps its points off those of the outer lattice.
_SHRINKING = math.sqrt(math.e)
_FEWEST_DIVISIONS_TO_THIN = 4  # a coarser triangle has too few points in a line to spare one
_ROUNDING = 1e-12  # weights that differ by less are equal


def directions(n_objectives: int, n_points: int) -> np.ndarray:
    """Return evenly spread weight vectors, also known as reference directions.

    They are the finest simplex lattice of Das and Dennis that has at most ``n_points``. The rest
    are further lattices, each shrunk towards the centre, since with many objectives a lattice has
    no point inside the simplex. With three objectives, the next finer lattice is thinned instead.

    Args:
        n_objectives: The length of each vector.
        n_points: The number of vectors.

    Returns:
        An array of shape ``(n_points, n_objectives)``, whose rows are non-negative and sum to one.

    >>> directions(2, 3)
    array([[0. , 1. ],
           [0.5, 0.5],
           [1. , 0. ]])
    """
    n_objectives = whole_number("n_objectives", n_objectives)
    n_points = whole_number("n_points", n_points)
    return _layers(n_objectives, n_points).copy()  # the caller may change it, and it is cached


@lru_cache(maxsize=16)
def _layers(n_objectives: int, n_points: int) -> np.ndarray:
    centre = 1 / n_objectives
    if n_objectives == 1 or n_points == 1:
        return np.full((n_points, n_objectives), centre)

    divisions = 1
    while _lattice_size(n_objectives, divisions + 1) <= n_points:
        divisions += 1
    lattice = _lattice(n_objectives, divisions)
    if len(lattice) >= n_points:
        return lattice[:n_points]
    if n_objectives == 3 and divisions >= _FEWEST_DIVISIONS_TO_THIN:
        return _thinned_triangle(divisions + 1, n_points)

    inner = _layers(n_objectives, n_points - len(lattice))
    rows = np.concatenate([lattice, centre + (inner - centre) / _SHRINKING])
    is_at_centre = np.ptp(rows, axis=1) < _ROUNDING
    if np.sum(is_at_centre) > 1:
        # Shrinking leaves the centre in place, so the last row moves a little towards a corner.
        rows[-1] += 0.5 / divisions * (lattice[0] - rows[-1]) / math.e
    return rows


def _lattice_size(n_objectives: int, divisions: int) -> int:
    return math.comb(divisions + n_objectives - 1, n_objectives - 1)


def _lattice(n_objectives: int, divisions: int) -> np.ndarray:
    """Return all weight vectors whose entries are multiples of ``1 / divisions``."""
    # Stars and bars: each weight is the number of free slots between two bars.
    n_slots = divisions + n_objectives - 1
    bars = np.array(list(itertools.combinations(range(n_slots), n_objectives - 1)))
    stars = np.diff(bars, prepend=-1, append=n_slots) - 1
    return stars / divisions


def _thinned_triangle(divisions: int, n_points: int) -> np.ndarray:
    """Return a lattice of three weights whose longest lines have each given up a point."""
    n_lines = divisions + 1
    counts = np.arange(1, n_lines + 1)  # of the points in each line, from the apex to the base
    surplus = counts.sum() - n_points
    counts[n_lines - surplus :] -= 1
    counts[1:] = np.maximum(counts[1:], 2)  # each line keeps both its ends
    counts[-1] -= counts.sum() - n_points

    depth = np.repeat(np.arange(n_lines) / divisions, counts)
    across = np.concatenate([np.linspace(0, 1, count) for count in counts])
    return np.stack([depth * across, depth * (1 - across), 1 - depth], axis=1)
