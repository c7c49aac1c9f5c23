"""Sequential Monte Carlo as an exact sampler, in independent groups of particles."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoo.front.posterior import Draws, Posterior
from jaxmoo.methods.draws import new_keys
from jaxmoo.methods.sampling import bookkeeping, programs
from jaxmoo.methods.sampling.base import Request, Run, Sampler
from jaxmoo.methods.sampling.chains import ChainSampler
from jaxmoo.methods.sampling.programs import ESCAPED, Kind, Path
from jaxmoo.model.checks import one_number, one_of, warn, whole_fields
from jaxmoo_kernels.metropolis import Level, Point
from jaxmoo_kernels.sequential import RESAMPLING, Group, Plan, Stage

_BLEND = Kind("blend")
_FEWEST_PARTICLES = 200
_CORRELATION = 0.3  # between a particle before and after a stage's moves, which sets their number
_PATIENCE = 12  # stages without headway towards feasibility
_MOST_STAGES = 5000


class State(NamedTuple):
    groups: Group
    n_sweeps: int
    is_moving_on: bool  # from an earlier posterior
    history: list[dict[str, np.ndarray]]  # of each stage
    n_stalls: int = 0


@dataclass(frozen=True, kw_only=True)
class ParticleSampler(Sampler):
    """The settings of ``SMC`` for ``sample``.

    ``n_particles`` is the size of each group: by default ``n_draws``, or more if that is too few to
    fit a proposal. ``move`` is ``RandomWalk()``, ``IndependenceMetropolis()`` or ``NUTS()``; by
    default autoregressive and differential-evolution proposals are mixed. ``n_moves`` fixes the
    sweeps in a stage, which otherwise follow how fast the particles decorrelate. ``resampling`` is
    ``"systematic"``, ``"residual"`` or ``"multinomial"``. Each stage keeps ``effective_share`` of
    the effective sample size.
    """

    n_particles: int | None = None
    move: ChainSampler | None = None
    n_moves: int | None = None
    resampling: str = "systematic"
    effective_share: float = 0.6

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
        least = max(request.n_draws, _FEWEST_PARTICLES, 10 * min(request.chart.size, 100))
        return 2 * -(-(self.n_particles or least) // 2)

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
            points,
            Level(zeros, zeros + np.inf),
            zeros + np.asarray(log_normalizer, request.dtype),
            points.position[..., :d].var(axis=1),
            zeros + programs.first_step(self._kind, d),
        )
        state = State(groups, self.n_moves or (2 if self._kind.max_depth else 6), is_moving_on, [])
        return bookkeeping.counted(run._replace(state=state), bookkeeping.first_tally(points))

    def advance(self, request: Request, run: Run) -> Run:
        state, dtype = run.state, request.dtype
        is_last, path = (
            bool(np.all(state.groups.level.power == 1)),
            _path(request, state.is_moving_on),
        )
        plan = Plan(
            np.int32(state.n_sweeps * (1 + is_last)),
            dtype.type(self.effective_share),
            np.int32(RESAMPLING.index(self.resampling)),
        )
        keys = new_keys(request.random(len(state.history) + 1), bookkeeping.total_chains(request))
        acceptance = dtype.type(0.3 if self.move is None else self.move.target_acceptance)
        groups, stage = jax.device_get(
            programs.temper(path, state.groups, keys, plan, acceptance, self._kind)
        )
        run = bookkeeping.counted(run, stage.tally)
        if bookkeeping.count_events(stage.tally)[ESCAPED]:
            warn("points are feasible that were not so for initial, so SMC starts afresh")
            return self._start_afresh(request, run)
        before, after = state.groups.level.threshold, groups.level.threshold
        is_stuck = np.any((after > 0) & ~(after < (1 - 1e-4) * before))
        state = State(
            groups,
            self.n_moves or self._next_sweeps(request, state.n_sweeps, stage),
            state.is_moving_on,
            [*state.history, self._record(groups, stage)],
            (state.n_stalls + 1) * int(is_stuck),
        )
        if state.n_stalls > _PATIENCE:
            bookkeeping.give_up(
                request, path, run, groups.points, "raise SMC's n_particles or n_moves"
            )
        return run._replace(state=state, progress=1.0 if is_last else _progress(run, state))

    def _next_sweeps(self, request: Request, n_sweeps: int, stage: Stage) -> int:
        """Aim at a set correlation, in the tilt and in the slowest quarter of the entries."""
        shape = (-1, request.n_chains, stage.correlation.shape[1])
        correlation = stage.correlation.reshape(shape).mean(axis=1)
        slowest = np.maximum(correlation[:, 0], np.quantile(correlation, 0.8, axis=1)).max()
        factor = math.log(_CORRELATION) / math.log(np.clip(slowest, 1e-3, 0.999))
        chart, is_nuts = request.chart, self._kind.max_depth > 0
        most = 10 + chart.size - chart.n_smooth if is_nuts else 30 + 4 * chart.size
        return int(np.clip(round(n_sweeps * np.clip(factor, 0.5, 2)), 1 if is_nuts else 4, most))

    def _record(self, groups: Group, stage: Stage) -> dict[str, np.ndarray]:
        tally = stage.tally
        record = {
            "power": groups.level.power,
            "effective_share": stage.effective_share,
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
        n = groups.points.tilt.shape[1]
        rows = (2 * np.arange(request.n_draws) + 1) * n // (2 * request.n_draws)
        draws = bookkeeping.as_draws(request, groups.points.outputs[:, rows], statistics)
        return draws._replace(are_particles=True)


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
