"""Between the host and the device: measuring points, and taking a wave's runs a batch at a time."""

import jax
import numpy as np

from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.batches import cast
from jaxmoo.methods.descent import plan, programs
from jaxmoo.methods.descent.programs import Aims, Frame, Optimizer, Runs
from jaxmoo.methods.descent.state import Descent, Members, Stage, Wave
from jaxmoo.methods.draws import new_keys
from jaxmoo.model.chunks import in_chunks
from jaxmoo.model.scalarizations import Achievement, Scalarization

TIE_BREAK = 1e-3  # the weight of an objective that takes no part, so that it is not left to drift

_SMOOTHING = 0.03  # of the ranges; a concave front is held where it bends less sharply than this
_CENTRE_SMOOTHING = 0.15  # the ranges are still a guess, and the place matters little
_NOISE_SMOOTHING = 1.5  # standard deviations of one draw, so that the noise cannot flip the weights
_MULTIPLIER_TURNS, _FASTEST_MULTIPLIERS = 10, 0.05  # over a run, and in one step
_MARGIN = 2e-4  # inside an inequality, in its unit
_MARGIN_ERRORS = 3  # standard errors inside a noisy one
_STEP_OPERATIONS = 1e9  # between two looks at the clock
_COMPARING, _FRESH, _TRAINING = 1, 2, 3  # random streams; each wave has one from the last on


def measure(
    task: Task, search: Search, z: np.ndarray, *, is_fresh: bool = False
) -> tuple[Search, np.ndarray, np.ndarray]:
    """Count and return the mean outputs at rows of ``z``, and their standard errors.

    All points of a noisy problem meet the same draws, so that luck does not decide between them.
    """
    count = plan.n_fresh_draws(task) if is_fresh else plan.n_draws(task)
    key = new_keys(task.random(_FRESH if is_fresh else _COMPARING))
    outputs, deviations, n_valid = in_chunks(
        lambda rows: programs.measure(task.problem, rows, key, np.int32(count)),
        plan.batch_width(task.problem),
        z,
    )
    search = search._replace(
        n_evaluations=search.n_evaluations + count * len(z),
        n_invalid=search.n_invalid + count * len(z) - int(n_valid.sum()),
    )
    return search, outputs, deviations / np.sqrt(np.maximum(n_valid, 1))[:, None]


def with_outputs(task: Task, members: Members, z: np.ndarray, outputs: np.ndarray) -> Members:
    f, c = np.split(outputs, [task.problem.n_objectives], axis=1)
    return members._replace(z=z, f=f, c=c)


def smoothing(state: Descent) -> float:
    if state.plan[0].stage == Stage.CENTRE:
        return _CENTRE_SMOOTHING
    noise = state.noise[: len(state.scale)] / state.scale
    return max(_SMOOTHING, _NOISE_SMOOTHING * float(noise.max()))


def tie_break(state: Descent) -> float:
    return 0.0 if state.plan[0].stage == Stage.SCOUT else TIE_BREAK


def priors(members: Members, units: np.ndarray) -> np.ndarray:
    """Return the members' weights on the objectives in these units, so that they sum to one."""
    weights = members.weights * units
    return weights / weights.sum(axis=1, keepdims=True)


def advance(task: Task, optimizer: Optimizer, search: Search) -> Search:
    """Train the wave's present batch for a moment, and put it aside if that finishes it."""
    state: Descent = search.state
    wave, width = state.wave, plan.batch_width(task.problem)
    assert wave is not None
    first = width * len(wave.finished)
    n_runs = min(width, len(wave.rates) - first)
    rows = first + np.arange(width) % n_runs  # padded with repeats, which are not counted
    aims = _aims(task, state, wave, rows)
    frame = _frame(task, state, wave, aims)
    runs = wave.runs or _begin(task, optimizer, state, rows, aims, frame)

    length = max(int(_STEP_OPERATIONS / (width * task.problem.cost)), 1)
    stop = min(wave.step + length, wave.n_steps)
    key = new_keys(task.random(_TRAINING + state.n_waves))
    steps = np.array([wave.step, stop], np.int32)
    runs, _ = jax.device_get(programs.train(task.problem, optimizer, runs, aims, frame, key, steps))
    search = _counted(search, n_runs * (stop - wave.step), int(runs.n_invalid[:n_runs].sum()))
    if stop < wave.n_steps:
        wave = wave._replace(runs=runs._replace(n_invalid=0 * runs.n_invalid), step=stop)
        return search._replace(state=state._replace(wave=wave))

    z = runs.valid_z
    if len(frame.margins):
        slack, most = _slack(task, search, frame), np.int32(plan.MOST_RESTORING_STEPS)
        z, counts = jax.device_get(programs.restore(task.problem, z, aims, frame, slack, key, most))
        search = _counted(search, int(counts[:n_runs].sum()), 0)
    search, outputs, _ = measure(task, search, z[:n_runs])
    found = with_outputs(task, wave.starts.take(rows[:n_runs]), z[:n_runs], outputs)
    if state.plan[0].stage != Stage.OPTIMA:
        # The weights of a noisy run's last step are a draw, and its prior is their mean.
        weights = runs.prior if task.problem.noisy and frame.prior_rate else runs.weights
        weights = np.where(runs.prior > 0, np.maximum(weights, TIE_BREAK), 0)
        weights = weights / wave.directions[rows]
        multipliers = runs.multipliers / state.constraint_units
        found = found._replace(weights=weights[:n_runs], multipliers=multipliers[:n_runs])
    wave = wave._replace(finished=(*wave.finished, found), runs=None, step=0)
    return search._replace(state=state._replace(wave=wave))


def largest_slopes(
    task: Task,
    optimizer: Optimizer,
    state: Descent,
    z: np.ndarray,
    objectives: np.ndarray,
    key: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest slope of one objective at each row of ``z``, and whether that is valid.

    Each is read from one step of training on that objective alone, so nothing more is compiled.
    """
    m, n_constraints = len(state.scale), len(state.constraint_units)
    width = plan.batch_width(task.problem)
    aims = _ray_aims(task, np.zeros((width, m)), np.ones((width, m)), augmentation=0.0)
    frame = Frame(
        box=state.box,
        limit_units=np.full(n_constraints, np.inf),  # so that the constraints exert no force
        margins=np.zeros(n_constraints),
        smoothing=1.0,
        prior_rate=0.0,
        multiplier_rate=0.0,
        n_steps=1,
    )
    frame = cast(task.dtype, frame)
    one_step = np.array([0, 1], np.int32)

    def in_one_batch(z: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outputs = np.zeros((width, m + n_constraints))
        multipliers = np.zeros((width, n_constraints))
        runs = _new_runs(task, optimizer, z, outputs, prior, multipliers, rates=np.zeros(width))
        runs, slopes = programs.train(task.problem, optimizer, runs, aims, frame, key, one_step)
        return np.asarray(slopes), np.asarray(runs.n_invalid) == 0

    return in_chunks(in_one_batch, width, z, np.eye(m)[objectives])


def _counted(search: Search, n_gradients: int, n_invalid: int) -> Search:
    return search._replace(
        n_evaluations=search.n_evaluations + n_gradients,
        n_gradients=search.n_gradients + n_gradients,
        n_invalid=search.n_invalid + n_invalid,
    )


def given_scalarizations(task: Task, state: Descent) -> Scalarization:
    """Return the task's scalarizations, with the estimates of the front that they leave unset."""
    assert task.scalarization is not None and state.ideal_point is not None
    return task.scalarization.with_estimates(state.ideal_point, state.scale)


def _ray_aims(task: Task, anchors: np.ndarray, directions: np.ndarray, augmentation: float) -> Aims:
    ones = np.ones(len(anchors))
    rays = Achievement(anchors).replace(
        weights=ones, scale=directions, augmentation=augmentation * ones
    )
    return cast(task.dtype, Aims(rays, term_unit=ones))


def _aims(task: Task, state: Descent, wave: Wave, rows: np.ndarray) -> Aims:
    if state.plan[0].stage != Stage.OPTIMA:
        return _ray_aims(task, wave.anchors[rows], wave.directions[rows], tie_break(state))
    given = given_scalarizations(task, state)
    chosen = jax.tree.map(lambda a: (a if given.batch_shape else np.array([a]))[rows], given)
    chosen, f, scale = cast(task.dtype, (chosen, wave.starts.f[rows], state.scale))
    units = np.asarray(programs.term_units(chosen, f, scale))
    return Aims(chosen, np.where(np.isfinite(units) & (units > 0), units, 1))


def _first(aims: Aims) -> Scalarization:
    return jax.tree.map(lambda leaf: leaf[0], aims.scalarization)


def _frame(task: Task, state: Descent, wave: Wave, aims: Aims) -> Frame:
    problem, m = task.problem, task.problem.n_objectives
    excess_units = np.asarray(_first(aims).excess_unit(state.scale))  # type: ignore[arg-type]
    units = np.concatenate([state.constraint_units, excess_units])
    noise = np.concatenate([state.noise[m:], state.noise[: len(excess_units)]])
    margins = _MARGIN + _MARGIN_ERRORS * noise / np.sqrt(plan.n_draws(task)) / units
    margins[problem.n_inequalities : len(state.constraint_units)] = 0
    rate = min(_MULTIPLIER_TURNS / wave.n_steps, _FASTEST_MULTIPLIERS)
    frame = Frame(
        box=state.box,
        limit_units=units,
        margins=margins,
        smoothing=smoothing(state),
        prior_rate=0.0 if state.plan[0].stage == Stage.CENTRE else rate,
        multiplier_rate=rate,
        n_steps=wave.n_steps,
    )
    return cast(task.dtype, frame)


def _slack(task: Task, search: Search, frame: Frame) -> np.ndarray:
    """Return by how much each limit may miss its aim; any amount if it is noisy."""
    slack, n_constraints = frame.margins / 2, len(search.tolerance)
    slack[:n_constraints] += search.tolerance / frame.limit_units[:n_constraints] / 2
    slack[:n_constraints][search.state.noise[task.problem.n_objectives :] > 0] = np.inf
    if task.problem.noisy:
        slack[n_constraints:] = np.inf
    return slack


def _begin(
    task: Task, optimizer: Optimizer, state: Descent, rows: np.ndarray, aims: Aims, frame: Frame
) -> Runs:
    assert state.wave is not None
    starts, directions = state.wave.starts.take(rows), state.wave.directions[rows]
    prior = priors(starts, directions)
    if state.plan[0].stage == Stage.OPTIMA:
        n_terms = jax.eval_shape(lambda one, f: one.terms(f), _first(aims), starts.f[0]).size
        prior = np.full((len(rows), n_terms), 1 / n_terms)
    total = np.sum(starts.weights * directions, axis=1, keepdims=True)
    multipliers = np.zeros((len(rows), len(frame.margins)))
    multipliers[:, : starts.c.shape[1]] = starts.multipliers * state.constraint_units / total
    outputs = np.nan_to_num(np.hstack([starts.f, starts.c]), posinf=0, neginf=0)
    return _new_runs(task, optimizer, starts.z, outputs, prior, multipliers, state.wave.rates[rows])


def _new_runs(
    task: Task,
    optimizer: Optimizer,
    z: np.ndarray,
    outputs: np.ndarray,
    prior: np.ndarray,
    multipliers: np.ndarray,
    rates: np.ndarray,
) -> Runs:
    return Runs(
        z=z,
        valid_z=z,
        outputs=outputs.astype(task.dtype),
        prior=prior.astype(task.dtype),
        weights=prior.astype(task.dtype),
        multipliers=multipliers.astype(task.dtype),
        rate=rates.astype(task.dtype),
        n_invalid=np.zeros(len(z), np.int32),
        optimizer_state=jax.device_get(programs.optimizer_states(task.problem, optimizer, z)),
    )
