"""Tracing a front with one chain for each direction.

Within a round each chain moves by its exact kernel. Between rounds this is an optimizer: it cools,
re-aims, and restarts chains from the best points of the archive.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.front.archive import Points, nondominated
from jaxmoo.front.thinning import nearest, spans, spread_out
from jaxmoo.methods import batches, ends, optimum, standstill
from jaxmoo.methods.base import Method, Search, Task, Verdict, start_search
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.sampling import bookkeeping, programs
from jaxmoo.methods.sampling.chains import ROOM, ChainSampler, first_proposal, refit, take
from jaxmoo.methods.sampling.programs import INVALID, Path, Target
from jaxmoo.methods.smc.aiming import in_focus
from jaxmoo.model.densities.chart import Chart, make_chart
from jaxmoo.model.densities.density import Density, refuse_noise
from jaxmoo.model.directions import directions
from jaxmoo.model.scalarizations import Scalarization, Tchebycheff
from jaxmoo_kernels.metropolis import Point, Proposal
from jaxmoo_kernels.sequential import Segment

_FREE_ROUNDS = 6  # in which no chain takes another's point
_LATTICE_ROUNDS = 14  # in which the aims stay on a lattice; later ones follow the archive
_ROUNDS = 24
_OPTIMUM_ROUNDS = 10  # more, for a given scalarization
_HOT, _COLD, _COLDEST = 5.0, 2e4, 1e6  # inverse temperatures for each smooth entry
_NUTS_DRAWS = 12
_RECHECKS = 8  # batches in a round, at most


class State(NamedTuple):
    positions: np.ndarray
    points: Points  # the same, evaluated
    proposal: Proposal
    ideal_point: np.ndarray
    scale: np.ndarray
    least_scale: np.ndarray  # for a front that shrinks to a point
    round: int = 0
    is_optimizing: bool = False  # the chains are shared out among the given scalarizations
    sweep_cost: float = 1.0  # evaluations in a sweep of one chain, as last seen


@dataclass(frozen=True, kw_only=True)
class Chains(ChainSampler, Method):
    """Markov chains for both ``sample`` and ``solve``."""

    def init(self, task: Task) -> Search:
        problem, chart, random = task.problem, _chart(task), task.random(0)
        bookkeeping.check_move(problem, chart, self._kind)
        budget, space, given = _budget(task), problem.space, len(task.initial)
        task.check_budget(budget)
        n = _n_chains(task)
        total = int(min(n * (given // n + 1), budget))
        u = np.vstack([task.initial, space.scatter(random.random((total - given, space.size)))])
        first = batches.evaluate(task, u)
        search, positions = start_search(task, first), chart.draw(random, n)
        if given:
            rows = random.permutation(given)[:n]
            positions[: len(rows)] = chart.encode(space.decode(task.initial[rows]))
        proposal = first_proposal(chart, self._kind, n, task.dtype)
        f = np.ma.masked_invalid(first.f.astype(float))
        lowest, scale = f.min(axis=0).filled(0), (np.ma.median(f, axis=0) - f.min(axis=0)).filled(0)
        scale = np.where(scale > 0, scale, 1)
        state = State(positions, first.take(slice(n)), proposal, lowest, scale, 1e-9 * scale)
        return search._replace(state=state)

    def step(self, task: Task, search: Search) -> Search:
        return ends.after_step(task, search, self._round(task, search), _budget(task))

    def _round(self, task: Task, search: Search) -> Search:
        chart, random = _chart(task), task.random(search.state.round + 1)
        n_rounds = _ROUNDS + _OPTIMUM_ROUNDS * (task.scalarization is not None)
        self = self._within(_budget(task) / _n_chains(task) / n_rounds)
        state, aims, temperature = _aim(task, search, chart, random)
        segment = self._plan(task, chart, state, search.n_evaluations, n_rounds - state.round)
        if segment is None:
            return search._replace(progress=1.0)
        temperature *= max(chart.n_smooth, 2)
        path = Path(chart, Target(task.problem, Density(aims, temperature)))
        start = programs.evaluate(path, state.positions[:, None].astype(task.dtype))
        start = take(jax.device_get(start), slice(None), 0)
        is_seeking = bool(np.mean(start.violation > 0) > 0.5)
        trail = self._run_segment(path, start, state.proposal, segment, random, is_seeking)
        n_moves, n = int(trail.tally.n_evaluations.sum()), len(state.positions)
        n_invalid = (
            bookkeeping.count_events(t)[INVALID]
            for t in (trail.tally, bookkeeping.first_tally(start))
        )
        search = search._replace(
            n_evaluations=search.n_evaluations + n + n_moves,
            n_gradients=search.n_gradients + int(trail.tally.n_gradients.sum()),
            n_invalid=search.n_invalid + int(sum(n_invalid)),
        )
        last = take(trail.points, slice(None), -1)
        state = state._replace(
            positions=last.position,
            points=_as_points(task, path, last),
            proposal=self._retuned(state, trail.points.position[..., : chart.n_smooth], trail.step),
            round=state.round + 1,
            sweep_cost=n_moves / (n * segment.n_draws * segment.thin),
        )
        search = _offer(task, search, path, trail.points)
        return search._replace(state=state, progress=state.round / n_rounds)

    def _within(self, share: float) -> "Chains":
        """Return the settings for a chain that gets about ``share`` evaluations in a round."""
        return self

    def _plan(
        self, task: Task, chart: Chart, state: State, spent: int, rounds: int
    ) -> Segment | None:
        """Share out what is left of the budget; no tree can be deep enough to exceed it."""
        left = (_budget(task) - spent) / len(state.positions) - 1 - _is_rechecked(task)
        dearest = 2**self._kind.max_depth + len(chart.jumping)
        n_draws, sweeps = _NUTS_DRAWS if self._kind.max_depth else ROOM, self._sweeps(chart)
        share = max(left / rounds / max(state.sweep_cost, 1), 1)
        affordable = math.floor(min(share, left / dearest, n_draws * sweeps))
        if affordable < 1:
            return None
        n_draws = min(n_draws, affordable)
        return Segment(
            np.ones(1), n_draws, affordable // n_draws, 0.6 if self._kind.max_depth else 0.2
        )

    def _retuned(self, state: State, window: np.ndarray, steps: np.ndarray) -> Proposal:
        proposal = state.proposal._replace(step=np.maximum(steps[:, -1], 1e-3))
        if window.shape[1] >= _NUTS_DRAWS:
            fit = refit(window[:, window.shape[1] // 4 :], proposal, self._kind, 1)
            proposal = proposal._replace(fit=fit)
        # A chain that is still on its way down must be able to walk.
        return proposal._replace(independent_share=np.full_like(proposal.step, 0.5))

    def candidates(self, task: Task, search: Search) -> Points:
        points = search.state.points
        is_inside = task.problem.space.contains(task.problem.space.decode(points.u))
        return search.archive.join(search.feasible(task, points.take(is_inside)))

    def estimates(self, task: Task, search: Search) -> tuple[np.ndarray, np.ndarray]:
        state = search.state
        if state.is_optimizing:
            return state.ideal_point, state.scale
        return super().estimates(task, search)

    def select(self, task: Task, search: Search) -> np.ndarray:
        return front_rows(task, search.archive.f)

    def verdict(self, task: Task, search: Search) -> Verdict:
        if _budget(task) < math.inf:
            return standstill.verdict(task, self, search)
        # The chains have run their whole schedule, which no budget lengthens.
        return standstill.verdict(task, self, search, "go on with initial=result, or use SMC()")


def _chart(task: Task) -> Chart:
    refuse_noise(task.problem)
    return make_chart(task.problem)


def _budget(task: Task) -> float:
    usual: float = getattr(task.problem.objectives, "default_budget", math.inf)
    return task.max_evaluations or usual


def _n_chains(task: Task) -> int:
    most, budget = 128 if task.problem.n_objectives <= 2 else 256, _budget(task)
    return int(min(most, max(budget / 600, 4), budget))


def _is_rechecked(task: Task) -> bool:
    problem = task.problem
    return not problem.is_black_box and problem.n_inequalities + problem.n_equalities > 0


def _as_points(task: Task, path: Path, points: Point) -> Points:
    """Return rows for the archive; a point outside the space gets NaN for its objectives."""
    space = task.problem.space
    values, _, f, c, _ = path.split(points.outputs.reshape(-1, points.outputs.shape[-1]))
    values = values.astype(float)
    u = space.encode(np.clip(values, space.lower, space.upper)).astype(task.dtype)
    return Points(u, np.where(space.contains(values)[:, None], f, np.nan), c)


def _offer(task: Task, search: Search, path: Path, trail: Point) -> Search:
    """Offer a segment's draws to the archive.

    Rounding a point into the unit cube can move it across a constraint, so those that would enter
    are then evaluated again.
    """
    points, n = _as_points(task, path, trail), len(trail.tilt)
    feasible = search.feasible(task, points)
    if not _is_rechecked(task) or not len(feasible.f):
        return search.keep(task, points)
    rows = nondominated(np.vstack([search.archive.f, feasible.f])) - len(search.archive.f)
    u = feasible.u[rows[rows >= 0]]
    room = min(_RECHECKS, (_budget(task) - search.n_evaluations) / n / _ROUNDS)
    count = min(len(u), n * max(int(room), 1))
    checked = batches.evaluate(task, u[np.arange(count) * len(u) // max(count, 1)])
    return batches.record(task, search, checked).keep(task, checked)


def _aim(
    task: Task, search: Search, chart: Chart, random: np.random.Generator
) -> tuple[State, Scalarization, np.ndarray]:
    """Return the chains, and for each a scalarization and an inverse temperature."""
    state, archive = search.state, search.archive
    if state.round >= _ROUNDS and len(archive.f):
        return _aim_at_optima(task, search, chart)
    n, m = state.points.f.shape
    temperature = _HOT * (_COLD / _HOT) ** min(state.round / (_ROUNDS - 4), 1)
    follows_archive = state.round >= _LATTICE_ROUNDS and len(archive.f)
    f = in_focus(task, archive).f if follows_archive else state.points.f
    f = f[np.isfinite(f).all(axis=1)]
    if len(f):
        lowest = f.min(axis=0) if follows_archive else np.vstack([f, archive.f]).min(axis=0)
        highest = f.max(axis=0) if follows_archive else np.quantile(f, 0.95, axis=0)
        scale = np.where(highest > lowest, highest - lowest, state.scale)
        state = state._replace(ideal_point=lowest, scale=np.maximum(scale, state.least_scale))
    anchors = directions(m, n)
    if follows_archive:
        z = (f - state.ideal_point) / state.scale
        shifts = random.normal(size=(n, m)) * n ** (-1 / max(m - 1, 1))
        shifts[::8] *= 8  # scouts for what the archive lacks
        anchors = z[np.resize(spread_out(z, n), n)] + shifts - shifts.mean(axis=1, keepdims=True)
    weights, lowest_aims = np.ones((n, m)), np.unique(anchors.argmin(axis=0), return_index=True)
    if n >= 2 * m:  # the chain nearest to each objective's least value minimizes it alone
        chains, objectives = lowest_aims
        weights[chains], anchors[chains] = np.eye(m)[objectives], -1
    aims = Tchebycheff(weights).replace(
        ideal_point=state.ideal_point + anchors * state.scale,
        scale=np.tile(state.scale, (n, 1)),
        augmentation=np.full(n, 1e-3),
    )
    if state.round >= _FREE_ROUNDS and len(archive.f):
        state = _restart(task, state, chart, archive, aims)
    return state, aims, np.full(n, temperature)


def _aim_at_optima(
    task: Task, search: Search, chart: Chart
) -> tuple[State, Scalarization, np.ndarray]:
    """Give each of the user's scalarizations an equal number of chains."""
    assert task.scalarization is not None
    state, archive = search.state, search.archive
    if not state.is_optimizing:
        f = in_focus(task, archive).f
        state = state._replace(ideal_point=f.min(axis=0), scale=spans(f))
    bound = task.scalarization.with_estimates(state.ideal_point, state.scale)
    n_members = math.prod(bound.batch_shape)
    n_chains = max(min(len(state.positions) // n_members, 16), 1)
    aims = bookkeeping.as_target(task.problem, Density(bound, 0), n_chains).density.scalarization
    value = optimum.scores(bound, archive.f, task.archive_capacity)[0]
    unit = np.repeat(spans(np.where(np.isfinite(value), value, 0).T), n_chains)
    if not state.is_optimizing:
        rows = np.arange(len(unit)) % len(state.positions)
        state = State(*take(state[:3], rows), *state[3:])._replace(is_optimizing=True)
        state = _restart(task, state, chart, archive, aims)
    share = (state.round - _ROUNDS) / (_OPTIMUM_ROUNDS - 2)
    return state, aims, 0.1 * _COLD * (10 * _COLDEST / _COLD) ** min(share, 1) / unit


def _restart(task: Task, state: State, chart: Chart, archive: Points, aims: Scalarization) -> State:
    """Put each chain at its best archived point, with the proposal of the chain nearest to it."""
    best = archive.take(
        optimum.best_rows(*optimum.scores(aims, archive.f, task.archive_capacity), archive.f)
    )
    best = best.take(np.resize(np.arange(len(best.f)), len(state.positions)))
    old, new = (
        np.nan_to_num((p.f - state.ideal_point) / state.scale, nan=1e6, posinf=1e6, neginf=1e6)
        for p in (state.points, best)
    )
    return state._replace(
        positions=chart.encode(task.problem.space.decode(best.u.astype(float))),
        proposal=take(state.proposal, nearest(new, old)[:, 0]),
    )
