"""A growing random sample, filtered by dominance until a stopping rule holds."""

import contextlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.focus import focused_rows
from jaxmoo.front.thinning import decimate, farthest_first, normalize, thin
from jaxmoo.methods import batches, boundary, ends, standstill
from jaxmoo.methods.base import Method, Search, Task, Verdict, start_search
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.random_search import dominance, logistic, stopping
from jaxmoo.methods.random_search.sampling import Grid, Strata, offspring, uniform
from jaxmoo.model.checks import one_number, one_of, true_or_false, whole_fields
from jaxmoo.model.feasible.points import feasible_values
from jaxmoo.model.spaces.base import Space

_SAMPLINGS = ("uniform", "stratified", "grid")

# The default budget is as many evaluations as take this many operations, within two bounds.
_OPERATIONS = 6e9
_LEAST_BUDGET = 25_000  # also that of a black box
_MOST_BUDGET = 500_000

_LARGEST_GENERATION = 2**21  # numbers in its ``u``, which bounds the memory
_UNIFORM_SHARE = 0.1  # at least: every design stays reachable, as the proof of convergence needs
_MOST_PARENTS = 200
_PARENTS_PER_EXTREME = 4  # for so many parents, an extreme point is added once more
_CANDIDATES = 6  # that are drawn for each guided point
_LEAST_PROBABILITY = 1e-12  # of a candidate, in place of zero
_FEWEST_SURVIVORS = 10  # fewer give too noisy a discrepancy, unless there are none at all

_PROJECTED_PER_POINT = 2  # for each of ``n_points``, which leaves some to choose from
_PROJECTION_SHARE = 0.25  # of the budget, at most
_LAST_PROGRESS = 0.99  # of a generation; the run is done only after the projection
_THINNED_SHARE = 7 / 8  # of its capacity that a full archive keeps, so that thinning is rare


class State(NamedTuple):
    cover: Strata | Grid | None  # of the feasible points so far, unless the sampling is uniform
    model: logistic.Logistic | None = None
    generation: int = 0
    statistics: tuple[float, ...] = ()  # the stopping rule's, for each generation


@dataclass(frozen=True, kw_only=True)
class RandomSearch(Method[State]):
    """Random search with a growing population and a stopping rule.

    From Martín, Bielza and Ríos Insua (2005). It assumes nothing of the problem, and suits few
    variables or a dominance relation of your own.

    Args:
        n_particles: The size of the first generation.
        growth: The factor by which each generation is larger than the last.
        sampling: ``"uniform"`` over the space, ``"stratified"`` over boxes that fit the feasible
            set, or an adaptive ``"grid"`` of the cells in and beside it.
        guided: Draw in proportion to a logistic model's chance of being non-dominated.
        evolve: Make half of a generation by mutation and crossover of non-dominated points.
        project: At the end, push the front onto the boundary of the feasible set.
        stop: ``"smoother"`` stops when the share of a generation ahead of the smoothed front is
            within ``tolerance``. ``"logistic"`` stops when the model's squared error on a new
            generation is within ``tolerance``, or no longer falls.
        tolerance: By default 0.005 for ``"smoother"``, and 0.02 for ``"logistic"``.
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
        one_of("sampling", self.sampling, _SAMPLINGS)
        one_of("stop", self.stop, stopping.TOLERANCES)
        true_or_false("guided", self.guided)
        true_or_false("evolve", self.evolve)
        true_or_false("project", self.project)
        one_number("tolerance", self._tolerance, 0, 1, exclusive=True)
        if self.dominates is not None and not callable(self.dominates):
            raise TypeError(f"dominates must be a function of (a, b), got {self.dominates!r}")

    @property
    def _tolerance(self) -> float:
        return stopping.TOLERANCES[self.stop] if self.tolerance is None else self.tolerance

    def init(self, task: Task) -> Search[State]:
        space = task.problem.space
        budget = _budget(task)
        if self.dominates is not None:
            dominance.check_relation(self.dominates, task.problem.n_objectives, task.dtype)
        task.check_budget(budget)

        random = task.random(0)
        n_random = min(self._generation_size(task, 0), budget - len(task.initial))
        first = batches.evaluate(task, np.vstack([task.initial, uniform(space, n_random, random)]))
        # The first points enter an empty archive as any generation does, under the chosen relation.
        search = start_search(task, first, len(task.initial))._replace(
            state=State(self._empty_cover(space)), archive=first.take(slice(0))
        )
        return self._absorb(task, search, first, random)

    def _empty_cover(self, space: Space) -> Strata | Grid | None:
        if self.sampling == "stratified":
            return Strata.empty(space.size)
        if self.sampling == "grid":
            return Grid.empty(space.size)
        return None

    def step(self, task: Task, search: Search[State]) -> Search[State]:
        n_left = _budget(task) - search.n_evaluations
        n_reserved = self._n_projected(task) * boundary.cost(task)
        if n_left <= n_reserved or self._is_rule_met(search.state):
            after = self._project(task, search, n_left)._replace(progress=1.0)
        else:
            after = self._run_generation(task, search, n_left - n_reserved)
        # Refining the ends is a kind of evolution, and assumes Pareto dominance.
        if self.evolve and self.dominates is None:
            return ends.after_step(task, search, after, _budget(task))
        return after

    def select(self, task: Task, search: Search[State]) -> np.ndarray:
        f = search.archive.f
        if self.dominates is None:
            return front_rows(task, f)
        rows = focused_rows(task.focus, f)
        return rows[self._thin(f[rows], task.n_points)]

    def verdict(self, task: Task, search: Search[State]) -> Verdict:
        if not self._is_rule_met(search.state):
            return standstill.verdict(task, self, search)
        # The rule is also met where random points have merely become unlikely to gain.
        lately = standstill.verdict(task, self, search, advice="", limit=self._tolerance)
        if lately.converged or self.dominates is not None:
            return Verdict(True, f"the {self.stop} rule was met")
        return Verdict(False, f"the {self.stop} rule was met, but {lately.reason}")

    def _is_rule_met(self, state: State) -> bool:
        return stopping.is_met(self.stop, state.statistics, self._tolerance)

    def _run_generation(self, task: Task, search: Search[State], n_allowed: int) -> Search[State]:
        """Draw, evaluate and absorb the next generation, of at most ``n_allowed`` points."""
        generation = search.state.generation + 1
        search = search._replace(state=search.state._replace(generation=generation))
        random = task.random(generation)
        size = min(self._generation_size(task, generation), n_allowed)
        u = self._draw(task, search, size, random)
        if generation == 1 and not len(search.archive.u):
            u = np.vstack([_feasible_draws(task, size, random), u])[:size]
        points = batches.evaluate(task, u, search)
        search = batches.record(task, search, points)
        search = self._absorb(task, search, points, random)
        return search._replace(progress=min(search.n_evaluations / _budget(task), _LAST_PROGRESS))

    def _generation_size(self, task: Task, generation: int) -> int:
        """Return ``n_particles * growth**generation`` up to a limit; logarithms cannot overflow."""
        largest = max(_LARGEST_GENERATION // task.problem.space.size, 1)
        log_size = np.log(self.n_particles) + generation * np.log(self.growth)
        return round(np.exp(min(log_size, np.log(largest))))

    def _draw(
        self, task: Task, search: Search[State], n: int, random: np.random.Generator
    ) -> np.ndarray:
        """Return ``n`` rows of ``u`` in random order: sampled ones, uniform ones and children."""
        space = task.problem.space
        parents = _parents(search)
        n_children = n // 2 if self.evolve and len(parents) else 0
        n_uniform = int(_UNIFORM_SHARE * n)
        n_sampled = n - n_children - n_uniform
        parts = [self._sample(space, search, n_sampled, random), uniform(space, n_uniform, random)]
        if n_children:
            parts.append(offspring(space, parents, n_children, random))
        return random.permutation(np.vstack(parts))

    def _sample(
        self, space: Space, search: Search[State], n: int, random: np.random.Generator
    ) -> np.ndarray:
        """Draw ``n`` rows as ``sampling`` and ``guided`` ask, once there is a point to go by."""
        cover = search.state.cover
        model = search.state.model if self.guided else None
        n_candidates = n if model is None else n * _CANDIDATES
        if cover is None or not len(search.archive.u):
            candidates = uniform(space, n_candidates, random)
        else:
            candidates = cover.draw(n_candidates, random)
        if model is None:
            return candidates
        # The first arrivals of an exponential race are a weighted draw without replacement.
        rates = model(space.settle(candidates)) + _LEAST_PROBABILITY
        arrival_times = random.exponential(size=n_candidates) / rates
        return candidates[np.argsort(arrival_times)[:n]]

    def _absorb(
        self, task: Task, search: Search[State], points: Points, random: np.random.Generator
    ) -> Search[State]:
        """Judge a generation by what was known before it, then learn from it."""
        state = search.state
        earlier_front = search.archive.f
        is_feasible = search.violation(task, points) == 0
        search, survives = self._merge(task, search, points)

        if self.stop == "smoother":
            statistic = stopping.share_ahead(
                earlier_front,
                points.f[is_feasible],
                self._tolerance,
                self.dominates,
                task.problem.signs,
            )
        else:
            statistic = _discrepancy(state.model, points.u, survives)
        state = state._replace(statistics=(*state.statistics, statistic))

        if state.cover is not None:
            state = state._replace(cover=state.cover.including(points.u[is_feasible]))
        needs_model = self.guided or self.stop == "logistic"
        has_both_classes = len(search.archive.u) > 0 and not survives.all()
        if needs_model and has_both_classes:
            model = logistic.fit(search.archive.u, points.u[~survives], random)
            state = state._replace(model=model)
        return search._replace(state=state)

    def _merge(
        self, task: Task, search: Search[State], points: Points
    ) -> tuple[Search[State], np.ndarray]:
        """Offer points to the archive, and mark those that enter it."""
        survives = np.zeros(len(points.u), bool)
        feasible_rows = np.flatnonzero(search.violation(task, points) == 0)
        if not len(feasible_rows):
            return search.keep(task, points), survives  # which notes the least violating point

        archive = search.archive
        feasible = points.take(feasible_rows)
        rows = self._survivors(task, archive.f, feasible.f)  # of the archive, then of ``feasible``
        newcomers = rows[rows >= len(archive.f)] - len(archive.f)
        survives[feasible_rows[newcomers]] = True
        if self.dominates is None:
            return search.keep(task, points.take(survives)), survives

        # ``keep`` would apply Pareto dominance, so the archive is built here.
        archive = archive.join(feasible).take(rows)
        if len(rows) > task.archive_capacity:
            n_kept = int(_THINNED_SHARE * task.archive_capacity)
            archive = archive.take(self._thin(archive.f, n_kept))
        return search._replace(archive=archive), survives

    def _survivors(self, task: Task, front: np.ndarray, f: np.ndarray) -> np.ndarray:
        if self.dominates is None:
            return dominance.pareto_survivors(front, f)
        rows = dominance.own_survivors(self.dominates, front, f, task.problem.signs)
        if not len(rows):
            raise ValueError("dominates leaves no point non-dominated; it must be transitive")
        return rows

    def _thin(self, f: np.ndarray, n: int) -> np.ndarray:
        """Return the indices of at most ``n`` well spread rows."""
        if self.dominates is None:
            return thin(f, n)
        # What the user's relation keeps need not be a curve or a surface, as ``thin`` assumes.
        start = np.array([f[:, 0].argmin()])
        return farthest_first(normalize(f), start, n)

    def _n_projected(self, task: Task) -> int:
        """Return for how many points the budget reserves a projection."""
        is_discrete = task.problem.space.levels.all()
        if not self.project or is_discrete:
            return 0
        n_affordable = int(_PROJECTION_SHARE * _budget(task) / boundary.cost(task))
        return min(_PROJECTED_PER_POINT * task.n_points, n_affordable)

    def _project(self, task: Task, search: Search[State], n_left: int) -> Search[State]:
        """Push well spread points onto the feasible boundary, within ``n_left`` evaluations."""
        n_projected = min(self._n_projected(task), n_left // boundary.cost(task))
        if not n_projected or not len(search.archive.f):
            return search
        chosen = search.archive.take(self._thin(search.archive.f, n_projected))
        search, projected = boundary.project(task, search, chosen)
        search, _ = self._merge(task, search, projected)
        return search


def _discrepancy(model: logistic.Logistic | None, u: np.ndarray, survives: np.ndarray) -> float:
    """Return the model's error on a new generation, or NaN if that would mean little."""
    if model is None or 0 < survives.sum() < _FEWEST_SURVIVORS:
        return np.nan
    return model.discrepancy(u, survives)


def _parents(search: Search) -> np.ndarray:
    """Return rows of ``u`` from all over the front or, without one, the least violating point.

    The extreme points are repeated, since they alone can extend the front.
    """
    u, f, _ = search.archive
    if not len(f):
        return search.closest.u
    spread = decimate(normalize(f), _MOST_PARENTS)
    extremes = np.resize(f.argmin(axis=0), len(spread) // _PARENTS_PER_EXTREME)
    return u[np.append(spread, extremes)]


def _feasible_draws(task: Task, n: int, random: np.random.Generator) -> np.ndarray:
    """Draw ``n`` rows of ``u`` from a feasible set that is too small to hit by chance.

    This needs JAX inequalities as the only constraints. Otherwise it returns no rows.
    """
    problem = task.problem
    if problem.n_inequalities and not problem.n_equalities and not problem.is_black_box:
        with contextlib.suppress(ValueError):  # none was found: the search goes on, and reports
            return problem.space.encode(feasible_values(problem, n, random).values)
    return np.empty((0, problem.space.size))


def _budget(task: Task) -> int:
    """Return the evaluations after which a run ends if its rule has not stopped it."""
    if task.max_evaluations is not None:
        return task.max_evaluations
    if task.problem.is_black_box:
        return _LEAST_BUDGET
    return int(np.clip(_OPERATIONS / task.problem.cost, _LEAST_BUDGET, _MOST_BUDGET))
