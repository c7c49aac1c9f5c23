"""An aim's efficient optimum, and the least violating point where there is none."""

import dataclasses
import time
from collections.abc import Iterable

import numpy as np

from jaxmoo.methods.exact.aims import Aim, as_aim, within
from jaxmoo.methods.exact.cuts import Cuts
from jaxmoo.methods.exact.highs import Ending
from jaxmoo.methods.exact.model import Model
from jaxmoo.methods.exact.scaling import Scaling
from jaxmoo.methods.exact.solver import LENIENCE, Point, Solution, Solver
from jaxmoo.methods.exact.work import Meter
from jaxmoo.model.deviations import Deviations

_RESOLVED = 1e-7
_KEPT_CUTS = 100  # for each convex function, from one optimization to the next


class UnrepresentableError(ValueError):
    """A number of the problem is too far from the others for HiGHS."""


class Optimizer:
    """Minimizes aims on one model, passing the cuts on and counting the evaluations."""

    def __init__(
        self,
        model: Model,
        cuts: Cuts,
        gap: float,
        max_seconds: float | None,
        deadline: float,
        meter: Meter | None = None,
    ) -> None:
        self.meter = meter
        self.model, self.cuts, self.gap, self.n_evaluations = model, cuts, gap, 0
        self.is_late = False
        self.deadline = min(deadline, time.monotonic() + (max_seconds or np.inf))

    def minimize(
        self, aim: Aim, known: Iterable[np.ndarray] = (), model: Model | None = None
    ) -> Solution:
        """Minimize under each of the model's scalings, from the best of the ``known`` points.

        Every point is checked against the constraints, so a better one refutes another's proof.
        """
        model, known = model or self.model, list(known)
        is_curved = len(model.convex) > 0 or aim.tangents is not None
        solutions: list[Solution] = []

        def attempt(scaling: Scaling, may_split: bool) -> Solution:
            points = [solution.point.x for solution in solutions if solution.point]
            return self._minimize_scaled(model, scaling, aim, known + points, may_split)

        def proved() -> Solution | None:
            return _proved(solutions, aim, model, self.gap)

        for scaling in model.scalings:
            solutions.append(attempt(scaling, may_split=len(model.scalings) == 1))
            if solutions[-1].ending is Ending.OUT_OF_TIME or (is_curved and proved()):
                break
        # Splitting boxes is slow, so it waits until no scaling has done without.
        if len(model.scalings) > 1 and model.integer.any():
            for i, scaling in enumerate(model.scalings[: len(solutions)]):
                if solutions[i].ending is Ending.STALLED and not proved():
                    solutions[i] = attempt(scaling, may_split=True)
        solution = proved() or _unproved(solutions, aim, model)
        self.is_late |= solution.ending is Ending.OUT_OF_TIME
        return solution

    def _minimize_scaled(
        self, model: Model, scaling: Scaling, aim: Aim, known: list[np.ndarray], may_split: bool
    ) -> Solution:
        solver = Solver(model, scaling, aim, self.cuts, self.gap, self.deadline, self.meter)
        if aim.tangents is not None:
            solver.evaluate(np.clip(0.5, self.model.lower, self.model.upper))
        for x in known:
            solver.offer(x)
        solution = solver.minimize(may_split)
        self.n_evaluations += solver.n_evaluations
        self.cuts = solver.cuts.take(slice(-_KEPT_CUTS * len(self.model.convex), None))
        return solution

    def efficient(self, aim: Aim, known: Iterable[np.ndarray] = ()) -> Solution:
        """Minimize, and then lower the sum of the objectives with none of them rising."""
        first, m = self.minimize(aim, known), self.model.n_objectives
        is_strict = aim.tangents is None and bool(np.all(aim.terms.toarray()[:, :m] > 0))
        if first.ending is not Ending.OPTIMAL or first.point is None or is_strict:
            return first
        f, second = first.point.y[:m], self._break_ties(aim, first.point)
        if second.ending is Ending.UNBOUNDED:
            return second
        point = second.point or first.point
        # A user's own function, or a distance to a point that can be beaten, may rise as f falls.
        if aim.value(point.y[:m]) > aim.value(f) + 1e-7 * abs(aim.value(f)) and aim.tangents:
            return first
        # Cuts stall on what ties leave, which is often a single point.
        is_excused = second.ending is Ending.STALLED and len(self.model.convex) > 0
        is_unproved = second.ending in (Ending.OUT_OF_TIME, Ending.STALLED) and not is_excused
        return first._replace(point=point, ending=second.ending if is_unproved else first.ending)

    def _break_ties(self, aim: Aim, point: Point) -> Solution:
        m = self.model.n_objectives
        f, offsets = point.y[:m], self.model.outputs[:m] @ np.append(self.model.origin, 1)
        # No objective's rounding may hide what another can gain.
        sizes = np.abs(f - offsets) + self.model.units[:m] + (f - point.lowest[:m]) / _RESOLVED
        is_used = aim.terms.toarray()[:, :m].any(axis=0)
        if m > 2 and is_used.sum() == 1 and not aim.limits.shape[0]:
            # After one objective alone, favour the next: a pay-off table's rows then differ more.
            weights = (1 + 9 * np.roll(is_used, 1)) / sizes
            best = self.minimize(within(weights, offsets, np.where(is_used, f, np.inf)), [point.x])
            if best.ending is not Ending.UNBOUNDED:
                return best
        return self.minimize(within(1 / sizes, offsets, f), [point.x])

    def least_violating(self) -> Point | None:
        """Treat the constraints as goals, and minimize the sum of their scaled deviations."""
        model = self.model
        size, split = len(model.units), model.n_objectives + model.n_inequalities
        columns = np.append(np.arange(model.n_objectives, size), np.arange(split, size))
        sides = np.where(np.arange(len(columns)) < size - model.n_objectives, 1.0, -1.0)
        goals = Deviations.weighted(size, columns, sides, 0 * sides, 1 / model.units[columns])
        elastic = dataclasses.replace(model, n_objectives=size, n_inequalities=0)
        try:
            return self.minimize(as_aim(goals, size), model=elastic).point
        except UnrepresentableError:
            return None


def _proved(solutions: list[Solution], aim: Aim, model: Model, gap: float) -> Solution | None:
    """Return an outcome that HiGHS reached with all the numbers, and that no point refutes."""
    m, points = model.n_objectives, [solution.point for solution in solutions if solution.point]
    best = min((aim.value(point.y[:m]) for point in points), default=np.inf)

    def is_unrefuted(point: Point | None) -> bool:
        if point is None:
            return not points
        # Another point is no better for having used up the tolerances.
        lowest = point.y - point.rounding.total(LENIENCE)
        value = min(aim.value(point.y[:m]), aim.value(lowest[:m]))
        return value - min(gap, _RESOLVED) * abs(value) <= best

    trusted = [solution for solution in solutions if solution.lost is None]
    endings = [Ending.UNBOUNDED, Ending.OPTIMAL]
    # HiGHS may prune wrongly, so nothing is infeasible while another scaling has doubts.
    if not model.integer.any() or all(s.ending is Ending.INFEASIBLE for s in trusted):
        endings.append(Ending.INFEASIBLE)
    for ending in endings:
        for solution in (solution for solution in trusted if solution.ending is ending):
            if ending is Ending.UNBOUNDED or is_unrefuted(solution.point):
                return solution
    return None


def _unproved(solutions: list[Solution], aim: Aim, model: Model) -> Solution:
    """Return the best point of outcomes that prove nothing, or name the number at fault."""
    found = [solution for solution in solutions if solution.point]
    values = [
        aim.value(solution.point.y[: model.n_objectives])
        for solution in solutions
        if solution.point
    ]
    best = found[int(np.argmin(values))] if found else solutions[0]
    if any(solution.ending is Ending.OUT_OF_TIME for solution in solutions):
        return best._replace(ending=Ending.OUT_OF_TIME)
    for solution in solutions:
        if solution.lost is not None:
            raise UnrepresentableError(
                f"Exact cannot represent {solution.lost}; change the variables' units so that the "
                "numbers are more alike, or leave out what is meant to be zero or infinite"
            )
    return best._replace(ending=Ending.STALLED)
