"""What the driver and a method say to each other."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from jaxmoo.front.archive import Points, merge
from jaxmoo.front.focus import Focus
from jaxmoo.front.thinning import spans
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.violation import total_violation, typical_sizes

State = TypeVar("State")

LOOK_BACK = 0.85  # a search remembers its front as it was after this share of its evaluations
_MILESTONE_RATIO = 1.05  # between the evaluations at which it takes note of its front

# An archive holds so many points for each of the result's, and at least one of the other two.
_ARCHIVE_PER_POINT = 10
_LEAST_ARCHIVE, _LEAST_ARCHIVE_BEYOND_THREE_OBJECTIVES = 4000, 2000

# An equality's tolerance as a share of its scale: for JAX functions in float64, and for any others.
_PRECISE_TOLERANCE, _ROUGH_TOLERANCE = 1e-8, 1e-5
# Likewise in a discrete space, where nothing can be adjusted and so only rounding is forgiven.
_PRECISE_ROUNDING, _ROUGH_ROUNDING = 1e-12, 1e-6
_WHOLE_TOLERANCE = 0.25  # at most, for whole numbers, of which only zero then passes


@dataclass(frozen=True)
class Task:
    """The checked arguments of one ``solve``."""

    problem: Problem
    n_points: int
    seed: tuple[int, ...]
    scalarization: Scalarization | None  # bound to the problem
    focus: Focus | None
    initial: np.ndarray  # rows of u
    max_evaluations: int | None
    dtype: np.dtype
    deadline: float = math.inf  # on the clock of ``time.monotonic``
    in_cube: bool = True  # False where bounds may be infinite: ``u`` then holds the values

    @property
    def archive_capacity(self) -> int:
        """The most points that the archive keeps."""
        has_many = self.problem.n_objectives > 3
        least = _LEAST_ARCHIVE_BEYOND_THREE_OBJECTIVES if has_many else _LEAST_ARCHIVE
        return max(_ARCHIVE_PER_POINT * self.n_points, least)

    @property
    def n_rows(self) -> int:
        """The most rows of the result: one for each scalarization, or else ``n_points``."""
        if self.scalarization is None:
            return self.n_points
        return math.prod(self.scalarization.batch_shape)

    def check_budget(self, budget: float) -> None:
        """Refuse more initial points than may be evaluated."""
        if (n := len(self.initial)) > budget:
            raise ValueError(f"initial has {n:,} points; raise max_evaluations to at least that")

    def random(self, step: int) -> np.random.Generator:
        """Return the random stream of one step, so that a search need not carry one."""
        return np.random.default_rng([*self.seed, step])


class Search(NamedTuple, Generic[State]):
    """Everything about a run between two steps."""

    state: State  # the method's own
    archive: Points  # feasible and non-dominated
    closest: Points  # while nothing is feasible, the least violating point
    tolerance: np.ndarray  # how far each constraint may miss; 0 for inequalities
    constraint_scale: np.ndarray
    n_evaluations: int = 0
    n_gradients: int = 0
    n_invalid: int = 0  # evaluations with a NaN or an infinite output
    progress: float = 0.0  # 1 when done
    milestones: tuple[tuple[int, np.ndarray], ...] = ()  # recent (n_evaluations, archive.f)

    def violation(self, task: Task, points: Points) -> np.ndarray:
        """Return the scaled total by which each point misses; infinite where an output is."""
        if _is_free(points):
            return np.zeros(len(points.f))
        split = task.problem.n_inequalities
        total = total_violation(points.c, split, self.tolerance, self.constraint_scale)
        valid = np.isfinite(points.f).all(axis=1) & np.isfinite(points.c).all(axis=1)
        return np.where(valid, total, np.inf)

    def feasible(self, task: Task, points: Points) -> Points:
        """Return the points that meet every constraint and have finite outputs."""
        return points if _is_free(points) else points.take(self.violation(task, points) == 0)

    def keep(self, task: Task, points: Points) -> "Search[State]":
        """Offer points to the archive."""
        archive = merge(self.archive, self.feasible(task, points), task.archive_capacity)
        closest = self.closest
        if not len(archive.f):
            closest = closest.join(points)
            closest = closest.take(np.argsort(self.violation(task, closest))[:1])
        return self._replace(archive=archive, closest=closest, milestones=self._next_milestones())

    def earlier_front(self) -> np.ndarray | None:
        """Return the archive's ``f`` after at most ``LOOK_BACK`` of the evaluations, if known."""
        old = [f for count, f in self.milestones if count <= LOOK_BACK * self.n_evaluations]
        return old[-1] if old else None

    def _next_milestones(self) -> tuple[tuple[int, np.ndarray], ...]:
        """Take note of the present front if that is due, and forget what is no longer needed."""
        if self.milestones and self.n_evaluations < _MILESTONE_RATIO * self.milestones[-1][0]:
            return self.milestones
        n_old = sum(count <= LOOK_BACK * self.n_evaluations for count, _ in self.milestones)
        return (*self.milestones[max(n_old - 1, 0) :], (self.n_evaluations, self.archive.f))


def _is_free(points: Points) -> bool:
    """Tell whether there is no constraint, and no output to reject."""
    return not points.c.size and bool(np.isfinite(points.f).all())


def constraint_units(problem: Problem, c: Array) -> tuple[Array, Array]:
    """Return each constraint's tolerance and scale, from its values ``c`` at the first points."""
    xp, dtype = c.__array_namespace__(), c.dtype
    if not c.size:
        return np.zeros(c.shape[1], dtype), np.ones(c.shape[1], dtype)
    scale = typical_sizes(c)
    is_precise = dtype == np.float64 and not problem.is_black_box
    if problem.space.levels.all():
        tolerance = scale * (_PRECISE_ROUNDING if is_precise else _ROUGH_ROUNDING)
    else:
        tolerance = scale * (_PRECISE_TOLERANCE if is_precise else _ROUGH_TOLERANCE)
    # An equality of whole numbers holds exactly, if the precision can count that far.
    is_whole = xp.all((c == xp.round(c)) | xp.isnan(c), axis=0) & (scale * np.finfo(dtype).eps < 1)
    tolerance = xp.where(is_whole, xp.minimum(tolerance, _WHOLE_TOLERANCE), tolerance)
    is_equality = np.arange(c.shape[1]) >= problem.n_inequalities
    return xp.where(is_equality, tolerance, 0), scale


def no_points(problem: Problem) -> Points:
    """Return an empty set of a problem's points, in float64."""
    return Points(
        u=np.zeros((0, problem.space.size)),
        f=np.zeros((0, problem.n_objectives)),
        c=np.zeros((0, problem.n_inequalities + problem.n_equalities)),
    )


def start_search(task: Task, first: Points, n_given: int = 0) -> Search[Any]:
    """Begin with the first points, from which the constraints take their scales.

    The first ``n_given`` are the user's, and count only if there are no others. On a front an
    active constraint is about zero, and an equality would be left no tolerance.
    """
    typical = first.c[n_given:] if n_given < len(first.c) else first.c
    tolerance, scale = constraint_units(task.problem, typical.astype(task.dtype))
    none = first.take(slice(0))
    search = Search(None, none, none, tolerance, scale, n_evaluations=len(first.u))
    n_invalid = int(np.isinf(search.violation(task, first)).sum())
    return search.keep(task, first)._replace(n_invalid=n_invalid, milestones=())


class Answer(NamedTuple):
    """The rows of a result, from a method that proves them."""

    points: Points
    rows: np.ndarray  # the scalarization that each point solves, or 0, 1, ... for a front
    gap: np.ndarray
    status: str
    message: str


class Verdict(NamedTuple):
    """Whether a finished search passed its method's tests of convergence."""

    converged: bool
    reason: str
    advice: str = ""  # what to raise; empty unless the budget ran out first
    is_alarming: bool = False  # the result may be far off, for a cause that no budget would remove


class Optimality(NamedTuple):
    """The first-order conditions at each point of a result; a row of NaN where they are unknown.

    At point ``k``, ``weights[k] @ df + multipliers[k] @ dc = 0`` up to the bounds of the space,
    for the minimized objectives ``f`` and the constraints ``c`` in their raw units.
    """

    stationarity: np.ndarray  # (n,), the scaled residual of that equation
    weights: np.ndarray  # (n, n_objectives), not negative
    multipliers: np.ndarray  # (n, n_inequalities + n_equalities)


class Method(ABC, Generic[State]):
    """A frozen configuration with pure ``init`` and ``step``; each step is one short chunk."""

    needs_finite_bounds: ClassVar[bool] = True
    dtype: ClassVar[str | None] = None  # the precision that it prefers to JAX's setting

    @property
    def name(self) -> str:
        """What labels the result and the progress bar; a wrapper gives its inner method's."""
        return type(self).__name__

    def label(self, search: Search[State]) -> str:
        """Return what labels the result, for a method whose stages depend on the search."""
        return self.name

    @abstractmethod
    def init(self, task: Task) -> Search[State]:
        """Evaluate the first points."""

    @abstractmethod
    def step(self, task: Task, search: Search[State]) -> Search[State]:
        """Advance the search, within ``task.max_evaluations``."""

    def reading(self, task: Task, search: Search[State]) -> Task:
        """Return the task under which the search's points are to be read.

        A method that changes the precision or the coordinates of its archive says so here. The
        report passes the returned task to all the methods below.
        """
        return task

    def verdict(self, task: Task, search: Search[State]) -> Verdict:
        """Tell whether a search that has finished with a feasible point has converged."""
        return Verdict(False, f"{self.name} has no test of convergence")

    def optimality(self, task: Task, search: Search[State], points: Points) -> Optimality | None:
        """Return the first-order conditions at the result's points, if the method knows them."""
        return None

    def standard_errors(
        self, task: Task, search: Search[State], points: Points
    ) -> np.ndarray | None:
        """Return those of the result's ``f``, if the method has measured a noisy problem itself."""
        return None

    def answer(self, task: Task, search: Search[State]) -> Answer | None:
        """Return the result's rows, or None to have them chosen from the archive."""
        return None

    def candidates(self, task: Task, search: Search[State]) -> Points:
        """Return the feasible points among which a scalarization's optimum is sought."""
        return search.archive

    def estimates(self, task: Task, search: Search[State]) -> tuple[np.ndarray, np.ndarray]:
        """Return the ideal point and the scale for a scalarization that leaves them unset."""
        return search.archive.f.min(axis=0), spans(search.archive.f)

    @abstractmethod
    def select(self, task: Task, search: Search[State]) -> np.ndarray:
        """Return the rows of the archive that make the front."""
