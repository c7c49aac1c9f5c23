"""Markov chains as a kernel of the front loop: one chain for each aim.

Within a round each chain moves by its exact kernel. Between rounds this is an optimizer: it cools,
resamples, and restarts chains from the elites.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.front.archive import Points, nondominated
from jaxmoo.methods import batches
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.decomposition.frame import Aim, Frame, score_rows
from jaxmoo.methods.decomposition.kernel import Kernel
from jaxmoo.methods.decomposition.state import EXPLORE, FINISH, MOVING, Counts, Moved, Population
from jaxmoo.methods.decomposition.styles import FROZEN
from jaxmoo.methods.sampling import programs
from jaxmoo.methods.sampling.programs import INVALID, Kind, Path, Target
from jaxmoo.model.densities.chart import Chart
from jaxmoo.model.densities.density import Density
from jaxmoo.model.densities.elimination import Elimination
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.acceptance import Score, select_rows
from jaxmoo_kernels.annealing import Particles, resample, score_neighbours
from jaxmoo_kernels.jit import is_traced
from jaxmoo_kernels.metropolis import Fit, Point, Proposal
from jaxmoo_kernels.noise import scramble
from jaxmoo_kernels.sequential import Segment, Trail

N_DRAWS = 12  # of a chain in a round, each of them offered to the elites
_WALK = Kind("random_walk")
_WALK_ACCEPTANCE = 0.25
_WALK_GAIN, _NUTS_GAIN = 0.2, 0.6  # how fast the step size adapts
_INDEPENDENT_SHARE = 0.5  # a chain that is still on its way down must be able to walk
_GROWTH = 1.7  # of the inverse temperature in a round, unless the budget needs more
_COOLING = 3.0  # even at its slowest, the temperature falls a thousandfold so often in a budget
_COLDEST_FOR_RAYS, _COLDEST = 2e4, 1e6  # inverse temperatures for each smooth entry
_RELUCTANCE = 1e6  # an energy beyond all that a chain meets
_FIRST_SCALE = 2.0  # of a proposal: about that of the reference distribution
_SCALES = (1e-6, 10.0)  # its bounds
_SPARE_ROUNDS = 4  # times those that a budget should hold
_POOL_PER_CHAIN = 16  # starting points, for a search that must draw them on the device
_RECHECKED_SHARE, _MOST_RECHECKS = 1 / 24, 8  # of the budget, and for each chain, in a round


class Costs(NamedTuple):
    elimination: Elimination | None  # the chart's numbers
    move_cost: Array  # evaluations in one move of one chain, as last seen


class _AsScalarization(Scalarization):
    """A chain's aim as the scalarization of its density."""

    def __init__(self, aim: Aim, frame: Frame) -> None:
        self.aim, self.frame = aim, frame

    def terms(self, f: jax.Array) -> jax.Array:
        return self.aim.terms(self.frame, f)

    def excess(self, f: jax.Array) -> jax.Array:
        return self.aim.limits(self.frame, f)


@dataclasses.dataclass(frozen=True)
class MarkovChains(Kernel[Costs]):
    """A particle's coordinates are its position in the chart, its values and its step's scales.

    So a chain that restarts from an elite takes over the proposal that found it.
    """

    kind: Kind
    target_acceptance: float
    n_chains: int
    n_moves: int  # in a round, at most
    n_rounds: int  # that the budget should hold
    is_rechecked: bool
    coupled: tuple[int, ...]
    dearest_move: int  # in evaluations
    chart: Chart = dataclasses.field(compare=False)  # it reaches the device through the memory

    @property
    def trail_length(self) -> int:
        return 1 + N_DRAWS

    @property
    def least_round(self) -> int:
        return self._overhead + self.dearest_move

    @property
    def _overhead(self) -> int:
        """Each chain evaluates its start under its new aim, and perhaps its end once more."""
        return 1 + self.is_rechecked

    def first_memory(self, problem: Problem, particles: Particles) -> Costs:
        if self.chart.elimination is not None and is_traced(problem.data):
            raise ValueError(
                "Markov chains eliminate the equalities with the values of data, so data cannot "
                "change under a transformation; use SMC()"
            )
        return Costs(self.chart.elimination, np.ones((), particles.y.dtype))

    def memory_of(self, memory: Costs, rows: np.ndarray) -> Costs:
        return memory

    def most_rounds(self, n_sweeps: int, in_a_round: int) -> int:
        """A move may be cheaper than its dearest, and the last rounds take a part of the rest."""
        return _SPARE_ROUNDS * self.n_rounds

    def scatter(self, problem: Problem, uniforms: jax.Array) -> jax.Array:
        shape = (_POOL_PER_CHAIN * len(uniforms), problem.space.size)
        pool = self._coordinates(
            problem, problem.space.scatter(np.random.default_rng(0).random(shape))
        )
        return jnp.asarray(pool, uniforms.dtype)[(uniforms[:, 0] * len(pool)).astype(np.int32)]

    def values(self, problem: Problem, coordinates: Array) -> Array:
        return coordinates[..., self.chart.size : self.chart.size + problem.space.size]

    def _coordinates(self, problem: Problem, u: np.ndarray) -> np.ndarray:
        values = problem.space.decode(u)
        scales = np.full((len(u), self.chart.n_smooth), _FIRST_SCALE)
        return np.hstack([self.chart.encode(values.astype(float)), values, scales])

    def as_particles(self, problem: Problem, points: Points) -> Particles:
        coordinates = self._coordinates(problem, points.u).astype(points.f.dtype)
        return Particles(coordinates, np.hstack([points.f, points.c]))

    def as_points(self, task: Task, particles: Particles) -> Points:
        space, (coordinates, f, c) = task.problem.space, super().as_points(task, particles)
        values = np.nan_to_num(self.values(task.problem, coordinates).astype(float))
        u = space.encode(np.clip(values, space.lower, space.upper)).astype(task.dtype)
        return Points(u, np.where(space.contains(values)[:, None], f, np.nan), c)

    def candidates(self, task: Task, particles: Particles) -> Points:
        points = self.as_points(task, particles)
        return points.take(slice(0)) if self.is_rechecked else points

    def archive(self, task: Task, search: Search, particles: Particles, left: int) -> Search:
        """Rounding into the unit cube can move a point across a constraint, so look again."""
        points = self.as_points(task, particles)
        feasible = search.feasible(task, points)
        if not self.is_rechecked or not len(feasible.f):
            return search.keep(task, points)
        rows = nondominated(np.vstack([search.archive.f, feasible.f])) - len(search.archive.f)
        n = self.n_chains
        room = min(left, int(np.clip(_RECHECKED_SHARE * left, n, _MOST_RECHECKS * n)))
        # The chains' own points come last, and matter most.
        checked = batches.evaluate(task, feasible.u[rows[rows >= 0][::-1][:room]])
        return batches.record(task, search, checked).keep(task, checked)

    def move(self, problem: Problem, population: Population, memory: Costs) -> tuple[Moved, Costs]:
        particles, aims, mating, frame, control = population
        n, seed = len(particles.u), control.stream(MOVING)
        chart = Chart(problem.space, 0, self.coupled, memory.elimination)

        def score(y: jax.Array) -> Score:
            return score_rows(problem.n_inequalities, frame, aims, y)

        budget_share = self.n_moves * memory.move_cost / control.budget
        needed = 1e3 ** (_COOLING * jnp.minimum(budget_share, 1 / self.n_rounds))
        beta = jnp.minimum(control.inverse_temperature * jnp.maximum(needed, _GROWTH), _COLDEST)
        offers = score_neighbours(score, particles.y, mating.neighbours)
        # While it is hot, a chain takes another's point only if that violates less. One lucky
        # start would otherwise draw in all chains, and the front would shrink to that point.
        is_own = mating.neighbours == np.arange(n, dtype=np.int32)[:, None]
        is_free = is_own | (beta >= FROZEN)
        offers = offers._replace(energy=offers.energy + jnp.where(is_free, 0, _RELUCTANCE))
        start = particles.take(resample(offers, mating.neighbours, beta, ~seed)[0])

        path = self._path(problem, chart, population, beta)
        points = programs.evaluate(path, start.u[:, None, : chart.size])
        points = jax.tree.map(lambda a: a[:, 0], points)
        segment = self._segment(population, memory)
        scales = start.u[:, chart.size + problem.space.size :]
        trail = self._walk(path, points, scales, segment, seed)

        is_drawn = np.arange(N_DRAWS) < segment.n_draws
        scales = _rescaled(scales, trail, is_drawn)
        draws = _as_particles(problem, trail.points, scales, is_drawn)
        last = jax.tree.map(lambda a: a[:, segment.n_draws - 1], draws)
        last = select_rows(jnp.isfinite(last.y).all(axis=1), last, start)
        # Once the exploring is over, a chain ends its round at its best point.
        rescaled = start._replace(u=start.u.at[:, chart.size + problem.space.size :].set(scales))
        pool = jax.tree.map(lambda a, b: jnp.concatenate([a[:, None], b], axis=1), rescaled, draws)
        violation, energy = jax.vmap(score, in_axes=1, out_axes=1)(pool.y)
        is_least = violation == violation.min(axis=1, keepdims=True)
        rows = jnp.where(is_least, energy, np.inf).argmin(axis=1)
        best = jax.tree.map(lambda a: a[np.arange(n), rows], pool)
        ends = select_rows(control.phase == EXPLORE, last, best)

        n_evaluations = trail.tally.n_evaluations.sum()
        n_invalid = trail.tally.events[..., INVALID].sum() + jnp.sum(points.event == INVALID + 1)
        moved = Moved(
            particles=ends,
            trail=jax.tree.map(
                lambda a, b: jnp.concatenate([a, b.reshape(n * N_DRAWS, -1)]), ends, draws
            ),
            inverse_temperature=beta,
            learning_rate=control.learning_rate,
            counts=Counts(n + n_evaluations, trail.tally.n_gradients.sum(), n_invalid),
        )
        move_cost = n_evaluations / (n * segment.n_draws * segment.thin)
        return moved, memory._replace(move_cost=jnp.maximum(move_cost, 1))

    def _path(
        self, problem: Problem, chart: Chart, population: Population, beta: jax.Array
    ) -> Path:
        _, aims, _, frame, control = population
        n = len(population.particles.u)
        shared = Frame(frame.ideal_point, frame.scale, frame.tie_break)
        shared = jax.tree.map(lambda a: jnp.broadcast_to(a, (n, *a.shape)), shared)
        # Each smooth entry adds its own thermal energy, and a kink needs some of it to be crossed.
        coldest = jnp.where(control.phase < FINISH, _COLDEST_FOR_RAYS, _COLDEST)
        beta = jnp.minimum(beta, coldest) * max(chart.n_smooth, 2) / 2
        density = Density(_AsScalarization(aims, shared), jnp.full(n, beta, frame.scale.dtype))
        return Path(chart, Target(problem, density))

    def _segment(self, population: Population, memory: Costs) -> Segment:
        """Share out the budget among the rounds; no tree can be deep enough to exceed it."""
        control, dtype = population.control, memory.move_cost.dtype
        share = (control.budget / self.n_rounds / memory.move_cost).astype(np.int32)
        affordable = (control.remaining - self._overhead) // self.dearest_move
        n_moves = jnp.maximum(jnp.minimum(jnp.minimum(share, self.n_moves), affordable), 1)
        n_draws = jnp.minimum(n_moves, N_DRAWS)
        gain = _NUTS_GAIN if self.kind.max_depth else _WALK_GAIN
        return Segment(np.ones(N_DRAWS, dtype), n_draws, n_moves // n_draws, dtype.type(gain))

    def _walk(
        self, path: Path, points: Point, scales: jax.Array, segment: Segment, seed: jax.Array
    ) -> Trail:
        (n, d), dtype = scales.shape, scales.dtype
        keys = scramble(seed + jnp.arange(2 * n, dtype=np.uint32)).reshape(n, 2)

        def walk(kind: Kind, acceptance: float) -> Trail:
            step = programs.first_step(kind, d)
            proposal = Proposal(
                Fit(points.position[:, :d], scales, 1 / scales),
                jnp.full(n, step, dtype),
                jnp.full(n, _INDEPENDENT_SHARE, dtype),
            )
            trail = programs.walk(
                path, points, proposal, keys, segment, dtype.type(acceptance), kind
            )
            return trail._replace(step=trail.step / step)

        if not self.kind.max_depth:
            return walk(self.kind, self.target_acceptance)
        # Outside the feasible set, every other trajectory would end at its first step.
        return jax.lax.cond(
            jnp.mean(points.violation > 0) > 0.5,
            lambda: walk(_WALK, _WALK_ACCEPTANCE),
            lambda: walk(self.kind, self.target_acceptance),
        )


def _rescaled(scales: jax.Array, trail: Trail, is_drawn: jax.Array) -> jax.Array:
    """Take the scales' proportions from the draws, and their size from the tuned step."""
    d, count = scales.shape[1], is_drawn.sum()
    if not d:
        return scales
    tuned = scales * trail.step[:, count - 1, None]
    positions = trail.points.position[..., :d]
    variance = jnp.var(positions, axis=1, where=is_drawn[:, None])
    log_shape = jnp.log(variance + tuned**2) / 2
    log_size = jnp.mean(jnp.log(tuned) - log_shape, axis=1, keepdims=True)
    return jnp.clip(jnp.exp(log_shape + log_size), *_SCALES).astype(scales.dtype)


def _as_particles(
    problem: Problem, points: Point, scales: jax.Array, is_drawn: jax.Array
) -> Particles:
    """Return draws shaped ``(chains, draws, ...)``; one outside the space gets NaN outputs."""
    values, y = (
        points.outputs[..., : problem.space.size],
        points.outputs[..., problem.space.size : -1],
    )
    scales = jnp.broadcast_to(scales[:, None], (*values.shape[:2], scales.shape[1]))
    is_valid = is_drawn & problem.space.contains(values)
    coordinates = jnp.concatenate([points.position, values, scales], axis=-1)
    return Particles(coordinates, jnp.where(is_valid[..., None], y, np.nan))
