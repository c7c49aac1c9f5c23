"""HypE's options, the size of its run, and its work on the host."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxmoo.front.archive import Points, as_points, merge
from jaxmoo.front.focus import focused_rows
from jaxmoo.front.thinning import spans
from jaxmoo.indicators.reduction import REDUCTIONS, reduce_objectives
from jaxmoo.indicators.subsets import best_subset
from jaxmoo.methods import batches, ends, standstill
from jaxmoo.methods.base import Method, Search, Task, Verdict, start_search
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.hype.generations import Settings, evolve
from jaxmoo.methods.sizing import budget_of, check_memory
from jaxmoo.model.checks import number_array, one_of, whole_fields
from jaxmoo.model.spaces.geometry import geometry
from jaxmoo_kernels.moves import usable_shares

_POPULATION = (100, 400)  # the default is n_points, within these bounds
_GENERATIONS = 60  # by default, if each has local moves
_PLAIN_GENERATIONS = 300
_MOST_MOVES = 40
_CHUNK = 10  # generations in a step
_PROBE_GENERATIONS = 6  # whose moves the probe takes
_MARGINS = (1.0, 0.1)  # of the reference beyond the population, before and after it eases in
_EASING = (0.15, 0.6)  # the shares of the run between which it does
_MIX = (4, 2, 1, 1, 1, 1, 2)  # of the kinds of move


class State(NamedTuple):
    population: Points  # the fittest first, once a generation has run
    n_generations: int
    n_moves: int  # of each child
    probe_moves: int  # still to be made
    ceiling: np.ndarray  # a little beyond the worst feasible value of each objective
    weights: np.ndarray  # of the objectives in which selection works
    generation: int = 0


@dataclass(frozen=True, kw_only=True)
class HypE(Method[State]):
    """Evolution that keeps the points whose loss would cost the most hypervolume.

    From Bader and Zitzler (2010). It returns the ``n_points`` with the most hypervolume that it
    can find, which are not evenly spread. Without ``ref``, each objective's best is among them.

    Args:
        ref: The hypervolume's reference point, in the problem's units and signs. By default it
            follows the population, and ends a tenth of each objective's range beyond the worst.
        mating: Parents win a tournament of two by ``"fitness"``, or are drawn ``"uniform"``.
        n_particles: The population; by default ``n_points``, but from 100 to 400.
        n_samples: Rays for the fitness in each generation, rounded up to a power of two.
        n_moves: Greedy moves of each child after its variation; by default up to 39, as the
            budget allows. The published method has none.
        reduce_to: Select in this many objectives, chosen anew every ``reduce_every`` generations
            by the ``reduction`` ``"aggregate"`` or ``"omit"`` (Brockhoff and Zitzler 2010).

    >>> import jaxmoo as jm
    >>> line = jm.Problem(lambda x: [x, 1 - x], jm.Real(0, 1))
    >>> jm.solve(line, HypE(ref=1), n_points=4, max_evaluations=2000).x.round(1).tolist()
    [0.2, 0.4, 0.6, 0.8]
    """

    ref: Any = None
    mating: str = "fitness"
    n_particles: int | None = None
    n_samples: int = 1024
    n_moves: int | None = None
    reduce_to: int | None = None
    reduce_every: int = 10
    reduction: str = "aggregate"

    def __post_init__(self) -> None:
        one_of("mating", self.mating, ("fitness", "uniform"))
        one_of("reduction", self.reduction, REDUCTIONS)
        whole_fields(self, n_particles=4, n_samples=16, n_moves=0, reduce_to=1, reduce_every=1)
        if self.ref is not None:
            ref = np.atleast_1d(number_array("ref", self.ref))
            if ref.ndim > 1:
                raise ValueError(f"ref must be a number or one point, got {self.ref!r}")
            object.__setattr__(self, "ref", tuple(ref.tolist()))

    def init(self, task: Task) -> Search[State]:
        self._check(task)
        space, given = task.problem.space, len(task.initial)
        budget = budget_of(task, self.n_particles)
        task.check_budget(budget)
        n = self.n_particles or max(min(np.clip(task.n_points, *_POPULATION), budget // 40), 4)
        n = int(min(n, budget))
        width = space.size + task.problem.n_objectives + n + self.n_samples
        check_memory(n, width, task, "HypE(n_particles=...) or its n_samples")
        uniforms = task.random(0).random((max(n - given, 0), space.size))
        first = batches.evaluate(task, np.vstack([task.initial, space.scatter(uniforms)]))
        search = start_search(task, first)
        population = first
        if given > n:  # the front of the given points comes first
            front = search.archive.take(task.random(0).permutation(len(search.archive.f)))
            population = front.join(first).take(slice(n))
        lengths = self._lengths(task, (budget - len(first.u)) // n)
        weights = np.eye(task.problem.n_objectives)[: self.reduce_to]
        state = State(population, *lengths, _ceiling(task, search, first), weights)
        return search._replace(state=state, progress=float(state.n_generations == 0))

    def _lengths(self, task: Task, n_sweeps: int) -> tuple[int, int, int]:
        """Divide each particle's evaluations into generations, moves in each, and the probe's."""
        n_moves = int(np.clip(n_sweeps // (_GENERATIONS + _PROBE_GENERATIONS), 1, _MOST_MOVES))
        n_moves = n_moves if self.n_moves is None else self.n_moves + 1
        needs_probe = task.problem.n_objectives > 3 and n_moves > 1
        probe_moves = needs_probe * min(_PROBE_GENERATIONS * n_moves, n_sweeps // 10)
        n_generations = (n_sweeps - probe_moves) // n_moves
        if task.max_evaluations is None:
            n_generations = min(n_generations, _GENERATIONS if n_moves > 1 else _PLAIN_GENERATIONS)
        return n_generations, n_moves, probe_moves

    def step(self, task: Task, search: Search[State]) -> Search[State]:
        state = search.state
        if state.probe_moves:
            return self._probe(task, search)
        count = min(_CHUNK, state.n_generations - state.generation)
        if self.reduce_to is not None:
            count = min(count, self.reduce_every - state.generation % self.reduce_every)
            if state.generation % self.reduce_every == 0:
                state = state._replace(weights=self._reduced(task, search))
        search, population, children = self._evolve(task, search._replace(state=state), count)
        state = state._replace(population=population, generation=state.generation + count)
        before = search
        search = search._replace(state=state, progress=state.generation / state.n_generations)
        search = _keep(task, search, children)
        return search if self.ref is not None else self._with_ends(task, before, search)

    def _with_ends(self, task: Task, before: Search[State], search: Search[State]) -> Search[State]:
        """Refine the ends, and drop the generations that the budget then no longer holds."""
        state, budget = search.state, budget_of(task, self.n_particles)
        search = ends.after_step(task, before, search, budget)
        n_affordable = (budget - search.n_evaluations) // (state.n_moves * len(state.population.u))
        n_generations = min(state.n_generations, state.generation + n_affordable)
        return search._replace(
            state=state._replace(n_generations=n_generations),
            progress=state.generation / n_generations,
        )

    def _probe(self, task: Task, search: Search[State]) -> Search[State]:
        """Seek each objective's worst value, and put the finds in half of the population.

        Random points can show only a sliver of an objective's range. A reference that followed
        them would make any growth in that objective look ruinous, and lose that side of the front.
        """
        state = search.state
        search, _, probes = self._evolve(task, search, 1)
        half = len(probes.u) // 2
        state = state._replace(
            population=probes.take(slice(half)).join(
                state.population.take(slice(len(probes.u) - half))
            ),
            ceiling=np.maximum(state.ceiling, _ceiling(task, search, probes)),
            probe_moves=0,
        )
        return search._replace(state=state).keep(task, probes)

    def _evolve(
        self, task: Task, search: Search[State], count: int
    ) -> tuple[Search, Points, Points]:
        """Run generations; return the search with its counts, the survivors and all children."""
        (u, f, c), settings = search.state.population, self._settings(task, search, count)
        n_rays = 1 << (self.n_samples - 1).bit_length()
        found = evolve(task.problem, settings, u, np.hstack([f, c]), n_rays, _CHUNK)
        search = search._replace(
            n_evaluations=search.n_evaluations + count * int(settings.n_moves) * len(u),
            n_invalid=search.n_invalid + int(found.n_invalid),
        )
        m = task.problem.n_objectives
        trail = (np.asarray(a)[:count] for a in (found.trail_u, found.trail_y))
        return search, as_points(m, found.u, found.y), as_points(m, *trail)

    def select(self, task: Task, search: Search[State]) -> np.ndarray:
        def fullest(f: np.ndarray, n: int) -> np.ndarray:
            ref = _beyond(f, _MARGINS[-1]) if self.ref is None else self._ref(task)
            seed = int(task.random(0).integers(2**32))
            return np.asarray(best_subset(f.astype(float), ref, n, seed=seed))

        f = search.archive.f
        if self.ref is None:
            return front_rows(task, f, fullest)
        # The user's own reference point says what the ends are worth.
        rows = focused_rows(task.focus, f)
        return rows if len(rows) <= task.n_points else rows[fullest(f[rows], task.n_points)]

    def verdict(self, task: Task, search: Search[State]) -> Verdict:
        return standstill.verdict(task, self, search)

    def _check(self, task: Task) -> None:
        m = task.problem.n_objectives
        if task.scalarization is not None:
            raise ValueError("HypE finds fronts; for a scalarization's optimum leave method out")
        if self.ref is not None and len(self.ref) not in (1, m):
            raise ValueError(f"ref needs {m} entries, one for each objective, got {self.ref!r}")
        if (self.reduce_to or 0) > m:
            raise ValueError(f"reduce_to must be at most the {m} objectives, got {self.reduce_to}")

    def _ref(self, task: Task) -> np.ndarray:
        return np.array(self.ref) * task.problem.signs

    def _reference(self, task: Task, search: Search[State]) -> np.ndarray:
        """A focus draws the reference in once the search has found the front."""
        if self.ref is not None:
            return self._ref(task)
        f = search.archive.f
        is_due = search.progress >= _EASING[-1] and len(f)
        if is_due and task.focus is not None and len(rows := task.focus.rows(f)) > 1:
            return _beyond(f[rows], _MARGINS[-1])
        return np.full(task.problem.n_objectives, np.nan)

    def _reduced(self, task: Task, search: Search[State]) -> np.ndarray:
        population = search.state.population
        f = search.feasible(task, population).f
        if len(f) < 2:  # there is no dominance to keep yet
            return search.state.weights
        return reduce_objectives(f, self.reduce_to, method=self.reduction).weights

    def _settings(self, task: Task, search: Search[State], count: int) -> Settings:
        state, shares = search.state, usable_shares(_MIX, geometry(task.problem.space))

        def real(value: Any) -> np.ndarray:
            return np.asarray(value, task.dtype)

        return Settings(
            seed=task.random(state.generation + 1 + (not state.probe_moves)).integers(
                2**32, size=2, dtype=np.uint32
            ),
            n_generations=np.int32(count),
            n_moves=np.int32(state.probe_moves or state.n_moves),
            is_tournament=np.bool_(self.mating == "fitness"),
            reference=real(self._reference(task, search)),
            margin=real(np.interp(search.progress, _EASING, _MARGINS)),
            ceiling=real(state.ceiling),
            caution=real(np.interp(search.progress, _EASING, (1, 0))),
            is_probe=np.bool_(state.probe_moves > 0),
            weights=None if self.reduce_to is None else real(state.weights),
            shares=shares.astype(np.float32),
            tolerance=real(search.tolerance),
            constraint_scale=real(search.constraint_scale),
            units=batches.repair_units(task, search, inside=False),
        )


def _beyond(f: np.ndarray, margin: float) -> np.ndarray:
    """Return a reference that every row is strictly better than, whatever the rounding."""
    f = f.astype(float)
    return np.nextafter(f.max(axis=0) + margin * spans(f), np.inf)


def _ceiling(task: Task, search: Search, points: Points) -> np.ndarray:
    f = search.feasible(task, points).f
    return _beyond(f, _MARGINS[-1]) if len(f) else np.full(f.shape[1], -np.inf)


def _keep(task: Task, search: Search, children: Points) -> Search:
    """Offer the children to the archive, and then the population, which thinning must not touch."""
    search, population = search.keep(task, children), search.state.population
    feasible = search.feasible(task, population)
    capacity = task.archive_capacity + len(feasible.f)
    return search._replace(archive=merge(search.archive, feasible, capacity))
