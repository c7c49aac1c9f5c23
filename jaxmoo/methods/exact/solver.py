"""Minimizing one aim: a single program if all is affine, and otherwise outer approximation."""

import time
from typing import NamedTuple

import numpy as np

from jaxmoo.methods.exact.aims import Aim
from jaxmoo.methods.exact.boxes import Box, split
from jaxmoo.methods.exact.cuts import Cuts, tangents
from jaxmoo.methods.exact.highs import Ending, Outcome, run_highs
from jaxmoo.methods.exact.master import Master
from jaxmoo.methods.exact.model import Model, Rounding
from jaxmoo.methods.exact.program import TOLERANCE, Program
from jaxmoo.methods.exact.scaling import Scaling
from jaxmoo.methods.exact.work import Meter

_MOST_PROGRAMS = 2000
_LARGEST_RADIUS = 1e12
_RESOLUTION = 1e-8  # a convex function is met if a relative change of x by this much could meet it
_INWARD = (0.5, 0.8, 0.95)  # more cuts, this far from a vertex to the best point
_IDLE_ROUNDS = 12
_HALVINGS = 6
LENIENCE = 100  # HiGHS may fall back on tolerances this much wider than the tight ones
_MOST_BOXES = 400
_CUTOFF_MARGIN = 1e-6
_MOST_REPEATS = 4  # of a vertex that has no tangent


class Point(NamedTuple):
    x: np.ndarray
    y: np.ndarray  # objectives, inequalities and equalities
    lowest: np.ndarray  # y, less the resolution of each convex output
    rounding: Rounding
    is_cut: bool  # whether every convex output has a tangent here


class Solution(NamedTuple):
    ending: Ending
    point: Point | None
    gap: float
    lost: str | None = None  # a number that HiGHS could not be given, and that may matter


class Solver:
    """The cuts, the best point and the bound of one minimization."""

    def __init__(
        self,
        model: Model,
        scaling: Scaling,
        aim: Aim,
        cuts: Cuts,
        gap: float,
        deadline: float,
        meter: Meter | None,
    ) -> None:
        self.meter = meter
        self.model, self.aim, self.cuts, self.gap, self.deadline = model, aim, cuts, gap, deadline
        self.master, self.highs_gap = Master(model, scaling, aim, cuts), gap / 2
        self.box = Box(model.lower, model.upper)
        self.lost: str | None = None
        self.m, self.n = model.n_objectives, len(model.lower)
        self.is_curved = len(model.convex) > 0 or aim.tangents is not None
        self.best: Point | None = None
        self.bound, self.radius = -np.inf, 1.0
        self.n_evaluations = self.n_programs = 0

    def evaluate(self, x: np.ndarray) -> Point:
        """Evaluate a point, and cut there."""
        model = self.model
        y, gradients = model.evaluate(x)
        self.n_evaluations += 1
        self.cuts.check(model, x, y)
        cuts = tangents(model, x, y, gradients)
        self.cuts = self.cuts.join(cuts)
        self.master.add_tangent(y[: self.m])
        lowest, slopes = y.copy(), np.nan_to_num(np.abs(gradients), posinf=0)
        lowest[model.convex] -= _RESOLUTION * (
            slopes @ np.abs(x) + 1e-4 * model.units[model.convex]
        )
        return Point(x, y, lowest, model.rounding(x, y), len(cuts.rows) == len(model.convex))

    def offer(self, x: np.ndarray) -> None:
        """Take a point from elsewhere as the best so far, if it meets everything."""
        point = self.evaluate(x)
        if self._is_allowed(point, lenience=1):
            self._accept(point)

    def minimize(self, may_split: bool) -> Solution:
        """Solve to the gap or to the deadline."""
        if not self.model.integer.any():
            ending, self.bound = self._converge(self.box, is_owed=False)
        else:
            if self.best is not None:  # the relaxation may be proof enough
                self.bound = self._solve(self.box, is_mixed=False).bound
            ending = (
                Ending.OPTIMAL
                if self._gap(self.bound) <= self.gap
                else self._branch(_MOST_BOXES if may_split else 1)
            )
        if self.best is not None and ending is Ending.INFEASIBLE:  # only by rounding, then
            return Solution(Ending.OPTIMAL, self.best, 0.0, self.lost)
        if ending is Ending.STALLED and self._is_close(self.bound):
            ending = Ending.OPTIMAL
        return Solution(ending, self.best, self._gap(self.bound), self.lost)

    def _branch(self, most_boxes: int) -> Ending:
        """Solve the mixed program, and split its box where HiGHS's tolerances have misled it."""
        pending, leaves = [(self.box, self.bound)], []
        endings: set[Ending] = set()
        n_boxes = 0
        while pending and endings.isdisjoint([Ending.OUT_OF_TIME, Ending.UNBOUNDED]):
            box, bound = pending.pop()
            ending, bound, v = self._search_box(box, bound)
            n_boxes += 1
            parts = []
            if v is not None and not self._is_close(bound) and n_boxes < most_boxes:
                program = self.master.program(self.cuts, *box, is_mixed=True)
                parts = split(box, program, v, needs_fraction=self.is_curved)
            pending += [(part, bound) for part in parts]
            if not parts:
                endings.add(ending)
                leaves.append(np.inf if ending is Ending.INFEASIBLE else bound)
        self.bound = min(leaves + [bound for _, bound in pending])
        by_priority = (Ending.UNBOUNDED, Ending.OUT_OF_TIME, Ending.STALLED, Ending.OPTIMAL)
        return next((ending for ending in by_priority if ending in endings), Ending.INFEASIBLE)

    def _search_box(self, box: Box, bound: float) -> tuple[Ending, float, np.ndarray | None]:
        """Let HiGHS choose the integers, then settle the other variables, until the gap closes.

        If it does not, HiGHS's last solution is returned too.
        """
        tried, integer = set(), self.model.integer
        while self._gap(bound) > self.gap:
            had_point = self.best is not None
            outcome = self._solve(box, is_mixed=True)
            if outcome.v is None:
                return outcome.ending, bound, None
            bound = max(bound, outcome.bound)
            x = outcome.v[: self.n].round() + 0.0
            is_new = x[integer].tobytes() not in tried
            tried.add(x[integer].tobytes())
            if is_new and self._gap(bound) > self.gap:
                # Integers that were found at the last moment are still worth one linear program.
                self._converge(Box(*(np.where(integer, x, side) for side in box)), is_owed=True)
            if self._gap(bound) <= self.gap:
                break
            if outcome.ending is Ending.OUT_OF_TIME or time.monotonic() >= self.deadline:
                return Ending.OUT_OF_TIME, bound, None
            if not self.is_curved and self.best is not None and not had_point:
                continue  # its value bounds the variables, which shrinks a big M
            if self.master.value_origin and self.highs_gap:
                self.highs_gap = 0.0  # HiGHS has measured its gap without the constant
            elif not is_new or not self.is_curved:
                return Ending.STALLED, bound, outcome.v
        return Ending.OPTIMAL, bound, None

    def _converge(self, box: Box, is_owed: bool) -> tuple[Ending, float]:
        """Cut until the linear program in a box is solved, or cannot beat the best point."""
        bound, n_old, idle = -np.inf, len(self.cuts.rows), np.zeros(0)
        x: np.ndarray | None = None
        centre, n_repeats = None, 0
        while self.n_programs < _MOST_PROGRAMS:
            outcome = self._solve(box, is_mixed=False, is_owed=is_owed and x is None)
            if outcome.v is None:
                return outcome.ending, bound
            bound = max(bound, outcome.bound)
            previous, x = x, np.clip(outcome.v[: self.n], *box) + 0.0
            n_repeats = (n_repeats + 1) * (previous is not None and np.array_equal(x, previous))
            idle = self._drop_idle(outcome.v, n_old, idle)
            point = self.evaluate(x)
            if n_repeats > _MOST_REPEATS * (not point.is_cut):
                break
            if not point.is_cut:
                self._cut_near(x, _HALVINGS * (n_repeats + 1))
            if self._is_allowed(point):
                self._accept(point)
            if self._gap(bound) <= self.gap / 2:
                return Ending.OPTIMAL, bound
            if not self.is_curved:
                break
            centre = x if centre is None else (centre + x) / 2
            self._cut_inward(x, centre)
        return Ending.STALLED, bound

    def _cut_inward(self, vertex: np.ndarray, centre: np.ndarray) -> None:
        """Vertices jump about; cuts nearer the best point reach the optimum in far fewer rounds."""
        integer, best = self.model.integer, self.best
        if best is not None and np.array_equal(best.x[integer], vertex[integer]):
            centre = centre if np.array_equal(best.x, vertex) else best.x
        for share in _INWARD:
            point = self.evaluate(vertex + share * (centre - vertex))
            if self._is_allowed(point):
                self._accept(point)

    def _cut_near(self, vertex: np.ndarray, n_halvings: int) -> None:
        """Where a value or a slope is not finite, approach that place from where all are."""
        inner = self.model.probes(np.random.default_rng(0))
        inside = next((x for x in inner if self.evaluate(x).is_cut), None)
        for _ in range(n_halvings):
            if inside is not None:
                middle = (inside + vertex) / 2
                inside, vertex = (
                    (middle, vertex) if self.evaluate(middle).is_cut else (inside, middle)
                )

    def _drop_idle(self, v: np.ndarray, n_old: int, idle: np.ndarray) -> np.ndarray:
        """Forget the newer cuts that have long been slack; return the others' rounds of slack."""
        rows, v = self.master.cut_rows(self.cuts)[n_old:], np.append(v, 1)
        is_slack = rows @ v < -1e-11 * (abs(rows) @ np.abs(v))
        idle = (np.pad(idle, (0, len(is_slack) - len(idle))) + 1) * is_slack
        keep = idle < _IDLE_ROUNDS
        self.cuts = self.cuts.take(np.append(np.ones(n_old, bool), keep))
        return idle[keep]

    def _is_allowed(self, point: Point, lenience: float = LENIENCE) -> bool:
        """Check every constraint, and the aim's limits, at the true values."""
        model, y = self.model, point.lowest
        # Cuts approach a limit from outside, and go on until it is met.
        of_limits = point.rounding.total(1 if self.is_curved else lenience)[: self.m]
        return (
            bool(np.isfinite(y).all())
            and model.meets_constraints(point.x, y, point.rounding, lenience)
            and self.master.within_limits(y[: self.m], of_limits)
        )

    def _value(self, point: Point | None) -> float:
        return np.inf if point is None else self.aim.value(point.y[: self.m])

    def _accept(self, point: Point) -> None:
        if self._value(point) < self._value(self.best):
            self.best = point

    def _gap(self, bound: float) -> float:
        """Return the relative gap of the best point, less what rounding accounts for."""
        if self.best is None or bound == -np.inf:
            return np.inf
        f = self.best.lowest[: self.m]
        value = min(self._value(self.best), self.aim.value(f))
        rounding = self.best.rounding.total(1 if self.is_curved else 10)
        rounding[self.model.convex] = 1e-12 * np.abs(self.best.y[self.model.convex])
        shortfall = (
            value
            - bound
            - np.max(abs(self.master.terms) @ self.master.rounding(f, rounding[: self.m]))
        )
        if self.is_curved:
            shortfall -= TOLERANCE * self.master.value_unit
        # A large constant must neither hide the gap nor, where it cancels, widen it.
        sizes = (
            max(abs(value - zero), abs(bound - zero)) for zero in (0, self.master.value_origin)
        )
        return shortfall / min(sizes) if shortfall > 0 else 0.0

    def _is_close(self, bound: float) -> bool:
        """Tell whether a gap that will not close is small enough to be blamed on rounding."""
        return self._gap(bound) <= max(100 * self.gap if self.is_curved else self.gap, 1e-6)

    def _solve(self, box: Box, is_mixed: bool, is_owed: bool = False) -> Outcome:
        """Run HiGHS. Where missing cuts may be what leaves the program unbounded, make them."""
        record = np.inf
        while self.n_programs < _MOST_PROGRAMS:
            self.n_programs += 1
            program = self.master.program(self.cuts, *box, is_mixed)
            if is_mixed and self.best is not None and not self.is_curved:
                value = self._value(self.best)
                program = program._replace(cutoff=value + _CUTOFF_MARGIN * abs(value))
            deadline = np.inf if is_owed else self.deadline
            outcome = run_highs(program, self.highs_gap, deadline, self.meter)
            self.lost = self.lost or outcome.lost
            is_lacking = outcome.ending is Ending.UNBOUNDED and self.is_curved
            if not is_lacking or self.radius > _LARGEST_RADIUS:
                return outcome
            record = self._cut_in_box(program, record)
        return Outcome(Ending.STALLED)

    def _cut_in_box(self, program: Program, record: float) -> float:
        """Cut at the optimum within a box, which grows while that point is the best one yet."""
        corner = np.clip(0, program.lower, program.upper)
        reach = np.where(np.arange(len(corner)) < self.n, self.radius, np.inf)
        boxed = program._replace(
            lower=np.where(np.isinf(program.lower), corner - reach, program.lower),
            upper=np.where(np.isinf(program.upper), corner + reach, program.upper),
            integer=np.zeros_like(program.integer),
        )
        outcome = run_highs(boxed, self.gap, self.deadline, self.meter)
        if outcome.v is None:
            self.radius *= 4
            return record
        point = self.evaluate(outcome.v[: self.n])
        value = self._value(point) if self._is_allowed(point) else np.inf
        if value < record or value - outcome.bound <= 1e-3 * abs(outcome.bound):
            self.radius *= 4
        return min(value, record)
