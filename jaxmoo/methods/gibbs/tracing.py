"""Tracing a front: each chain has fixed weights, and observations that are refreshed each round.

A posterior estimates the edge of its observations and does not look beyond it. The front advances
because the best points that a chain and its neighbours have evaluated replace its observations.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.thinning import nearest, spans
from jaxmoo.methods import optimum
from jaxmoo.methods.base import Search, Task, start_search
from jaxmoo.methods.batches import cast, evaluate
from jaxmoo.methods.gibbs import rounds
from jaxmoo.methods.gibbs.observations import Supplied
from jaxmoo.methods.smc import aiming
from jaxmoo.methods.smc.programs import Aims, Frame
from jaxmoo.methods.smc.rays import Layout, through
from jaxmoo.methods.smc.rounds import as_points, base_shares
from jaxmoo.methods.smc.sizing import check_memory, plan_sizes
from jaxmoo.model.directions import directions
from jaxmoo_kernels.frontier import Model, gamma_shapes

_MOST_MOVES = 12  # in a round
_PATIENCE = 6  # rounds in a row whose mean gain, as a share of the range, is below the threshold
_THRESHOLD, _OPTIMUM_THRESHOLD = 5e-5, 1e-8


class State(NamedTuple):
    budget: int
    n_moves: int
    shares: np.ndarray  # of the kinds of proposal
    frame: Frame
    layout: Layout
    observations: Points  # each chain's in turn, the best first
    measured: np.ndarray  # supplied objectives, on which the first round conditions
    is_narrowed: bool = False  # to the focus or the scalarizations
    round: int = 0
    quiet_rounds: int = 0


def init(task: Task, supplied: Supplied, n_observations: int) -> Search:
    """Evaluate the given points and some random ones, and deal them out to the chains."""
    problem, random, sizes = task.problem, task.random(0), plan_sizes(task, None)
    m, space = problem.n_objectives, problem.space
    n = min(max(sizes.n_particles, 4 * _n_groups(task)), sizes.budget)
    n_moves = int(np.clip(sizes.budget // (60 * n), 1, _MOST_MOVES))
    width = (space.size + m) * (n_observations + n_moves) // 4
    check_memory(n, width, task, "n_observations or n_points")
    layout, values = through(directions(m, n), with_extremes=True), supplied.values
    if len(values) > n and len(supplied.f):  # measurements tell which are worth evaluating
        frame = Frame(supplied.f.min(axis=0), spans(supplied.f), 1e-3, 0, 0, 0)
        values = values[np.unique(layout.best_rows(frame, supplied.f))]
    given = np.concatenate([task.initial, space.encode(values)])
    if len(given) > sizes.budget:
        raise ValueError(
            f"initial and observed_x have {len(given):,} points; raise max_evaluations to that"
        )
    total = min(n * (len(given) // n + n_moves), sizes.budget)
    drawn = space.scatter(random.random((total - len(given), space.size)))
    first = evaluate(task, np.concatenate([given, drawn]))
    search = start_search(task, first)
    frame = Frame(np.zeros(m), np.ones(m), 1e-3, search.tolerance, search.constraint_scale, 0)
    state = State(sizes.budget, n_moves, base_shares(task, sizes), frame, layout, first, supplied.f)
    state = state._replace(frame=_fit(task, search, frame, first))
    rows = np.resize(random.permutation(total), (n, n_observations))
    rows[:, 0] = np.arange(n) % total
    if len(given) and len(search.archive.f):
        rows[:, 0] = total + layout.best_rows(state.frame, search.archive.f)
    state = _choose(task, state, first.join(search.archive), rows, n_observations)[0]
    return search._replace(state=state)


def step(task: Task, search: Search, model: Model) -> Search:
    """Run the chains for a round, then refresh their observations."""
    state: State = search.state
    n = len(state.layout.anchors)
    if search.n_evaluations + n * state.n_moves > state.budget:
        return search._replace(progress=1.0)
    random, size = task.random(state.round + 1), len(state.observations.u) // n
    trail = run_chains(task, search, model, random)
    proposals = as_points(task, trail.u, trail.y)
    search = search.keep(task, proposals)._replace(
        n_evaluations=search.n_evaluations + len(proposals.u),
        n_invalid=search.n_invalid + int((~np.isfinite(trail.y)).any(axis=2).sum()),
    )
    nearby = state.layout.neighbours[:, :, None] + n * np.arange(state.n_moves)
    rows = np.hstack([np.arange(n * size).reshape(n, size), n * size + nearby.reshape(n, -1)])
    state, gain = _choose(task, state, state.observations.join(proposals), rows, size)
    is_quiet = gain < (_OPTIMUM_THRESHOLD if _is_optimizing(task, state) else _THRESHOLD)
    state = state._replace(round=state.round + 1, quiet_rounds=(state.quiet_rounds + 1) * is_quiet)
    return _look_ahead(task, search._replace(state=state), random)


def run_chains(
    task: Task, search: Search, model: Model, random: np.random.Generator
) -> rounds.Trail:
    """Start each chain at its best observation, and sample given them all."""
    state: State = search.state
    points, frame, (n, m) = state.observations, state.frame, state.layout.anchors.shape
    start = points.take(slice(None, None, len(points.u) // n))
    z = (points.f - frame.ideal_point) / frame.scale
    mask = (search.violation(task, points) == 0).reshape(n, -1)
    z = np.where(mask[..., None], z.reshape(n, -1, m), 0)
    if state.round == 0 and len(state.measured):
        measured = (state.measured - frame.ideal_point) / frame.scale
        rows = nearest(z[:, 0], measured, min(mask.shape[1], len(measured)))
        z[:, : rows.shape[1]], mask[:] = measured[rows], np.arange(mask.shape[1]) < rows.shape[1]
    weights = state.layout.weights / state.layout.weights.sum(axis=1, keepdims=True)
    u, y, weights, z = cast(
        task.dtype, (start.u, np.hstack(start[1:]), weights, z.transpose(0, 2, 1))
    )
    shapes = gamma_shapes(model, m, mask.sum(axis=1))[:, None]
    gammas = random.gamma(shapes, size=(n, -(-state.n_moves // rounds.MOVES_IN_A_SWEEP), 2))
    trail = rounds.sweep(
        task.problem,
        *cast(task.dtype, (model, frame, _aims(task, state))),
        rounds.Chains(u, y, weights, z, mask, gammas.astype(task.dtype), state.layout.neighbours),
        np.cumsum(state.shares).astype(np.float32),
        random.integers(2**32, dtype=np.uint32),
        n_moves=state.n_moves,
    )
    return jax.device_get(trail)


def has_settled(search: Search) -> bool:
    """Tell whether the chains' observations have stopped improving."""
    return search.state.quiet_rounds >= _PATIENCE and len(search.archive.f) > 0


def _n_groups(task: Task) -> int:
    return 1 if task.scalarization is None else int(np.prod(task.scalarization.batch_shape))


def _is_optimizing(task: Task, state: State) -> bool:
    return state.is_narrowed and task.scalarization is not None


def _aims(task: Task, state: State) -> Aims:
    """Return what ranks each chain's observations: its ray, or one of the given scalarizations."""
    if task.scalarization is None or not state.is_narrowed:
        return state.layout.aims(state.frame)
    given = task.scalarization.with_estimates(*state.frame[:2])
    size = len(state.layout.anchors) // _n_groups(task)
    return Aims(aiming.repeat(given, given.batch_shape, size), np.ones(len(state.layout.anchors)))


def _choose(
    task: Task, state: State, pool: Points, rows: np.ndarray, size: int
) -> tuple[State, float]:
    """Make the best of each chain's ``rows`` its observations; return the gain on row 0."""
    arguments = cast(task.dtype, (state.frame, _aims(task, state), np.hstack(pool[1:])[rows]))
    violation, energy = jax.device_get(rounds.score(task.problem, *arguments))
    highest = np.max(energy, axis=1, keepdims=True, where=violation == 0, initial=0).astype(float)
    rank = np.where(violation > 0, 2 * highest + 1 + violation, energy)
    best = np.take_along_axis(rows, np.argsort(rank, axis=1)[:, :size], axis=1)
    with np.errstate(invalid="ignore"):
        gain = np.nan_to_num(np.minimum(rank[:, 0] - rank.min(axis=1), 1), nan=1)
        if _is_optimizing(task, state):  # a scalarization's value has no known unit
            gain = np.abs(pool.f[rows[:, 0]] - pool.f[best[:, 0]]) / state.frame.scale
    return state._replace(observations=pool.take(best.ravel())), float(gain.mean())


def _fit(task: Task, search: Search, frame: Frame, points: Points) -> Frame:
    """Normalize by the less violating half of the points, and by the best values so far."""
    violation = search.violation(task, points)
    if np.isinf(violation).all():
        return frame
    f = points.f[violation <= np.median(violation[np.isfinite(violation)])]
    if len(search.archive.f):
        f = np.vstack([f, search.archive.f.min(axis=0)])
    return aiming.fit(frame, f)


def _look_ahead(task: Task, search: Search, random: np.random.Generator) -> Search:
    """Update the normalization, narrow the search when it is time, and measure the progress."""
    state: State = search.state
    spent, is_found = search.n_evaluations / state.budget, len(search.archive.f) > 0
    has_converged = has_settled(search)
    must_narrow = (task.focus or task.scalarization) is not None and not state.is_narrowed
    if must_narrow and is_found and (has_converged or spent >= 0.5):
        state, has_converged = _narrow(task, search, random), False
    elif not state.is_narrowed:
        size = len(state.observations.u) // len(state.layout.anchors)
        best = state.observations.take(slice(None, None, size))
        state = state._replace(frame=_fit(task, search, state.frame, best))
    return search._replace(state=state, progress=1.0 if has_converged else min(spent, 0.99))


def _narrow(task: Task, search: Search, random: np.random.Generator) -> State:
    """Aim the chains at the focus, or share them out among the scalarizations."""
    state: State = search.state
    front, n = aiming.in_focus(task, search.archive), len(state.layout.anchors)
    size, frame = len(state.observations.u) // n, aiming.fit(state.frame, front.f)
    if task.scalarization is None:
        layout, start = aiming.at_targets(frame, front, n, n)
    else:
        given, group = task.scalarization.with_estimates(*frame[:2]), n // _n_groups(task)
        if not group:
            return state
        f = search.archive.f
        best = optimum.best_rows(*optimum.scores(given, f, task.archive_capacity), f)
        start, frame = search.archive.take(np.repeat(best, group)), frame._replace(tie_break=0)
        layout = through((start.f - frame.ideal_point) / frame.scale, with_extremes=False)
        layout = layout._replace(neighbours=aiming.groups(len(best), group))
    n = len(start.u)
    rows = np.column_stack([np.arange(n), n + random.integers(len(front.u), size=(n, size - 1))])
    state = state._replace(frame=frame, layout=layout, is_narrowed=True, quiet_rounds=0)
    return state._replace(observations=start.join(front).take(rows.ravel()))
