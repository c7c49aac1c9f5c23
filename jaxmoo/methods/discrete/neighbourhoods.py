"""Large neighbourhoods of the front's points, searched by HiGHS.

A step aims at one place. It frees the integers in which the best point there differs from the
linear relaxation or from a neighbour, and those of least reduced cost, and solves that smaller
program (as in RINS). Then it re-optimizes the real variables of the new point, of its neighbours
and of random moves from them, for places all around. Where the reals only bound maxima, the
roundings of the relaxation and a tabu search come first, which are quicker.
"""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.discrete.aims import END_TIE_BREAK, UNLIMITED, Outline
from jaxmoo.methods.discrete.gaps import Gaps
from jaxmoo.methods.discrete.programs import Program
from jaxmoo.methods.discrete.proposals import STEP_WORK, Proposals, adds_to_archive
from jaxmoo.methods.discrete.stage import Workspace
from jaxmoo.methods.exact.work import Meter

_NODE_LIMIT = 40
_GAP = 2e-3  # in ranges of the front
_END_GAP = 1e-4  # likewise, for an objective's best value
_TIE_BREAK = 0.02
_IDLE_LISTS = 3  # after which HiGHS is asked too
_WHOLE = 1e-6  # a smaller fraction or reduced cost is rounding
_SMALL_SHARE = 0.25  # of the neighbourhoods are cut down, as a surrogate may hold only nearby
_SMALL_SIZES = (0.1, 0.5)  # the least and the greatest share of its integers that such a one keeps
_PRICE_NOISE = 0.5  # sigma of a lognormal factor on the reduced costs, so that visits differ
_END_EVERY = 7  # steps
_FRONT_EVERY = 3  # steps; where there are scalarizations, the others aim at their optima
_JITTER_EXPONENTS = (-3, -1)  # of 10: how far from an optimum a step aims, in ranges
_GAP_SHARE = 0.5  # of the other steps aim at an open gap, if gaps are known
# How many integers are freed for their reduced costs: more after a program that had nothing to
# offer, and fewer after one that was too hard. With the others they are at most the factor more.
_FIRST_FREE = 30.0
_FEWEST_FREE = 10.0
_GROWTH = 1.3
_MOST_FREE_FACTOR = 5
_DESCENT_RADII = np.array([np.inf, 0.2, 0.05, 0.01])  # in ranges of the variables
_DESCENT_STEPS = 2


class Neighbourhoods(NamedTuple):
    """What the steps carry from one to the next."""

    tried: np.ndarray  # the places that steps aimed at, in the objectives
    n_whole_ends: int  # that are still to be sought with every integer free
    n_free: float = _FIRST_FREE
    n_idle_lists: int = 0  # the latest lists of roundings that held nothing new
    work: float = 0.0


class _Aim(NamedTuple):
    anchor: np.ndarray
    is_end: bool = False

    @property
    def gap(self) -> float:
        return _END_GAP if self.is_end else _GAP

    @property
    def tie_break(self) -> float:
        return END_TIE_BREAK if self.is_end else _TIE_BREAK


def first(proposals: Proposals, has_ends: bool) -> Neighbourhoods:
    """Return the state before any step; ``has_ends`` if each objective's best is proved."""
    m = proposals.constraints.model.n_objectives
    # A surrogate at a random start may mislead, and whole ends are then sought once more.
    n_rounds = 1 if proposals.is_exact or proposals.has_lists else 2
    return Neighbourhoods(np.zeros((0, m)), n_whole_ends=0 if has_ends else n_rounds * m)


def step(
    work: Workspace, proposals: Proposals, state: Neighbourhoods, samples: Points, gaps: Gaps | None
) -> tuple[Neighbourhoods, Points]:
    """Aim at one more place. Return the new state, and what was evaluated."""
    outline = Outline(work)
    constraints = proposals.constraints
    aim = _next_aim(work, outline, state, gaps)
    visit = _Visit(work, proposals, outline, aim, samples)
    new = work.archive.take(slice(0))
    values = work.archive.u[:0]

    is_listed = proposals.has_lists and not state.n_whole_ends
    if is_listed:
        new = visit.try_without_highs()
        n_idle_lists = 0 if adds_to_archive(work, new) else state.n_idle_lists + 1
        state = state._replace(n_idle_lists=n_idle_lists)
    if not is_listed or state.n_idle_lists >= _IDLE_LISTS:
        values, n_free = visit.solve(state.n_free, is_whole=state.n_whole_ends > 0)
        state = state._replace(n_free=n_free, n_idle_lists=0)

    if constraints.has_free_reals or (len(values) and constraints.is_real.any()):
        spacing = (len(state.tried) + 2) ** (-1 / max(len(aim.anchor) - 1, 1))  # of the places
        values = visit.with_best_reals(values, spacing)
    new = proposals.evaluate(work, values).join(new)
    if constraints.has_free_reals and not proposals.is_exact and len(new.f):
        new = new.join(visit.descend(new.take(slice(1))))

    place = outline.frame.restore(outline.place_of(aim.anchor))
    state = state._replace(
        tried=np.vstack([state.tried, place]),
        n_whole_ends=max(state.n_whole_ends - 1, 0),
        work=state.work + visit.meter.work,
    )
    return state, new


class _Visit:
    """The programs of one step, around the best known point for its aim."""

    def __init__(
        self, work: Workspace, proposals: Proposals, outline: Outline, aim: _Aim, samples: Points
    ) -> None:
        self._work = work
        self._proposals = proposals
        self._outline = outline
        self._aim = aim
        self._samples = samples
        self.meter = Meter(_NODE_LIMIT, STEP_WORK)
        row = outline.best_rows(aim.anchor[None])
        base = outline.points.take(row)
        self._z = outline.z[row[0]]
        self._x = proposals.constraints.model.complete(base.u[0])
        self._model = proposals.model_at(work, base, outline.frame, self.meter, samples)
        program, self._base_cost = self._model.at(aim.anchor, aim.tie_break, self._z)
        self._program = program.holding(proposals.is_held, self._x)
        self._none = base.u[:0]

    def try_without_highs(self) -> Points:
        """Evaluate the best roundings of the relaxation and, unless they gain, a tabu search's."""
        work = self._work
        proposals = self._proposals
        model = self._model
        meter = self.meter
        relaxation = self._program.relax(meter, work.task.deadline)
        if relaxation is None:
            return proposals.evaluate(work, self._none)
        listed = proposals.evaluate(work, proposals.roundings(work, model, relaxation, meter))
        if adds_to_archive(work, listed):
            return listed
        anchor = self._aim.anchor
        values = proposals.tabu_points(work, model, relaxation, self._outline, anchor, meter)
        return listed.join(proposals.evaluate(work, values))

    def solve(self, n_free: float, is_whole: bool) -> tuple[np.ndarray, float]:
        """Return a neighbourhood's best point as one row or none, and the next ``n_free``."""
        program = self._neighbourhood(np.inf if is_whole else n_free)
        if program is None:
            return self._none, n_free
        # Far from the base, as at a first end, only HiGHS's heuristics are sure to find a point.
        is_bounded = len(self._work.archive.f) and not is_whole
        cutoff = self._base_cost * (1 - self._aim.gap) if is_bounded else None
        found = program.solve(self._aim.gap, self.meter, self._work.task.deadline, cutoff)
        if not found.is_finished:
            n_free = max(n_free / _GROWTH, _FEWEST_FREE)
        elif cutoff is not None and found.bound >= cutoff:
            n_free *= _GROWTH
        if found.v is None:
            return self._none, n_free
        constraints = self._proposals.constraints
        return constraints.tidy(found.v[None, : constraints.space.size]), n_free

    def _neighbourhood(self, n_free: float) -> Program | None:
        """Hold most integers at their values in the base; return None if nothing could gain."""
        model = self._proposals.constraints.model
        random = self._work.random
        x = self._x
        is_held = self._proposals.is_held.copy()
        integers = np.flatnonzero(model.integer & ~is_held)
        if len(integers) <= n_free:
            return self._program if len(integers) else None
        relaxation = self._program.relax(self.meter, self._work.task.deadline)
        if relaxation is None:
            return None
        is_base_feasible = len(self._work.archive.f) > 0
        if is_base_feasible and relaxation.v @ self._program.costs >= self._base_cost:
            return None

        neighbour = random.choice(self._outline.around(self._z[None])[0])
        other = model.complete(self._outline.points.u[neighbour])
        is_moved = np.abs(relaxation.v[integers] - x[integers]) > _WHOLE
        is_moved |= other[integers] != x[integers]
        noise = random.lognormal(0, _PRICE_NOISE, len(integers))
        prices = np.where(is_moved, -1, np.abs(relaxation.reduced_costs[integers]) * noise)
        order = np.lexsort((random.random(len(integers)), prices))
        count = min(np.sum(prices <= _WHOLE) + n_free, _MOST_FREE_FACTOR * n_free)
        if not self._proposals.is_exact and random.random() < _SMALL_SHARE:
            count = np.ceil(count * random.uniform(*_SMALL_SIZES))
        is_held[integers[order[int(count) :]]] = True
        return self._program.holding(is_held, x)

    def with_best_reals(self, found: np.ndarray, spread: float) -> np.ndarray:
        """Return rows with new reals, for the discrete values of ``found`` and of others nearby."""
        return self._proposals.with_best_reals(
            self._work, self._model, self._outline, found, self._aim.anchor, spread, self.meter
        )

    def descend(self, point: Points) -> Points:
        """Re-optimize a new point's reals under its own surrogates; return what was evaluated."""
        work = self._work
        frame = self._outline.frame
        anchor = self._aim.anchor
        evaluated = point.take(slice(0))
        anchors = np.tile(anchor, (len(_DESCENT_RADII), 1))
        for _ in range(_DESCENT_STEPS):
            if np.isinf(work.violation(point)[0]):
                break
            model = self._proposals.model_at(work, point, frame, self.meter, self._samples)
            starts = np.tile(point.u, (len(_DESCENT_RADII), 1))
            values = model.reoptimize(
                starts, anchors, _DESCENT_RADII, END_TIE_BREAK, self.meter, work.task.deadline
            )
            new = self._proposals.evaluate(work, values)
            evaluated = evaluated.join(new)
            both = point.join(new)
            heights = np.max(frame.normalize(both.f) - anchor, axis=1)
            best = np.lexsort((heights, work.violation(both)))[:1]
            if heights[0] - heights[best[0]] < _GAP and not work.violation(point)[0]:
                break
            point = both.take(best)
        return evaluated


def _next_aim(work: Workspace, outline: Outline, state: Neighbourhoods, gaps: Gaps | None) -> _Aim:
    """Take the ends in turn; then a scalarization's optimum, an open gap or an untried place."""
    random = work.random
    n_steps, m = state.tried.shape
    lacks_ends = state.n_whole_ends or len(outline.z) == 1
    if lacks_ends or n_steps % _END_EVERY == _END_EVERY - 1:
        objective = (n_steps if lacks_ends else n_steps // _END_EVERY) % m
        return _Aim(np.where(np.arange(m) == objective, 0, UNLIMITED), is_end=True)
    if len(work.optima.f) and n_steps % _FRONT_EVERY != 0:
        optimum = outline.frame.normalize(random.choice(work.optima.f))
        jitter = 10 ** random.uniform(*_JITTER_EXPONENTS)
        return _Aim(optimum + jitter * random.standard_normal(m))
    if gaps is not None and random.random() < _GAP_SHARE:
        rows = gaps.open_rows[~gaps.is_end[gaps.open_rows]]
        if len(rows):
            odds = np.minimum(gaps.excess[rows], 1)
            return _Aim(gaps.corners[random.choice(rows, p=odds / odds.sum())])
    return _Aim(outline.farthest_from(outline.frame.normalize(state.tried), random))
