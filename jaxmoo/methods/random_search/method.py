"""A growing random sample, filtered by dominance until a stopping rule holds."""

import contextlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.focus import focused_rows
from jaxmoo.front.thinning import decimate, farthest_first, normalize, thin
from jaxmoo.methods import batches, boundary, ends, standstill
from jaxmoo.methods.base import Method, Search, Task, Verdict, start_search
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.random_search import dominance, logistic, sampling, stopping
from jaxmoo.model.checks import one_number, one_of, true_or_false, whole_fields
from jaxmoo.model.feasible.points import feasible_values

_COVERS: dict[str, Any] = {"uniform": None, "stratified": sampling.Strata, "grid": sampling.Grid}
_BUDGET, _COSTLY_BUDGET, _OPERATIONS = 500_000, 25_000, 6e9
_LARGEST_GENERATION = 2**21  # numbers
_UNIFORM_SHARE = 0.1  # at least: every design stays reachable, as the proof of convergence needs
_PARENTS = 200
_CANDIDATES = 6  # for each guided point
_PROJECTION_SHARE = 0.25  # of the budget, at most
_FEWEST_SURVIVORS = 10  # in a generation whose discrepancy counts


class State(NamedTuple):
    cover: sampling.Strata | sampling.Grid | None
    model: logistic.Logistic | None = None
    generation: int = 0
    statistics: tuple[float, ...] = ()  # the stopping rule's, for each generation


@dataclass(frozen=True, kw_only=True)
class RandomSearch(Method[State]):
    """Random search with a growing population and a stopping rule (Martín et al. 2005).

    It assumes nothing of the problem, and suits few variables or a dominance relation of your own.

    Args:
        n_particles: The size of the first generation.
        growth: The factor by which each generation is larger than the last.
        sampling: ``"uniform"`` over the space, ``"stratified"`` over boxes that fit the feasible
            set, or an adaptive ``"grid"`` of the cells in and beside it.
        guided: Draw in proportion to a logistic model's chance of being non-dominated.
        evolve: Make half of a generation by mutation and crossover of non-dominated points.
        project: At the end, push the front onto the boundary of the feasible set.
        stop: ``"smoother"`` stops when the share of a generation ahead of the smoothed front is
            within ``tolerance`` (0.005). ``"logistic"`` stops when the model's squared error on a
            new generation is within ``tolerance`` (0.02), or no longer falls.
        dominates: A transitive JAX function ``(a, b) -> bool`` of two vectors of objectives in your
            own signs, in place of Pareto dominance.

    >>> import jaxmoo as jm
    >>> jm.solve(jm.problems.martin_linear(), RandomSearch(), n_points=50).f.shape
    (50, 2)
    """

    n_particles: int = 100
    growth: float = 1.3
    sampling: str = "uniform"
    guided: bool = False
    evolve: bool = True
    project: bool = True
    stop: str = "smoother"
    tolerance: float | None = None
    dominates: dominance.Relation | None = None

    def __post_init__(self) -> None:
        whole_fields(self, n_particles=1)
        one_number("growth", self.growth, 1, exclusive=True)
        one_of("sampling", self.sampling, _COVERS)
        one_of("stop", self.stop, stopping.TOLERANCES)
        for name in ("guided", "evolve", "project"):
            true_or_false(name, getattr(self, name))
        one_number("tolerance", self._tolerance, 0, 1, exclusive=True)
        if self.dominates is not None and not callable(self.dominates):
            raise TypeError(f"dominates must be a function of (a, b), got {self.dominates!r}")

    @property
    def _tolerance(self) -> float:
        return stopping.TOLERANCES[self.stop] if self.tolerance is None else self.tolerance

    def init(self, task: Task) -> Search[State]:
        space, given, budget = task.problem.space, len(task.initial), _budget(task)
        if self.dominates is not None:
            dominance.check_relation(self.dominates, task.problem.n_objectives, task.dtype)
        task.check_budget(budget)
        n, random = min(self._size(task, 0), budget - given), task.random(0)
        first = batches.evaluate(
            task, np.vstack([task.initial, sampling.uniform(space, n, random)])
        )
        cover = _COVERS[self.sampling] and _COVERS[self.sampling].empty(space.size)
        search = start_search(task, first)._replace(state=State(cover))
        return self._absorb(task, search._replace(archive=first.take(slice(0))), first, random)

    def step(self, task: Task, search: Search[State]) -> Search[State]:
        after = self._generation(task, search)
        if self.dominates is not None or not self.evolve:  # the ends are refined by evolution
            return after
        return ends.after_step(task, search, after, _budget(task))

    def _generation(self, task: Task, search: Search[State]) -> Search[State]:
        state, budget = search.state, _budget(task)
        n_projected = self._n_projected(task)
        remaining = budget - search.n_evaluations - n_projected * boundary.cost(task)
        if remaining <= 0 or stopping.is_met(self.stop, state.statistics, self._tolerance):
            n_projected = min(n_projected, (budget - search.n_evaluations) // boundary.cost(task))
            return self._finish(task, search, n_projected)._replace(progress=1.0)
        state = state._replace(generation=state.generation + 1)
        random = task.random(state.generation)
        u = self._draw(task, search, min(self._size(task, state.generation), remaining), random)
        if state.generation == 1 and not len(search.archive.u):
            u = np.vstack([_rescue(task, len(u), random), u])[: len(u)]
        points = batches.evaluate(task, u, search)
        search = batches.record(task, search._replace(state=state), points)
        search = self._absorb(task, search, points, random)
        return search._replace(progress=min(search.n_evaluations / budget, 0.99))

    def select(self, task: Task, search: Search[State]) -> np.ndarray:
        f = search.archive.f
        if self.dominates is None:
            return front_rows(task, f)
        rows = focused_rows(task.focus, f)
        return rows[self._thin(f[rows], task.n_points)]

    def verdict(self, task: Task, search: Search[State]) -> Verdict:
        if not stopping.is_met(self.stop, search.state.statistics, self._tolerance):
            return standstill.verdict(task, self, search)
        # The rule is also met where random points have merely become unlikely to gain.
        lately = standstill.verdict(task, self, search, advice="", limit=self._tolerance)
        if lately.converged or self.dominates is not None:
            return Verdict(True, f"the {self.stop} rule was met")
        return Verdict(False, f"the {self.stop} rule was met, but {lately.reason}")

    def _thin(self, f: np.ndarray, n: int) -> np.ndarray:
        if self.dominates is None:
            return thin(f, n)
        return farthest_first(normalize(f), f[:, :1].argmin(axis=0), n)  # it may be no thin front

    def _size(self, task: Task, generation: int) -> int:
        most = max(_LARGEST_GENERATION // task.problem.space.size, 1)
        log_size = np.log(self.n_particles) + generation * np.log(self.growth)
        return round(np.exp(min(log_size, np.log(most))))

    def _n_projected(self, task: Task) -> int:
        if not self.project or task.problem.space.levels.all():
            return 0
        return min(2 * task.n_points, int(_PROJECTION_SHARE * _budget(task) / boundary.cost(task)))

    def _draw(
        self, task: Task, search: Search[State], n: int, random: np.random.Generator
    ) -> np.ndarray:
        space, state = task.problem.space, search.state
        parents = _parents(search)
        n_children, n_uniform = n // 2 * (self.evolve and len(parents) > 0), int(_UNIFORM_SHARE * n)
        n_fitted = n - n_children - n_uniform
        model = state.model if self.guided else None
        count = n_fitted * (1 if model is None else _CANDIDATES)
        if state.cover is None or not len(search.archive.u):
            fitted = sampling.uniform(space, count, random)
        else:
            fitted = state.cover.draw(count, random)
        if model is not None:  # without replacement, in proportion to the chances
            race = random.exponential(size=count) / (model(space.settle(fitted)) + 1e-12)
            fitted = fitted[np.argsort(race)[:n_fitted]]
        parts = [fitted, sampling.uniform(space, n_uniform, random)]
        if n_children:
            parts.append(sampling.offspring(space, parents, n_children, random))
        return random.permutation(np.vstack(parts))

    def _absorb(
        self, task: Task, search: Search[State], points: Points, random: np.random.Generator
    ) -> Search[State]:
        """Judge a generation by what was known before it, then learn from it."""
        state, front = search.state, search.archive.f
        is_feasible = search.violation(task, points) == 0
        search, survives = self._merge(task, search, points)
        statistic = np.nan
        if self.stop == "smoother":
            f, signs = points.f[is_feasible], task.problem.signs
            statistic = stopping.share_ahead(front, f, self._tolerance, self.dominates, signs)
        elif state.model is not None and not 0 < survives.sum() < _FEWEST_SURVIVORS:
            statistic = state.model.discrepancy(points.u, survives)
        state = state._replace(statistics=(*state.statistics, statistic))
        if state.cover is not None:
            state = state._replace(cover=state.cover.including(points.u[is_feasible]))
        needs_model = self.guided or self.stop == "logistic"
        if needs_model and len(search.archive.u) and not survives.all():
            state = state._replace(
                model=logistic.fit(search.archive.u, points.u[~survives], random)
            )
        return search._replace(state=state)

    def _merge(
        self, task: Task, search: Search[State], points: Points
    ) -> tuple[Search, np.ndarray]:
        """Offer points to the archive, and mark those that enter it."""
        feasible, old = np.flatnonzero(search.violation(task, points) == 0), search.archive
        survives = np.zeros(len(points.u), bool)
        if not len(feasible):
            return search.keep(task, points), survives
        if self.dominates is None:
            rows = dominance.pareto_survivors(old.f, points.f[feasible])
        else:
            signs = task.problem.signs
            rows = dominance.own_survivors(self.dominates, old.f, points.f[feasible], signs)
            if not len(rows):
                raise ValueError("dominates leaves no point non-dominated; it must be transitive")
        survives[feasible[rows[rows >= len(old.f)] - len(old.f)]] = True
        if self.dominates is None:
            return search.keep(task, points.take(survives)), survives
        kept = old.join(points.take(feasible)).take(rows)
        if len(rows) > task.archive_capacity:
            kept = kept.take(self._thin(kept.f, 7 * task.archive_capacity // 8))
        return search._replace(archive=kept), survives

    def _finish(self, task: Task, search: Search[State], n_projected: int) -> Search[State]:
        if not n_projected or not len(search.archive.f):
            return search
        chosen = search.archive.take(self._thin(search.archive.f, n_projected))
        return self._merge(task, *boundary.project(task, search, chosen))[0]


def _parents(search: Search) -> np.ndarray:
    """Spread the parents evenly, and repeat the extreme ones, which alone can extend the front."""
    u, f = search.archive.u, search.archive.f
    if not len(f):
        return search.closest.u
    rows = decimate(normalize(f), _PARENTS)
    return u[np.append(rows, np.resize(f.argmin(axis=0), len(rows) // 4))]


def _rescue(task: Task, n: int, random: np.random.Generator) -> np.ndarray:
    """Draw from a feasible set that is too small to hit by chance, if JAX's inequalities allow."""
    problem = task.problem
    if problem.n_inequalities and not problem.n_equalities and not problem.is_black_box:
        with contextlib.suppress(ValueError):  # none was found: the search goes on, and reports
            return problem.space.encode(feasible_values(problem, n, random).values)
    return np.empty((0, problem.space.size))


def _budget(task: Task) -> int:
    """A ceiling, for a run that its rule does not stop."""
    problem = task.problem
    if task.max_evaluations is not None:
        return task.max_evaluations
    if problem.is_black_box:
        return _COSTLY_BUDGET
    return int(np.clip(_OPERATIONS / problem.cost, _COSTLY_BUDGET, _BUDGET))
