"""What the driver and a method say to each other."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmoo.front.archive import Points, merge
from jaxmoo.front.focus import Focus
from jaxmoo.front.thinning import thin
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Scalarization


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

    @property
    def archive_capacity(self) -> int:
        return max(10 * self.n_points, 4000 if self.problem.n_objectives <= 3 else 2000)

    def random(self, step: int) -> np.random.Generator:
        """Return the random stream of one step, so that a search need not carry one."""
        return np.random.default_rng([*self.seed, step])


class Search(NamedTuple):
    """Everything about a run between two steps."""

    state: Any  # the method's own
    archive: Points  # feasible and non-dominated
    closest: Points  # the least violating point with finite outputs, or no row
    tolerance: np.ndarray  # how far each constraint may miss; 0 for inequalities
    constraint_scale: np.ndarray
    n_evaluations: int = 0
    n_gradients: int = 0
    n_invalid: int = 0  # evaluations with a NaN or an infinite output
    progress: float = 0.0  # 1 when done

    def violation(self, task: Task, points: Points) -> np.ndarray:
        """Return the scaled total by which each point misses; infinite where an output is."""
        is_equality = np.arange(points.c.shape[1]) >= task.problem.n_inequalities
        excess = np.where(is_equality, np.abs(points.c), points.c) - self.tolerance
        total = np.sum(np.maximum(excess, 0) / self.constraint_scale, axis=1)
        valid = np.isfinite(points.f).all(axis=1) & np.isfinite(points.c).all(axis=1)
        return np.where(valid, total, np.inf)

    def keep(self, task: Task, points: Points) -> "Search":
        """Offer points to the archive."""
        violation = self.violation(task, points)
        archive = merge(self.archive, points.take(violation == 0), task.archive_capacity)
        closest = self.closest
        if not len(archive.f):
            closest = closest.join(points.take(np.isfinite(violation)))
            closest = closest.take(np.argsort(self.violation(task, closest))[:1])
        return self._replace(archive=archive, closest=closest)


class Method(ABC):
    """A frozen configuration with pure ``init`` and ``step``; each step is one short chunk."""

    @abstractmethod
    def init(self, task: Task) -> Search:
        """Evaluate the first points."""

    @abstractmethod
    def step(self, task: Task, search: Search) -> Search:
        """Advance the search, within ``task.max_evaluations``."""

    def candidates(self, task: Task, search: Search) -> Points:
        """Return the feasible points among which a scalarization's optimum is sought."""
        return search.archive

    def select(self, task: Task, search: Search) -> np.ndarray:
        """Return the rows of the archive that make the front."""
        f = search.archive.f
        rows = np.arange(len(f)) if task.focus is None else task.focus.rows(f)
        return rows[thin(f[rows], task.n_points)]
