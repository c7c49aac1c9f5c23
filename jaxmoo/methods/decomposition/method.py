"""The front loop as a method of ``solve``: the host's part between the device's rounds."""

from abc import abstractmethod
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.thinning import extent
from jaxmoo.methods import ends, standstill
from jaxmoo.methods.base import Method, Search, Task, Verdict
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.compiled import placement
from jaxmoo.methods.decomposition import first_points, learning, loop, optima, selection
from jaxmoo.methods.decomposition.frame import Given
from jaxmoo.methods.decomposition.gradients import gradients_at
from jaxmoo.methods.decomposition.kernel import Kernel
from jaxmoo.methods.decomposition.sizes import Sizes, plan_of, should_unroll
from jaxmoo.methods.decomposition.state import DONE, EXPLORE, IDLE, SPREAD, Report, State
from jaxmoo.methods.sizing import (
    affordable_operations,
    check_gradient_memory,
    evaluation_cost,
    is_on_accelerator,
)
from jaxmoo_kernels.annealing import Particles

# An accelerator runs up to so many rounds in one call, if their reports hold at most so many
# numbers and they take at most this share of a default budget's time.
_MOST_ROUNDS, _MOST_REPORTED, _MOST_TIME = 8, 2**22, 0.25


class Running(NamedTuple):
    sizes: Sizes
    loop: State


class Decomposition(Method[Running]):
    """A method that is the front loop with a kernel of its own."""

    @abstractmethod
    def sizes(self, task: Task) -> Sizes:
        """Check the task, and choose the shapes of its run."""

    @abstractmethod
    def kernel(self, task: Task, sizes: Sizes) -> Kernel:
        """Return the moves."""

    def init(self, task: Task) -> Search[Running]:
        sizes = self.sizes(task)
        if not _is_vectorized():  # a batch waits for memory, and unrolled takes long to compile
            sizes = sizes._replace(is_unrolled=should_unroll(task.problem, sizes))
        kernel = self.kernel(task, sizes)
        search, first = first_points.evaluate_first(task, sizes, kernel)
        if sizes.uses_gradients:
            check_gradient_memory(task.problem)
        state = loop.start(task, sizes, kernel, first)
        return search._replace(state=Running(sizes, state))

    def step(self, task: Task, search: Search[Running]) -> Search[Running]:
        after, budget = self.step_within_ends(task, search), search.state.sizes.budget
        if not ends.is_due(search, after) or _is_all_body(after):
            return after
        return ends.after_step(task, search, after, budget, only_tails=True)

    def step_within_ends(self, task: Task, search: Search[Running]) -> Search[Running]:
        """Like ``step``, but leave the front's long tails as the rounds have found them."""
        sizes, state = search.state
        kernel = self.kernel(task, sizes)
        if task.scalarization is not None and _awaits_optima(state):
            state = optima.begin(task, search, sizes, kernel, state)
        state = _with_spent(state, sizes.budget, search.n_evaluations)
        if not _is_idle(state):
            state, report = _run(task, sizes, kernel, state)
            search = _with_report(task, search, sizes, kernel, report)
        search = search._replace(state=Running(sizes, state))
        return search._replace(progress=_progress(task, search))

    def prolonged(self, task: Task, search: Search[Running]) -> Search[Running] | None:
        """Return a search whose last phase was the short one, set to go on; or else None."""
        sizes, state = search.state
        population = state.population
        was_short = population.control.is_settled and task.scalarization is None
        if not was_short or not _is_all_body(search):  # a tail would be refined once more
            return None
        control = learning.back_in_finish(population.control)
        state = state._replace(population=population._replace(control=control))
        state = _with_spent(state, sizes.budget, search.n_evaluations)
        search = search._replace(state=Running(sizes, state))
        return None if _is_idle(state) else search._replace(progress=_progress(task, search))

    def candidates(self, task: Task, search: Search[Running]) -> Points:
        sizes, state = search.state
        particles = self.kernel(task, sizes).candidates(task, state.population.particles)
        return search.archive.join(search.feasible(task, particles))

    def estimates(self, task: Task, search: Search[Running]) -> tuple[np.ndarray, np.ndarray]:
        population = search.state.loop.population
        if isinstance(population.aims, Given):
            return population.frame.ideal_point, population.frame.scale
        return super().estimates(task, search)

    def select(self, task: Task, search: Search[Running]) -> np.ndarray:
        sizes, state = search.state
        choose = partial(selection.select, task, plan_of(task, sizes), state.population)
        return front_rows(task, search.archive.f, choose)

    def verdict(self, task: Task, search: Search[Running]) -> Verdict:
        sizes, state = search.state
        if first_points.n_enumerated(task, sizes):
            return Verdict(True, "every point of the space was evaluated")
        if loop.has_converged(state.population.control):
            return Verdict(True, "the particles stopped gaining")
        return standstill.verdict(task, self, search, standstill.more_than(sizes.budget))

    def gradients_at(
        self, task: Task, search: Search[Running], u: np.ndarray, factors: np.ndarray
    ) -> np.ndarray:
        """Return the gradient of ``factors @ outputs`` at each row of ``u``, as the rounds do."""
        sizes, state = search.state
        trail_length = self.kernel(task, sizes).trail_length
        return gradients_at(task.problem, state.population, trail_length, u, factors)


def _is_all_body(search: Search) -> bool:
    """Tell, without seeking the body again, that the archive has no tail worth refining."""
    population, f = search.state.loop.population, search.archive.f
    if population.control.phase == EXPLORE or not len(f):  # the frame is not yet the body's
        return False
    return bool(population.frame.normalize(sum(extent(f))).max() < 1 + ends.LONG_TAIL / 2)


def _awaits_optima(state: State) -> bool:
    population = state.population
    return int(population.control.phase) == DONE and not isinstance(population.aims, Given)


def _is_idle(state: State) -> bool:
    control = state.population.control
    remaining = int(control.budget) - int(control.spent)
    return int(control.next_moves) == IDLE or remaining < int(control.least_round)


def _with_spent(state: State, budget: int, n_evaluations: int) -> State:
    """Tell the loop what is left, since the host evaluates points too."""
    population = state.population
    total, spent = loop.in_sweeps(budget, n_evaluations, len(population.particles.u))
    control = population.control._replace(budget=total, spent=spent)
    return state._replace(population=population._replace(control=control))


def _is_vectorized() -> bool:
    """Tell whether this run is one of a sweep's batch under ``vmap``."""
    return getattr(placement().runner, "is_vectorized", False)


def _run(task: Task, sizes: Sizes, kernel: Kernel, state: State) -> tuple[State, Report]:
    """Run one round on a lone CPU, where a call costs little, and elsewhere several at once."""
    static = loop.loop_of(task, sizes, kernel)
    if not _is_vectorized() and not is_on_accelerator(task.problem):
        return loop.step(static, task.problem, state)
    n_rounds = rounds_in_a_call(task, sizes, kernel, state)
    outputs = loop.run_rounds(static, task.problem, state, n_rounds)
    return outputs if _is_vectorized() else jax.device_get(outputs)  # a batch is fetched whole


def rounds_in_a_call(task: Task, sizes: Sizes, kernel: Kernel, state: State) -> int:
    """Return how many rounds an accelerator runs before the host looks again."""
    n, width = state.population.particles.u.shape
    n_reported = n * max(kernel.trail_length, 1) * width
    operations = n * sizes.n_sweeps * sizes.n_stages * evaluation_cost(task.problem)
    affordable = min(
        _MOST_REPORTED / n_reported, _MOST_TIME * affordable_operations(task.problem) / operations
    )
    return int(np.clip(affordable, 1, _MOST_ROUNDS))


def _with_report(
    task: Task, search: Search, sizes: Sizes, kernel: Kernel, report: Report
) -> Search:
    """Count the evaluations of one or more rounds, and archive their promising points."""
    offered = Particles(*(a.reshape(-1, a.shape[-1]) for a in report.offered))
    rows = np.flatnonzero(report.is_promising)[::-1]  # of equal points, the archive keeps the first
    if len(rows) or len(search.archive.f):  # otherwise it looks for the least violating
        offered = Particles(*(a.take(rows, axis=0) for a in offered))
    n_evaluations, n_gradients, n_invalid = (int(a.sum()) for a in report.counts)
    left = sizes.budget - search.n_evaluations - n_evaluations
    search = kernel.archive(task, search, offered, left)
    return search._replace(
        n_evaluations=search.n_evaluations + n_evaluations,
        n_gradients=search.n_gradients + n_gradients,
        n_invalid=search.n_invalid + n_invalid,
    )


def _progress(task: Task, search: Search) -> float:
    """Return the share of the budget that is spent, or that the phases before might have spent."""
    sizes, state = search.state
    has_more = task.scalarization is not None and _awaits_optima(state)
    if _is_idle(state) and not has_more:
        return 1.0
    floors = {EXPLORE: 0.0, SPREAD: sizes.style.exploring_share}
    floor = floors.get(int(state.population.control.phase), sizes.style.spreading_share)
    return max(floor, min(search.n_evaluations / sizes.budget, 0.99))
