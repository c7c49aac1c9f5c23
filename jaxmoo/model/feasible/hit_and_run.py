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
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.permutation import permutation_slices
from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo.model.structure.affine import affine_form
from jaxmoo_kernels.violation import typical_sizes

_FEWEST_CHAINS = 512
_ADVICE = "; uniform=False gives feasible points that are spread widely but not uniformly"
_KEPT = 0.4  # the share of the chains that is within the next level
_MOST_LEVELS = 300
_THIN = 1e-10  # a violation that chains come this near without ending has no volume behind it
_SWEEPS_IN_A_LEVEL = 2
_WINDOW = 8.0  # of a chord that is searched, in standard deviations of the chains
_SHRINKINGS = 8

Excess = Callable[[np.ndarray], np.ndarray]  # rows of values to rows of g and |h|


def hit_and_run(
    problem: Problem, n: int, random: np.random.Generator, excess: Excess
) -> np.ndarray:
    """Return ``n`` rows of values, each the end of its own chain."""
    pieces = Pieces(problem)
    if pieces.are_several and pieces.can_fill and len(pieces.dimensions(random)) > 1:
        raise NotUniformError(
            "the discrete values leave the real ones sets of different dimensions, on which no "
            "draw is uniform"
        )
    region, others = _split(problem)
    n_axes = region.axes.shape[1]
    chains = _Chains(problem, region, max(n, _FEWEST_CHAINS, 2 * n_axes), random)
    # A simplex still lacks 3% of its variance after half as many sweeps.
    for _ in range(20 + 2 * n_axes):
        chains.slide()
    if others.any():
        chains.tighten(lambda values: excess(values)[:, others])
    return chains.values(chains.z, chains.whole)[random.permutation(len(chains.z))[:n]]


def _split(problem: Problem) -> tuple[Polytope, np.ndarray]:
    """Return the polytope of the real variables, and the constraints that are not part of it."""
    space, is_real = problem.space, problem.space.levels == 0
    if is_real.sum() > MOST_VARIABLES:
        raise ValueError(
            f"too few points are feasible for rejection, and hit-and-run takes at most "
            f"{MOST_VARIABLES} real variables, not {is_real.sum():,}{_ADVICE}"
        )
    rows, others = [], []
    for role in ("inequalities", "equalities"):
        is_affine, matrix, offset = affine_form(problem, role)
        has_real, has_whole = (abs(matrix) @ columns > 0 for columns in (is_real, ~is_real))
        is_wall = is_affine & ~has_whole
        rows.append(np.column_stack([matrix[is_wall].toarray()[:, is_real], offset[is_wall]]))
        others.append(~is_wall)
    is_curved = ~is_wall & (has_real | ~is_affine) & is_real.any()
    if is_curved.any():
        raise ValueError(
            f"the equality {problem.equality_names[is_curved.argmax()]} is not affine in the real "
            "variables alone or in the discrete ones alone, so points cannot be drawn uniformly "
            f"on it; eliminate a variable with it{_ADVICE}"
        )
    for name, part, where in space.parts():
        if isinstance(part, Simplex):
            if part.cardinality is not None:
                raise NotUniformError(
                    f"too few points are feasible for rejection, and hit-and-run cannot move "
                    f"{name}, which has a cardinality"
                )
            total = np.zeros(space.size)
            total[where] = 1
            rows[1] = np.vstack([rows[1], np.append(total[is_real], -1)])
    region = polytope(space.lower[is_real], space.upper[is_real], *rows)
    if region is None:
        raise ValueError("no point is feasible: the bounds and the affine constraints conflict")
    return region, np.concatenate(others)


class _Chains:
    """Points that are uniform where the violation is at most ``level``."""

    def __init__(
        self, problem: Problem, region: Polytope, n: int, random: np.random.Generator
    ) -> None:
        self.space, self.region, self.random = problem.space, region, random
        self.is_whole = self.space.levels > 0
        self.lowest, self.highest = self.space.lower[self.is_whole], self.space.upper[self.is_whole]
        self.z = np.zeros((n, region.axes.shape[1]))
        self.whole = np.floor(random.uniform(self.lowest, self.highest + 1, (n, len(self.lowest))))
        position = np.cumsum(self.is_whole) - 1  # of each value among the whole ones
        self.orders = [position[where] for where in permutation_slices(self.space)]
        for columns in self.orders:
            self.whole[:, columns] = random.permuted(
                np.tile(np.arange(len(columns)), (n, 1)), axis=1
            )
        self.violation, self.level = np.zeros(n), np.inf
        self.measure: Callable[[np.ndarray], np.ndarray] | None = None

    def values(self, z: np.ndarray, whole: np.ndarray) -> np.ndarray:
        values = np.empty((len(z), self.space.size))
        values[:, self.is_whole], values[:, ~self.is_whole] = whole, self.region.points(z)
        return np.clip(values, self.space.lower, self.space.upper)

    def tighten(self, excess: Excess) -> None:
        """Lower the level to zero."""
        first = excess(self.values(self.z, self.whole))
        scale = typical_sizes(first)

        def total(rows: np.ndarray) -> np.ndarray:
            return np.nan_to_num(np.maximum(rows, 0) / scale, nan=np.inf, posinf=np.inf).sum(axis=1)

        self.violation, self.measure = total(first), lambda values: total(excess(values))
        for _ in range(_MOST_LEVELS):
            before = self.level
            self._next_level()
            is_stuck = before - self.level < 1e-4 * self.level
            if self.level < _THIN or (is_stuck and self.level < before):
                break
            self._sweep(_SWEEPS_IN_A_LEVEL)
        if self.level > 0:
            raise NotUniformError(
                "no feasible point was found by hit-and-run, so the feasible set may have no volume"
            )
        self._sweep(10 + self.z.shape[1] // 2)

    def _next_level(self) -> None:
        below = self.violation[self.violation < self.level]
        if len(below):
            self.level = min(np.quantile(self.violation, _KEPT, method="lower"), below.max())
            within = self.random.permutation(np.flatnonzero(self.violation <= self.level))
            rows = np.resize(within, len(self.z))
            self.z, self.whole = self.z[rows], self.whole[rows]
            self.violation = self.violation[rows]
            if len(within) > 4 * self.z.shape[1]:
                self.region, self.z = self.region.rounded(self.z)

    def _sweep(self, n_sweeps: int) -> None:
        for _ in range(n_sweeps):
            self.slide()
            for _ in range(2 * self.whole.shape[1]):
                self._jump()

    def slide(self) -> None:
        """Move every chain along each of a new set of orthogonal directions."""
        n_axes = self.z.shape[1]
        directions = np.linalg.qr(self.random.normal(size=(n_axes, n_axes)))[0].T
        slack = 1 - self.region.walls @ self.z.T
        for direction, rates in zip(directions, directions @ self.region.walls.T, strict=True):
            back, ahead = chord(slack, rates)
            if self.measure is None:
                step = self.random.uniform(back, ahead)
            else:
                step = self._step_within_level(direction, back, ahead)
            self.z += step[:, None] * direction
            slack -= rates[:, None] * step

    def _step_within_level(
        self, direction: np.ndarray, back: np.ndarray, ahead: np.ndarray
    ) -> np.ndarray:
        """Draw from a chord that shrinks towards the chain after each miss (slice sampling)."""
        start = -_WINDOW * self.random.random(len(back))
        back, ahead = np.maximum(back, start), np.minimum(ahead, start + _WINDOW)
        step, rows = np.zeros(len(back)), np.arange(len(back))
        for _ in range(_SHRINKINGS):
            tried = self.random.uniform(back, ahead)
            hit = self._try(rows, self.z[rows] + tried[:, None] * direction, self.whole[rows])
            step[rows[hit]] = tried[hit]
            back, ahead = np.where(tried < 0, tried, back), np.where(tried < 0, ahead, tried)
            rows, back, ahead = rows[~hit], back[~hit], ahead[~hit]
            if not len(rows):
                break
        return step

    def _jump(self) -> None:
        """Shift one discrete variable and, half the time, another by as much either way."""
        n, size = self.whole.shape
        rows, (i, j) = np.arange(n), self.random.integers(size, size=(2, n))
        reach = (self.highest - self.lowest + 1)[i]
        shift = np.floor(reach ** self.random.random(n)) * self.random.choice([-1, 1], n)
        whole = self.whole.copy()
        whole[rows, i] += shift
        whole[rows, j] += shift * self.random.choice([-1, 0, 1], n, p=[0.4, 0.5, 0.1])
        for columns in self.orders:  # two places of an order are swapped instead
            whole[:, columns] = self.whole[:, columns]
            swaps = np.flatnonzero(np.isin(i, columns))
            first, second = i[swaps], self.random.choice(columns, len(swaps))
            whole[swaps, first], whole[swaps, second] = whole[swaps, second], whole[swaps, first]
        rows = rows[np.all((whole >= self.lowest) & (whole <= self.highest), axis=1)]
        if len(rows):
            moved = rows[self._try(rows, self.z[rows], whole[rows])]
            self.whole[moved] = whole[moved]

    def _try(self, rows: np.ndarray, z: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """Tell which proposals are within the level, and note their violations."""
        assert self.measure is not None
        violation = self.measure(self.values(z, whole))
        hit = violation <= self.level
        self.violation[rows[hit]] = violation[hit]
        return hit
