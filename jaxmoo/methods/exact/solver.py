"""Solving one subproblem: a single program if all is affine, and otherwise outer approximation.

A convex function is replaced by its cuts, so each program gives a lower bound. Its solution is
evaluated, which gives new cuts and, if it is feasible, an upper bound. With integers, a mixed
program chooses them, and linear programs then settle the other variables.
"""

import time
from typing import NamedTuple

import numpy as np

from jaxmoo.methods.exact.boxes import Box, split
from jaxmoo.methods.exact.cuts import VALUE_ROUNDING, Cuts, tangents
from jaxmoo.methods.exact.highs import Ending, Outcome, run_highs
from jaxmoo.methods.exact.master import Master
from jaxmoo.methods.exact.model import Model, Rounding
from jaxmoo.methods.exact.program import TOLERANCE, Program
from jaxmoo.methods.exact.scaling import Scaling
from jaxmoo.methods.exact.subproblems import Subproblem
from jaxmoo.methods.exact.work import Meter

# One subproblem counts as stalled after so many programs, or boxes that were split.
_MOST_PROGRAMS, _MOST_BOXES = 2000, 400

# Tolerances
LENIENCE = 100  # HiGHS may fall back on tolerances this much wider than the tight ones
_GAP_LENIENCE = 10  # times the tight ones, which the gap of an affine subproblem leaves out
_RESOLUTION = 1e-8  # a convex function is met if a relative change of x by this much could meet it
_LEAST_SIZE = 1e-4  # of its unit: added to its terms, so that it has a resolution at zero too
_CUTOFF_MARGIN = 1e-6  # of the best value, so that the cutoff admits the best point itself
# A gap that will not close is put down to rounding if it is under the first of these or, with cuts,
# within the second times the wanted gap.
_ROUNDING_GAP, _STALLED_CUTS_FACTOR = 1e-6, 100

# Cuts
_INWARD = (0.5, 0.8, 0.95)  # more cuts, this far from a vertex to the best point
_SLACK = 1e-11  # of a cut's terms, from which it counts as slack
_IDLE_ROUNDS = 12  # of slack in a row, after which a cut is dropped
_MOST_REPEATS = 4  # of a vertex that has no tangent
_HALVINGS = 6  # of the way to such a vertex, and as many more for each repeat

# An unbounded program is solved within a radius, to find the cuts that it lacks.
_RADIUS_GROWTH = 4
_LARGEST_RADIUS = 1e12  # beyond which the subproblem itself counts as unbounded
_SOLVED_WITHIN_RADIUS = 1e-3  # the relative gap at which more cuts there would not help

# Of the boxes' endings, the first of these is that of the whole.
_BY_PRIORITY = (Ending.UNBOUNDED, Ending.OUT_OF_TIME, Ending.STALLED, Ending.OPTIMAL)


class Point(NamedTuple):
    """A point of the model with its true outputs."""

    x: np.ndarray
    y: np.ndarray  # objectives, inequalities and equalities
    lowest: np.ndarray  # y, less the resolution of each convex output
    rounding: Rounding
    has_tangents: bool  # whether every convex output has one here


class Solution(NamedTuple):
    """How a subproblem ended, with its best point and that point's relative gap."""

    ending: Ending
    point: Point | None
    gap: float
    lost: str | None = None  # a number that HiGHS could not be given, and that may matter


class Solver:
    """The cuts, the best point and the bound of one subproblem under one scaling.

    Args:
        model: The problem's coefficients.
        scaling: One of the model's.
        subproblem: What is minimized.
        cuts: Those known already. The attribute of this name gains the new ones.
        gap: The relative gap to reach.
        deadline: On the clock of ``time.monotonic``.
        meter: Limits and counts the work of HiGHS.
    """

    def __init__(
        self,
        model: Model,
        scaling: Scaling,
        subproblem: Subproblem,
        cuts: Cuts,
        gap: float,
        deadline: float,
        meter: Meter | None,
    ) -> None:
        self._model = model
        self._subproblem = subproblem
        self._master = Master(model, scaling, subproblem, cuts)
        self._is_curved = len(model.convex) > 0 or subproblem.is_curved
        self._wanted_gap = gap
        self._highs_gap = gap / 2
        self._deadline = deadline
        self._meter = meter

        self.cuts = cuts
        self.n_evaluations = 0
        self._n_programs = 0
        self._best: Point | None = None
        self._lost: str | None = None
        self._radius = 1.0

    def evaluate(self, x: np.ndarray) -> Point:
        """Evaluate a point, and cut there."""
        model = self._model
        y, gradients = model.evaluate(x)
        self.n_evaluations += 1
        self.cuts.check(model, x, y)
        cuts = tangents(model, x, y, gradients)
        self.cuts = self.cuts.join(cuts)
        self._master.add_tangent(y[: model.n_objectives])

        slopes = np.nan_to_num(np.abs(gradients), posinf=0)
        sizes = slopes @ np.abs(x) + _LEAST_SIZE * model.units[model.convex]
        lowest = y.copy()
        lowest[model.convex] -= _RESOLUTION * sizes
        has_tangents = len(cuts.rows) == len(model.convex)
        return Point(x, y, lowest, model.rounding(x, y), has_tangents)

    def offer(self, x: np.ndarray) -> None:
        """Take a point from elsewhere as the best so far, if it meets everything."""
        self._keep_if_best(self.evaluate(x), lenience=1)

    def minimize(self, may_split: bool) -> Solution:
        """Solve to the gap or to the deadline; ``may_split`` allows branching of our own."""
        box = Box(self._model.lower, self._model.upper)
        if self._model.integer.any():
            ending, bound = self._minimize_mixed(box, _MOST_BOXES if may_split else 1)
        else:
            ending, bound = self._converge(box, ignores_deadline=False)
        if self._best is not None and ending is Ending.INFEASIBLE:  # only by rounding, then
            return Solution(Ending.OPTIMAL, self._best, 0.0, self._lost)
        if ending is Ending.STALLED and self._is_close(bound):
            ending = Ending.OPTIMAL
        return Solution(ending, self._best, self._gap(bound), self._lost)

    def _minimize_mixed(self, box: Box, most_boxes: int) -> tuple[Ending, float]:
        """Solve the mixed program, and split its box where HiGHS's tolerances have misled it."""
        bound = -np.inf
        if self._best is not None:  # the relaxation may be proof enough
            bound = self._solve(box, is_mixed=False).bound
        if self._is_proved(bound):
            return Ending.OPTIMAL, bound

        pending = [(box, bound)]
        leaf_bounds = []
        endings: set[Ending] = set()
        n_boxes = 0
        while pending and endings.isdisjoint([Ending.OUT_OF_TIME, Ending.UNBOUNDED]):
            box, bound = pending.pop()
            ending, bound, v = self._search_box(box, bound)
            n_boxes += 1
            parts = []
            if v is not None and not self._is_close(bound) and n_boxes < most_boxes:
                program = self._master.program(self.cuts, *box, is_mixed=True)
                parts = split(box, program, v, needs_fraction=self._is_curved)
            if parts:
                pending += [(part, bound) for part in parts]
            else:
                endings.add(ending)
                leaf_bounds.append(np.inf if ending is Ending.INFEASIBLE else bound)
        overall = next((ending for ending in _BY_PRIORITY if ending in endings), Ending.INFEASIBLE)
        return overall, min(leaf_bounds + [bound for _, bound in pending])

    def _search_box(self, box: Box, bound: float) -> tuple[Ending, float, np.ndarray | None]:
        """Let HiGHS choose the integers, then settle the other variables, until the gap closes.

        Returns:
            The ending, the box's bound and, if the search has stalled, HiGHS's last solution.
        """
        integer = self._model.integer
        tried: set[bytes] = set()
        while self._gap(bound) > self._wanted_gap:
            had_point = self._best is not None
            outcome = self._solve(box, is_mixed=True)
            if outcome.v is None:
                return outcome.ending, bound, None
            bound = max(bound, outcome.bound)
            x = outcome.v[: self._model.n_variables].round() + 0.0  # without negative zeros
            choice = x[integer].tobytes()
            is_new = choice not in tried
            tried.add(choice)
            if is_new and self._gap(bound) > self._wanted_gap:
                # Integers that were found at the last moment are still worth one linear program.
                self._converge(box.holding(integer, x), ignores_deadline=True)
            if self._is_proved(bound):
                break
            if outcome.ending is Ending.OUT_OF_TIME or time.monotonic() >= self._deadline:
                return Ending.OUT_OF_TIME, bound, None
            if not self._is_curved and self._best is not None and not had_point:
                continue  # its value bounds the variables, which shrinks a big M
            if self._master.value_origin and self._highs_gap:
                self._highs_gap = 0.0  # HiGHS has measured its gap without the constant
            elif not is_new or not self._is_curved:
                return Ending.STALLED, bound, outcome.v
        return Ending.OPTIMAL, bound, None

    def _converge(self, box: Box, ignores_deadline: bool) -> tuple[Ending, float]:
        """Cut until the linear program in a box is solved, or cannot beat the best point.

        ``ignores_deadline`` holds for the first program only. Return the ending and the bound.
        """
        bound = -np.inf
        n_old_cuts = len(self.cuts.rows)
        idle_rounds = np.zeros(0)  # of each newer cut
        previous: np.ndarray | None = None
        centre: np.ndarray | None = None  # a fading mean of the vertices
        n_repeats = 0
        while self._n_programs < _MOST_PROGRAMS:
            is_first = previous is None
            outcome = self._solve(box, False, ignores_deadline=ignores_deadline and is_first)
            if outcome.v is None:
                return outcome.ending, bound
            bound = max(bound, outcome.bound)
            vertex = np.clip(outcome.v[: self._model.n_variables], *box) + 0.0
            is_repeat = previous is not None and np.array_equal(vertex, previous)
            n_repeats = n_repeats + 1 if is_repeat else 0
            previous = vertex
            idle_rounds = self._drop_idle_cuts(outcome.v, n_old_cuts, idle_rounds)

            point = self.evaluate(vertex)
            if n_repeats > (0 if point.has_tangents else _MOST_REPEATS):
                break
            if not point.has_tangents:
                self._cut_near(vertex, _HALVINGS * (n_repeats + 1))
            self._keep_if_best(point)
            if self._gap(bound) <= self._wanted_gap / 2:
                return Ending.OPTIMAL, bound
            if not self._is_curved:
                break
            centre = vertex if centre is None else (centre + vertex) / 2
            self._cut_inward(vertex, centre)
        return Ending.STALLED, bound

    def _cut_inward(self, vertex: np.ndarray, centre: np.ndarray) -> None:
        """Vertices jump about; cuts nearer the best point reach the optimum in far fewer rounds."""
        if self._best is not None:
            best, integer = self._best.x, self._model.integer
            has_same_integers = np.array_equal(best[integer], vertex[integer])
            if has_same_integers and not np.array_equal(best, vertex):
                centre = best
        for share in _INWARD:
            self._keep_if_best(self.evaluate(vertex + share * (centre - vertex)))

    def _cut_near(self, outside: np.ndarray, n_halvings: int) -> None:
        """Where a value or a slope is not finite, approach that place from where all are."""
        probes = self._model.probes(np.random.default_rng(0))
        inside = next((x for x in probes if self.evaluate(x).has_tangents), None)
        if inside is None:
            return
        for _ in range(n_halvings):
            middle = (inside + outside) / 2
            if self.evaluate(middle).has_tangents:
                inside = middle
            else:
                outside = middle

    def _drop_idle_cuts(self, v: np.ndarray, n_old: int, idle_rounds: np.ndarray) -> np.ndarray:
        """Forget the newer cuts that have long been slack; return the others' rounds of slack."""
        rows = self._master.cut_rows(self.cuts)[n_old:]
        w = np.append(v, 1)
        is_slack = rows @ w < -_SLACK * (abs(rows) @ np.abs(w))
        idle_rounds = np.pad(idle_rounds, (0, len(is_slack) - len(idle_rounds)))
        idle_rounds = np.where(is_slack, idle_rounds + 1, 0)
        is_kept = idle_rounds < _IDLE_ROUNDS
        self.cuts = self.cuts.take(np.append(np.ones(n_old, bool), is_kept))
        return idle_rounds[is_kept]

    def _is_allowed(self, point: Point, lenience: float = LENIENCE) -> bool:
        """Check every constraint, and the subproblem's limits, at the true values."""
        m, y = self._model.n_objectives, point.lowest
        # Cuts approach a limit from outside, and go on until it is met.
        of_limits = point.rounding.total(1 if self._is_curved else lenience)
        return (
            bool(np.isfinite(y).all())
            and self._model.meets_constraints(point.x, y, point.rounding, lenience)
            and self._master.within_limits(y[:m], of_limits[:m])
        )

    def _value(self, point: Point | None) -> float:
        if point is None:
            return np.inf
        return self._subproblem.value(point.y[: self._model.n_objectives])

    def _keep_if_best(self, point: Point, lenience: float = LENIENCE) -> None:
        if self._is_allowed(point, lenience) and self._value(point) < self._value(self._best):
            self._best = point

    def _gap(self, bound: float) -> float:
        """Return the relative gap of the best point, less what rounding accounts for."""
        best, model, master = self._best, self._model, self._master
        if best is None or bound == -np.inf:
            return np.inf
        f = best.lowest[: model.n_objectives]
        value = min(self._value(best), self._subproblem.value(f))
        of_outputs = best.rounding.total(1 if self._is_curved else _GAP_LENIENCE)
        of_outputs[model.convex] = VALUE_ROUNDING * np.abs(best.y[model.convex])
        of_terms = abs(master.terms) @ master.rounding(f, of_outputs[: model.n_objectives])
        shortfall = value - bound - np.max(of_terms)
        if self._is_curved:
            shortfall -= TOLERANCE * master.value_unit
        # A large constant must neither hide the gap nor, where it cancels, widen it.
        sizes = (max(abs(value - zero), abs(bound - zero)) for zero in (0, master.value_origin))
        return shortfall / min(sizes) if shortfall > 0 else 0.0

    def _is_proved(self, bound: float) -> bool:
        return self._gap(bound) <= self._wanted_gap

    def _is_close(self, bound: float) -> bool:
        """Tell whether a gap that will not close is small enough to be blamed on rounding."""
        factor = _STALLED_CUTS_FACTOR if self._is_curved else 1
        return self._gap(bound) <= max(factor * self._wanted_gap, _ROUNDING_GAP)

    def _solve(self, box: Box, is_mixed: bool, ignores_deadline: bool = False) -> Outcome:
        """Run HiGHS. Where missing cuts may be what leaves the program unbounded, make them."""
        deadline = np.inf if ignores_deadline else self._deadline
        least_value = np.inf  # within the radius
        while self._n_programs < _MOST_PROGRAMS:
            self._n_programs += 1
            program = self._master.program(self.cuts, *box, is_mixed)
            if is_mixed and self._best is not None and not self._is_curved:
                value = self._value(self._best)
                program = program._replace(cutoff=value + _CUTOFF_MARGIN * abs(value))
            outcome = run_highs(program, self._highs_gap, deadline, self._meter)
            self._lost = self._lost or outcome.lost
            may_lack_cuts = outcome.ending is Ending.UNBOUNDED and self._is_curved
            if not may_lack_cuts or self._radius > _LARGEST_RADIUS:
                return outcome
            least_value = self._cut_within_radius(program, least_value)
        return Outcome(Ending.STALLED)

    def _cut_within_radius(self, program: Program, least_value: float) -> float:
        """Cut at the optimum within the radius, which grows while that point is the best one yet.

        Return the new ``least_value``.
        """
        n = self._model.n_variables
        corner = np.clip(0, program.lower, program.upper)
        reach = np.where(np.arange(len(corner)) < n, self._radius, np.inf)
        bounded = program._replace(
            lower=np.where(np.isinf(program.lower), corner - reach, program.lower),
            upper=np.where(np.isinf(program.upper), corner + reach, program.upper),
            integer=np.zeros_like(program.integer),
        )
        outcome = run_highs(bounded, self._wanted_gap, self._deadline, self._meter)
        if outcome.v is None:
            self._radius *= _RADIUS_GROWTH
            return least_value
        point = self.evaluate(outcome.v[:n])
        value = self._value(point) if self._is_allowed(point) else np.inf
        is_solved = value - outcome.bound <= _SOLVED_WITHIN_RADIUS * abs(outcome.bound)
        if value < least_value or is_solved:
            self._radius *= _RADIUS_GROWTH
        return min(value, least_value)
