"""Uniform points of a feasible set that is too small for rejection.

Chains first fill the polytope of the affine constraints. The other constraints then tighten level
by level: the chains within the next level are copied and move again (multilevel splitting), so that
separate parts of the set keep their shares of the volume.
"""

from collections.abc import Callable

import numpy as np

from jaxmoo.model.feasible.errors import NotUniformError
from jaxmoo.model.feasible.polytope import MOST_VARIABLES, Polytope, chord, polytope
from jaxmoo.model.feasible.spread import Pieces
from jaxmoo.model.functions.outputs import CONSTRAINT_ROLES
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.permutation import permutation_slices
from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo.model.structure.affine import affine_form
from jaxmoo_kernels.violation import typical_sizes

_ADVICE = "; uniform=False gives feasible points that are spread widely but not uniformly"
_FEWEST_CHAINS, _CHAINS_PER_DIMENSION = 512, 2

# A sweep moves each chain once along each dimension, and twice for each discrete variable.
_JUMPS_PER_VARIABLE = 2
# The sweeps that fill the polytope. A simplex still lacks 3% of its variance after half as many.
_FIRST_SWEEPS, _FIRST_SWEEPS_PER_DIMENSION = 20, 2
_SWEEPS_IN_A_LEVEL = 2
_LAST_SWEEPS = 10  # and one for every two dimensions, which part the copies of the last level

_KEPT = 0.4  # the share of the chains that is within the next level
_MOST_LEVELS = 300
_THIN = 1e-10  # a violation that chains come this near without ending has no volume behind it
_LEAST_FALL = 1e-4  # of the level; one that falls by less is nearing a violation above zero
_ROUNDING_CHAINS = 4  # for each dimension, that must be kept for the axes to follow their spread

_WINDOW = 8.0  # of a chord that is searched, in standard deviations of the chains
_SHRINKINGS = 8  # after which a chain that has only missed stays where it is
# In a jump, how often a second variable moves against the first, not at all, and with it.
_SECOND_SHIFT_ODDS = (0.4, 0.5, 0.1)

Excess = Callable[[np.ndarray], np.ndarray]  # rows of values to rows of g and |h|


def hit_and_run(
    problem: Problem, n: int, random: np.random.Generator, excess: Excess
) -> np.ndarray:
    """Return ``n`` rows of values, each the end of its own chain.

    Raises:
        NotUniformError: If the feasible set has no uniform draw, or none was found.
        ValueError: If it is empty, or of a kind that the chains cannot move in.
    """
    pieces = Pieces(problem)
    if pieces.are_several and pieces.can_fill and len(pieces.dimensions(random)) > 1:
        raise NotUniformError(
            "the discrete values leave the real ones sets of different dimensions, on which no "
            "draw is uniform"
        )
    region, is_outside = _polytope_of(problem)
    n_chains = max(n, _FEWEST_CHAINS, _CHAINS_PER_DIMENSION * region.n_dimensions)
    chains = _Chains(problem, region, n_chains, random)
    for _ in range(_FIRST_SWEEPS + _FIRST_SWEEPS_PER_DIMENSION * region.n_dimensions):
        chains.slide()
    if is_outside.any():
        chains.tighten(lambda values: excess(values)[:, is_outside])
    return chains.values()[random.permutation(n_chains)[:n]]


def _polytope_of(problem: Problem) -> tuple[Polytope, np.ndarray]:
    """Return the polytope of the real variables, and which constraints are not part of it."""
    space = problem.space
    is_real = space.levels == 0
    if is_real.sum() > MOST_VARIABLES:
        raise ValueError(
            f"too few points are feasible for rejection, and hit-and-run takes at most "
            f"{MOST_VARIABLES} real variables, not {is_real.sum():,}{_ADVICE}"
        )
    rows, is_outside = {}, []
    for role in CONSTRAINT_ROLES:
        is_affine, matrix, offset = affine_form(problem, role)
        has_real = abs(matrix) @ is_real > 0
        has_whole = abs(matrix) @ ~is_real > 0
        is_face = is_affine & ~has_whole
        rows[role] = np.column_stack([matrix[is_face].toarray()[:, is_real], offset[is_face]])
        is_outside.append(~is_face)
        if role == "equalities" and is_real.any():
            _refuse_equalities(problem, ~is_face & (has_real | ~is_affine))
    equalities = np.vstack([rows["equalities"], *_simplex_rows(problem, is_real)])
    region = polytope(space.lower[is_real], space.upper[is_real], rows["inequalities"], equalities)
    if region is None:
        raise ValueError("no point is feasible: the bounds and the affine constraints conflict")
    return region, np.concatenate(is_outside)


def _refuse_equalities(problem: Problem, is_curved: np.ndarray) -> None:
    if is_curved.any():
        raise ValueError(
            f"the equality {problem.equality_names[is_curved.argmax()]} is not affine in the real "
            "variables alone or in the discrete ones alone, so points cannot be drawn uniformly "
            f"on it; eliminate a variable with it{_ADVICE}"
        )


def _simplex_rows(problem: Problem, is_real: np.ndarray) -> list[np.ndarray]:
    """Return for each simplex the equality, over ``[*reals, 1]``, that sums its shares to one."""
    rows = []
    for name, part, where in problem.space.parts():
        if not isinstance(part, Simplex):
            continue
        if part.cardinality is not None:
            raise NotUniformError(
                f"too few points are feasible for rejection, and hit-and-run cannot move "
                f"{name}, which has a cardinality"
            )
        total = np.zeros(problem.space.size)
        total[where] = 1
        rows.append(np.append(total[is_real], -1))
    return rows


class _Chains:
    """Points that are uniform where their violation is at most a level, which begins infinite.

    A chain is a row of ``_z``, its reals on the polytope's axes, and one of discrete ``_wholes``.
    """

    def __init__(
        self, problem: Problem, region: Polytope, n: int, random: np.random.Generator
    ) -> None:
        self._space = space = problem.space
        self._region = region
        self._random = random
        self._z = np.zeros((n, region.n_dimensions))

        self._is_whole = space.levels > 0
        self._lowest = space.lower[self._is_whole]
        self._highest = space.upper[self._is_whole]
        shape = (n, len(self._lowest))
        self._wholes = np.floor(random.uniform(self._lowest, self._highest + 1, shape))
        position = np.cumsum(self._is_whole) - 1  # of each value among the whole ones
        self._permutations = [position[where] for where in permutation_slices(space)]
        for columns in self._permutations:
            in_order = np.tile(np.arange(len(columns)), (n, 1))
            self._wholes[:, columns] = random.permuted(in_order, axis=1)

        self._level = np.inf
        self._violation = np.zeros(n)
        self._violation_at: Callable[[np.ndarray], np.ndarray] | None = None  # set by ``tighten``

    def values(self) -> np.ndarray:
        """Return a row of the space's values for each chain."""
        return self._values_of(self._z, self._wholes)

    def _values_of(self, z: np.ndarray, wholes: np.ndarray) -> np.ndarray:
        values = np.empty((len(z), self._space.size))
        values[:, self._is_whole] = wholes
        values[:, ~self._is_whole] = self._region.points(z)
        return np.clip(values, self._space.lower, self._space.upper)

    def tighten(self, excess: Excess) -> None:
        """Lower the level to zero, for the constraints that ``excess`` gives."""
        first = excess(self.values())
        scale = typical_sizes(first)

        def total(rows: np.ndarray) -> np.ndarray:
            return np.nan_to_num(np.maximum(rows, 0) / scale, nan=np.inf, posinf=np.inf).sum(axis=1)

        self._violation = total(first)
        self._violation_at = lambda values: total(excess(values))
        for _ in range(_MOST_LEVELS):
            before = self._level
            self._next_level()
            is_stuck = 0 < before - self._level < _LEAST_FALL * self._level
            if self._level < _THIN or is_stuck:
                break
            self._sweep(_SWEEPS_IN_A_LEVEL)
        if self._level > 0:
            raise NotUniformError(
                "no feasible point was found by hit-and-run, so the feasible set may have no volume"
            )
        self._sweep(_LAST_SWEEPS + self._region.n_dimensions // 2)

    def _next_level(self) -> None:
        """Lower the level if any chain is below it, and replace the chains above by copies."""
        below = self._violation[self._violation < self._level]
        if not len(below):
            return
        self._level = min(np.quantile(self._violation, _KEPT, method="lower"), below.max())
        kept = self._random.permutation(np.flatnonzero(self._violation <= self._level))
        ancestors = np.resize(kept, len(self._z))
        self._z = self._z[ancestors]
        self._wholes = self._wholes[ancestors]
        self._violation = self._violation[ancestors]
        if len(kept) > _ROUNDING_CHAINS * self._region.n_dimensions:
            self._region, self._z = self._region.rounded(self._z)

    def _sweep(self, n_sweeps: int) -> None:
        for _ in range(n_sweeps):
            self.slide()
            for _ in range(_JUMPS_PER_VARIABLE * self._wholes.shape[1]):
                self._jump()

    def slide(self) -> None:
        """Move every chain along each of a new set of orthogonal directions."""
        n_dimensions, faces = self._region.n_dimensions, self._region.faces
        directions = np.linalg.qr(self._random.normal(size=(n_dimensions, n_dimensions)))[0].T
        slack = 1 - faces @ self._z.T
        for direction, rates in zip(directions, directions @ faces.T, strict=True):
            back, ahead = chord(slack, rates)
            if self._violation_at is None:
                step = self._random.uniform(back, ahead)
            else:
                step = self._step_within_level(direction, back, ahead)
            self._z += step[:, None] * direction
            slack -= rates[:, None] * step

    def _step_within_level(
        self, direction: np.ndarray, back: np.ndarray, ahead: np.ndarray
    ) -> np.ndarray:
        """Draw from a chord that shrinks towards the chain after each miss (slice sampling)."""
        start = -_WINDOW * self._random.random(len(back))
        back = np.maximum(back, start)
        ahead = np.minimum(ahead, start + _WINDOW)
        step = np.zeros(len(back))
        rows = np.arange(len(back))  # the chains that have yet to move
        for _ in range(_SHRINKINGS):
            tried = self._random.uniform(back, ahead)
            z = self._z[rows] + tried[:, None] * direction
            is_hit = self._try(rows, z, self._wholes[rows])
            step[rows[is_hit]] = tried[is_hit]
            back = np.where(tried < 0, tried, back)[~is_hit]
            ahead = np.where(tried < 0, ahead, tried)[~is_hit]
            rows = rows[~is_hit]
            if not len(rows):
                break
        return step

    def _jump(self) -> None:
        """Propose new discrete values for every chain, and take those within the level."""
        wholes = self._proposed_wholes()
        is_in_bounds = np.all((wholes >= self._lowest) & (wholes <= self._highest), axis=1)
        rows = np.flatnonzero(is_in_bounds)
        if len(rows):
            moved = rows[self._try(rows, self._z[rows], wholes[rows])]
            self._wholes[moved] = wholes[moved]

    def _proposed_wholes(self) -> np.ndarray:
        """Shift one discrete variable and, half the time, another by as much either way."""
        random = self._random
        n, size = self._wholes.shape
        rows = np.arange(n)
        first, second = random.integers(size, size=(2, n))
        n_values = (self._highest - self._lowest + 1)[first]
        length = np.floor(n_values ** random.random(n))  # log-uniform
        shift = length * random.choice([-1, 1], n)
        wholes = self._wholes.copy()
        wholes[rows, first] += shift
        wholes[rows, second] += shift * random.choice([-1, 0, 1], n, p=_SECOND_SHIFT_ODDS)
        for columns in self._permutations:  # two places of an order are swapped instead
            wholes[:, columns] = self._wholes[:, columns]
            swaps = np.flatnonzero(np.isin(first, columns))
            one, other = first[swaps], random.choice(columns, len(swaps))
            wholes[swaps, one], wholes[swaps, other] = wholes[swaps, other], wholes[swaps, one]
        return wholes

    def _try(self, rows: np.ndarray, z: np.ndarray, wholes: np.ndarray) -> np.ndarray:
        """Tell which proposals are within the level, and note their violations."""
        assert self._violation_at is not None
        violation = self._violation_at(self._values_of(z, wholes))
        is_hit = violation <= self._level
        self._violation[rows[is_hit]] = violation[is_hit]
        return is_hit
