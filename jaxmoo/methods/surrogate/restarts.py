"""Runs of CMA-ES from afar, one after another while the budget is ample.

Where ripples lie across the axes, no move from one good point finds a better valley. The mean of a
large population is not held by them, and follows the trend beneath. Where there is no trend, only
many starts help. So, much as in Hansen's BIPOP-CMA-ES (2009), each aim gets one large run, and
then several small ones go side by side. A run ends once it has chosen its valley; the front's own
moves spread what it found.
"""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.sizing import budget_of
from jaxmoo.methods.surrogate import aims, cma
from jaxmoo.methods.surrogate.coordinates import coordinates_of
from jaxmoo.methods.surrogate.frame import Frame
from jaxmoo.methods.surrogate.sizes import batch_size

PLACES = 32  # in a batch, which a large run fills alone
_SMALL_POPULATION = 8
_FEWEST_SAMPLES = 6  # a run that has fewer new points to offer is over

_LEAST_BUDGET = 12_000  # below it, one run would take too much of the budget
_UNTIL = 0.85  # of the budget; the rest is for spreading the last find
_GENERATIONS_PER_VARIABLE = 4  # that must be left for a run to begin
_FIRST_STEP_SIZE = 0.2  # of the unit cube
_LARGE_MEANS, _SMALL_MEANS = (0.3, 0.7), (0.1, 0.9)  # between which a run begins

# A run is over once its points lie this close, in the unit cube or in ranges of the front.
_FINAL_WIDTH, _LEAST_SPREAD = 0.005, 1e-3
# So is one that has chosen its valley, and trails the front by several times its points' spread.
_SETTLED_WIDTH, _HOPELESS_LAG = 0.03, 4.0


class Restart(NamedTuple):
    """A run that is under way."""

    aim: int  # as in ``aims``; it counts the runs before this one
    population: int
    gaussian: cma.Gaussian  # over the free coordinates, mirrored at their bounds


Runs = tuple[Restart, ...]


def first(task: Task, search: Search, random: np.random.Generator) -> Runs:
    """Return the first run, unless the budget or the space leaves no room for one."""
    n_reals = len(coordinates_of(task.problem.space).reals)
    if budget_of(task) < _LEAST_BUDGET or n_reals < 2:
        return ()
    return _refilled(task, search, (), 0, random)


def in_cube(task: Task, samples: np.ndarray) -> np.ndarray:
    """Return the points that samples stand for. Mirrors, unlike clipping, leave no plateau."""
    u = np.zeros((len(samples), task.problem.space.size))
    u[:, coordinates_of(task.problem.space).is_free] = 1 - np.abs(samples % 2 - 1)
    return u


def updated(task: Task, search: Search, points: Points, random: np.random.Generator) -> Runs:
    """Return the runs after the batch's samples gave ``points``, with new ones for those over."""
    if _generations_left(task, search) <= 0:
        return ()
    runs: Runs = search.state.restarts
    batch, going_on = search.state.batch, []
    for number, run in enumerate(runs):
        rows = np.flatnonzero(batch.samplers == number)
        if advanced := _advanced(task, search, run, batch.samples[rows], points.take(rows)):
            going_on.append(advanced)
    return _refilled(task, search, tuple(going_on), runs[-1].aim + 1, random)


def _advanced(
    task: Task, search: Search, run: Restart, samples: np.ndarray, points: Points
) -> Restart | None:
    """Return a run after one generation, or None if it is over."""
    if len(samples) < _FEWEST_SAMPLES:
        return None
    frame: Frame = search.state.frame
    energy = aims.energies(frame, run.aim, points.f)
    order = np.lexsort([energy, search.violation(task, points)])
    gaussian = cma.updated(run.gaussian, samples[order])
    excess = gaussian.width / _FIRST_STEP_SIZE
    if excess > 1:  # the run would only wander among the mirror images
        gaussian = gaussian._replace(step_size=gaussian.step_size / excess)

    best, median = energy[order[[0, len(order) // 2]]]
    spread = abs(median - best)
    lag = best - aims.energies(frame, run.aim, frame.front.f).min()
    is_hopeless = gaussian.width < _SETTLED_WIDTH and lag > _HOPELESS_LAG * spread
    if is_hopeless or spread < _LEAST_SPREAD or gaussian.width < _FINAL_WIDTH:
        return None
    return run._replace(gaussian=gaussian)


def _refilled(
    task: Task, search: Search, runs: Runs, aim: int, random: np.random.Generator
) -> Runs:
    """Begin runs, from number ``aim`` on, in the places that are free while there is time."""
    size = int(coordinates_of(task.problem.space).is_free.sum())
    if _generations_left(task, search) < _GENERATIONS_PER_VARIABLE * size:
        return runs
    while sum(run.population for run in runs) < PLACES:
        is_large = aim <= task.problem.n_objectives
        mean = random.uniform(*(_LARGE_MEANS if is_large else _SMALL_MEANS), size)
        population = PLACES if is_large else _SMALL_POPULATION
        runs += (Restart(aim, population, cma.isotropic(mean, _FIRST_STEP_SIZE)),)
        aim += 1
    return runs


def _generations_left(task: Task, search: Search) -> float:
    return (_UNTIL * budget_of(task) - search.n_evaluations) / batch_size(task)
