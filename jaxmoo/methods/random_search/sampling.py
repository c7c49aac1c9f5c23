"""The ways to draw a generation, in the unit cube."""

from typing import NamedTuple

import numpy as np

from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.simplex import Simplex

_STRATA = 8  # slices of the first variable
# A stratum's box is widened on each side by the sum of these three, so that it can still grow.
_LEAST_MARGIN = 0.01
_MARGIN_PER_WIDTH = 0.05
_LONE_POINT_MARGIN = 0.5  # is divided by the number of points, as few of them say little

_GRID_VARIABLES = 6  # the first ones; more would leave too few divisions for each
_MOST_CELLS = 4096
_MOST_DIVISIONS = 16  # of one variable
_ROOT_ROUNDING = 1e-9  # so that an exact root is not rounded down to the number below

_LARGEST_STEP = 0.1**0.5  # the paper's standard deviation of a mutation
_STEP_DECADES = 2  # the steps spread over this many powers of ten below that


def uniform(space: Space, n: int, random: np.random.Generator) -> np.ndarray:
    """Draw ``n`` rows of ``u`` from the whole space."""
    u = random.random((n, space.size))
    for _, part, where in space.parts():
        if isinstance(part, Simplex):  # exponential numbers, scaled to sum to one, are uniform
            shares = random.exponential(size=(n, part.size))
            u[:, where] = shares / shares.sum(axis=1, keepdims=True)
    return u


class Strata(NamedTuple):
    """For each slice of the first variable, the box around its feasible points so far."""

    lower: np.ndarray  # (strata, variables)
    upper: np.ndarray
    counts: np.ndarray  # of the feasible points in each stratum

    @classmethod
    def empty(cls, size: int) -> "Strata":
        """Return strata without a point, over ``size`` variables."""
        return cls(
            lower=np.ones((_STRATA, size)),
            upper=np.zeros((_STRATA, size)),
            counts=np.zeros(_STRATA, int),
        )

    def including(self, feasible: np.ndarray) -> "Strata":
        """Return the strata with their boxes grown to hold these rows of ``u``."""
        stratum = _cell_of(feasible[:, 0], _STRATA)
        lower = self.lower.copy()
        upper = self.upper.copy()
        np.minimum.at(lower, stratum, feasible)
        np.maximum.at(upper, stratum, feasible)
        return Strata(lower, upper, self.counts + np.bincount(stratum, minlength=_STRATA))

    def draw(self, n: int, random: np.random.Generator) -> np.ndarray:
        """Draw ``n`` rows of ``u`` from the widened boxes, in proportion to their volumes."""
        occupied = np.flatnonzero(self.counts)
        lower = self.lower[occupied]
        upper = self.upper[occupied]
        counts = self.counts[occupied, None]
        margin = _LEAST_MARGIN + _MARGIN_PER_WIDTH * (upper - lower) + _LONE_POINT_MARGIN / counts
        lower = np.maximum(lower - margin, 0)
        upper = np.minimum(upper + margin, 1)
        # A box stays within its own slice.
        lower[:, 0] = np.maximum(lower[:, 0], occupied / _STRATA)
        upper[:, 0] = np.minimum(upper[:, 0], (occupied + 1) / _STRATA)

        widths = upper - lower
        log_volumes = np.log(widths).sum(axis=1)
        box = systematic(np.exp(log_volumes - log_volumes.max()), n, random)
        return lower[box] + random.random((n, lower.shape[1])) * widths[box]


class Grid(NamedTuple):
    """The cells, over the first few variables, in which a feasible point has been found."""

    occupied: np.ndarray  # with an axis for each of those variables
    size: int  # the number of all variables

    @classmethod
    def empty(cls, size: int) -> "Grid":
        """Return a grid without a point, over ``size`` variables."""
        n_axes = min(size, _GRID_VARIABLES)
        divisions = min(int(_MOST_CELLS ** (1 / n_axes) + _ROOT_ROUNDING), _MOST_DIVISIONS)
        return cls(np.zeros((divisions,) * n_axes, bool), size)

    def including(self, feasible: np.ndarray) -> "Grid":
        """Return the grid with the cells of these rows of ``u`` occupied too."""
        occupied = self.occupied.copy()
        cells = _cell_of(feasible[:, : occupied.ndim], divisions=len(occupied))
        occupied[tuple(cells.T)] = True
        return Grid(occupied, self.size)

    def draw(self, n: int, random: np.random.Generator) -> np.ndarray:
        """Draw ``n`` rows of ``u`` equally from the occupied cells and those that adjoin them."""
        from scipy.ndimage import binary_dilation

        n_axes = self.occupied.ndim
        divisions = len(self.occupied)
        cells = np.argwhere(binary_dilation(self.occupied))
        u = random.random((n, self.size))
        chosen = cells[systematic(np.ones(len(cells)), n, random)]
        u[:, :n_axes] = (u[:, :n_axes] + chosen) / divisions
        return u


def _cell_of(u: np.ndarray, divisions: int) -> np.ndarray:
    """Return in which of the equal parts of the unit interval each number lies."""
    return np.minimum(u * divisions, divisions - 1).astype(int)


def systematic(weights: np.ndarray, n: int, random: np.random.Generator) -> np.ndarray:
    """Return ``n`` indices by systematic resampling: each in proportion to its weight."""
    cumulative = np.cumsum(weights)
    positions = (np.arange(n) + random.random()) / n * cumulative[-1]
    return np.searchsorted(cumulative, positions, side="left")


def offspring(space: Space, parents: np.ndarray, n: int, random: np.random.Generator) -> np.ndarray:
    """Return children of random parents: half by a normal mutation, half by one-point crossover.

    Where crossover would only repeat a parent, the child is a mutant too.
    """
    first, second = parents[random.integers(len(parents), size=(2, n))]
    mutants = _mutate(space, first, random)
    crossed = _cross(first, second, random)
    is_new = np.any(crossed != first, axis=1) & np.any(crossed != second, axis=1)
    is_odd = np.arange(n) % 2 == 1
    return np.where((is_odd & is_new)[:, None], crossed, mutants)


def _mutate(space: Space, parents: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Move a random subset of each row's variables by normal steps of a random scale."""
    n, d = parents.shape
    steps = _LARGEST_STEP * 10 ** (-_STEP_DECADES * random.random((n, 1)))
    lots = random.random((n, d))
    rates = float(d) ** -random.random((n, 1))  # log-uniform, from one variable to all
    is_moved = lots < rates
    is_moved[np.arange(n), random.integers(d, size=n)] = True  # at least one
    mutants = parents + np.where(is_moved, steps * random.standard_normal((n, d)), 0)
    # A small step would never change a discrete variable, so that is drawn again.
    is_redrawn = is_moved & (space.levels > 0)
    mutants = np.where(is_redrawn, random.random((n, d)), mutants)
    return np.clip(mutants, 0, 1)


def _cross(first: np.ndarray, second: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Take the variables before a random cut from ``first``, and the rest from ``second``."""
    n, d = first.shape
    cuts = random.integers(1, max(d, 2), size=(n, 1))
    return np.where(np.arange(d) < cuts, first, second)
