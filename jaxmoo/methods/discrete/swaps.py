"""The finish of a ``Simplex`` with a cardinality: swaps, with the shares re-optimized.

A visit takes one point of the front, and a few dozen entries: those held, those that the gradient
favours and those held nearby. The gradients a step towards each give a quadratic model, which is
exact for a variance. The swaps are searched on that model, and only the best are evaluated.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.base import Task, Verdict
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.compiled import map_rows, program
from jaxmoo.methods.discrete.aims import Outline, end_weights
from jaxmoo.methods.discrete.quadratic import Quadratic
from jaxmoo.methods.discrete.stage import Outcome, Stage, Workspace
from jaxmoo.methods.standstill import more_than
from jaxmoo.model.chunks import in_chunks
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.simplex import SMALLEST_HOLDING, Simplex, simplices_with_cardinality

# The largest problem that is served: a visit differentiates every output at every entry.
_MOST_OBJECTIVES = 3
_MOST_CONSTRAINTS = 32
_MOST_HELD = 100
_N_FAVOURED = 24  # entries that may come in for their low gradient
_N_FROM_NEIGHBOURS = 12  # entries that may come in because other points hold them
_N_RANDOM_SITES = 2  # that count as neighbours, wherever they lie
_RANK_NOISE = 0.8  # sigma of a lognormal factor on the gradient's ranks, so that visits differ
_PROBE_EXPONENTS = (-1.5, -0.7)  # of 10: a probe goes 3% to 20% of the way to a vertex
_CHUNK = 16  # rows of gradients
_VISITS_PER_STEP = 6
_END_VISITS = 4  # of each end in a pass; all but the first begin with a kick
_MOST_SITES = 100  # in a pass
_FEWEST_PASSES = 3
_MOST_PASSES = 5
_STILL = 1e-3  # of the front's range: a pass that gains less has converged
_ALARMING = 1e-2  # likewise: after a last pass that gains more, the front may be far off
_KICK_SHARE = 0.5  # of the visits after the first pass
_FEWEST_KICKED = 2  # entries; a single swap is a step of the descent
_MOST_KICKED = 4
_DESCENT_STEPS = 8
_STIFFNESS = 100.0  # of the penalty that holds a point at its place along the front
_N_KEPT = 4  # of the best supports are evaluated
_N_TRACED = 12  # further places along the front, for the best support of all
_TRACE_REACH = 1.5  # the farthest of those places, in spacings of the sites
_TRACE_EXPONENTS = (-3, 0.5)  # of 10: factors on their distance, where an optimum is wanted exactly
_SPACE_TOLERANCE = 1e-12  # by which new shares may lie outside the space
_MARGIN = 1e-9  # inside an inequality, in units of its largest slope
_LEAST_CURVATURE = 1e-7  # as a share of the model's largest number


class State(NamedTuple):
    queue: np.ndarray  # the places that this pass has yet to visit, in the objectives
    ends: np.ndarray  # for each, the objective that it minimizes alone, or -1
    n_passes: int = 0
    advance: float = np.inf  # the most by which a visit of this pass has passed its place


def applies(task: Task) -> bool:
    """Tell whether a problem has shares to swap, and few enough outputs to differentiate."""
    problem = task.problem
    return (
        problem.n_objectives <= _MOST_OBJECTIVES
        and max(_most_held(problem), default=np.inf) <= _MOST_HELD
        and problem.n_inequalities + problem.n_equalities <= _MOST_CONSTRAINTS
        and problem.differentiable
    )


def _most_held(problem: Problem) -> list[int]:
    """Return the most entries that each simplex with a cardinality may hold."""
    simplices = simplices_with_cardinality(problem.space)
    return [simplex.cardinality[1] for simplex, _ in simplices if simplex.cardinality]


@program
def _linearize(problem: Problem, values: jax.Array) -> tuple[jax.Array, jax.Array]:
    def outputs(row: jax.Array) -> tuple[jax.Array, jax.Array]:
        y = jnp.concatenate(problem.evaluate_flat(row))
        return y, y

    return map_rows(jax.jacrev(outputs, has_aux=True))(values)


def _gradients(work: Workspace, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Jacobian, with 0 for what is not finite, and the outputs at each row."""
    jacobians, outputs = in_chunks(partial(_linearize, work.task.problem), _CHUNK, values)
    work.count(len(values), n_gradients=len(values))
    return np.nan_to_num(jacobians, posinf=0, neginf=0), outputs


class Swaps(Stage[State]):
    """Visits the points of the result in passes, until a pass gains next to nothing."""

    name = "Swaps"
    share = 1.0

    def begin(self, work: Workspace, previous: object) -> State | None:
        if not len(work.archive.f) or work.room < _visit_size(work.task.problem):
            return None
        return _next_pass(work, n_passes=0)

    def step(self, work: Workspace, state: State) -> tuple[State, float]:
        outline = Outline(work)
        size = _visit_size(work.task.problem)
        for _ in range(min(_VISITS_PER_STEP, len(state.queue))):
            if work.room >= size:
                may_kick = state.n_passes > 0 or state.ends[0] >= 0
                is_kicked = work.random.random() < _KICK_SHARE and may_kick
                advance = _visit(work, outline, state.queue[0], state.ends[0], is_kicked)
                state = state._replace(
                    queue=state.queue[1:], ends=state.ends[1:], advance=max(state.advance, advance)
                )
        work.flush()
        n_passes = _FEWEST_PASSES if state.advance < _STILL else _MOST_PASSES
        is_last = state.n_passes + 1 >= n_passes
        if work.room < size or (is_last and not len(state.queue)):
            return state, 1.0
        if not len(state.queue):
            state = _next_pass(work, state.n_passes + 1)
        return state, state.n_passes / _MOST_PASSES

    def outcome(self, work: Workspace, state: State) -> Outcome:
        if len(state.queue):
            advice = more_than(work.task.max_evaluations or work.search.n_evaluations)
            return Outcome(Verdict(False, "the evaluations ran out during the swaps", advice))
        if state.advance < _STILL:
            return Outcome(
                Verdict(True, f"the last swaps gained under {_STILL:.1%} at every point")
            )
        reason = f"the last swaps still gained {state.advance:.2%} at one point"
        return Outcome(Verdict(False, reason, is_alarming=state.advance > _ALARMING))


def _visit_size(problem: Problem) -> int:
    """Return the most evaluations of a visit."""
    n_probes = max(_most_held(problem)) + _N_FAVOURED + _N_FROM_NEIGHBOURS
    return 1 + n_probes + _N_KEPT + _N_TRACED


def _next_pass(work: Workspace, n_passes: int) -> State:
    """Queue the ends of the front, then some of the result's points in a random order."""
    f = work.archive.f
    places = work.optima.f if len(work.optima.f) else f[front_rows(work.task, f)]
    places = work.random.permutation(places)[:_MOST_SITES]
    ends = np.tile(np.arange(f.shape[1]), _END_VISITS)
    queue = np.vstack([f[f.argmin(axis=0)[ends]], places])
    return State(queue, np.append(ends, np.full(len(places), -1)), n_passes, advance=0.0)


def _visit(work: Workspace, outline: Outline, f: np.ndarray, end: int, is_kicked: bool) -> float:
    """Search near one place; return by how much of the ranges the best new point has passed it."""
    problem = work.task.problem
    random = work.random
    frame = outline.frame
    m = problem.n_objectives
    place = frame.normalize(f)
    is_end = end >= 0
    simplices = simplices_with_cardinality(problem.space)
    simplex, where = simplices[random.integers(len(simplices))]
    if is_end:
        row = outline.z[:, end].argmin()
        weights = end_weights(np.array(end), m)
    else:
        row = outline.best_rows(place[None])[0]
        weights = outline.normals(place[None])[0]
    base = outline.points.u[row]

    # Choose the entries, and measure the slopes and curvatures in them.
    (jacobian,), (outputs,) = _gradients(work, base[None])
    near = np.append(outline.around(place[None])[0], random.choice(outline.sites, _N_RANDOM_SITES))
    gradient = (weights / frame.span) @ jacobian[:m, where]
    entries = _entries(simplex, base[where], gradient, outline.points.u[near, where], random)
    columns = where.start + entries
    shares = base[where][entries]
    hessians = _hessians(work, base, where, columns, jacobian[:m]) / frame.span[:, None, None]
    slopes = jacobian[:, columns]

    # All objectives but the most curved are held near their place, as by epsilon constraints.
    z_slopes = slopes[:m] / frame.span[:, None]
    most_curved = np.abs(hessians).sum(axis=(1, 2)).argmax()
    is_held = (np.arange(m) != most_curved) & (not is_end)
    held = z_slopes[is_held]
    hessian = _convex(np.tensordot(weights, hessians, 1), np.ptp(weights @ z_slopes))
    hessian += _STIFFNESS * held.T @ held
    pull = weights @ z_slopes + _STIFFNESS * (outline.z[row] - place)[is_held] @ held
    model = _quadratic(problem, simplex, entries, shares, hessian, pull, slopes[m:], outputs[m:])

    start = _kicked(shares, random) if is_kicked else shares
    found = model.descend(start, _DESCENT_STEPS)[:_N_KEPT]
    if len(found) and is_held.any():
        shifts = _trace_shifts(work, n_held=len(held))
        supports = np.tile(np.flatnonzero(found[0] > 0), (_N_TRACED, 1))
        traced, _, is_feasible = model.solve(supports, model.slopes + _STIFFNESS * shifts @ held)
        found = np.vstack([found, traced[is_feasible]])

    values = np.tile(base, (len(found), 1))
    values[:, columns] = found
    new = work.evaluate(values[problem.space.contains(values, _SPACE_TOLERANCE)])
    leads = outline.z[row] - frame.normalize(new.f[work.violation(new) == 0])
    advances = leads[:, end] if is_end else leads.min(axis=1)
    return float(np.max(advances, initial=0))


def _trace_shifts(work: Workspace, n_held: int) -> np.ndarray:
    """Return random shifts of the place in the objectives that are held, one row for each trace."""
    spacing = _MOST_SITES ** (-1 / (work.task.problem.n_objectives - 1))
    reach = _TRACE_REACH * spacing
    shifts = work.random.uniform(-reach, reach, (_N_TRACED, n_held))
    if len(work.optima.f):
        shifts *= 10 ** work.random.uniform(*_TRACE_EXPONENTS, (_N_TRACED, 1))
    return shifts


def _entries(
    simplex: Simplex,
    shares: np.ndarray,
    gradient: np.ndarray,
    neighbours: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Return the entries that are held, some that neighbours hold, and some of low gradient."""
    is_open = (shares <= 0) & (simplex.upper > 0)
    is_held_nearby = np.any(neighbours > 0, axis=0)
    nearby = random.permutation(np.flatnonzero(is_open & is_held_nearby))[:_N_FROM_NEIGHBOURS]
    others = np.setdiff1d(np.flatnonzero(is_open), nearby)
    others = others[np.argsort(gradient[others], kind="stable")]
    noisy_ranks = np.arange(1, len(others) + 1) * random.lognormal(0, _RANK_NOISE, len(others))
    favoured = others[np.argsort(noisy_ranks)[:_N_FAVOURED]]
    return np.concatenate([np.flatnonzero(shares > 0), nearby, favoured])


def _hessians(
    work: Workspace, base: np.ndarray, where: slice, columns: np.ndarray, jacobian: np.ndarray
) -> np.ndarray:
    """Return each objective's curvature between the directions from ``base`` to the vertices.

    The step is long, so that a function with many small kinks, as a CVaR, shows its curvature too.
    """
    step = 10 ** work.random.uniform(*_PROBE_EXPONENTS)
    probes = np.tile(base, (len(columns), 1))
    probes[:, where] *= 1 - step
    probes[np.arange(len(columns)), columns] += step
    probed, _ = _gradients(work, probes)
    changes = (probed[:, : len(jacobian)] - jacobian)[:, :, columns] / step
    changes = changes - (changes @ base[columns])[..., None]  # along vertex - base
    changes = changes.swapaxes(0, 1)  # (objectives, probes, columns)
    return (changes + changes.swapaxes(1, 2)) / 2


def _convex(hessian: np.ndarray, size: float) -> np.ndarray:
    """Raise the eigenvalues, so that the matrix is positive definite."""
    eigenvalues, vectors = np.linalg.eigh(hessian)
    least = _LEAST_CURVATURE * (max(np.abs(eigenvalues).max(), size) or 1)
    return (vectors * np.maximum(eigenvalues, least)) @ vectors.T


def _quadratic(
    problem: Problem,
    simplex: Simplex,
    entries: np.ndarray,
    shares: np.ndarray,
    hessian: np.ndarray,
    gradient: np.ndarray,
    constraint_slopes: np.ndarray,
    constraint_values: np.ndarray,
) -> Quadratic:
    """Return the model in the shares themselves, with the constraints linearized."""
    assert simplex.cardinality is not None
    sizes = np.abs(constraint_slopes).max(axis=1)
    is_used = sizes > 0
    rows = constraint_slopes[is_used] / sizes[is_used, None]
    is_equality = (np.arange(len(sizes)) >= problem.n_inequalities)[is_used]
    limits = rows @ shares - constraint_values[is_used] / sizes[is_used] - _MARGIN * ~is_equality
    lower = simplex.held_lower[entries]
    may_vanish = (lower <= SMALLEST_HOLDING) & (simplex.cardinality[0] == 1)
    return Quadratic(
        hessian=hessian,
        slopes=gradient - hessian @ shares,
        rows=np.vstack([np.ones(len(entries)), rows]),
        limits=np.append(1, limits),
        is_equality=np.append(True, is_equality),
        lower=np.where(may_vanish, 0, lower),
        upper=simplex.upper[entries],
        counts=simplex.cardinality,
    )


def _kicked(shares: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Give some of the shares to other entries, to leave a support that no single swap improves."""
    held = np.flatnonzero(shares > 0)
    others = np.flatnonzero(shares <= 0)
    wanted = int(random.integers(_FEWEST_KICKED, _MOST_KICKED + 1))
    count = min(wanted, len(held), len(others))
    leaving = random.choice(held, count, replace=False)
    coming = random.choice(others, count, replace=False)
    kicked = shares.copy()
    kicked[coming] = shares[leaving]
    kicked[leaving] = 0
    return kicked
