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
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.permutation import in_permutation
from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo.model.structure.affine import affine_form
from jaxmoo_kernels.lapack import serial_lapack
from jaxmoo_kernels.projection import restore
from jaxmoo_kernels.violation import typical_sizes

_MOST_PIECES = 32  # from HiGHS in one round
_NODE_LIMIT = 1000
_ANY_GAP = 0.1  # the costs are random, so a good solution will do
_SWEEPS = 30
_ROUNDS, _FEWEST_TRIES = 20, 64
_CHUNK, _PASSES = 64, 4  # rows that are moved at once, and calls of ``restore`` on them
_TOLERANCE = 1e-9  # of a constraint's typical size

Measure = Callable[[np.ndarray], np.ndarray]  # rows of values to rows of g and h


class Pieces:
    """The affine constraints; each choice of the discrete values leaves a polytope of the reals."""

    def __init__(self, problem: Problem) -> None:
        self.space = space = problem.space
        self.is_real, self._is_ordering = space.levels == 0, in_permutation(space)
        self._rows = []  # the inequalities and the equalities, over ``[*values, 1]``
        for role in ("inequalities", "equalities"):
            is_affine, matrix, offset = affine_form(problem, role)
            is_kept = is_affine & (abs(matrix) @ self._is_ordering == 0)
            self._rows.append(
                sparse.hstack([matrix, sparse.csr_array(offset[:, None])], "csr")[is_kept]
            )
        for _, part, where in space.parts():
            if isinstance(part, Simplex):
                total = np.zeros((1, space.size + 1))
                total[0, where], total[0, -1] = 1, -1
                self._rows[1] = sparse.vstack([self._rows[1], sparse.csr_array(total)], "csr")
        is_whole = np.append(~self.is_real, False)
        self.are_several = any(np.any(abs(rows) @ is_whole) for rows in self._rows)
        has_cardinality = any(getattr(part, "cardinality", None) for _, part, _ in space.parts())
        self.can_fill = 0 < self.is_real.sum() <= MOST_VARIABLES and not has_cardinality

    def choose(self, target: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
        """Return a point whose discrete values are drawn towards a target's, or None."""
        space, (g, h) = (
            self.space,
            ((rows[:, :-1], -rows[:, [-1]].toarray()[:, 0]) for rows in self._rows),
        )
        is_integer = ~self.is_real & ~self._is_ordering
        costs = (
            is_integer
            * np.sign((space.lower + space.upper) / 2 - target)
            * random.random(space.size)
        )
        # A random box around the target keeps an integer of many values off its bounds.
        is_wide = is_integer & (space.levels > 2)
        for reach in (0, 0.3, 1)[2 * (not is_wide.any()) :]:
            room = np.where(is_wide, np.round(reach * (space.upper - space.lower)), np.inf)
            found = milp(
                costs,
                integrality=is_integer,
                bounds=Bounds(
                    np.maximum(space.lower, target - room), np.minimum(space.upper, target + room)
                ),
                constraints=[LinearConstraint(g[0], ub=g[1]), LinearConstraint(h[0], h[1], h[1])],
                options={"mip_rel_gap": _ANY_GAP, "node_limit": _NODE_LIMIT},
            )
            if found.x is not None:
                return np.where(is_integer, found.x.round() + 0.0, target)
        return None

    def polytope(self, values: np.ndarray) -> Polytope | None:
        """Return the polytope that a point's discrete values leave; None if it is empty."""
        held, rows = np.append(values * ~self.is_real, 1), []
        for block in self._rows:
            slopes = block[:, :-1][:, self.is_real]
            has_reals = np.diff(slopes.indptr) > 0
            rows.append(np.column_stack([slopes[has_reals].toarray(), (block @ held)[has_reals]]))
        return polytope(self.space.lower[self.is_real], self.space.upper[self.is_real], *rows)

    def dimensions(self, random: np.random.Generator) -> set[int]:
        """Return the dimensions of some random pieces."""
        chosen = (self.choose(row, random) for row in _scatter(self, _MOST_PIECES // 2, random))
        regions = (self.polytope(values) for values in chosen if values is not None)
        return {region.axes.shape[1] for region in regions if region is not None}

    def draw(self, n: int, random: np.random.Generator) -> np.ndarray:
        """Return ``n`` rows that meet the affine constraints as far as it is quick to see to."""
        values, owners = _scatter(self, n, random), np.zeros(n, int)
        if self.are_several:
            count = min(n, _MOST_PIECES) if self.is_real.any() else n
            chosen = [self.choose(row, random) for row in values[:count]]
            found = np.array([row for row in chosen if row is not None] or values[:1])
            is_set = ~self.is_real & ~self._is_ordering
            kinds = np.unique(found[:, is_set], axis=0)
            owners = random.permutation(np.resize(random.permutation(len(kinds)), n))
            values[:, is_set] = kinds[owners]
        for owner in np.unique(owners) if self.can_fill else ():
            rows = np.flatnonzero(owners == owner)
            if (region := self.polytope(values[rows[0]])) is not None:
                values[np.ix_(rows, self.is_real)] = _fill(region, len(rows), random)
        # What rounding leaves of a variable that is switched off would count as its being used.
        is_zero = np.abs(values) < _TOLERANCE * (self.space.upper - self.space.lower)
        return np.clip(np.where(is_zero, 0, values), self.space.lower, self.space.upper)


def _scatter(pieces: Pieces, n: int, random: np.random.Generator) -> np.ndarray:
    return np.array(pieces.space.decode(random.random((n, pieces.space.size))))


def _fill(region: Polytope, n: int, random: np.random.Generator) -> np.ndarray:
    """Return the ends of chains of hit-and-run along the polytope's own axes."""
    z, slack = np.zeros((n, region.axes.shape[1])), np.ones((len(region.walls), n))
    for axis in np.tile(np.arange(z.shape[1]), _SWEEPS):
        steps = random.uniform(*chord(slack, region.walls[:, axis]))
        z[:, axis] += steps
        slack -= region.walls[:, [axis]] * steps
    return region.points(z)


@serial_lapack()
@jax.jit
def _restored(problem: Problem, units: jax.Array, u: jax.Array) -> jax.Array:
    space, roles = problem.space, [r for r in ("inequalities", "equalities") if r in problem.traced]

    def residual(u: jax.Array) -> jax.Array:
        found = problem.call_together(roles, space.decode(u))
        g, h = (found.get(role, u[:0]) for role in ("inequalities", "equalities"))
        return jnp.concatenate([jnp.where(g > 0, g, 0), h]) / units

    return jax.vmap(lambda u: restore(residual, u, space.levels == 0))(u)


def spread_values(
    problem: Problem, n: int, random: np.random.Generator, measure: Measure
) -> np.ndarray:
    """Return ``n`` feasible rows of values. JAX must be in float64, if the problem allows it."""
    space, pieces, split = problem.space, Pieces(problem), problem.n_inequalities
    precision = max(_TOLERANCE, 10 * float(jnp.finfo(jnp.result_type(float)).eps))
    tolerance = precision * typical_sizes(measure(_scatter(pieces, _FEWEST_TRIES, random)))
    traced = [function for role, function in problem.traced.items() if role != "objectives"]
    can_restore = pieces.is_real.any() and all(function.differentiable for function in traced)
    can_restore &= 0 < len(tolerance) == sum(len(function.names) for function in traced)

    def is_feasible(values: np.ndarray) -> np.ndarray:
        c = measure(values)
        c[:, split:] = np.abs(c[:, split:])
        return np.all(c <= tolerance, axis=1) & space.contains(values)

    kept = np.zeros((0, space.size))
    for done in range(_ROUNDS):
        values = pieces.draw(max(n, _FEWEST_TRIES * (done > 0)), random)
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
        if not len(kept) and done >= _ROUNDS // 4:
            break
    found = f"only {len(kept)} feasible points were" if len(kept) else "no feasible point was"
    raise ValueError(
        f"{found} found; jaxmoo.solve searches harder, and gives its points in result.archive.x or "
        "the least violating one in result.least_violating"
    )
