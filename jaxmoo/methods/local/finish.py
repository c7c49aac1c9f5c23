"""The finish as a search: it takes points, and returns better ones.

Its archive holds the space's values in float64, whatever the precision of the task: a badly
conditioned optimum may not survive rounding to float32.
"""

import contextlib
import functools
from collections.abc import Iterator

import jax
import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.thinning import extent
from jaxmoo.methods.base import Search, Task, start_search
from jaxmoo.methods.local import ends, phases, pool, waves
from jaxmoo.methods.local.iterates import Evaluator, OutOfEvaluations
from jaxmoo.methods.local.model import Model
from jaxmoo.methods.local.state import Phase, State
from jaxmoo.methods.local.threads import one_blas_thread
from jaxmoo.model.problem import Problem
from jaxmoo.model.structure.reading import Structure, read_structure

_STEPS_PER_ROUND = 4
_N_RANDOM = 15  # first points, from which the constraints and the objectives take their scales
_N_STARTS = 4  # for each end, unless the problem is proved convex
_CONSTANT = 1e-13  # of an objective's size: a sample that varies less tells nothing of its range
_EVALUATIONS_PER_POINT = 500  # the default budget; about a fiftieth is usually needed
_FEWEST_EVALUATIONS = 20_000
# Without a Hessian, each product with it is an evaluation, and their cost sets the budget.
_PRODUCT_OPERATIONS, _MOST_PRODUCTS = 2e10, 2_000_000
_PROGRESS = {  # at the start of each phase
    Phase.RANGE: 0.0,
    Phase.ENDS: 0.1,
    Phase.REFINE: 0.2,
    Phase.PLACE: 0.5,
    Phase.OPTIMA: 0.5,
    Phase.DONE: 1.0,
}


class _Keyed:
    """A problem that is looked up by its structure, of which there is one for each data."""

    def __init__(self, problem: Problem, structure: Structure) -> None:
        self.problem, self.structure = problem, structure

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Keyed) and self.structure is other.structure

    def __hash__(self) -> int:
        return id(self.structure)


@functools.lru_cache(maxsize=8)
def _model(keyed: _Keyed) -> Model:
    return Model(keyed.problem, keyed.structure)


@contextlib.contextmanager
def _working(task: Task) -> Iterator[Model]:
    """Yield the model, in float64 and with NumPy silent: a NaN is a failed step, and is handled."""
    with jax.enable_x64(True), np.errstate(all="ignore"), one_blas_thread():
        yield _model(_Keyed(task.problem, read_structure(task.problem)))


def start_alone(task: Task) -> Search:
    """Begin from the task's initial points, the space's centre and a few random points."""
    space, m, n_given = task.problem.space, task.problem.n_objectives, len(task.initial)
    task.check_budget(task.max_evaluations or np.inf)
    uniforms = np.vstack([np.full(space.size, 0.5), task.random(0).random((_N_RANDOM, space.size))])
    values = space.decode(np.vstack([task.initial, space.settle(uniforms)])[: task.max_evaluations])
    with _working(task) as model:
        local = model.linearize(model.variables(values), values)
        first = Points(local.values, local.exact[:, :m], local.exact[:, m:])
        search = start_search(task, first, n_given)._replace(n_gradients=len(values))
        # The centre suits an interior-point method best, and if all is convex no start is better.
        n_starts = 1 if model.is_convex else 0 if n_given else _N_STARTS
        starts = first.u[n_given:][np.isfinite(local.exact[n_given:]).all(axis=1)][:n_starts]
        return _begin(task, model, search, first.f, first.take(slice(0)), starts)


def start_from(task: Task, search: Search, preferred: Points) -> Search:
    """Begin from another method's search, and the points that this method would return."""
    with _working(task) as model:
        f = search.archive.f if len(search.archive.f) else search.closest.f
        return _begin(task, model, search, f, preferred, search.archive.u[:0])


def _begin(
    task: Task,
    model: Model,
    search: Search,
    sample: np.ndarray,
    preferred: Points,
    starts: np.ndarray,
) -> Search:
    """Take the first units from a ``sample`` of objectives, and aim at the front's corners."""
    m, sample = task.problem.n_objectives, sample[np.isfinite(sample).all(axis=1)]
    default_budget = max(_EVALUATIONS_PER_POINT * task.n_rows, _FEWEST_EVALUATIONS)
    if model.is_hessian_free:
        default_budget = int(
            np.clip(_PRODUCT_OPERATIONS / task.problem.cost, _FEWEST_EVALUATIONS, _MOST_PRODUCTS)
        )
    units = np.ones(m)
    if len(sample):
        span, size = extent(sample)[1], np.abs(sample).max(axis=0)
        units = np.where(span > _CONSTANT * size, span, np.where(size > 0, size, 1))
    state = State(
        budget=task.max_evaluations or search.n_evaluations + default_budget,
        seeds=search.archive,
        preferred=preferred,
        units=units,
        has_units=len(preferred.f) > 1 and task.scalarization is None,
        end_units=units,
        end_values=np.full(m, np.inf),
        misses=np.empty((0, m)),
        failures=np.empty((0, m)),
    )
    search = search._replace(state=state, progress=0.0, milestones=())
    if not len(sample):
        return search._replace(state=state._replace(phase=Phase.DONE), progress=1.0)
    if len(starts):
        first = ends.from_starts(model, state, starts)
    else:
        first = ends.from_known(task, model, search, ends.corners(m), units)
    return search._replace(state=phases.launch(state, *first))


def advance(task: Task, search: Search) -> Search:
    """Take a few Newton steps in the wave under way; when it is over, begin the next."""
    state: State = search.state
    wave = state.wave
    assert wave is not None
    with _working(task) as model:
        room = state.budget - search.n_evaluations
        evaluate = Evaluator(model, search.tolerance, float(np.finfo(task.dtype).eps), room)
        try:
            for _ in range(_STEPS_PER_ROUND):
                wave = waves.advance(evaluate, wave)
                if wave.is_over:
                    wave = waves.retry(model, wave, pool.known(task, search))
                    break
        except OutOfEvaluations:
            state = pool.add_unfinished(evaluate, state, wave)._replace(is_out_of_budget=True)
        state = state._replace(wave=wave)
        if wave.is_over or state.is_out_of_budget:
            state = phases.absorb(task, search._replace(state=state))
            state = state._replace(phase=Phase.DONE) if state.is_out_of_budget else state
            state = phases.next_wave(task, model, search._replace(state=state))
    return search._replace(
        state=state,
        archive=pool.archive(state),
        n_evaluations=search.n_evaluations + evaluate.n_evaluations,
        n_gradients=search.n_gradients + evaluate.n_evaluations,
        progress=_PROGRESS[state.phase],
    )
