"""HypE's options, the size of its run, and its work on the host."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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
from jaxmoo_kernels.moves import MOVES, usable_shares

# The population is n_points by default, but within these bounds: time grows with its square.
_SMALL_POPULATION = 100
_LARGE_POPULATION = 400
# On a small budget it shrinks, as far as it may, so that each particle gets this many evaluations.
_FEWEST_SWEEPS = 40
_FEWEST_PARTICLES = 4

_GENERATIONS = 60  # by default, if each has local moves
_PLAIN_GENERATIONS = 300  # by default, without them
_MOST_MOVES = 40  # of a child by default, its variation included
_GENERATIONS_IN_A_STEP = 10  # they run in one compiled call

# The probe for each objective's worst value; see ``HypE._probe``.
_FEWEST_PROBED_OBJECTIVES = 4
_PROBE_GENERATIONS = 6  # it gets the moves of so many generations ...
_LEAST_SWEEPS_PER_PROBE_MOVE = 10  # ... but at most a tenth of the budget

# A reference point that follows the population starts far beyond it, which keeps the whole front
# in play, and then eases in. A margin is a share of the population's range.
_FIRST_MARGIN = 1.0
_LAST_MARGIN = 0.1
_EASING_START = 0.15  # as a share of the run
_EASING_END = 0.6

_MOVE_WEIGHTS = {
    "walk": 4,
    "copy": 2,
    "jump": 1,
    "crossover": 1,
    "local difference": 1,
    "global difference": 1,
    "exchange": 2,
}

# The numbers of the task's random streams.
_HOST_STREAM = 0
_PROBE_STREAM = 1
_FIRST_GENERATION_STREAM = 2


class State(NamedTuple):
    population: Points  # the fittest first, once a generation has run
    n_generations: int  # of the whole run
    n_moves: int  # of each child, its variation included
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
        reduce_to: Select in this many objectives (Brockhoff and Zitzler 2010). The result keeps
            them all.
        reduce_every: The generations after which the reduced objectives are chosen anew.
        reduction: Whether to ``"aggregate"`` objectives or to ``"omit"`` some.

    >>> import jaxmoo as jm
    >>> line = jm.Problem(lambda x: [x, 1 - x], jm.Real(0, 1))
    >>> jm.solve(line, HypE(ref=1), n_points=4, max_evaluations=2000).x.round(1).tolist()
    [0.2, 0.4, 0.6, 0.8]
    """

    ref: ArrayLike | None = None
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
        whole_fields(
            self,
            n_particles=_FEWEST_PARTICLES,
            n_samples=16,
            n_moves=0,
            reduce_to=1,
            reduce_every=1,
        )
        if self.ref is not None:
            ref = np.atleast_1d(number_array("ref", self.ref))
            if ref.ndim > 1:
                raise ValueError(f"ref must be a number or one point, got {self.ref!r}")
            object.__setattr__(self, "ref", tuple(ref.tolist()))  # a tuple can be hashed

    def init(self, task: Task) -> Search[State]:
        self._check(task)
        space = task.problem.space
        n_objectives = task.problem.n_objectives
        budget = budget_of(task, self.n_particles)
        task.check_budget(budget)
        n_particles = self._population_size(task, budget)
        numbers_per_particle = space.size + n_objectives + n_particles + self.n_samples
        check_memory(
            n_particles, numbers_per_particle, task, "HypE(n_particles=...) or its n_samples"
        )

        n_given = len(task.initial)
        n_for_scales = min(batches.n_scale_points(task.problem), budget - n_given)
        n_random = max(n_particles - n_given, n_for_scales)
        uniforms = task.random(_HOST_STREAM).random((n_random, space.size))
        first = batches.evaluate(task, np.vstack([task.initial, space.scatter(uniforms)]))
        search = start_search(task, first, n_given)
        population = first
        if len(first.u) > n_particles:  # then the front of the given points comes first
            order = task.random(_HOST_STREAM).permutation(len(search.archive.f))
            population = search.archive.take(order).join(first).take(slice(n_particles))

        n_sweeps = (budget - len(first.u)) // n_particles
        n_generations, n_moves, probe_moves = self._divide(task, n_sweeps)
        state = State(
            population=population,
            n_generations=n_generations,
            n_moves=n_moves,
            probe_moves=probe_moves,
            ceiling=_ceiling(task, search, first),
            weights=np.eye(n_objectives)[: self.reduce_to],
        )
        return search._replace(state=state, progress=0.0 if n_generations else 1.0)

    def _check(self, task: Task) -> None:
        m = task.problem.n_objectives
        if task.scalarization is not None:
            raise ValueError("HypE finds fronts; for a scalarization's optimum leave method out")
        if self.ref is not None and np.size(self.ref) not in (1, m):
            raise ValueError(f"ref needs {m} entries, one for each objective, got {self.ref!r}")
        if self.reduce_to is not None and self.reduce_to > m:
            raise ValueError(f"reduce_to must be at most the {m} objectives, got {self.reduce_to}")

    def _population_size(self, task: Task, budget: int) -> int:
        size = self.n_particles
        if size is None:
            wanted = min(max(task.n_points, _SMALL_POPULATION), _LARGE_POPULATION)
            affordable = max(budget // _FEWEST_SWEEPS, _FEWEST_PARTICLES)
            size = min(wanted, affordable)
        return int(min(size, budget))

    def _divide(self, task: Task, n_sweeps: int) -> tuple[int, int, int]:
        """Return the generations, the moves in each, and the moves of the probe.

        Together they take at most ``n_sweeps`` evaluations for each particle.
        """
        if self.n_moves is None:
            affordable = n_sweeps // (_GENERATIONS + _PROBE_GENERATIONS)
            n_moves = int(np.clip(affordable, 1, _MOST_MOVES))
        else:
            n_moves = 1 + self.n_moves
        has_local_moves = n_moves > 1

        probe_moves = 0
        if has_local_moves and task.problem.n_objectives >= _FEWEST_PROBED_OBJECTIVES:
            most_probe_moves = n_sweeps // _LEAST_SWEEPS_PER_PROBE_MOVE
            probe_moves = min(_PROBE_GENERATIONS * n_moves, most_probe_moves)

        n_generations = (n_sweeps - probe_moves) // n_moves
        if task.max_evaluations is None:
            by_default = _GENERATIONS if has_local_moves else _PLAIN_GENERATIONS
            n_generations = min(n_generations, by_default)
        return n_generations, n_moves, probe_moves

    def step(self, task: Task, search: Search[State]) -> Search[State]:
        state = search.state
        if state.probe_moves:
            return self._probe(task, search)

        count = min(_GENERATIONS_IN_A_STEP, state.n_generations - state.generation)
        if self.reduce_to is not None:
            since_reduction = state.generation % self.reduce_every
            count = min(count, self.reduce_every - since_reduction)
            if since_reduction == 0:
                state = state._replace(weights=self._reduced_weights(task, search))
        evolved, population, children = self._evolve(task, search._replace(state=state), count)

        state = state._replace(population=population, generation=state.generation + count)
        search = evolved._replace(state=state, progress=state.generation / state.n_generations)
        search = _keep(task, search, children)
        if self.ref is not None:  # the user's own reference point says what the ends are worth
            return search
        return self._refine_ends(task, evolved, search)

    def _refine_ends(
        self, task: Task, before: Search[State], search: Search[State]
    ) -> Search[State]:
        """Refine the ends, and drop the generations that the budget then no longer holds."""
        state = search.state
        budget = budget_of(task, self.n_particles)
        search = ends.after_step(task, before, search, budget)
        generation_cost = state.n_moves * len(state.population.u)
        n_affordable = (budget - search.n_evaluations) // generation_cost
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
        n_particles = len(probes.u)
        newcomers = probes.take(slice(n_particles // 2))
        staying = state.population.take(slice(n_particles - len(newcomers.u)))
        state = state._replace(
            population=newcomers.join(staying),
            ceiling=np.maximum(state.ceiling, _ceiling(task, search, probes)),
            probe_moves=0,
        )
        return search._replace(state=state).keep(task, probes)

    def _evolve(
        self, task: Task, search: Search[State], count: int
    ) -> tuple[Search[State], Points, Points]:
        """Run generations; return the search with its counts, the survivors and all children."""
        u, f, c = search.state.population
        settings = self._settings(task, search, count)
        n_rays = 2 ** (self.n_samples - 1).bit_length()  # the next power of two
        y = np.hstack([f, c])
        evolved = evolve(task.problem, settings, u, y, n_rays, _GENERATIONS_IN_A_STEP)
        search = search._replace(
            n_evaluations=search.n_evaluations + count * int(settings.n_moves) * len(u),
            n_invalid=search.n_invalid + int(evolved.n_invalid),
        )
        n_objectives = task.problem.n_objectives
        survivors = as_points(n_objectives, evolved.u, evolved.y)
        children_u = np.asarray(evolved.trail_u)[:count]
        children_y = np.asarray(evolved.trail_y)[:count]
        return search, survivors, as_points(n_objectives, children_u, children_y)

    def _settings(self, task: Task, search: Search[State], count: int) -> Settings:
        """Return the numbers for the next ``count`` generations, or for the probe if it is due."""
        state = search.state
        is_probe = state.probe_moves > 0
        stream = _PROBE_STREAM if is_probe else _FIRST_GENERATION_STREAM + state.generation
        easing = (_EASING_START, _EASING_END)
        move_weights = [_MOVE_WEIGHTS[kind] for kind in MOVES]
        shares = usable_shares(move_weights, geometry(task.problem.space))

        def real(value: ArrayLike) -> np.ndarray:
            return np.asarray(value, task.dtype)

        return Settings(
            seed=task.random(stream).integers(2**32, size=2, dtype=np.uint32),
            n_generations=np.int32(count),
            n_moves=np.int32(state.probe_moves if is_probe else state.n_moves),
            is_tournament=np.bool_(self.mating == "fitness"),
            reference=real(self._reference(task, search)),
            margin=real(np.interp(search.progress, easing, (_FIRST_MARGIN, _LAST_MARGIN))),
            ceiling=real(state.ceiling),
            ceiling_pull=real(np.interp(search.progress, easing, (1, 0))),
            is_probe=np.bool_(is_probe),
            weights=None if self.reduce_to is None else real(state.weights),
            shares=shares.astype(np.float32),
            tolerance=real(search.tolerance),
            constraint_scale=real(search.constraint_scale),
            units=batches.repair_units(task, search, inside=False),
        )

    def _given_reference(self, task: Task) -> np.ndarray:
        """Return ``ref`` for the minimized objectives."""
        return np.array(self.ref) * task.problem.signs

    def _reference(self, task: Task, search: Search[State]) -> np.ndarray:
        """Return the reference point for selection, or NaN to have it follow the population.

        Once the search has found the front, a focus puts it just beyond the points in focus.
        """
        if self.ref is not None:
            return self._given_reference(task)
        f = search.archive.f
        if task.focus is not None and search.progress >= _EASING_END and len(f):
            in_focus = f[task.focus.rows(f)]
            if len(in_focus) > 1:
                return _just_beyond(in_focus)
        return np.full(task.problem.n_objectives, np.nan)

    def _reduced_weights(self, task: Task, search: Search[State]) -> np.ndarray:
        """Return the weights of the reduced objectives that best keep the population's order."""
        f = search.feasible(task, search.state.population).f
        if len(f) < 2:  # there is no dominance to keep yet
            return search.state.weights
        return reduce_objectives(f, self.reduce_to, method=self.reduction).weights

    def select(self, task: Task, search: Search[State]) -> np.ndarray:
        def most_hypervolume(f: np.ndarray, n: int) -> np.ndarray:
            reference = _just_beyond(f) if self.ref is None else self._given_reference(task)
            seed = int(task.random(_HOST_STREAM).integers(2**32))
            return np.asarray(best_subset(f.astype(float), reference, n, seed=seed))

        f = search.archive.f
        if self.ref is None:
            return front_rows(task, f, most_hypervolume)
        # The user's own reference point says what the ends are worth, so they get no special care.
        rows = focused_rows(task.focus, f)
        if len(rows) <= task.n_points:
            return rows
        return rows[most_hypervolume(f[rows], task.n_points)]

    def verdict(self, task: Task, search: Search[State]) -> Verdict:
        return standstill.verdict(task, self, search)


def _just_beyond(f: np.ndarray) -> np.ndarray:
    """Return a reference that every row is strictly better than, whatever the rounding."""
    f = f.astype(float)
    return np.nextafter(f.max(axis=0) + _LAST_MARGIN * spans(f), np.inf)


def _ceiling(task: Task, search: Search, points: Points) -> np.ndarray:
    """Return a point just beyond the feasible ones; minus infinity if there are none."""
    f = search.feasible(task, points).f
    return _just_beyond(f) if len(f) else np.full(f.shape[1], -np.inf)


def _keep(task: Task, search: Search[State], children: Points) -> Search[State]:
    """Offer the children to the archive, and then the population, which thinning must not touch."""
    search = search.keep(task, children)
    feasible = search.feasible(task, search.state.population)
    capacity = task.archive_capacity + len(feasible.f)
    return search._replace(archive=merge(search.archive, feasible, capacity))
