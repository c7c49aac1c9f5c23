"""Gradient descent as a method of ``solve``."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from jaxmoo.front.archive import Points, nondominated
from jaxmoo.front.thinning import thin
from jaxmoo.methods.base import Method, Search, Task, Verdict, start_search
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.descent import batches, coordinates, plan, waves
from jaxmoo.methods.descent.diagnosis import diagnosed
from jaxmoo.methods.descent.programs import Optimizer
from jaxmoo.methods.descent.state import Descent, Members, Stage
from jaxmoo.methods.standstill import more_than
from jaxmoo.model.checks import all_invalid
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.simplex import Simplex

if TYPE_CHECKING:
    from optax import GradientTransformation

_PROBE = 0.01  # units, in each coordinate
_PROBE_STREAM = 2**20  # beyond those of the waves
# A short memory of the squared gradients suits short runs, and a tiny epsilon flat starts.
_ADAM = {"b1": 0.9, "b2": 0.99, "eps": 1e-16}


def obstacle(problem: Problem) -> str:
    """Return why gradient descent cannot take a problem, or an empty string."""
    if problem.is_black_box:
        return "a black box has no derivatives"
    for name, part, _ in problem.space.parts():
        if part.levels.any() or (isinstance(part, Simplex) and part.cardinality):
            return f"{name} is not continuous"
    for role, traced in problem.traced.items():
        if not traced.differentiable:
            return f"JAX cannot differentiate {role} in reverse mode"
    return ""


@functools.cache
def _adam() -> Optimizer:
    import optax

    return Optimizer(optax.adam(1.0, **_ADAM), sees_pytree=False)


@dataclass(frozen=True)
class GradientDescent(Method[Descent]):
    """One optax optimizer for each direction, vmapped: the method for many variables.

    Each run minimizes a smooth Tchebycheff scalarization (Lin et al. 2024) of the objectives, in
    units of their present ranges, so concave fronts are reached. One balanced point is trained from
    the start, the ends from that, and every other point briefly from between two neighbours. With
    ``noisy=True`` each step gets a fresh key, and the result is measured on yet other keys.

    It is local: it follows one valley from ``initial``, the ``Parameters`` or the centre of a box.

    Args:
        optimizer: An optax optimizer, which starts afresh in each run. Its steps are warmed up and
            annealed to zero. By default it is Adam, at a learning rate that is found by trial.

    >>> import jaxmoo as jm
    >>> from jaxmoo.model.spaces.parameters import Parameters
    >>> problem = jm.Problem(lambda x: [x @ x, (x - 1) @ (x - 1)], Parameters(np.ones(50)))
    >>> jm.solve(problem, GradientDescent(), n_points=20).x.shape
    (20, 50)
    """

    optimizer: "GradientTransformation | None" = None

    needs_finite_bounds: ClassVar[bool] = False

    def __post_init__(self) -> None:
        parts = (getattr(self.optimizer, name, None) for name in ("init", "update"))
        if self.optimizer is not None and not all(map(callable, parts)):
            raise TypeError(
                f"optimizer must be one of optax, such as optax.adam(1e-3), got {self.optimizer!r}"
            )

    def _optimizer(self) -> Optimizer:
        return _adam() if self.optimizer is None else Optimizer(self.optimizer, sees_pytree=True)

    def init(self, task: Task) -> Search[Descent]:
        problem, m = task.problem, task.problem.n_objectives
        if cause := obstacle(problem):
            raise ValueError(
                f"GradientDescent follows gradients, but {cause}; use finite bounds and leave out "
                "method"
            )
        coordinates.check_start(task)
        plan.check_memory(task)
        rounds, budget = plan.make_plan(task, races_rates=self.optimizer is None)
        z = coordinates.starting_points(task)
        box = coordinates.box_around(problem.space, z[0])
        z = np.clip(z, box.lower, box.upper)

        none = Points(z[:0], z[:0, :0], z[:0, :0])
        counter = Search(None, none, none, np.empty(0), np.empty(0))
        counter, outputs, errors = batches.measure(task, counter, z)
        is_valid = np.isfinite(outputs).all(axis=1)
        if not is_valid.any():
            x = problem.space.unflatten(coordinates.to_values(problem.space, z[0]))
            raise all_invalid(counter.n_evaluations, x)
        f, c = np.split(outputs[is_valid], [m], axis=1)
        given = Members(z[is_valid], f, c, np.ones(f.shape), np.zeros(c.shape))
        noise = np.nan_to_num(errors[is_valid]).mean(axis=0) * np.sqrt(plan.n_draws(task))
        state = Descent(rounds, budget, box, given, given, np.ones(m), np.ones(c.shape[1]), noise)

        counter, slopes = _slopes(task, counter._replace(state=state))
        sizes = np.maximum(np.abs(c).max(axis=0), slopes[m:])[None].astype(task.dtype)
        search = start_search(task, Points(z[:1], f[:1], sizes))
        state = state._replace(scale=slopes[:m], constraint_units=slopes[m:])
        if self.optimizer is not None:  # its learning rate is in the variables' own units
            state = state._replace(box=box._replace(unit=np.ones_like(box.unit)))
        search = search._replace(n_evaluations=counter.n_evaluations, n_invalid=counter.n_invalid)
        return _published(task, search._replace(state=state))

    def step(self, task: Task, search: Search[Descent]) -> Search[Descent]:
        if search.state.wave is None:
            search = self._next_wave(task, search)
        if search.state.wave is None:
            return _finished(task, diagnosed(task, self._optimizer(), search))
        search = batches.advance(task, self._optimizer(), search)
        wave = search.state.wave
        if sum(len(batch.f) for batch in wave.finished) == len(wave.rates):
            search = _published(task, search._replace(state=waves.conclude(task, search)))
        return search._replace(progress=_progress(task, search))

    def _next_wave(self, task: Task, search: Search[Descent]) -> Search[Descent]:
        """Begin the first round of the plan that has work to do, and room for it."""
        while search.state.plan:
            state = search.state
            stage, n_runs, n_steps = state.plan[0]
            if stage.fills_gaps:
                room = state.budget - search.n_evaluations - plan.wave_overhead(task)
                room -= plan.cost(task, state.plan[1:], max(n_runs, len(state.members.f)))
                n_runs = min(waves.n_missing(task, state), room // plan.run_cost(task, n_steps))
            if stage == Stage.OPTIMA and state.ideal_point is None:
                state = state._replace(ideal_point=state.members.f.min(axis=0))
            if n_runs > 0:
                search = _rescaled(task, search._replace(state=state))
                search, wave = waves.begin(task, search, n_runs, self.optimizer is None)
                if len(wave.rates):
                    return search._replace(state=search.state._replace(wave=wave))
            search = search._replace(state=state._replace(plan=state.plan[1:]))
        return search

    def reading(self, task: Task, search: Search[Descent]) -> Task:
        return dataclasses.replace(task, in_cube=False)

    def verdict(self, task: Task, search: Search[Descent]) -> Verdict:
        state = search.state
        if state.fault:
            return Verdict(False, state.fault, is_alarming=True)
        assert state.gain is not None
        subject = "front" if len(search.archive.f) > 1 else "optimum"
        if state.gain <= waves.SETTLED:
            return Verdict(True, f"training again moved the {subject} by under {waves.SETTLED:.1%}")
        size = f"{state.gain:.1%}" if state.gain < 1 else "over 100%"
        reason = f"the last training still moved the {subject} by {size}"
        return Verdict(False, reason, more_than(state.budget))

    def candidates(self, task: Task, search: Search[Descent]) -> Points:
        if search.state.optima is None:
            return search.archive
        return search.archive.join(search.feasible(task, _points(task, search.state.optima)))

    def estimates(self, task: Task, search: Search[Descent]) -> tuple[np.ndarray, np.ndarray]:
        state = search.state
        if state.ideal_point is None:
            return super().estimates(task, search)
        return state.ideal_point, state.scale

    def select(self, task: Task, search: Search[Descent]) -> np.ndarray:
        return front_rows(task, search.archive.f)

    def standard_errors(
        self, task: Task, search: Search[Descent], points: Points
    ) -> np.ndarray | None:
        state = search.state
        if not task.problem.noisy:
            return None
        if state.stderr is None:
            return np.full(points.f.shape, np.nan)
        return state.stderr[(points.f[:, None] == state.members.f).all(axis=2).argmax(axis=1)]


def _points(task: Task, members: Members) -> Points:
    return Points(coordinates.to_values(task.problem.space, members.z), members.f, members.c)


def _published(task: Task, search: Search) -> Search:
    """Make the archive that of the members."""
    points = _points(task, search.state.members)
    missed = search.violation(task, points)
    rows = np.flatnonzero(missed == 0)
    archive = points.take(rows[nondominated(points.f[rows])])
    return search._replace(archive=archive, closest=points.take(np.argsort(missed)[:1]))


def _slopes(task: Task, search: Search) -> tuple[Search, np.ndarray]:
    """Estimate the norm of each output's gradient, from random moves around a central member."""
    state: Descent = search.state
    z = (state.members.f - state.members.f.min(axis=0)) / state.scale
    centre = state.members.z[np.argmin(z.max(axis=1))]
    random = task.random(_PROBE_STREAM + state.n_waves)
    moves = random.standard_normal((plan.N_PROBES, len(centre)), task.dtype)
    probes = np.clip(centre + _PROBE * state.box.unit * moves, state.box.lower, state.box.upper)
    search, outputs, _ = batches.measure(task, search, probes)
    spread = np.ma.masked_invalid(outputs.astype(float)).std(axis=0).filled(0)
    return search, np.where(spread > 0, spread / _PROBE, 1)


def _rescaled(task: Task, search: Search) -> Search:
    """Make each constraint about as steep as the scaled objectives, so that one penalty suits."""
    state: Descent = search.state
    if not len(state.constraint_units) or not state.n_waves:
        return search
    search, slopes = _slopes(task, search)
    of_objectives, of_constraints = np.split(slopes, [len(state.scale)])
    units = of_constraints / np.mean(of_objectives / state.scale)
    return search._replace(state=state._replace(constraint_units=units))


def _progress(task: Task, search: Search) -> float:
    state: Descent = search.state
    left = plan.cost(task, state.plan, len(state.members.f))
    if state.wave is not None:
        left -= sum(len(batch.f) for batch in state.wave.finished) * state.wave.n_steps
    return max(search.progress, 0.99 * search.n_evaluations / (search.n_evaluations + max(left, 0)))


def _finished(task: Task, search: Search) -> Search:
    """End the search; the points of a noisy one were chosen for their draws, and get new ones."""
    state: Descent = search.state
    if task.problem.noisy:
        members = state.members if state.optima is None else state.optima
        most = (state.budget - search.n_evaluations) // plan.n_fresh_draws(task)
        if len(members.f) > most:
            members = members.take(thin(members.f, most))
        search, outputs, errors = batches.measure(task, search, members.z, is_fresh=True)
        members = batches.with_outputs(task, members, members.z, outputs)
        stderr = errors[:, : task.problem.n_objectives].astype(float)
        optima = None if state.optima is None else members
        state = state._replace(members=members, optima=optima, stderr=stderr)
    return _published(task, search._replace(state=state, progress=1.0))
