"""Markov chains: a warm-up that adapts the proposal, then draws under a frozen one."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoo.front.posterior import Draws
from jaxmoo.methods.draws import new_keys
from jaxmoo.methods.sampling import bookkeeping, depth, programs
from jaxmoo.methods.sampling.base import Request, Run, Sampler
from jaxmoo.methods.sampling.fitting import choose_sides
from jaxmoo.methods.sampling.programs import Kind, Path
from jaxmoo.methods.sampling.search import Search, plan_search
from jaxmoo.model.checks import one_number, whole_fields
from jaxmoo.model.densities.chart import Chart
from jaxmoo_kernels.metropolis import Fit, Point, Proposal, factorize
from jaxmoo_kernels.sequential import Segment, Trail
from jaxmoo_kernels.transport import warp, warp_slope

ROOM = 50  # draws in one compiled segment
WALK = Kind("random_walk")
_CANDIDATES = 16  # for each chain's start
_FIRST_POWER, _FIRST_SPREAD = 1e-2, 4  # at most, and the log-density's range over the candidates
_NUTS_WARMUP = 500
# A walk learns a covariance in a number of draws that grows with the dimension, within these.
_WARMUP_FOR_AN_ENTRY, _WARMUP_ENTRIES = 100, (5, 50)
_FEWEST_SEGMENTS = 20
_COOLING, _FITTING = 0.25, 0.85  # the shares of the warm-up at which these end
_INDEPENDENT_FROM = 0.5  # the share of the warm-up before which an independence chain only walks
_GAIN, _LAST_GAIN = 0.3, 0.1  # how fast the step size adapts, while the fit changes and after
_NUTS_HASTE, _WALK_HASTE = 1.5, 0.5  # factors of those; a trajectory tells more than one step
_WALK_ACCEPTANCE = 0.25  # near the best for a random walk in many variables
_LEAST_STEP_RATIO = 0.03  # by which a short tuned step may shrink the old fit
_WINDOW = 8  # segments of the warm-up that a fit uses at most, or a quarter of all if that is more
_HEADWAY = 0.99  # the share of its violation that a chain must get under in a segment
_PATIENCE = 8  # segments without headway towards feasibility
_DRAWS_FOR_A_START = 8  # of a descent, so that the search for modes costs less than the chains
_MOST_STARTS = 4096  # in a whole batch
_TESTED_DRAWS = 400  # at least, of each member: enough to show that a mode of 5% has none
_SEARCH_BUDGET = 2  # times the chains' own evaluations, for a search without gradients


class State(NamedTuple):
    points: Point
    proposal: Proposal
    first_power: float
    recent: list[np.ndarray]  # smooth entries of the latest segments of the warm-up
    kept: list[dict[str, np.ndarray]]  # of each segment after it
    n_steps: int = 0
    n_legs: int = 0  # segments of the warm-up; checkpoints hold this name
    n_stalls: int = 0
    missed_mass: np.ndarray | None = None  # of each member, once it has been looked for


def first_proposal(chart: Chart, kind: Kind, n: int, dtype: np.dtype) -> Proposal:
    """Return a proposal for each of ``n`` chains that suits the reference distribution."""
    d = chart.n_smooth
    unit = np.tile(np.eye(d), (n, 1, 1)) if programs.is_dense(chart) else np.ones((n, d))
    fit = Fit(np.zeros((n, d)), 2 * unit, unit / 2)
    proposal = Proposal(fit, np.full(n, programs.first_step(kind, d)), np.zeros(n))
    return jax.tree.map(lambda a: a.astype(dtype), proposal)


def refit(window: np.ndarray, old: Proposal, kind: Kind, n_chains: int, joint: bool = False) -> Fit:
    """Fit one proposal to each ``n_chains`` chains of ``window``, shaped ``(chains, draws, d)``.

    Unless ``joint``, the distances between the chains do not count. The covariance that the old
    fit and its tuned step imply counts as ``d`` draws, or a short window would lose directions.
    """
    n, n_draws, d = window.shape
    window = window.astype(float).reshape(n // n_chains, n_chains, n_draws, d)
    mean, count = window.mean(axis=(1, 2)), n_chains * n_draws
    centre = mean[:, None, None] if joint else window.mean(axis=2, keepdims=True)
    rows, root = (window - centre).reshape(len(mean), count, d), old.fit.factor[::n_chains]
    steps = np.median(old.step.reshape(-1, n_chains), axis=1) / programs.first_step(kind, d)
    root = (root.T * np.clip(steps, _LEAST_STEP_RATIO, 1).astype(float)).T
    if root.ndim == 3:
        total = rows.mT @ rows + d * root @ root.mT
    else:
        total = np.sum(rows**2, axis=1) + d * root**2
    fit = factorize(mean, total / (count + d), count + d)
    return jax.tree.map(lambda a: np.repeat(a, n_chains, axis=0).astype(old.step.dtype), fit)


def _unbend(window: np.ndarray, old: Proposal, n_chains: int) -> tuple[np.ndarray, Proposal]:
    """Warp the entries that keep clear of their bounds, in a window and in its old proposal."""
    rows = window.astype(float).reshape(len(window) // n_chains, -1, window.shape[2])
    side = np.repeat(choose_sides(rows, seeks_ridges=False)[:, 0], n_chains, axis=0)
    centre = np.repeat(rows.mean(axis=1), n_chains, axis=0)
    ratio = warp_slope(side, centre) / warp_slope(old.side, centre)
    fit = old.fit._replace(factor=(old.fit.factor.T * ratio.T).T)
    return warp(side[:, None], window)[0], old._replace(fit=fit, side=side.astype(window.dtype))


def take(tree: Any, *index: Any) -> Any:
    return jax.tree.map(lambda a: a[index], tree)


@dataclass(frozen=True, kw_only=True)
class ChainSampler(Sampler):
    """``n_warmup`` draws adapt the proposal and are dropped. A draw is ``thin`` sweeps."""

    n_warmup: int | None = None
    thin: int | None = None
    target_acceptance: float = _WALK_ACCEPTANCE

    def __post_init__(self) -> None:
        whole_fields(self, n_warmup=100, thin=1)
        one_number("target_acceptance", self.target_acceptance, 0, 1, exclusive=True)

    @property
    @abstractmethod
    def _kind(self) -> Kind:
        """The move."""

    @property
    def _adapts_depth(self) -> bool:
        """Whether the warm-up of ``sample`` chooses the limit on the depth of a tree."""
        return False

    def _sweeps(self, chart: Chart) -> int:
        """Return the sweeps in a draw; by default enough to make one draw in three count."""
        n_jumping = chart.size - chart.n_smooth
        usual = 1 + n_jumping // 2 if self._kind.max_depth else 2 + (3 * chart.size) // 2
        return self.thin or usual

    def _run_segment(
        self,
        path: Path,
        points: Point,
        proposal: Proposal,
        segment: Segment,
        random: np.random.Generator,
        is_seeking: bool,
    ) -> Trail:
        """Return the rows of a segment that hold draws."""
        keys, dtype = new_keys(random, len(points.tilt)), points.tilt.dtype
        powers = np.resize(segment.powers, ROOM).astype(dtype)
        segment = Segment(
            powers, np.int32(segment.n_draws), np.int32(segment.thin), dtype.type(segment.gain)
        )
        kind, acceptance = self._kind, self.target_acceptance
        if proposal.depth is not None:
            kind = kind._replace(max_depth=depth.DEEPEST)
        if kind.max_depth and is_seeking:  # every other trajectory would end at its first step
            kind, acceptance = WALK, _WALK_ACCEPTANCE
        trail = programs.walk(path, points, proposal, keys, segment, dtype.type(acceptance), kind)
        return take(jax.device_get(trail), slice(None), slice(segment.n_draws))

    def begin(self, request: Request) -> Run:
        chart, n = request.chart, bookkeeping.total_chains(request)
        path = bookkeeping.as_path(request)
        bookkeeping.check_move(request.problem, chart, self._kind)
        bookkeeping.check_size(request, request.n_draws)
        if request.initial is None:
            positions = chart.draw(request.random(0), n * _CANDIDATES)
            positions = positions.reshape(n, _CANDIDATES, chart.size)
        else:
            positions = chart.encode(bookkeeping.start_values(request, 1))
        points = jax.device_get(programs.evaluate(path, positions.astype(request.dtype)))
        spread = np.ptp(points.tilt.astype(float), axis=1).max()
        proposal = first_proposal(chart, self._kind, n, request.dtype)
        if self._kind.max_depth:
            proposal = proposal._replace(side=np.zeros_like(proposal.fit.mean))
        if self._adapts_depth:
            proposal = proposal._replace(depth=np.full(n, depth.FIRST_DEPTH, np.int32))
        hot_power = float(min(_FIRST_POWER, _FIRST_SPREAD / (spread + 1)))
        state = State(
            points=take(points, np.arange(n), points.violation.argmin(axis=1)),
            proposal=proposal,
            first_power=hot_power if request.initial is None else 1.0,
            recent=[],
            kept=[],
        )
        return bookkeeping.counted(Run(state), bookkeeping.first_tally(points))

    def _warmup_length(self, chart: Chart) -> int:
        if self.n_warmup:
            return self.n_warmup
        if self._kind.max_depth:
            return _NUTS_WARMUP
        return _WARMUP_FOR_AN_ENTRY * int(np.clip(chart.n_smooth, *_WARMUP_ENTRIES))

    def advance(self, request: Request, run: Run) -> Run:
        state, n_warmup = run.state, self._warmup_length(request.chart)
        n_segments = max(_FEWEST_SEGMENTS, math.ceil(n_warmup / ROOM))
        n_draws = math.ceil(n_warmup / n_segments)
        n_kept = ROOM * len(state.kept)
        is_seeking = bool(state.points.violation.any())
        is_warm = state.n_legs == n_segments
        share, powers = state.n_legs / n_segments, np.ones(1)
        gain = _GAIN if share < _FITTING else _LAST_GAIN
        gain *= _NUTS_HASTE if self._kind.max_depth else _WALK_HASTE
        if is_warm:
            n_draws, gain = min(ROOM, request.n_draws - n_kept), 0
        elif share < _COOLING:
            shares = (state.n_legs + np.arange(1, n_draws + 1) / n_draws) / n_segments
            powers = state.first_power ** np.maximum(1 - shares / _COOLING, 0)
        n_draws = ROOM if is_seeking else n_draws
        segment = Segment(powers * (not is_seeking), n_draws, self._sweeps(request.chart), gain)
        path, random = bookkeeping.as_path(request), request.random(state.n_steps + 1)
        trail = self._run_segment(path, state.points, state.proposal, segment, random, is_seeking)
        run = bookkeeping.counted(run, trail.tally)
        state = state._replace(
            points=take(trail.points, slice(None), -1), n_steps=state.n_steps + 1
        )
        if is_seeking:
            return run._replace(state=self._seek(request, run, state, trail))
        if is_warm:
            state = state._replace(kept=[*state.kept, self._record(trail)], recent=[])
        else:
            state = self._adapt(request, state._replace(n_legs=state.n_legs + 1), trail, n_segments)
        done = n_warmup * state.n_legs / n_segments + (n_kept + n_draws) * is_warm
        run = run._replace(state=state, progress=done / (n_warmup + request.n_draws))
        return _look_for_missed_mass(request, run) if run.progress >= 1 else run

    def _seek(self, request: Request, run: Run, state: State, trail: Trail) -> State:
        """Refit on the way to the feasible set. A chain that is stuck joins its best sibling."""
        before, after = run.state.points.violation, state.points.violation
        is_stuck = np.any((after > 0) & ~(after < _HEADWAY * before))
        window = trail.points.position[:, ROOM // 2 :, : request.chart.n_smooth]
        step = trail.step[:, -1]
        if not after.any():
            step = np.full_like(step, programs.first_step(self._kind, request.chart.n_smooth))
        fit = refit(window, state.proposal._replace(step=trail.step[:, -1]), WALK, 1)
        proposal = state.proposal._replace(fit=fit, step=step)
        state = state._replace(proposal=proposal, n_stalls=(state.n_stalls + 1) * int(is_stuck))
        if state.n_stalls > _PATIENCE:
            advice = "pass one as initial, or use SMC()"
            bookkeeping.give_up(request, bookkeeping.as_path(request), run, state.points, advice)
        if state.n_stalls == _PATIENCE // 2:
            own, n = np.arange(len(after)), request.n_chains
            best = own - own % n + np.repeat(after.reshape(-1, n).argmin(axis=1), n)
            points, proposal = take((state.points, proposal), np.where(after > 0, best, own))
            state = state._replace(points=points, proposal=proposal)
        return state

    def _adapt(self, request: Request, state: State, trail: Trail, n_segments: int) -> State:
        """Refit from the latest segments, and at the end freeze each step size at its mean."""
        share, proposal = state.n_legs / n_segments, state.proposal._replace(step=trail.step[:, -1])
        n_cold = state.n_legs - math.ceil(_COOLING * n_segments)
        n_recent = min(max(n_cold + 1, 2) // 2, max(_WINDOW, n_segments // 4))
        recent = [*state.recent, trail.points.position[..., : request.chart.n_smooth]][-n_recent:]
        is_independent = self._kind.name == "independence" and share > _INDEPENDENT_FROM
        if share <= _FITTING or is_independent:
            window = np.concatenate(recent, axis=1)
            if proposal.side is not None:
                window, proposal = _unbend(window, proposal, request.n_chains)
            fit = refit(window, proposal, self._kind, request.n_chains, is_independent)
            shares = np.full_like(proposal.step, is_independent * (0.5 if share < 1 else 1))
            proposal = proposal._replace(fit=fit, independent_share=shares)
        if proposal.depth is not None:
            n_sweeps = self._sweeps(request.chart)
            limit = depth.next_depth(proposal.depth[0], trail.tally, request.n_chains, n_sweeps)
            proposal = proposal._replace(depth=np.full_like(proposal.depth, limit))
        if share == 1:
            proposal = proposal._replace(step=np.exp(np.log(trail.step).mean(axis=1)))
        return state._replace(proposal=proposal, recent=recent)

    def _record(self, trail: Trail) -> dict[str, np.ndarray]:
        tally = trail.tally
        record = {
            "outputs": trail.points.outputs,
            "acceptance": tally.acceptance / np.maximum(tally.n_tuned, 1),
        }
        if self._kind.max_depth:
            record |= {"diverging": tally.n_diverging > 0, "blocked": tally.n_blocked > 0}
            record |= {"n_steps": tally.n_gradients, "saturated": tally.n_saturated > 0}
        return record

    def finish(self, request: Request, run: Run) -> Draws | None:
        kept = run.state.kept
        if not kept:
            return None
        # A run that an earlier release began has fewer statistics in its first segments.
        joined = {name: np.concatenate([one[name] for one in kept], axis=1) for name in kept[0]}
        outputs, state = joined.pop("outputs"), run.state
        joined["step_size"] = state.proposal.step
        if state.proposal.depth is not None:
            joined["max_depth"] = state.proposal.depth
        if state.missed_mass is not None:
            joined["missed_mass"] = np.repeat(state.missed_mass, request.n_chains)
        return bookkeeping.as_draws(request, outputs, joined)


def _look_for_missed_mass(request: Request, run: Run) -> Run:
    """Test the finished chains against the modes that descents find."""
    outputs = np.concatenate([segment["outputs"] for segment in run.state.kept], axis=1)
    n_members, n_draws = len(outputs) // request.n_chains, request.n_chains * outputs.shape[1]
    plan = plan_search(
        request,
        allows_gradients=True,
        affordable=min(n_draws // _DRAWS_FOR_A_START, _MOST_STARTS // n_members),
        budget=_SEARCH_BUDGET * run.n_evaluations / n_members,
    )
    if plan is None:
        return run
    values = outputs.reshape(n_members, n_draws, -1)[..., : request.chart.n_values]
    values = bookkeeping.evenly(values, min(n_draws, max(plan.n_starts, _TESTED_DRAWS)))
    search = Search(request, plan, request.random(run.state.n_steps + 1))
    missed_mass = search.missed_mass(request.chart.encode(values.astype(float)))
    return search.counted(run._replace(state=run.state._replace(missed_mass=missed_mass)))
