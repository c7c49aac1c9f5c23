"""What the stages of a run share: one archive, one count of evaluations, and one protocol."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from jaxmoo.front.archive import Points, merge, nondominated
from jaxmoo.front.focus import focused_rows
from jaxmoo.front.thinning import extent, spans
from jaxmoo.methods import optimum
from jaxmoo.methods.base import Search, Task, Verdict, start_search
from jaxmoo.methods.batches import evaluate_values

_CALIBRATION = 16  # the first evaluations, from which nonlinear constraints take their scales
_SCORED_ROWS = 1024
# A point that leads by less than this for each range that it loses owes its lead to rounding.
_NOISE_RATE = 1e-8
# What counts as a gain.
_LEAST_DEPTH = 1e-4  # by which a new point beats an old one in every objective, in ranges
_LEAST_LEAD = 1e-6  # by which it beats one objective's best, in ranges
_LEAST_FILL = 0.25  # the part of the result's spacing that it fills
# The points that are kept of a continuous front; thinning more would take long.
_KEPT_PER_POINT = 12
_FEWEST_KEPT = 1000
_CONSTANT_SPAN = 1e-12  # of an objective's size: with no wider a span, it counts as constant
_MOST_COMPARED = 256  # new points


class Frame(NamedTuple):
    """The normalization of the objectives: ``z = (f - low) / span``."""

    low: np.ndarray
    span: np.ndarray

    @classmethod
    def around(cls, f: np.ndarray) -> "Frame":
        """Map the finite rows onto the unit cube; a constant objective counts by its size."""
        f = f[np.isfinite(f).all(axis=1)]
        low, span = extent(f) if len(f) else np.zeros((2, f.shape[1]))
        size = np.where(low != 0, np.abs(low), 1)
        return cls(low, np.where(span > _CONSTANT_SPAN * size, span, size))

    def normalize(self, f: np.ndarray) -> np.ndarray:
        return (f - self.low) / self.span

    def restore(self, z: np.ndarray) -> np.ndarray:
        return self.low + z * self.span


class Workspace:
    """The search during one step. Its points hold the space's values, in float64.

    Attributes:
        optima: The best point so far for each of the task's scalarizations.
        limit: The evaluations that the run may have made when this stage ends; None by default.
        given: The task as ``solve`` passed it, for a method that searches the unit cube.
    """

    def __init__(
        self,
        task: Task,
        given: Task,
        search: Search,
        optima: Points,
        is_known: np.ndarray,
        random: np.random.Generator,
    ) -> None:
        self.task = task
        self.given = given
        self.search = search
        self.optima = optima
        self.random = random
        self.limit: int | None = None
        self._is_curved = ~is_known[task.problem.n_objectives :]
        self._pending: list[Points] = []

    @property
    def archive(self) -> Points:
        return self.search.archive

    @property
    def best(self) -> Points:
        """The archive or, while that is empty, the least violating point."""
        return self.archive if len(self.archive.f) else self.search.closest

    @property
    def room(self) -> float:
        """How many more points may be evaluated."""
        return np.inf if self.limit is None else max(self.limit - self.search.n_evaluations, 0)

    def count(self, n_evaluations: int, n_gradients: int = 0, n_invalid: int = 0) -> None:
        search = self.search
        self.search = search._replace(
            n_evaluations=search.n_evaluations + n_evaluations,
            n_gradients=search.n_gradients + n_gradients,
            n_invalid=search.n_invalid + n_invalid,
        )

    def violation(self, points: Points) -> np.ndarray:
        return self.search.violation(self.task, points)

    def probe(self, values: np.ndarray) -> Points:
        """Evaluate and count rows that only serve to measure slopes."""
        f, g, h = evaluate_values(self.task.problem, values)
        self.count(len(values))
        return Points(values, f, np.hstack([g, h]))

    def evaluate(self, values: np.ndarray) -> Points:
        """Evaluate the rows that there is room for, and set the best aside for ``flush``."""
        values = values[: int(min(self.room, len(values)))]
        if not len(values):
            return self.archive.take(slice(0))
        n_before = self.search.n_evaluations
        points = self.probe(values)
        if n_before < _CALIBRATION and self._is_curved.any():
            self._calibrate(points, is_first=n_before == 0)
        violation = self.violation(points)
        self.count(0, n_invalid=int(np.isinf(violation).sum()))
        feasible = points.take(violation == 0)
        self._update_optima(feasible)
        if len(feasible.f):
            self._pending.append(feasible.take(nondominated(feasible.f)))
        elif not len(self.archive.f):
            self._pending.append(points.take(violation.argmin(axis=0, keepdims=True)))
        return points

    def _calibrate(self, points: Points, is_first: bool) -> None:
        old, new = self.search, start_search(self.task, points)
        is_taken = self._is_curved & (is_first | (new.constraint_scale > old.constraint_scale))
        self.search = old._replace(
            tolerance=np.where(is_taken, new.tolerance, old.tolerance),
            constraint_scale=np.where(is_taken, new.constraint_scale, old.constraint_scale),
        )

    def adopt(self, points: Points) -> None:
        """Take points that another method has evaluated and found feasible."""
        self._update_optima(points)
        archive = merge(self.archive, points, self.task.archive_capacity)
        self.search = self.search._replace(archive=archive)

    def flush(self) -> bool:
        """Offer what was evaluated to the archive, and tell whether that was a gain."""
        if not self._pending:
            return False
        before = self.search
        new = Points(*map(np.concatenate, zip(*self._pending, strict=True)))
        self._pending = []
        self.search = before.keep(self.task, new)
        if not self.task.problem.space.levels.all():
            capacity = max(_KEPT_PER_POINT * self.task.n_points, _FEWEST_KEPT)
            thinned = merge(self.archive, new.take(slice(0)), capacity)
            self.search = self.search._replace(archive=thinned)
        f = self.archive.f
        if not len(f):
            old = self.violation(before.closest).min(initial=np.inf)
            return bool(self.violation(self.search.closest).min(initial=np.inf) < old)
        z = Frame.around(f).normalize(f)
        rows = nondominated(z + _NOISE_RATE * z.sum(axis=1, keepdims=True))
        if len(rows) < len(f):
            self.search = self.search._replace(archive=self.archive.take(rows))
        return not len(before.archive.f) or _is_gain(self.task, before.archive.f, self.archive.f)

    def scores(self, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the value and the excess of each scalarization (row) at each point (column)."""
        assert self.task.scalarization is not None
        front = self.archive.f if len(self.archive.f) else f
        given = self.task.scalarization.with_estimates(front.min(axis=0), spans(front))
        return optimum.scores(given, f, _SCORED_ROWS)

    def _update_optima(self, feasible: Points) -> None:
        if self.task.scalarization is not None and len(feasible.f):
            both = self.optima.join(feasible)
            self.optima = both.take(optimum.best_rows(*self.scores(both.f), both.f))


def _is_gain(task: Task, old: np.ndarray, now: np.ndarray) -> bool:
    """Tell whether a front has advanced, or filled a gap that the result would show."""
    frame = Frame.around(now)
    m = now.shape[1]
    if np.any(old.min(axis=0) - frame.low > _LEAST_LEAD * frame.span):
        return True
    now = now[focused_rows(task.focus, now)]
    mixing = np.sqrt(np.arange(2, m + 2))  # a sum with these weights tells rows apart
    is_old = np.isin((now * mixing).sum(axis=1), (old * mixing).sum(axis=1))
    new = now[~is_old][:_MOST_COMPARED]
    # By objective, new point and old point: how far the new one is ahead.
    leads = frame.normalize(old).T[:, None] - frame.normalize(new).T[:, :, None]
    spacing = task.n_points ** (-1 / max(m - 1, 1))
    least_fill = _LEAST_LEAD if task.problem.space.levels.all() else _LEAST_FILL * spacing
    beats = leads.min(axis=0).max(axis=1, initial=0) > _LEAST_DEPTH
    fills = leads.max(axis=0).min(axis=1) > least_fill
    return bool(np.any(beats | fills))


State = TypeVar("State")


class Outcome(NamedTuple):
    """What a finished stage has to say."""

    verdict: Verdict
    is_final: bool = False  # it has proved its answer, so no other stage follows


class Stage(ABC, Generic[State]):
    """A part of a run. Its state is its own; the points are in the workspace."""

    name: ClassVar[str]
    share: ClassVar[float]  # of max_evaluations, against the later stages; 0 if it may use all

    @abstractmethod
    def begin(self, work: Workspace, previous: object) -> State | None:
        """Return the first state, or None to be left out. ``previous`` is the last stage's."""

    @abstractmethod
    def step(self, work: Workspace, state: State) -> tuple[State, float]:
        """Advance; return the new state and the progress, which is 1 at the end."""

    @abstractmethod
    def outcome(self, work: Workspace, state: State) -> Outcome:
        """Judge the finished stage."""
