"""Between the particles and the finish: testing their points, and changing coordinates."""

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods import optimum
from jaxmoo.methods.annealing.method import SMC
from jaxmoo.methods.base import Search, Task, Verdict
from jaxmoo.methods.local import stationarity
from jaxmoo.methods.local.stationarity import Check
from jaxmoo.methods.pipeline import exploring


def chosen_points(task: Task, particles: SMC, search: Search) -> Points:
    """Return the points that the particles' result would hold."""
    if not len(search.archive.f):
        return search.archive
    if task.scalarization is None:
        return search.archive.take(particles.select(task, search))
    points = particles.candidates(task, search)
    scalarization = task.scalarization.with_estimates(*particles.estimates(task, search))
    scores = optimum.scores(scalarization, points.f, task.archive_capacity)
    return points.take(optimum.best_rows(*scores, points.f))


def check(task: Task, particles: SMC, search: Search, points: Points) -> tuple[Search, Check]:
    """Test the particles' points, if they may pass and the test needs no compilation."""
    room = (task.max_evaluations or np.inf) - search.n_evaluations
    is_affordable = 2 * stationarity.most_evaluations(task, len(points.f)) <= room
    can_be_tested = len(points.f) > 0 and is_affordable and search.n_gradients > 0
    if not can_be_tested or exploring.needs_finish(task):
        return search, Check(is_stationary=False)
    counts = []

    def gradients(u: np.ndarray, factors: np.ndarray) -> np.ndarray:
        counts.append(len(u))
        return particles.gradients_at(task, search, u, factors)

    with np.errstate(all="ignore"):
        outcome = stationarity.check(task, search, points, gradients)
    return search._replace(
        n_evaluations=search.n_evaluations + sum(counts),
        n_gradients=search.n_gradients + sum(counts),
    ), outcome


def verdict_without_finish(
    task: Task, particles: SMC, search: Search, outcome: Check
) -> Verdict | None:
    """Return why the run ends with the particles, or None if the finish is to go on."""
    # A stationary point is on the front, but only the particles know if it is the one asked for.
    if outcome.is_stationary and (
        task.scalarization is None or particles.verdict(task, search).converged
    ):
        return Verdict(True, "the particles' points are stationary, and so locally optimal")
    if search.n_evaluations == task.max_evaluations:
        return Verdict(False, "no evaluation was left for the finish", "raise max_evaluations")
    is_beyond_newton = outcome.is_at_kinks and exploring.has_hard_kinks(task)
    if is_beyond_newton and particles.verdict(task, search).converged:
        return Verdict(False, "the particles came to rest at kinks, and may be short of the front")
    if is_beyond_newton and task.max_evaluations is None:  # they used up the default budget
        return particles.verdict(task, search)
    if cause := task.problem.trace_in_float64():
        if outcome.is_stationary or outcome.optimality is None:  # nothing speaks against them
            return particles.verdict(task, search)
        reason = f"the particles' points are not stationary, and Newton steps cannot run: {cause}"
        return Verdict(False, reason, is_alarming=True)
    return None


def as_values(task: Task, points: Points) -> Points:
    """Decode the particles' points as they were evaluated, and widen them to float64."""
    space = task.problem.space
    values = np.clip(space.decode(points.u).astype(float), space.lower, space.upper)
    return Points(values, points.f.astype(float), points.c.astype(float))
