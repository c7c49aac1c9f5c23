"""Densifying as a method: evaluate the given points, fit, predict, then correct."""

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
_ROUNDS_IN_A_MOVE = 3  # smaller rounds let gains build on each other
_MOVING_SHARE = 0.65  # of the rounds; the rest only slide
_SLIDE_PERIOD = 6
_CANDIDATE_WIDTH = 16  # numbers for each objective, in the candidates for one target
_SHORT_GAP = 0.08
_FAR = 0.02  # from a target, as a share of the front's range


class State(NamedTuple):
    given: Points
    fit: Fit | None = None
    anchors: np.ndarray = np.empty((0, 0))  # the z at which each new point aims
    round: int = 0


@dataclass(frozen=True, eq=False)
class Densify(Method[State]):
    """The checked arguments of ``densify``; the given points are the task's ``initial``."""

    weights: np.ndarray | None = None
    corners: np.ndarray | None = None  # of a region's convex hull; a box is the task's focus
    plain: bool = False
    n_moves: int = 0
    on_fit: Callable[[InverseMap], None] | None = None  # takes the map, and ends the run

    def init(self, task: Task) -> Search[State]:
        width = task.problem.space.size + _CANDIDATE_WIDTH * task.problem.n_objectives
        check_memory(task.n_points, width, task, "n_points")
        search, given = batches.start_from_front(task)
        return search._replace(state=State(given))

    def step(self, task: Task, search: Search[State]) -> Search[State]:
        n_rounds = _ROUNDS_IN_A_MOVE * self.n_moves
        if search.state.fit is None:
            search = self._predict(task, search)
        else:
            search = _correct(task, search, n_rounds)
        state = search.state
        is_spent = search.n_evaluations >= (task.max_evaluations or np.inf)
        is_stuck = not len(search.archive.f) or not len(state.anchors)
        progress = 1.0 if is_spent or is_stuck else (state.round + 1) / (n_rounds + 1)
        return search._replace(progress=progress)

    def select(self, task: Task, search: Search[State]) -> np.ndarray:
        state, archive = search.state, search.archive
        rows = focused_rows(task.focus, archive.f)
        if state.fit is None or not len(state.anchors):
            return rows[thin(archive.f[rows], task.n_points)]
        archive = archive.take(rows)
        chosen, missed = correction.assign(state.fit, archive, state.anchors)
        if self.corners is not None and np.median(missed) > _FAR:
            warn(
                "most of region lies in a gap of the front or beyond it, or was not reached; the "
                "nearest points are returned"
            )
        # A target that got no point of its own leaves room for a spare one.
        chosen, z = chosen[chosen >= 0], state.fit.normalize(archive.f)
        pool = np.union1d(chosen, correction.near_rays(z, state.anchors))
        if self.corners is None and len(pool) < task.n_points:
            pool = np.arange(len(rows))
        return rows[pool[farthest_first(z[pool], np.searchsorted(pool, chosen), task.n_points)]]

    def verdict(self, task: Task, search: Search[State]) -> Verdict:
        """Tell whether the corrections were all made, and the last ones gained nothing."""
        state = search.state
        if state.round < _ROUNDS_IN_A_MOVE * self.n_moves and len(state.anchors):
            advice = standstill.more_than(search.n_evaluations)
            return Verdict(False, "the budget ended the corrections", advice)
        if not state.round:
            return Verdict(False, "the predicted points were not corrected")
        # No budget ran out, so more moves are no advice that calls for a warning.
        return standstill.verdict(task, self, search, advice="")

    def _predict(self, task: Task, search: Search[State]) -> Search[State]:
        given = search.state.given
        rows = np.flatnonzero(search.violation(task, given) <= _NEARLY_FEASIBLE)
        if not len(rows):
            return search
        rows = rows[nondominated(given.f[rows])]
        search, fit, cover = self._fit(task, search, rows)
        if self.on_fit is not None:
            self.on_fit(InverseMap(fit, search.n_evaluations))
            return search
        n = min(task.n_points, max((task.max_evaluations or np.inf) - search.n_evaluations, 1))
        places = self._places(task, fit, cover, int(n))
        u, z = fit.predict(places)
        if not fit.by_weights:  # the expected height, exactly above the place that was asked for
            z = places + z.mean(axis=1, keepdims=True)
        search = search._replace(state=State(given, fit, z))
        return _offer(task, search, u, inside=not self.plain)

    def _fit(self, task: Task, search: Search[State], rows: np.ndarray) -> tuple[Search, Fit, list]:
        """Return the map, and the edges and cells that cover the front."""
        front = search.state.given.take(rows)
        weights = None if self.weights is None else self.weights[rows]
        if self.plain:
            return search, Fit(task.problem, front, weights, np.zeros(len(rows), int), True), []
        search, edges, is_cut = probes.links(task, search, front)
        fit = Fit(task.problem, front, weights, pieces.labels(len(rows), edges[~is_cut]), False)
        # Noise can fail a probe, and a short gap wastes few targets: it gets some to be sure.
        is_clear = pieces.is_gap(fit.z, edges) | (pieces.lengths(fit.z, edges) > _SHORT_GAP)
        cover = [edges[~(is_cut & is_clear)]]
        for cells in targets.cells_of(fit) if self.on_fit is None else ():
            is_cut = targets.is_long(fit, cells)
            search, is_filled = probes.probe(task, search, front, cells[is_cut])
            is_cut[is_cut] = ~is_filled
            cover.append(cells[~is_cut])
        return search, fit, cover

    def _places(self, task: Task, fit: Fit, cover: list[np.ndarray], n: int) -> np.ndarray:
        if task.focus is not None:
            return targets.over_box(fit, cover, fit.normalize(task.focus.points), n)
        if self.corners is not None:
            return targets.over_hull(fit, cover, fit.locate("region", self.corners), n)
        return directions(fit.z.shape[1], n) if self.plain else targets.over_front(fit, cover, n)


def _offer(task: Task, search: Search, u: np.ndarray, inside: bool = True) -> Search:
    if task.max_evaluations is not None:
        u = u[: task.max_evaluations - search.n_evaluations]
    points = batches.evaluate(task, u, search, inside=inside)
    return batches.record(task, search, points).keep(task, points)


def _correct(task: Task, search: Search, n_rounds: int) -> Search:
    """Give some of the targets a move, or a slide; the last rounds only slide."""
    state = search.state._replace(round=search.state.round + 1)
    fit, anchors, archive = state.fit, state.anchors, search.archive
    random = task.random(state.round)
    size = -(-len(anchors) // _ROUNDS_IN_A_MOVE)
    if state.round > _MOVING_SHARE * n_rounds:
        chosen, missed = correction.assign(fit, archive, anchors)
        need, propose = missed + (chosen < 0), correction.slide
    else:
        need = np.ones(len(anchors))
        propose = correction.move if state.round % _SLIDE_PERIOD else correction.slide
    neediest = np.argsort(-need * random.random(len(need)))[:size]
    u = propose(fit, archive, anchors[neediest], random)
    return _offer(task, search._replace(state=state), u)
