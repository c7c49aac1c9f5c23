"""The ways to draw a generation, in the unit cube."""

from typing import NamedTuple

import numpy as np

from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.simplex import Simplex

_STRATA = 8
_MOST_CELLS = 4096
_MOST_DIVISIONS = 16
_GRID_VARIABLES = 6
_LARGEST_STEP = 0.1**0.5  # the paper's standard deviation of a mutation
_STEP_DECADES = 2


def uniform(space: Space, n: int, random: np.random.Generator) -> np.ndarray:
    """Draw from the whole space; exponential numbers that are scaled to one cover a simplex."""
    u = random.random((n, space.size))
    for _, part, where in space.parts():
        if isinstance(part, Simplex):
            shares = random.exponential(size=(n, part.size))
            u[:, where] = shares / shares.sum(axis=1, keepdims=True)
    return u


class Strata(NamedTuple):
    """For each slice of the first variable, the box around its feasible points so far."""

    lower: np.ndarray  # (strata, variables)
    upper: np.ndarray
    counts: np.ndarray

    @classmethod
    def empty(cls, size: int) -> "Strata":
        return cls(np.ones((_STRATA, size)), np.zeros((_STRATA, size)), np.zeros(_STRATA, int))

    def including(self, feasible: np.ndarray) -> "Strata":
        stratum = np.minimum(feasible[:, 0] * _STRATA, _STRATA - 1).astype(int)
        lower, upper = self.lower.copy(), self.upper.copy()
        np.minimum.at(lower, stratum, feasible)
        np.maximum.at(upper, stratum, feasible)
        return Strata(lower, upper, self.counts + np.bincount(stratum, minlength=_STRATA))

    def draw(self, n: int, random: np.random.Generator) -> np.ndarray:
        """Draw from the boxes by their volumes. Each is widened, so that it can still grow."""
        seen = np.flatnonzero(self.counts)
        width = self.upper[seen] - self.lower[seen]
        margin = 0.01 + 0.05 * width + 0.5 / self.counts[seen, None]
        lower = np.maximum(self.lower[seen] - margin, 0)
        upper = np.minimum(self.upper[seen] + margin, 1)
        lower[:, 0] = np.maximum(lower[:, 0], seen / _STRATA)
        upper[:, 0] = np.minimum(upper[:, 0], (seen + 1) / _STRATA)
        log_volumes = np.log(upper - lower).sum(axis=1)
        box = systematic(np.exp(log_volumes - log_volumes.max()), n, random)
        return lower[box] + random.random((n, lower.shape[1])) * (upper - lower)[box]


class Grid(NamedTuple):
    """The cells, over the first few variables, in which a feasible point has been found."""

    occupied: np.ndarray
    size: int

    @classmethod
    def empty(cls, size: int) -> "Grid":
        k = min(size, _GRID_VARIABLES)
        divisions = min(int(_MOST_CELLS ** (1 / k) + 1e-9), _MOST_DIVISIONS)
        return cls(np.zeros((divisions,) * k, bool), size)

    def including(self, feasible: np.ndarray) -> "Grid":
        occupied, divisions = self.occupied.copy(), len(self.occupied)
        cells = np.minimum(feasible[:, : occupied.ndim] * divisions, divisions - 1).astype(int)
        occupied[tuple(cells.T)] = True
        return Grid(occupied, self.size)

    def draw(self, n: int, random: np.random.Generator) -> np.ndarray:
        """Draw equally from the occupied cells and those that adjoin them."""
        from scipy.ndimage import binary_dilation

        cells = np.argwhere(binary_dilation(self.occupied))
        u, k = random.random((n, self.size)), self.occupied.ndim
        u[:, :k] += cells[systematic(np.ones(len(cells)), n, random)]
        u[:, :k] /= len(self.occupied)
        return u


def systematic(weights: np.ndarray, n: int, random: np.random.Generator) -> np.ndarray:
    """Return ``n`` indices, each as often as its weight asks, up to rounding."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends, (np.arange(n) + random.random()) / n * ends[-1], side="left")


def offspring(space: Space, parents: np.ndarray, n: int, random: np.random.Generator) -> np.ndarray:
    """Return children of random parents: half by a normal mutation, half by one-point crossover."""
    d = space.size
    first, second = parents[random.integers(len(parents), size=(2, n))]
    steps = _LARGEST_STEP * 10 ** (-_STEP_DECADES * random.random((n, 1)))
    is_moved = random.random((n, d)) < float(d) ** -random.random((n, 1))  # from one to all
    is_moved[np.arange(n), random.integers(d, size=n)] = True
    mutants = first + is_moved * steps * random.standard_normal((n, d))
    # A small step would never change a discrete variable, so that is drawn again.
    is_redrawn = (space.levels > 0) & is_moved
    mutants = np.where(is_redrawn, random.random((n, d)), mutants)
    crossed = np.where(np.arange(d) < random.integers(1, max(d, 2), (n, 1)), first, second)
    is_new = np.any(crossed != first, axis=1) & np.any(crossed != second, axis=1)
    return np.where((is_new & (np.arange(n) % 2 == 1))[:, None], crossed, np.clip(mutants, 0, 1))
