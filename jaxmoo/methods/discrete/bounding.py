"""Closing the gaps of a front, the widest first, by programs over all the variables.

A step takes one corner of the front, and stops at the first of these that settles it:

1. The linear relaxation, whose multipliers give a plane that no feasible point lies below.
2. Cheap proposals: a tabu search, roundings of the relaxation, or new reals for the points nearby.
3. A mixed program that seeks a point in a region below the corner. It finds one that the front
   lacks, or shows the region to be empty. The region is as wide as the known points allow, so that
   one program serves many corners.

With affine objectives the empty regions are proved. Otherwise they are those of a surrogate, and
reach only as far as it predicts the known points.
"""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.thinning import nearest
from jaxmoo.methods.discrete.aims import UNLIMITED, Outline
from jaxmoo.methods.discrete.gaps import TOLERANCES, Gaps, Regions
from jaxmoo.methods.discrete.programs import Relaxation
from jaxmoo.methods.discrete.proposals import STEP_WORK, Proposals, adds_to_archive
from jaxmoo.methods.discrete.stage import Frame, Workspace
from jaxmoo.methods.discrete.surrogates import straightened
from jaxmoo.methods.exact.work import Meter, lean_node_work, lean_work
from jaxmoo.model.directions import directions

# These four are shares of a corner's tolerance.
_DEPTH = 0.95  # of a region below its corners; the rest allows for the ranges to change
_CLEARANCES = (0.4, 0.7, 0.9)  # between a region and the known points, for each try of a corner
_SOLVER_GAP = 0.3  # less than a clearance, so that no known point ends a program early
_MODEL_ERROR = 0.3  # of a surrogate, at the known points near a region

_N_PLANES = {1: 1, 2: 65, 3: 91}  # the weights that a region may have, by number of objectives
_N_WIDTHS = 12  # that are tried for a region
# Of the places for which new reals are sought, in ranges.
_LEAST_SPREAD = 0.05
_MOST_SPREAD = 0.3
# SciPy does not tell the nodes of a program without a solution. So the limit follows the need, and
# the work is counted from it.
_FIRST_NODE_LIMIT = 60.0
_NODE_GROWTH = 3.0  # after a program that did not finish
_NODE_DECAY = 0.9  # after one that did
_PROGRAM_SHARE = 0.15  # of all the work, at most, for one program
_FAILING = 3  # failures in a row, from which the other parts get more work
_MOST_FAILURES_IN_A_ROW = 5  # from which the bounds rest


class Bounds(NamedTuple):
    """What the steps have shown so far."""

    empty: Regions
    failures: np.ndarray  # the corner of each step that settled nothing, in the objectives
    n_failures_in_a_row: int = 0
    is_model_wrong: bool = False  # in the latest failure, the surrogate missed the known points
    is_resting: bool = False  # nothing is worth trying until the front changes
    node_limit: float = _FIRST_NODE_LIMIT
    work: float = 0.0

    @classmethod
    def none(cls, n_objectives: int) -> "Bounds":
        return cls(Regions.none(n_objectives), np.zeros((0, n_objectives)))

    @property
    def is_failing(self) -> bool:
        return self.n_failures_in_a_row >= _FAILING

    def after_success(self) -> "Bounds":
        return self._replace(n_failures_in_a_row=0)

    def after_failure(self, corner: np.ndarray, is_model_wrong: bool = False) -> "Bounds":
        return self._replace(
            failures=np.vstack([self.failures, corner]),
            n_failures_in_a_row=self.n_failures_in_a_row + 1,
            is_model_wrong=is_model_wrong,
            is_resting=self.n_failures_in_a_row + 1 >= _MOST_FAILURES_IN_A_ROW,
        )


class _Region(NamedTuple):
    """``y < caps`` and ``weights @ y < level``, in the coordinates of a ``_Chart``."""

    caps: np.ndarray
    weights: np.ndarray
    level: float


class _Chart(NamedTuple):
    """The coordinates ``y`` of one surrogate's programs: normalized objectives without a bend."""

    frame: Frame
    origin: np.ndarray
    bends: np.ndarray

    def of(self, f: np.ndarray) -> np.ndarray:
        return self.frame.normalize(self.origin + straightened(f - self.origin, self.bends))

    def as_regions(self, region: _Region) -> Regions:
        """Return a region in terms that hold when the normalization changes."""
        caps, weights, level = region
        return Regions(
            caps=(self.frame.restore(caps) - self.origin)[None],
            weights=(weights / self.frame.span)[None],
            levels=np.array([level - weights @ self.frame.normalize(self.origin)]),
            origins=self.origin[None],
            bends=self.bends[None],
        )


def step(work: Workspace, proposals: Proposals, state: Bounds, allowed_work: float) -> Bounds:
    """Work on the widest of the gaps that have failed least often."""
    gaps = Gaps(work, state.empty)
    n_tries = _count_tries(gaps, state.failures)
    rows = gaps.open_rows[n_tries[gaps.open_rows] < len(_CLEARANCES)]
    if not len(rows):
        return state._replace(is_resting=True)
    row = rows[np.lexsort((-gaps.excess[rows], n_tries[rows]))[0]]
    meter = Meter(int(state.node_limit), STEP_WORK)
    attempt = _Attempt(work, proposals, gaps, row, n_tries[row], meter)
    state = attempt.settle(state, allowed_work)
    return state._replace(work=state.work + meter.work)


def _count_tries(gaps: Gaps, failures: np.ndarray) -> np.ndarray:
    """Count the failures at each corner, or within its tolerance of it."""
    failed = np.minimum(gaps.frame.normalize(failures), 1)
    distances = np.abs(np.minimum(gaps.corners, 1)[:, None] - failed).max(axis=2)
    return np.sum(distances < gaps.tolerances[:, None], axis=1)


def _caps_over(targets: np.ndarray) -> np.ndarray:
    """Return the least caps that hold some rows; none for an objective that is unlimited."""
    caps = targets.max(axis=0)
    return np.where(caps == UNLIMITED, np.inf, caps)


class _Attempt:
    """One step, at the corner ``gaps.corners[row]``."""

    def __init__(
        self,
        work: Workspace,
        proposals: Proposals,
        gaps: Gaps,
        row: int,
        n_tries: int,
        meter: Meter,
    ) -> None:
        self._work = work
        self._proposals = proposals
        self._meter = meter
        self._gaps = gaps
        self._row = row
        self._corner = gaps.corners[row]
        self._tolerance = gaps.tolerances[row]
        self._clearance = _CLEARANCES[n_tries] * self._tolerance
        self._corner_in_units = gaps.frame.restore(self._corner)
        self._place = np.minimum(self._corner, 1)
        self._outline = Outline(work)
        self._base = work.archive.take(self._outline.best_rows(self._corner[None]))
        self._model = proposals.model_at(work, self._base, gaps.frame, meter)
        self._chart = _Chart(gaps.frame, self._base.f[0], self._model.bends)
        # Where a point would have to be to keep each gap open.
        targets = gaps.corners - _DEPTH * gaps.tolerances[:, None]
        is_unlimited = gaps.corners == UNLIMITED
        self._targets = np.where(
            is_unlimited, UNLIMITED, self._chart.of(gaps.frame.restore(targets))
        )

    def settle(self, state: Bounds, allowed_work: float) -> Bounds:
        """Narrow the gap from below by a bound, or from above by a new point."""
        nearby = self._corners_in_reach()
        if not len(nearby):
            return state.after_failure(self._corner_in_units, is_model_wrong=True)

        target = self._targets[self._row]
        support = self._model.support(target, self._meter, self._work.task.deadline)
        if support is None:
            return state.after_failure(self._corner_in_units)
        caps = np.full(len(target), np.inf)
        if not self._proposals.is_exact:
            caps = _caps_over(self._targets[nearby])
        level = support.weights @ target + support.height
        state = self._with_empty(state, _Region(caps, support.weights, level))
        if support.height >= 0:
            return state.after_success()

        self._propose_cheaply(support.relaxation)
        if self._is_corner_beaten():
            return state.after_success()

        n_entries, n_integers = self._model.n_entries, self._model.n_integers
        most_work = _PROGRAM_SHARE * allowed_work
        if lean_work(n_integers, n_entries, n_nodes=1) > most_work:
            return state.after_failure(self._corner_in_units)
        region = self._widest_region(self._companions(nearby, state.empty), support.weights)
        return self._search(region, state, most_work / lean_node_work(n_entries))

    def _with_empty(self, state: Bounds, region: _Region) -> Bounds:
        return state._replace(empty=state.empty.join(self._chart.as_regions(region)))

    def _corners_in_reach(self) -> np.ndarray:
        """Return the corners as far as the surrogate holds, from this one outwards; or none."""
        z = self._outline.z
        distances = np.linalg.norm(np.minimum(self._gaps.corners, 1) - self._place, axis=1)
        distances[self._row] = -1
        order = np.argsort(distances, kind="stable")
        if self._proposals.is_exact:
            return order
        is_missed = self._is_missed(self._outline.points)
        n_witnesses = 2 * z.shape[1] + 1  # the nearest points, which it must all predict
        if len(z) < n_witnesses or is_missed[nearest(self._place[None], z, n_witnesses)].any():
            return order[:0]
        reach = np.linalg.norm(z[is_missed] - self._place, axis=1).min(initial=np.inf)
        return order[distances[order] < reach]

    def _is_missed(self, points: Points) -> np.ndarray:
        """Tell for each point whether the surrogate misjudges it."""
        errors = self._model.errors(points.u, self._chart.of(points.f))
        return ~(errors <= _MODEL_ERROR * TOLERANCES[points.f.shape[1]])

    def _propose_cheaply(self, relaxation: Relaxation) -> None:
        work, proposals = self._work, self._proposals
        if proposals.has_lists:
            model = self._model
            outline = self._outline
            meter = self._meter
            values = proposals.tabu_points(work, model, relaxation, outline, self._corner, meter)
            if not len(values):
                values = proposals.roundings(work, model, relaxation, meter)
            proposals.evaluate(work, values)
        elif proposals.constraints.has_free_reals:
            self._set_reals(self._base.u[:0], self._targets[self._row])
        work.flush()

    def _set_reals(self, found: np.ndarray, anchor: np.ndarray) -> None:
        """Evaluate new reals for the discrete values of ``found`` and of the points nearby."""
        distance = np.abs(self._outline.z - self._place).max(axis=1).min()
        spread = float(np.clip(distance, _LEAST_SPREAD, _MOST_SPREAD))
        values = self._proposals.with_best_reals(
            self._work, self._model, self._outline, found, anchor, spread, self._meter
        )
        self._proposals.evaluate(self._work, values)

    def _is_corner_beaten(self) -> bool:
        z = self._gaps.frame.normalize(self._work.archive.f)
        return bool(np.any(np.all(z < self._corner - _CLEARANCES[0] * self._tolerance, axis=1)))

    def _companions(self, rows: np.ndarray, empty: Regions) -> np.ndarray:
        """Return the first of some corners, and the open ones that limit the same objectives."""
        is_unlimited = self._gaps.corners[rows] == UNLIMITED
        is_kept = np.all(is_unlimited == is_unlimited[0], axis=1)
        is_kept[1:] &= self._gaps.excess_over(empty)[rows[1:]] > 0
        return rows[is_kept]

    def _widest_region(self, rows: np.ndarray, normal: np.ndarray) -> _Region:
        """Return a region that holds the most of these corners' targets, and no known point.

        The rows are taken in order. A wider region is harder to prove empty, so a corner that has
        failed gets a narrower one. Among equally clear planes, the nearest to ``normal`` wins.
        """
        known = self._chart.of(self._work.archive.f)
        clearance = self._clearance
        planes = np.vstack([normal, directions(len(normal), _N_PLANES[len(normal)])])
        planes = planes[np.argsort(np.abs(planes - normal).sum(axis=1), kind="stable")]
        first = self._targets[rows[:1]]
        region = _Region(_caps_over(first), normal, normal @ first[0])
        widths = np.unique(np.geomspace(1, len(rows), _N_WIDTHS).round().astype(int))
        for width in widths[1:]:
            targets = self._targets[rows[:width]]
            caps = _caps_over(targets)
            levels = np.max(targets @ planes.T, axis=0)
            in_box = known[np.all(known < caps + clearance, axis=1)]
            heights = np.min(in_box @ planes.T - levels, axis=0, initial=np.inf)
            best = heights.argmax()
            if heights[best] < clearance:
                break
            region = _Region(caps, planes[best], levels[best])
        return region

    def _search(self, region: _Region, state: Bounds, most_nodes: float) -> Bounds:
        """Seek the point that lies deepest in a region, or show that there is none."""
        work, proposals = self._work, self._proposals
        gap = _SOLVER_GAP * self._tolerance
        found = self._model.lowest(*region, gap, self._meter, work.task.deadline)
        new = proposals.evaluate(work, found.values)
        height = found.least_height
        is_model_wrong = bool(self._is_missed(new).any())
        if np.isfinite(height) and not is_model_wrong:
            lowered = _Region(region.caps + height, region.weights, region.level + height)
            state = self._with_empty(state, lowered)
        is_promising = len(found.values) and (height < 0 or adds_to_archive(work, new))
        if is_promising and proposals.constraints.is_real.any():
            self._set_reals(found.values, found.z[0])
        has_gained = work.flush()

        factor = _NODE_DECAY if found.is_finished else _NODE_GROWTH
        node_limit = max(factor * state.node_limit, _FIRST_NODE_LIMIT)
        state = state._replace(node_limit=min(node_limit, max(most_nodes, 1.0)))
        if found.is_finished and (height == 0 or has_gained) and not is_model_wrong:
            return state.after_success()
        return state.after_failure(self._corner_in_units, is_model_wrong)
