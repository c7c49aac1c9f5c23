"""A subproblem's efficient optimum, and the least violating point where there is none."""

import dataclasses
import time
from collections.abc import Iterable

import numpy as np

from jaxmoo.methods.exact.cuts import Cuts
from jaxmoo.methods.exact.highs import Ending
from jaxmoo.methods.exact.model import Model
from jaxmoo.methods.exact.scaling import Scaling
from jaxmoo.methods.exact.solver import LENIENCE, Point, Solution, Solver
from jaxmoo.methods.exact.subproblems import Subproblem, as_subproblem, weighted_sum
from jaxmoo.methods.exact.work import Meter
from jaxmoo.model.deviations import Deviations

_RESOLVED = 1e-7  # the least relative difference between two values that counts
_KEPT_CUTS = 100  # for each convex function, from one optimization to the next
_FAVOUR = 10  # the weight of the next objective in a tie, beside 1 for the others


class UnrepresentableError(ValueError):
    """A number of the problem is too far from the others for HiGHS."""


class Optimizer:
    """Solves the subproblems of one optimization, and passes the cuts from each to the next.

    Args:
        model: The problem's coefficients.
        cuts: Those known already. The attribute of this name holds the latest ones.
        gap: The relative gap to reach.
        max_seconds: For all its subproblems together, from now on.
        deadline: Of the whole run, on the clock of ``time.monotonic``.
        meter: Limits and counts the work of HiGHS.
    """

    def __init__(
        self,
        model: Model,
        cuts: Cuts,
        gap: float,
        max_seconds: float | None,
        deadline: float,
        meter: Meter | None = None,
    ) -> None:
        self.model = model
        self.cuts = cuts
        self.n_evaluations = 0
        self.is_late = False  # whether a subproblem has run out of time or of nodes
        self._gap = gap
        self._deadline = min(deadline, time.monotonic() + (max_seconds or np.inf))
        self._meter = meter

    def minimize(
        self, subproblem: Subproblem, known: Iterable[np.ndarray] = (), model: Model | None = None
    ) -> Solution:
        """Minimize under each of the model's scalings, from the best of the ``known`` points.

        Every point is checked against the constraints, so a better one refutes another's proof.
        """
        model = model or self.model
        given = list(known)
        is_curved = len(model.convex) > 0 or subproblem.is_curved
        has_one_scaling = len(model.scalings) == 1
        solutions: list[Solution] = []

        def attempt(scaling: Scaling, may_split: bool) -> Solution:
            found = [solution.point.x for solution in solutions if solution.point]
            return self._minimize_scaled(model, scaling, subproblem, given + found, may_split)

        def proved() -> Solution | None:
            return _proved(solutions, subproblem, model, self._gap)

        for scaling in model.scalings:
            solutions.append(attempt(scaling, may_split=has_one_scaling))
            if solutions[-1].ending is Ending.OUT_OF_TIME or (is_curved and proved()):
                break
        # Splitting boxes is slow, so it waits until no scaling has done without.
        if not has_one_scaling and model.integer.any():
            for i, scaling in enumerate(model.scalings[: len(solutions)]):
                if solutions[i].ending is Ending.STALLED and not proved():
                    solutions[i] = attempt(scaling, may_split=True)
        solution = proved() or _unproved(solutions, subproblem, model)
        self.is_late |= solution.ending is Ending.OUT_OF_TIME
        return solution

    def _minimize_scaled(
        self,
        model: Model,
        scaling: Scaling,
        subproblem: Subproblem,
        known: list[np.ndarray],
        may_split: bool,
    ) -> Solution:
        solver = Solver(
            model, scaling, subproblem, self.cuts, self._gap, self._deadline, self._meter
        )
        if subproblem.is_curved:  # it needs a first tangent, from any point
            solver.evaluate(np.clip(0.5, self.model.lower, self.model.upper))
        for x in known:
            solver.offer(x)
        solution = solver.minimize(may_split)
        self.n_evaluations += solver.n_evaluations
        n_kept = _KEPT_CUTS * len(self.model.convex)
        self.cuts = solver.cuts.take(slice(-n_kept, None))
        return solution

    def efficient(self, subproblem: Subproblem, known: Iterable[np.ndarray] = ()) -> Solution:
        """Minimize, and then lower the sum of the objectives with none of them rising."""
        m = self.model.n_objectives
        first = self.minimize(subproblem, known)
        if first.ending is not Ending.OPTIMAL or first.point is None:
            return first
        weighs_all = not subproblem.is_curved and np.all(subproblem.terms.toarray()[:, :m] > 0)
        if weighs_all:  # then no optimum is dominated
            return first
        second = self._break_ties(subproblem, first.point)
        if second.ending is Ending.UNBOUNDED:
            return second
        point = second.point or first.point
        # A user's own function, or a distance to a point that can be beaten, may rise as f falls.
        if subproblem.is_curved:
            optimum = subproblem.value(first.point.y[:m])
            if subproblem.value(point.y[:m]) > optimum + _RESOLVED * abs(optimum):
                return first
        # Cuts stall on what ties leave, which is often a single point.
        is_excused = second.ending is Ending.STALLED and len(self.model.convex) > 0
        is_unproved = second.ending in (Ending.OUT_OF_TIME, Ending.STALLED) and not is_excused
        return first._replace(point=point, ending=second.ending if is_unproved else first.ending)

    def _break_ties(self, subproblem: Subproblem, point: Point) -> Solution:
        """Minimize a sum of all the objectives, each in units of its size, from an optimum."""
        model = self.model
        m = model.n_objectives
        f = point.y[:m]
        offsets = model.outputs[:m] @ np.append(model.origin, 1)
        # No objective's rounding may hide what another can gain.
        sizes = np.abs(f - offsets) + model.units[:m] + (f - point.lowest[:m]) / _RESOLVED
        is_used = subproblem.terms.toarray()[:, :m].any(axis=0)
        if m > 2 and is_used.sum() == 1 and not subproblem.limits.shape[0]:
            # After one objective alone, favour the next: a pay-off table's rows then differ more.
            weights = np.where(np.roll(is_used, 1), _FAVOUR, 1) / sizes
            upper = np.where(is_used, f, np.inf)
            best = self.minimize(weighted_sum(weights, offsets, upper), [point.x])
            if best.ending is not Ending.UNBOUNDED:
                return best
        return self.minimize(weighted_sum(1 / sizes, offsets, f), [point.x])

    def least_violating(self) -> Point | None:
        """Treat the constraints as goals, and minimize the sum of their scaled deviations."""
        model = self.model
        n_outputs = model.n_outputs
        # No constraint should exceed zero, and no equality should fall below it either.
        constraints = np.arange(model.n_objectives, n_outputs)
        equalities = np.arange(model.first_equality, n_outputs)
        rows = np.append(constraints, equalities)
        sides = np.append(np.ones(len(constraints)), -np.ones(len(equalities)))
        goals = Deviations.weighted(n_outputs, rows, sides, 0 * sides, 1 / model.units[rows])
        elastic = dataclasses.replace(model, n_objectives=n_outputs, n_inequalities=0)
        try:
            return self.minimize(as_subproblem(goals, n_outputs), model=elastic).point
        except UnrepresentableError:
            return None


def _proved(
    solutions: list[Solution], subproblem: Subproblem, model: Model, gap: float
) -> Solution | None:
    """Return an outcome that HiGHS reached with all the numbers, and that no point refutes."""
    m = model.n_objectives
    points = [solution.point for solution in solutions if solution.point]
    best = min((subproblem.value(point.y[:m]) for point in points), default=np.inf)

    def is_unrefuted(point: Point | None) -> bool:
        if point is None:
            return not points
        # Another point is no better for having used up the tolerances.
        lowest = point.y - point.rounding.total(LENIENCE)
        value = min(subproblem.value(point.y[:m]), subproblem.value(lowest[:m]))
        return value - min(gap, _RESOLVED) * abs(value) <= best

    trusted = [solution for solution in solutions if solution.lost is None]
    endings = [Ending.UNBOUNDED, Ending.OPTIMAL]
    # HiGHS may prune wrongly, so nothing is infeasible while another scaling has doubts.
    all_agree = all(solution.ending is Ending.INFEASIBLE for solution in trusted)
    if all_agree or not model.integer.any():
        endings.append(Ending.INFEASIBLE)
    for ending in endings:
        for solution in trusted:
            if solution.ending is not ending:
                continue
            if ending is Ending.UNBOUNDED or is_unrefuted(solution.point):
                return solution
    return None


def _unproved(solutions: list[Solution], subproblem: Subproblem, model: Model) -> Solution:
    """Return the best point of outcomes that prove nothing, or name the number at fault."""
    found, values = [], []
    for solution in solutions:
        if solution.point:
            found.append(solution)
            values.append(subproblem.value(solution.point.y[: model.n_objectives]))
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
