"""How many runs of what length, from the budget and never from the clock.

Lengths are shares of one *training*: the steps that would take a model from its start to a point of
the front. The default plan for 100 points costs about 20 trainings.
"""

import itertools
import math

import jax
import numpy as np

from jaxmoo.methods.base import Task
from jaxmoo.methods.descent.state import Round, Stage
from jaxmoo.model.problem import Problem
from jaxmoo_kernels.device_memory import device_memory

N_SCOUT_RATES, N_RACED_RATES = 8, 4
MOST_RESTORING_STEPS = 20
N_PROBES = 8  # random moves from which the slopes of the outputs are estimated
N_CHECKED_POINTS = 3  # for each objective, at which its gradient is checked in the end

_TRAINING = 1000  # steps, by default
_LONGEST_TRAINING = 3000  # a larger budget goes into polishing, which stops when it is done
_SHORTEST_TRAINING = 50  # under which points are given up rather than steps
_SHRINK = 0.95  # of either, until the plan fits a given budget
_OPERATIONS = 5e7  # of one training; a cheap problem's is longer, at no noticeable cost
# The length of a run in each stage, in trainings.
_SCOUT = 0.04
_CENTRE = (0.15, 0.5)  # one to choose the learning rate, and one to go on
_ENDS = _COARSE = _POLISH = 0.3
_COARSE_POINTS = 5  # for each objective
_FILL = 3.0  # trainings for each wave that fills gaps
_GROWTH = 3  # of the number of points, in one such wave
_SHORTEST_FILL = 0.02
_NOISY_SURPLUS = 1.15  # times the points, since some turn out to be dominated on fresh draws
_OPTIMA, _SHORTEST_OPTIMUM = 4.0, 0.1  # trainings for all scalarizations together, and for one
_SPARE_POLISHES = 3
_DRAWS, _DRAWS_FOR_CONSTRAINTS = 8, 64  # by which the points of a noisy problem are compared
_FRESH_DRAWS = 64
_BYTES_PER_NUMBER = 48  # the members, the archive and the result, with their working copies
_NARROW, _WIDE, _ACCELERATED = 4, 16, 32  # runs in a batch
_SMALL_BYTES = 2**16  # of one gradient, under which a CPU's time goes into starting operations


def batch_width(problem: Problem) -> int:
    """Return how many runs are trained at once. All batches have one width, to compile once."""
    if jax.default_backend() != "cpu":
        return _ACCELERATED
    return _WIDE if problem.estimated_bytes < _SMALL_BYTES else _NARROW


def n_draws(task: Task) -> int:
    """Return the evaluations that it takes to measure one point during the search."""
    if not task.problem.noisy:
        return 1
    return _DRAWS_FOR_CONSTRAINTS if task.problem.has_noisy_inequalities else _DRAWS


def n_fresh_draws(task: Task) -> int:
    """Return the evaluations that give each reported point of a noisy problem."""
    return max(_FRESH_DRAWS, 2 * n_draws(task)) if task.problem.noisy else 0


def has_limits(task: Task) -> bool:
    return bool(task.problem.n_inequalities + task.problem.n_equalities or task.scalarization)


def run_cost(task: Task, n_steps: int) -> int:
    """Return the most evaluations of one run, with those of its start and of its end."""
    n_restoring = MOST_RESTORING_STEPS if has_limits(task) else 0
    return n_steps + 2 * n_draws(task) + n_restoring


def wave_overhead(task: Task) -> int:
    """Return the evaluations with which the constraints are scaled before a wave."""
    has_constraints = task.problem.n_inequalities + task.problem.n_equalities > 0
    return N_PROBES * n_draws(task) if has_constraints else 0


def cost(task: Task, plan: tuple[Round, ...], n_members: int = 0) -> int:
    """Return the evaluations of a plan, if no point turns out to be dominated."""
    total = N_CHECKED_POINTS * task.problem.n_objectives
    for stage, size, n_steps in plan:
        n_runs = max(size - n_members, 0) if stage.fills_gaps else size
        total += n_runs * run_cost(task, n_steps) + wave_overhead(task)
        if stage == Stage.ENDS:
            n_members = task.problem.n_objectives + 1
        elif stage.fills_gaps:
            n_members += n_runs
    n_last = plan[-1].size if plan else n_members
    return total + n_last * n_fresh_draws(task)


def least_budget(task: Task, races_rates: bool) -> int:
    return _budget(task, _rounds(task, _SHORTEST_TRAINING, 1, races_rates))


def make_plan(task: Task, races_rates: bool) -> tuple[tuple[Round, ...], int]:
    """Return the rounds, and the budget: a ceiling that leaves room to polish for longer."""
    if task.max_evaluations is None:
        training = np.clip(_OPERATIONS / task.problem.cost, _TRAINING, _LONGEST_TRAINING)
        plan = _rounds(task, int(training), task.n_points, races_rates)
        return plan, _budget(task, plan)
    if task.max_evaluations < (least := least_budget(task, races_rates)):
        raise ValueError(
            f"max_evaluations is {task.max_evaluations:,}, but gradient descent needs at least "
            f"{least:,} for this call; each step of each direction is an evaluation"
        )
    training, n_points = _LONGEST_TRAINING, task.n_points
    while True:
        plan = _rounds(task, training, n_points, races_rates)
        if _budget(task, plan) <= task.max_evaluations:
            return plan, task.max_evaluations
        if training > _SHORTEST_TRAINING:
            training = max(int(_SHRINK * training), _SHORTEST_TRAINING)
        else:
            n_points = int(_SHRINK * n_points)


def _budget(task: Task, plan: tuple[Round, ...]) -> int:
    first = (max(len(task.initial), 1) + N_PROBES) * n_draws(task)
    polish = next(entry for entry in plan if entry.stage == Stage.POLISH)
    spare = _SPARE_POLISHES * (polish.size * run_cost(task, polish.n_steps) + wave_overhead(task))
    return first + cost(task, plan) + spare


def _rounds(task: Task, training: int, n_points: int, races_rates: bool) -> tuple[Round, ...]:
    m = task.problem.n_objectives
    n_scouts, n_raced = (N_SCOUT_RATES, N_RACED_RATES) if races_rates else (1, 1)

    def steps(share: float) -> int:
        return max(round(share * training), 2)

    plan = [Round(Stage.SCOUT, m * n_scouts, steps(_SCOUT))]
    plan += [Round(Stage.CENTRE, n_raced, steps(share)) for share in _CENTRE]
    count = 1
    if m > 1:
        count = max(min(_COARSE_POINTS * m + 1, n_points), m + 1)
        n_corners = 2 * m if m > 2 else 0
        plan.append(Round(Stage.ENDS, m * max(n_raced, 2) + n_corners, steps(_ENDS)))
        plan.append(Round(Stage.COARSE, count, steps(_COARSE)))
    plan.append(Round(Stage.POLISH, max(count, n_raced), steps(_POLISH)))
    if task.scalarization is not None:
        share = np.clip(_OPTIMA / task.n_rows, _SHORTEST_OPTIMUM, _CENTRE[-1])
        return (*plan, *[Round(Stage.OPTIMA, task.n_rows, steps(share))] * 2)
    if m == 1:
        return tuple(plan)
    if task.problem.noisy:
        n_points = round(_NOISY_SURPLUS * n_points)
    n_waves = math.ceil(math.log(max(n_points / count, 1), _GROWTH) - 0.1) or 1
    sizes = np.geomspace(count, max(n_points, count), n_waves + 1).round().astype(int).tolist()
    for before, size in itertools.pairwise(sizes):
        share = np.clip(_FILL / max(size - before, 1), _SHORTEST_FILL, _COARSE)
        plan.append(Round(Stage.FILL, size, steps(share)))
    # A trained point may dominate its neighbours. The only step of a run has a rate of zero.
    lengths = (steps(_SHORTEST_FILL), 1, 1)
    return (*plan, *(Round(Stage.TOP_UP, sizes[-1], n_steps) for n_steps in lengths))


def check_memory(task: Task) -> None:
    """Refuse at once a front whose points cannot all be held."""
    size, total = task.problem.space.size, device_memory().total
    needed = _BYTES_PER_NUMBER * size * max(task.n_rows, _COARSE_POINTS * task.problem.n_objectives)
    if needed > total:
        raise MemoryError(
            f"{task.n_rows:,} points of {size:,} variables need about {needed / 2**30:,.0f} GiB, "
            f"over the limit of {total / 2**30:.3g} GiB; lower n_points"
        )
