"""Densifying as a method: evaluate the given points, fit, predict, then correct."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmoo.front import pieces
from jaxmoo.front.archive import Points, nondominated
from jaxmoo.front.focus import focused_rows
from jaxmoo.front.thinning import farthest_first, thin
from jaxmoo.methods import batches, probes, standstill
from jaxmoo.methods.base import Method, Search, Task, Verdict
from jaxmoo.methods.densify import correction, targets
from jaxmoo.methods.densify.inverse import Fit, InverseMap
from jaxmoo.methods.sizing import check_memory
from jaxmoo.model.checks import warn
from jaxmoo.model.directions import directions

_NEARLY_FEASIBLE = 1e-3  # a given point may miss by this, through rounding or another's tolerance
_CANDIDATE_WIDTH = 16  # numbers for each objective, in the candidates for one target

# A round corrects only a third of the targets, which lets gains build on each other.
_ROUNDS_IN_A_MOVE = 3
_MOVING_SHARE = 0.65  # of the rounds; the last ones only slide the points onto their rays
_SLIDE_PERIOD = 6  # before those, every sixth round slides too

# Two distances, as shares of the front's range.
_SHORT_GAP = 0.08  # up to this length, a gap that does not stand out still gets targets
_FAR = 0.02  # a target is missed if its point is farther than this from its ray


class State(NamedTuple):
    given: Points
    fit: Fit | None = None
    anchors: np.ndarray = np.empty((0, 0))  # the z at which each new point aims
    round: int = 0  # of the corrections


@dataclass(frozen=True, eq=False)
class Densify(Method[State]):
    """The checked arguments of ``densify``; the given points are the task's ``initial``.

    The first step fits the map and evaluates its predictions. Each further one is a round of
    corrections.
    """

    weights: np.ndarray | None = None
    corners: np.ndarray | None = None  # of a region's convex hull; a box is the task's focus
    plain: bool = False
    n_moves: int = 0
    on_fit: Callable[[InverseMap], None] | None = None  # takes the map, and ends the run

    @property
    def _n_rounds(self) -> int:
        return _ROUNDS_IN_A_MOVE * self.n_moves

    def init(self, task: Task) -> Search[State]:
        numbers_per_target = task.problem.space.size + _CANDIDATE_WIDTH * task.problem.n_objectives
        check_memory(task.n_points, numbers_per_target, task, "n_points")
        search, given = batches.start_from_front(task)
        return search._replace(state=State(given))

    def step(self, task: Task, search: Search[State]) -> Search[State]:
        fit = search.state.fit
        if fit is None:
            search = self._fit_and_predict(task, search)
        else:
            search = self._correct(task, search, fit)
        state = search.state
        is_spent = _n_affordable(task, search, 1) == 0
        has_nothing_to_correct = not len(search.archive.f) or not len(state.anchors)
        if is_spent or has_nothing_to_correct:
            return search._replace(progress=1.0)
        return search._replace(progress=(state.round + 1) / (self._n_rounds + 1))

    def select(self, task: Task, search: Search[State]) -> np.ndarray:
        """Return each target's own point, and fill the places that are left with spare ones."""
        state = search.state
        rows = focused_rows(task.focus, search.archive.f)
        in_focus = search.archive.take(rows)
        if state.fit is None or not len(state.anchors):
            return rows[thin(in_focus.f, task.n_points)]

        assigned, distances = correction.assign(state.fit, in_focus, state.anchors)
        if self.corners is not None and np.median(distances) > _FAR:
            warn(
                "most of region lies in a gap of the front or beyond it, or was not reached; the "
                "nearest points are returned"
            )
        assigned = assigned[assigned != correction.UNASSIGNED]

        # Spare points come from among the rays or, if no hull confines them, from anywhere.
        z = state.fit.normalize(in_focus.f)
        pool = np.union1d(assigned, correction.near_rays(z, state.anchors))
        if self.corners is None and len(pool) < task.n_points:
            pool = np.arange(len(rows))
        assigned_in_pool = np.searchsorted(pool, assigned)
        chosen = pool[farthest_first(z[pool], assigned_in_pool, task.n_points)]
        return rows[chosen]

    def verdict(self, task: Task, search: Search[State]) -> Verdict:
        """Tell whether the corrections were all made, and the last ones gained nothing."""
        state = search.state
        if state.round < self._n_rounds and len(state.anchors):
            advice = standstill.more_than(search.n_evaluations)
            return Verdict(False, "the budget ended the corrections", advice)
        if not state.round:
            return Verdict(False, "the predicted points were not corrected")
        # The budget did not run out, so there is no advice, and with it no warning.
        return standstill.verdict(task, self, search, advice="")

    def _fit_and_predict(self, task: Task, search: Search[State]) -> Search[State]:
        given = search.state.given
        rows = np.flatnonzero(search.violation(task, given) <= _NEARLY_FEASIBLE)
        if not len(rows):
            return search
        rows = rows[nondominated(given.f[rows])]
        search, fit, cover = self._fit(task, search, rows)
        if self.on_fit is not None:
            self.on_fit(InverseMap(fit, search.n_evaluations))
            return search

        n_targets = max(_n_affordable(task, search, task.n_points), 1)
        places = self._target_places(task, fit, cover, n_targets)
        u, anchors = fit.predict(places)
        if not fit.by_weights:  # the expected height, exactly above the place that was asked for
            anchors = places + anchors.mean(axis=1, keepdims=True)
        search = search._replace(state=State(given, fit, anchors))
        return _evaluate_and_keep(task, search, u, inside=not self.plain)

    def _fit(
        self, task: Task, search: Search[State], rows: np.ndarray
    ) -> tuple[Search[State], Fit, targets.Cover]:
        """Fit the map to these rows of the given points, and find the cells that cover the front.

        The search comes back too, since probing a gap costs an evaluation.
        """
        front = search.state.given.take(rows)
        weights = None if self.weights is None else self.weights[rows]
        if self.plain:
            one_piece = np.zeros(len(rows), int)
            return search, Fit(task.problem, front, weights, one_piece, plain=True), []

        search, edges, failed_probe = probes.links(task, search, front)
        labels = pieces.labels(len(rows), edges[~failed_probe])
        fit = Fit(task.problem, front, weights, labels, plain=False)
        # Noise can fail a probe, and a short gap wastes few targets. So only a gap that also stands
        # out, or is long, is left without any.
        is_evident = pieces.is_gap(fit.z, edges) | (pieces.lengths(fit.z, edges) > _SHORT_GAP)
        cover = [edges[~(failed_probe & is_evident)]]
        if self.on_fit is not None:  # there will be no targets, so the cells need no probes
            return search, fit, cover

        for cells in targets.cells_of(fit):
            is_long = targets.is_long(fit, cells)
            search, is_filled = probes.probe(task, search, front, cells[is_long])
            is_on_front = ~is_long
            is_on_front[is_long] = is_filled
            cover.append(cells[is_on_front])
        return search, fit, cover

    def _target_places(self, task: Task, fit: Fit, cover: targets.Cover, n: int) -> np.ndarray:
        if task.focus is not None:
            return targets.over_box(fit, cover, fit.normalize(task.focus.points), n)
        if self.corners is not None:
            return targets.over_hull(fit, cover, fit.locate("region", self.corners), n)
        if self.plain:
            return directions(task.problem.n_objectives, n)
        return targets.over_front(fit, cover, n)

    def _correct(self, task: Task, search: Search[State], fit: Fit) -> Search[State]:
        """Give some of the targets a move or a slide.

        They are drawn at random. In the last rounds, those that lack a point on their ray are more
        likely to be drawn.
        """
        state = search.state._replace(round=search.state.round + 1)
        anchors = state.anchors
        is_late = state.round > _MOVING_SHARE * self._n_rounds
        need = np.ones(len(anchors))
        if is_late:
            assigned, distances = correction.assign(fit, search.archive, anchors)
            need = np.where(assigned == correction.UNASSIGNED, distances + 1, distances)

        random = task.random(state.round)
        priority = need * random.random(len(need))
        n_corrected = math.ceil(len(anchors) / _ROUNDS_IN_A_MOVE)
        corrected = anchors[np.argsort(-priority)[:n_corrected]]
        if is_late or state.round % _SLIDE_PERIOD == 0:
            u = correction.slide(fit, search.archive, corrected, random)
        else:
            u = correction.move(fit, search.archive, corrected, random)
        return _evaluate_and_keep(task, search._replace(state=state), u, inside=True)


def _n_affordable(task: Task, search: Search, n_wanted: int) -> int:
    """Return how many of ``n_wanted`` further evaluations the budget allows."""
    if task.max_evaluations is None:
        return n_wanted
    return min(n_wanted, max(task.max_evaluations - search.n_evaluations, 0))


def _evaluate_and_keep(
    task: Task, search: Search[State], u: np.ndarray, inside: bool
) -> Search[State]:
    """Evaluate as many rows as the budget allows; ``inside`` is that of ``batches.evaluate``."""
    u = u[: _n_affordable(task, search, len(u))]
    points = batches.evaluate(task, u, search, inside=inside)
    return batches.record(task, search, points).keep(task, points)
