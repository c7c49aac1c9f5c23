"""Feasible points that are spread widely, for a set on which no draw is uniform.

The discrete values come first, from HiGHS. The reals are then drawn in the polytope that those
leave. Last, Gauss-Newton steps move a point onto the constraints that it still misses.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from jaxmoo.model.chunks import in_chunks
from jaxmoo.model.feasible.polytope import MOST_VARIABLES, Polytope, chord, polytope
from jaxmoo.model.functions.outputs import CONSTRAINT_ROLES
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.permutation import in_permutation
from jaxmoo.model.spaces.simplex import Simplex, simplices_with_cardinality
from jaxmoo.model.structure.affine import affine_form
from jaxmoo_kernels.lapack import serial_lapack
from jaxmoo_kernels.projection import restore
from jaxmoo_kernels.violation import typical_sizes

_MOST_PIECES = 32  # from HiGHS in one round
_NODE_LIMIT = 1000  # of each of those programs
_ANY_GAP = 0.1  # the costs are random, so a good solution will do
_REACHES = (0, 0.3, 1)  # of an integer's range: how far from its target it may go, in each try
_SWEEPS = 30  # of hit-and-run over all the axes of a piece
_ROUNDS, _ROUNDS_WITHOUT_A_POINT = 20, 6  # at most
_FEWEST_TRIES = 64  # points in a round after the first, and for the constraints' typical sizes
_CHUNK, _PASSES = 64, 4  # rows that are moved at once, and calls of ``restore`` on them
_TOLERANCE = 1e-9  # of a constraint's typical size
_ROUNDING_ULPS = 10  # the tolerance is at least so many, which matters in float32

Measure = Callable[[np.ndarray], np.ndarray]  # rows of values to rows of g and h


class Pieces:
    """The affine constraints; each choice of the discrete values leaves a polytope of the reals.

    Attributes:
        are_several: Whether an affine constraint holds a discrete variable.
        can_fill: Whether there are reals, and hit-and-run can draw them.
    """

    def __init__(self, problem: Problem) -> None:
        self.space = space = problem.space
        self.is_real = space.levels == 0
        self._is_integer = ~self.is_real & ~in_permutation(space)
        self._inequalities = _affine_rows(problem, "inequalities")
        self._equalities = _affine_rows(problem, "equalities")
        for _, part, where in space.parts():
            if isinstance(part, Simplex):  # its shares sum to one
                total = np.zeros((1, space.size + 1))
                total[0, where] = 1
                total[0, -1] = -1
                self._equalities = sparse.vstack([self._equalities, sparse.csr_array(total)], "csr")

        is_whole = np.append(~self.is_real, False)
        blocks = (self._inequalities, self._equalities)
        self.are_several = any(np.any(abs(rows) @ is_whole) for rows in blocks)
        has_cardinality = bool(simplices_with_cardinality(space))
        self.can_fill = 0 < self.is_real.sum() <= MOST_VARIABLES and not has_cardinality

    def choose(self, target: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        """Return a point whose discrete values are drawn towards a target's, or None."""
        space, is_integer = self.space, self._is_integer
        limits = -self._inequalities[:, [-1]].toarray()[:, 0]
        totals = -self._equalities[:, [-1]].toarray()[:, 0]
        constraints = [
            LinearConstraint(self._inequalities[:, :-1], ub=limits),
            LinearConstraint(self._equalities[:, :-1], totals, totals),
        ]
        towards_middle = np.sign((space.lower + space.upper) / 2 - target)
        costs = is_integer * towards_middle * random.random(space.size)
        # A random box around the target keeps an integer of many values off its bounds.
        is_wide = is_integer & (space.levels > 2)
        for reach in _REACHES if is_wide.any() else _REACHES[-1:]:
            room = np.where(is_wide, np.round(reach * (space.upper - space.lower)), np.inf)
            lower = np.maximum(space.lower, target - room)
            upper = np.minimum(space.upper, target + room)
            found = milp(
                costs,
                integrality=is_integer,
                bounds=Bounds(lower, upper),
                constraints=constraints,
                options={"mip_rel_gap": _ANY_GAP, "node_limit": _NODE_LIMIT},
            )
            if found.x is not None:
                return np.where(is_integer, found.x.round() + 0.0, target)
        return None

    def polytope(self, values: np.ndarray) -> Polytope | None:
        """Return the polytope that a point's discrete values leave; None if it is empty."""
        without_reals = np.append(values * ~self.is_real, 1)

        def over_reals(rows: sparse.csr_array) -> np.ndarray:
            slopes = rows[:, :-1][:, self.is_real]
            offsets = rows @ without_reals
            has_reals = np.diff(slopes.indptr) > 0
            return np.column_stack([slopes[has_reals].toarray(), offsets[has_reals]])

        lower, upper = self.space.lower[self.is_real], self.space.upper[self.is_real]
        return polytope(lower, upper, over_reals(self._inequalities), over_reals(self._equalities))

    def dimensions(self, random: np.random.Generator) -> set[int]:
        """Return the dimensions of some random pieces."""
        chosen = (self.choose(row, random) for row in _scatter(self, _MOST_PIECES // 2, random))
        regions = (self.polytope(values) for values in chosen if values is not None)
        return {region.n_dimensions for region in regions if region is not None}

    def draw(self, n: int, random: np.random.Generator) -> np.ndarray:
        """Return ``n`` rows that meet the affine constraints, as far as that is quickly done."""
        values = _scatter(self, n, random)
        piece_of_row = np.zeros(n, int)
        if self.are_several:
            count = min(n, _MOST_PIECES) if self.is_real.any() else n
            chosen = [self.choose(row, random) for row in values[:count]]
            found = np.array([row for row in chosen if row is not None] or values[:1])
            choices = np.unique(found[:, self._is_integer], axis=0)
            evenly_often = np.resize(random.permutation(len(choices)), n)
            piece_of_row = random.permutation(evenly_often)
            values[:, self._is_integer] = choices[piece_of_row]
        if self.can_fill:
            for piece in np.unique(piece_of_row):
                rows = np.flatnonzero(piece_of_row == piece)
                region = self.polytope(values[rows[0]])
                if region is not None:
                    values[np.ix_(rows, self.is_real)] = _fill(region, len(rows), random)
        # What rounding leaves of a variable that is switched off would count as its being used.
        is_zero = np.abs(values) < _TOLERANCE * (self.space.upper - self.space.lower)
        return np.clip(np.where(is_zero, 0, values), self.space.lower, self.space.upper)


def _affine_rows(problem: Problem, role: str) -> sparse.csr_array:
    """Return over ``[*values, 1]`` the affine constraints of a role that read no permutation."""
    is_affine, matrix, offset = affine_form(problem, role)
    is_kept = is_affine & (abs(matrix) @ in_permutation(problem.space) == 0)
    return sparse.hstack([matrix, sparse.csr_array(offset[:, None])], "csr")[is_kept]


def _scatter(pieces: Pieces, n: int, random: np.random.Generator) -> np.ndarray:
    return np.array(pieces.space.decode(random.random((n, pieces.space.size))))


def _fill(region: Polytope, n: int, random: np.random.Generator) -> np.ndarray:
    """Return the ends of chains of hit-and-run along the polytope's own axes."""
    z = np.zeros((n, region.n_dimensions))
    slack = np.ones((len(region.faces), n))
    for axis in np.tile(np.arange(z.shape[1]), _SWEEPS):
        steps = random.uniform(*chord(slack, region.faces[:, axis]))
        z[:, axis] += steps
        slack -= region.faces[:, [axis]] * steps
    return region.points(z)


@serial_lapack()
@jax.jit
def _restored(problem: Problem, units: jax.Array, u: jax.Array) -> jax.Array:
    """Move the reals of each row onto the constraints, which count in ``units``."""
    space = problem.space
    roles = [role for role in CONSTRAINT_ROLES if role in problem.traced]

    def residual(u: jax.Array) -> jax.Array:
        found = problem.call_together(roles, space.decode(u))
        g, h = (found.get(role, u[:0]) for role in CONSTRAINT_ROLES)
        return jnp.concatenate([jnp.where(g > 0, g, 0), h]) / units

    return jax.vmap(lambda u: restore(residual, u, space.levels == 0))(u)


def spread_values(
    problem: Problem, n: int, random: np.random.Generator, measure: Measure
) -> np.ndarray:
    """Return ``n`` feasible rows of values. JAX must be in float64, if the problem allows it."""
    space = problem.space
    pieces = Pieces(problem)
    precision = max(_TOLERANCE, _ROUNDING_ULPS * float(jnp.finfo(jnp.result_type(float)).eps))
    tolerance = precision * typical_sizes(measure(_scatter(pieces, _FEWEST_TRIES, random)))
    traced = [problem.traced[role] for role in CONSTRAINT_ROLES if role in problem.traced]
    are_all_traced = 0 < len(tolerance) == sum(len(function.names) for function in traced)
    has_gradients = are_all_traced and all(function.differentiable for function in traced)
    can_restore = has_gradients and pieces.is_real.any()

    def is_feasible(values: np.ndarray) -> np.ndarray:
        c = measure(values)
        equalities = slice(problem.n_inequalities, None)
        c[:, equalities] = np.abs(c[:, equalities])
        return np.all(c <= tolerance, axis=1) & space.contains(values)

    kept = np.zeros((0, space.size))
    for number in range(1, _ROUNDS + 1):
        values = pieces.draw(n if number == 1 else max(n, _FEWEST_TRIES), random)
        is_met = is_feasible(values)
        if can_restore and not is_met.all():
            u = space.encode(values[~is_met])
            for _ in range(_PASSES):
                u = in_chunks(partial(_restored, problem, tolerance), _CHUNK, u)
            values[~is_met] = np.clip(space.decode(u), space.lower, space.upper)
            is_met[~is_met] = is_feasible(values[~is_met])
        kept = np.vstack([kept, values[is_met]])
        if len(kept) >= n:
            return kept[:n]
        if not len(kept) and number >= _ROUNDS_WITHOUT_A_POINT:
            break
    found = f"only {len(kept)} feasible points were" if len(kept) else "no feasible point was"
    raise ValueError(
        f"{found} found; jaxmoo.solve searches harder, and gives its points in result.archive.x or "
        "the least violating one in result.least_violating"
    )
