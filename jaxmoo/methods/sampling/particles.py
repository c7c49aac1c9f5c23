"""Sequential Monte Carlo as an exact sampler, in groups of particles.

A stage takes each group to its next level, resamples it and moves it. At the last level the stages
go on until the particles have settled; see ``settling``.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoo.front.posterior import Draws, Posterior
from jaxmoo.methods.draws import new_keys
from jaxmoo.methods.sampling import bookkeeping, halves, programs, settling
from jaxmoo.methods.sampling.base import Request, Run, Sampler
from jaxmoo.methods.sampling.chains import ChainSampler, take
from jaxmoo.methods.sampling.marginals import count_fitted
from jaxmoo.methods.sampling.mixture import Mixture
from jaxmoo.methods.sampling.modes import Modes
from jaxmoo.methods.sampling.programs import ESCAPED, Kind, Path
from jaxmoo.methods.sampling.search import Search, plan_search
from jaxmoo.methods.sampling.slices import Slices
from jaxmoo.model.checks import one_number, one_of, warn, whole_fields
from jaxmoo_kernels.metropolis import Level, Point, Tally
from jaxmoo_kernels.sequential import RESAMPLING, Group
from jaxmoo_kernels.transport import Transport

_BLEND = Kind("blend")
_BLEND_ACCEPTANCE = 0.3
_FEWEST_PARTICLES = 200
_PARTICLES_FOR_AN_ENTRY, _MOST_COUNTED_ENTRIES = 10, 100  # so that each half can fit a covariance
_FIRST_SWEEPS, _FIRST_TRAJECTORIES = 6, 2  # in a stage, until their number has been tuned
_CORRELATION = 0.3  # between a particle before and after a stage's moves, which sets their number
_PATIENCE = 12  # stages without headway towards feasibility
_HEADWAY = 1e-4  # the least share by which a stage must lower the allowed violation
_MOST_STAGES = 5000
_BRIEF_SWEEPS = 6  # in a stage of tempering, where jumps to the modes will do the rest
_SLOW, _SLOW_SWEEPS = 0.6, 12  # a correlation after so many sweeps calls for jumps
_FEW_JUMPS, _MANY_JUMPS = 2, 4  # in a stage at the last level; an earlier one has at most one
_MANY_ENTRIES = 16  # from which slow tempering is left out, if the modes describe the density
# A search without gradients may take so many evaluations for each particle, times the number of
# entries plus 2. That is about twice what the tempering takes.
_SEARCH_BUDGET = 80
_SLICES_WEIGHT = 0.6  # in the mixture of the jumps
_MOST_TESTS = 4  # for a drift
_LONGEST_TEST = 6  # stages, if the particles do not forget their places sooner
_CAREFUL_TEST = 3  # stages at least, after a drift: the fits then change from stage to stage
_RETEST_RATE, _WARNING_RATE = 0.03, 1e-4  # how often chance alone causes another test, or a warning


class State(NamedTuple):
    groups: Group
    n_sweeps: int
    is_moving_on: bool  # from an earlier posterior
    history: list[dict[str, np.ndarray]]  # of each stage
    n_stalls: int = 0
    modes: dict[str, Any] | None = None  # the fields of ``Modes``, once they have been sought
    slices: list[dict[str, Any]] | None = None  # likewise of ``Slices``, at the last level
    needs_jumps: bool = False  # the other moves have proved slow
    tested: np.ndarray | None = None  # the quantities of the particles when the drift test began
    n_tests: int = 0  # that have ended
    n_test_stages: int = 0
    drift: np.ndarray | None = None  # at the end, for each member and quantity
    missed_mass: np.ndarray | None = None  # at the end, for each member, if any misses a mode
    missed_mode: np.ndarray | None = None  # the values of a point in that mode


@dataclass(frozen=True, kw_only=True)
class ParticleSampler(Sampler):
    """The settings of ``SMC`` for ``sample``.

    ``n_particles`` is the size of each group: by default ``n_draws``, or more if that is too few to
    fit a proposal. ``move`` is ``RandomWalk()``, ``IndependenceMetropolis()`` or ``NUTS()``; by
    default autoregressive and differential-evolution proposals are mixed. ``n_moves`` fixes the
    sweeps in a stage, which otherwise follow how fast the particles decorrelate. ``resampling`` is
    ``"systematic"``, ``"residual"`` or ``"multinomial"``. Each stage keeps ``effective_share`` of
    the effective sample size. With ``gradients=False`` the search for modes takes differences.
    """

    n_particles: int | None = None
    move: ChainSampler | None = None
    n_moves: int | None = None
    resampling: str = "systematic"
    effective_share: float = 0.6
    gradients: bool = True

    def __post_init__(self) -> None:
        whole_fields(self, n_particles=4, n_moves=1)
        if self.move is not None and not isinstance(self.move, ChainSampler):
            raise TypeError(
                f"move must be RandomWalk(), IndependenceMetropolis() or NUTS(), got {self.move!r}"
            )
        one_of("resampling", self.resampling, RESAMPLING)
        one_number("effective_share", self.effective_share, 0, 1, exclusive=True)

    def refuse_sampling_settings(self) -> None:
        """Raise an error in ``solve``, where these settings would do nothing."""
        for name in ("move", "n_moves", "resampling", "effective_share"):
            if getattr(self, name) != getattr(ParticleSampler, name):
                raise ValueError(f"SMC's {name} is a setting of sample; leave it out in solve")

    @property
    def _kind(self) -> Kind:
        return _BLEND if self.move is None else self.move._kind

    def _group_size(self, request: Request) -> int:
        if self.n_particles is not None and self.n_particles < request.n_draws:
            raise ValueError(
                f"n_particles={self.n_particles} in a group cannot give n_draws={request.n_draws}; "
                "raise the first or lower the second"
            )
        for_a_fit = _PARTICLES_FOR_AN_ENTRY * min(request.chart.size, _MOST_COUNTED_ENTRIES)
        size = self.n_particles or max(request.n_draws, _FEWEST_PARTICLES, for_a_fit)
        return size + size % 2  # two equal halves

    def begin(self, request: Request) -> Run:
        bookkeeping.check_move(request.problem, request.chart, self._kind)
        bookkeeping.check_size(request, self._group_size(request))
        if request.initial is None:
            return self._start_afresh(request, Run(None))
        return self._move_on(request)

    def _start_afresh(self, request: Request, run: Run) -> Run:
        shape = (bookkeeping.total_chains(request), self._group_size(request), request.chart.size)
        positions = request.chart.draw(request.random(0), shape[0] * shape[1]).reshape(shape)
        points = programs.evaluate(bookkeeping.as_path(request), positions.astype(request.dtype))
        return self._first_run(request, run, jax.device_get(points), 0, is_moving_on=False)

    def _move_on(self, request: Request) -> Run:
        """Start at an earlier posterior, if its density can be rebuilt from its numbers."""
        earlier, leading = request.initial, (*request.batch_shape, request.n_chains)
        if not isinstance(earlier, Posterior):
            raise TypeError("initial must be an earlier Posterior for SMC; chains also take points")
        if earlier.f.shape[:-2] != leading:
            raise ValueError(
                f"initial has the batch and chains {earlier.f.shape[:-2]}, and this call "
                f"{leading}; keep n_chains and the number of weights"
            )
        run, path = Run(None), _path(request, is_moving_on=True)
        if path.earlier is not None and earlier.log_density is not None:
            positions = request.chart.encode(
                bookkeeping.start_values(request, self._group_size(request))
            )
            points = jax.device_get(programs.evaluate(path, positions.astype(request.dtype)))
            before = earlier.statistics.get("log_normalizer", np.full(leading, np.nan)).ravel()
            run = self._first_run(request, run, points, before, is_moving_on=True)
            if _is_same_density(points, earlier.log_density):
                return run
        warn("initial differs from this call in more than its numbers, so SMC starts afresh")
        return self._start_afresh(request, run)

    def _first_run(
        self, request: Request, run: Run, points: Point, log_normalizer: object, is_moving_on: bool
    ) -> Run:
        d, zeros = request.chart.n_smooth, np.zeros(len(points.tilt), request.dtype)
        groups = Group(
            points=points,
            level=Level(power=zeros, threshold=zeros + np.inf),
            log_normalizer=zeros + np.asarray(log_normalizer, request.dtype),
            variance=points.position[..., :d].var(axis=1),
            step=zeros + programs.first_step(self._kind, d),
        )
        usual_sweeps = _FIRST_TRAJECTORIES if self._kind.max_depth else _FIRST_SWEEPS
        state = State(groups, self.n_moves or usual_sweeps, is_moving_on, history=[])
        return bookkeeping.counted(run._replace(state=state), bookkeeping.first_tally(points))

    def advance(self, request: Request, run: Run) -> Run:
        random = request.random(len(run.state.history) + 1)
        run = self._search(request, run, random)
        is_skipping = self._can_skip_tempering(request, run.state)
        if is_skipping:
            run = _skip_tempering(request, run, random)
        state: State = run.state
        path, is_last = _path(request, state.is_moving_on), np.all(state.groups.level.power == 1)
        start, share = self._reweight(request, state.groups, random)
        groups, tally, events = self._move(request, path, state, start, bool(is_last), random)
        for counts in (tally, *events):
            run = bookkeeping.counted(run, counts)
        if any(bookkeeping.count_events(counts)[ESCAPED] for counts in (tally, *events)):
            warn("points are feasible that were not so for initial, so SMC starts afresh")
            return self._start_afresh(request, run)

        before, after = state.groups.level.threshold, groups.level.threshold
        is_stuck = np.any((after > 0) & ~(after < (1 - _HEADWAY) * before))
        n_stalls = (state.n_stalls + 1) * int(is_stuck)
        if n_stalls > _PATIENCE:
            advice = "raise SMC's n_particles or n_moves"
            bookkeeping.give_up(request, path, run, groups.points, advice)
        history = [*state.history, self._record(groups, share, tally)]
        moved = state._replace(groups=groups, history=history, n_stalls=n_stalls)
        # The copies that resampling has just made would look like a drift as they part.
        if is_last and not is_skipping:
            moved = self._test_drift(request, moved, start)
        else:
            moved = self._tune_sweeps(request, moved, start)
        run = run._replace(state=moved, progress=_progress(run, moved))
        return run if moved.drift is None else _conclude(request, path, run, random)

    def _search(self, request: Request, run: Run, random: np.random.Generator) -> Run:
        """Find the modes after the first stage with feasible particles, and slices at the end."""
        state, points = run.state, run.state.groups.points
        if not state.history or points.violation.any():
            return run
        n_particles = request.n_chains * points.tilt.shape[1]
        budget = _SEARCH_BUDGET * n_particles * (request.chart.size + 2)
        plan = plan_search(
            request, allows_gradients=self.gradients, affordable=n_particles, budget=budget
        )
        is_flat = np.ptp(points.outputs[..., -1]) == 0  # so differences would find no slope
        if plan is None or (is_flat and not plan.uses_gradients):
            return run
        search, feasible = Search(request, plan, random), _by_member(request, points.position)
        if state.modes is None:
            state = state._replace(modes=search.find_modes(feasible)._asdict())
        if state.slices is None and np.all(state.groups.level.power == 1):
            state = state._replace(slices=[part._asdict() for part in search.find_slices(feasible)])
        return search.counted(run._replace(state=state))

    def _can_skip_tempering(self, request: Request, state: State) -> bool:
        """Tell whether the rest of it would be long and find nothing that the modes lack."""
        is_described = bool(state.modes and state.modes["are_complete"])
        is_long = state.needs_jumps and request.chart.size >= _MANY_ENTRIES
        is_under_way = not state.is_moving_on and bool(np.any(state.groups.level.power < 1))
        return is_described and is_long and is_under_way and not (self.move or self.n_moves)

    def _reweight(
        self, request: Request, groups: Group, random: np.random.Generator
    ) -> tuple[Group, np.ndarray]:
        """Return the resampled groups at their next levels, and the effective shares."""
        points, n_groups = groups.points, len(groups.step)
        step = programs.reweight(
            points.tilt,
            points.violation,
            groups.level,
            new_keys(random, n_groups),
            request.dtype.type(self.effective_share),
            np.int32(RESAMPLING.index(self.resampling)),
        )
        step = jax.device_get(step)
        groups = groups._replace(
            points=take(points, np.arange(n_groups)[:, None], step.ancestors),
            level=step.level,
            log_normalizer=groups.log_normalizer + step.log_increment,
        )
        return groups, step.effective_share

    def _move(
        self,
        request: Request,
        path: Path,
        state: State,
        groups: Group,
        is_last: bool,
        random: np.random.Generator,
    ) -> tuple[Group, Tally, list[Tally]]:
        """Jump between the modes, and then sweep; return the counts of the sweeps and the jumps."""
        groups, fits = halves.fit(request.chart, groups, is_normal=self.move is not None)
        jumps = []
        # The modes' whole numbers are fitted to the last level, and suit no other.
        if state.modes and (is_last or (state.needs_jumps and not request.chart.jumping)):
            mixture = _mixture(request, state._replace(groups=groups), fits)
            is_hard = state.needs_jumps or len(mixture.parts) > 2
            n_jumps = (_MANY_JUMPS if is_hard else _FEW_JUMPS) if is_last else 1
            for proposal in n_jumps * halves.proposals(request.chart, mixture):
                groups, tally = halves.jump(path, groups, proposal, random)
                jumps.append(tally)
        acceptance = _BLEND_ACCEPTANCE if self.move is None else self.move.target_acceptance
        moved = programs.temper(
            path,
            groups,
            halves.for_device(fits, request.dtype),
            new_keys(random, len(groups.step)),
            np.int32(state.n_sweeps * (2 if is_last else 1)),
            request.dtype.type(acceptance),
            self._kind,
        )
        groups, tally = jax.device_get(moved)
        return groups, tally, jumps

    def _sweep_limits(self, request: Request) -> tuple[int, int]:
        """Return the fewest and the most in a stage; only NUTS needs no more for more reals."""
        chart = request.chart
        if self.n_moves:
            return self.n_moves, self.n_moves
        if self._kind.max_depth:
            return 1, 10 + chart.size - chart.n_smooth
        return 4, 30 + 4 * chart.size

    def _tune_sweeps(self, request: Request, state: State, start: Group) -> State:
        """Aim at a set correlation in the slowest of the tilt and the entries."""
        before, after = (
            np.concatenate([points.tilt[..., None], points.position], axis=-1)
            for points in (start.points, state.groups.points)
        )
        shape = (-1, request.n_chains, *before.shape[1:])
        slowest = settling.slowest_correlation(before.reshape(shape), after.reshape(shape))
        factor = math.log(_CORRELATION) / math.log(np.clip(slowest, 1e-3, 0.999))
        n_sweeps = round(state.n_sweeps * np.clip(factor, 0.5, 2))
        fewest, most = self._sweep_limits(request)
        if state.modes and state.modes["are_complete"]:
            most = max(min(most, _BRIEF_SWEEPS), fewest)
        is_slow = slowest > _SLOW and state.n_sweeps >= min(_SLOW_SWEEPS, most)
        return state._replace(
            n_sweeps=int(np.clip(n_sweeps, fewest, most)), needs_jumps=state.needs_jumps or is_slow
        )

    def _test_drift(self, request: Request, state: State, start: Group) -> State:
        """Go on with the test, begin another if the particles have drifted, or set ``drift``."""
        tested = _quantities(request, start) if state.tested is None else state.tested
        comparison = settling.compare(tested, _quantities(request, state.groups))
        state = state._replace(tested=tested, n_test_stages=state.n_test_stages + 1)
        doubled = min(2 * state.n_sweeps, self._sweep_limits(request)[1])
        if not comparison.has_mixed and state.n_test_stages < _LONGEST_TEST:
            return state._replace(n_sweeps=doubled)
        if state.n_tests and state.n_test_stages < _CAREFUL_TEST:
            return state
        state = state._replace(tested=None, n_tests=state.n_tests + 1, n_test_stages=0)
        if comparison.significant_shift(_RETEST_RATE).any() and state.n_tests < _MOST_TESTS:
            return state._replace(n_sweeps=doubled)
        return state._replace(drift=comparison.significant_shift(_WARNING_RATE))

    def _record(self, groups: Group, share: np.ndarray, tally: Tally) -> dict[str, np.ndarray]:
        record = {
            "power": groups.level.power,
            "effective_share": share,
            "acceptance": tally.acceptance / np.maximum(tally.n_tuned, 1),
        }
        return record | ({"diverging": tally.n_diverging} if self._kind.max_depth else {})

    def finish(self, request: Request, run: Run) -> Draws | None:
        if run.progress < 1:
            return None
        groups, history = run.state.groups, run.state.history
        stages = {f"stage_{k}": np.stack([s[k] for s in history], axis=1) for k in history[0]}
        statistics = stages | {k: history[-1][k] for k in ("diverging",) if k in history[-1]}
        if not np.isnan(groups.log_normalizer).any():
            statistics["log_normalizer"] = groups.log_normalizer.astype(float)
        if run.state.drift is not None:
            drift = np.repeat(run.state.drift, request.n_chains, axis=0)
            statistics |= {"drift": drift.max(axis=1), "drifting_row": drift.argmax(axis=1)}
        if run.state.missed_mass is not None:
            for name in ("missed_mass", "missed_mode"):
                statistics[name] = np.repeat(getattr(run.state, name), request.n_chains, axis=0)
        outputs = bookkeeping.evenly(groups.points.outputs, request.n_draws)
        draws = bookkeeping.as_draws(request, outputs, statistics)
        return draws._replace(are_particles=True)


def _by_member(request: Request, array: np.ndarray) -> np.ndarray:
    """Pool the groups of each member of the batch."""
    return array.reshape(len(array) // request.n_chains, -1, array.shape[-1])


def _mixture(request: Request, state: State, fits: Transport) -> Mixture:
    """Join what the searches have found to the fits of the halves."""
    mixture = halves.as_mixture(request.chart, state.groups.points.position, fits)
    if state.modes:
        # On the way from an earlier posterior, the modes keep about their widths.
        least = 1.0 if state.is_moving_on else 1e-30
        power = np.maximum(state.groups.level.power.astype(float), least)
        mixture = Modes(**state.modes).join(request.chart, mixture, np.repeat(power, 2))
    if state.slices:
        parts = [Slices(**fields) for fields in state.slices]
        is_present = np.repeat([part.is_present for part in parts], 2 * request.n_chains, axis=1)
        weights = _SLICES_WEIGHT * is_present / np.maximum(is_present.sum(axis=0), 1)
        mixture = mixture.joined(list(parts), weights)
    return mixture


def _skip_tempering(request: Request, run: Run, random: np.random.Generator) -> Run:
    groups, fits = halves.fit(request.chart, run.state.groups)
    modes = Modes(**run.state.modes)
    mixture = modes.join(request.chart, Mixture.of(fits), np.ones(len(fits.mean)))
    groups, tally = halves.draw_anew(bookkeeping.as_path(request), groups, mixture, random)
    return bookkeeping.counted(run._replace(state=run.state._replace(groups=groups)), tally)


def _quantities(request: Request, groups: Group) -> np.ndarray:
    """Return what the drift test watches: the rows of ``summary``, and then the log-density."""
    values, weights, f, _, log_density = bookkeeping.as_path(request).split(groups.points.outputs)
    return _by_member(request, np.concatenate([f, values, weights, log_density], axis=-1))


def _conclude(request: Request, path: Path, run: Run, random: np.random.Generator) -> Run:
    """End the run, with normalizing constants from the settled particles where they give one."""
    state, chart = _note_missed_mode(request, run.state), request.chart
    run = run._replace(state=state)
    if 0 < count_fitted(chart) == chart.size:
        mixture = _mixture(request, state, halves.fit(chart, state.groups)[1])
        groups, tally = halves.renormalize(path, state.groups, mixture, request.n_chains, random)
        run = bookkeeping.counted(run._replace(state=state._replace(groups=groups)), tally)
    return run._replace(progress=1.0)


def _note_missed_mode(request: Request, state: State) -> State:
    """Record each member's heaviest mode that the jumps have failed to fill, if any has one."""
    if not state.modes:
        return state
    modes = Modes(**state.modes)
    shares = modes.unvisited(request.chart, _by_member(request, state.groups.points.position))
    if not shares.any():
        return state
    positions = modes.positions()[np.arange(len(shares)), shares.argmax(axis=1)]
    values = jax.vmap(lambda z: request.chart.decode(z).values)(positions.astype(request.dtype))
    return state._replace(missed_mass=shares.max(axis=1), missed_mode=np.asarray(values, float))


def _path(request: Request, is_moving_on: bool) -> Path:
    """Return the path; it has no earlier target if ``initial`` is not of this call's structure."""
    path, earlier = bookkeeping.as_path(request), request.initial
    if not is_moving_on or not isinstance(earlier, Posterior) or earlier._settings is None:
        return path
    structure: Any = jax.tree.structure((request.problem.data, request.density))
    if structure.num_leaves != len(earlier._settings):
        return path
    data, density = jax.tree.unflatten(structure, earlier._settings)
    try:
        problem = request.problem if data is None else request.problem.with_data(data)
    except (TypeError, ValueError):
        return path
    return path._replace(earlier=bookkeeping.as_target(problem, density, request.n_chains))


def _is_same_density(points: Point, saved: np.ndarray) -> bool:
    """Tell whether the rebuilt density gives the earlier draws the values they came with."""
    total, is_feasible = points.tilt.size, points.violation.ravel() == 0
    saved = saved.ravel()[(2 * np.arange(total) + 1) * saved.size // (2 * total)][is_feasible]
    rebuilt = (points.outputs[..., -1] - points.tilt).ravel()[is_feasible]
    is_close = np.isclose(rebuilt, saved, rtol=1e-4, atol=0.02)
    return bool(np.any(points.violation == 0, axis=1).all() and is_close.mean() > 0.98)


def _progress(run: Run, state: State) -> float:
    """Guess the stages to come from how far the power still has to rise."""
    n_stages, power = len(state.history), float(state.groups.level.power.min())
    if n_stages > _MOST_STAGES:
        raise ValueError(
            f"tempering stalled at {power:.3g} of inverse_temperature after {n_stages:,} stages; "
            'lower it or effective_share, or pass dtype="float64"'
        )
    return max(run.progress, n_stages / (n_stages + 2 - 1.5 * math.log(max(power, 1e-9))))
