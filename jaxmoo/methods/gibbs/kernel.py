"""The Gibbs models as a kernel of the front loop: a chain for each aim.

A posterior estimates the edge of its observations and does not look beyond it. The front advances
because, after each stage, the best points that a chain and its neighbours have evaluated replace
its observations. The proposals are the optimizer's, which copy and clip.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.front.thinning import nearest, spans
from jaxmoo.methods.batches import cast
from jaxmoo.methods.compiled import map_rows
from jaxmoo.methods.decomposition.evaluation import outputs_of, repair
from jaxmoo.methods.decomposition.frame import Frame, score_rows
from jaxmoo.methods.decomposition.kernel import Kernel
from jaxmoo.methods.decomposition.rays import Rays, through, weights_towards, with_extremes
from jaxmoo.methods.decomposition.state import MOVING, Counts, Moved, Population
from jaxmoo.methods.decomposition.styles import COLD, Style
from jaxmoo.model.directions import directions
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Array
from jaxmoo.model.spaces.geometry import geometry
from jaxmoo_kernels import frontier, moves
from jaxmoo_kernels.acceptance import Score, is_accepted, select_rows
from jaxmoo_kernels.annealing import Particles, padded
from jaxmoo_kernels.frontier import Model, Variances
from jaxmoo_kernels.moves import take
from jaxmoo_kernels.noise import scramble, uniforms

_MOVES_IN_A_SWEEP = 4  # of x, between two draws of the slacks and the variances
_DECADES = np.float32(4)  # over which the steps of the random walk spread
_MEASURED_TIE_BREAK = 1e-3
_WORST_RANK = 1e30  # of a valid observation; it must be finite in float32


class Observations(NamedTuple):
    model: Model
    y: Array  # (chains, observations, outputs), the best first
    are_measured: Array  # they were supplied, may be noisy, and serve for one stage only


class _Given(NamedTuple):
    """What each chain conditions on in a stage; the chains are the first axis."""

    weights: Array
    z: Array  # (chains, objectives, observations), normalized
    is_feasible: Array


@dataclasses.dataclass(frozen=True)
class Gibbs(Kernel[Observations]):
    n_moves: int  # in a stage
    n_stages: int
    style: Style
    n_observations: int
    model: Model = dataclasses.field(compare=False)  # it reaches the device through the memory

    @property
    def trail_length(self) -> int:
        return self.n_moves

    @property
    def least_round(self) -> int:
        return self.n_moves

    def first_memory(self, problem: Problem, particles: Particles) -> Observations:
        n = len(particles.y)
        rows = (np.arange(n)[:, None] + np.arange(self.n_observations)) % n
        return Observations(cast(particles.y.dtype, self.model), particles.y[rows], np.False_)

    def memory_of(self, memory: Observations, rows: np.ndarray) -> Observations:
        return memory._replace(y=memory.y[rows])

    def move(
        self, problem: Problem, population: Population, memory: Observations
    ) -> tuple[Moved, Observations]:
        particles, control, n = population.particles, population.control, len(memory.y)
        n_stages = jnp.minimum(control.remaining // self.n_moves, self.n_stages)
        seed = control.stream(MOVING)
        masks = moves.mask_table(seed, problem.space.size)

        def stage(number: jax.Array, carry: tuple) -> tuple:
            particles, memory, _, n_invalid = carry
            now = population._replace(particles=particles)
            own = jnp.where(memory.are_measured, memory.y[:, 0], particles.y)
            memory = memory._replace(y=memory.y.at[:, 0].set(own))
            stage_seed = scramble(seed + number.astype(np.uint32) + 1)
            trail = self._run_chains(problem, now, memory, masks, stage_seed)
            trail = jax.tree.map(lambda a: a.reshape(self.n_moves * n, -1), trail)
            n_invalid += jnp.sum(~jnp.isfinite(trail.y).all(axis=1), dtype=np.int32)
            return *_refreshed(problem, now, memory, trail), trail, n_invalid

        start = (particles, memory, padded(particles, self.n_moves * n), np.int32(0))
        particles, memory, trail, n_invalid = jax.lax.fori_loop(0, n_stages, stage, start)
        if self.n_stages > 1:  # the best points may be from an earlier stage
            trail = jax.tree.map(lambda rows, best: rows.at[:n].set(best), trail, particles)
        counts = Counts(n * self.n_moves * n_stages, 0, n_invalid)
        # Taking the best of each neighbourhood is resampling at no temperature.
        return Moved(particles, trail, COLD, control.learning_rate, counts), memory

    def _run_chains(
        self,
        problem: Problem,
        population: Population,
        memory: Observations,
        masks: jax.Array,
        seed: jax.Array,
    ) -> Particles:
        """Move each chain with the slacks integrated out, and draw its variances in between.

        Return every proposal, shaped ``(moves, chains, ...)``.
        """
        particles, aims, mating, frame, _ = population
        model, given = memory.model, _conditions(problem, population, memory)
        layout, (n, d) = geometry(problem.space), particles.u.shape
        shares = moves.usable_shares(self.style.mix, layout)
        planned = moves.plan(seed, self.n_moves, d, shares, _DECADES, mating)
        counts = given.is_feasible.sum(axis=1, dtype=particles.y.dtype)
        shapes = frontier.gamma_shapes(model, problem.n_objectives, counts)

        def residuals(y: jax.Array, given: _Given) -> jax.Array:
            return frontier.residuals(model, given.z, frame.normalize(y), given.weights)

        def score(y: jax.Array, variances: Variances) -> Score:
            found = jax.vmap(residuals)(y, given)
            energy = -jax.vmap(frontier.log_likelihood)(found, variances, given.is_feasible)
            violation = score_rows(problem.n_inequalities, frame, aims, y).violation
            return Score(violation, jnp.nan_to_num(energy))

        def try_out(u: jax.Array) -> Particles:
            u = repair(problem, frame, u)
            return Particles(u, outputs_of(problem, u))

        def move(carry: tuple, inputs: tuple) -> tuple[tuple, Particles]:
            (current, old, variances), (i, planned) = carry, inputs

            def redraw() -> tuple[Score, Variances]:
                draw_seed = scramble(seed + i + 1)
                for_slacks = uniforms(draw_seed, given.is_feasible.shape).astype(current.y.dtype)
                gammas = frontier.near_gammas(uniforms(~draw_seed, (n, 2)), shapes)
                found = jax.vmap(residuals)(current.y, given)
                update = jax.vmap(partial(frontier.update_variances, model))
                new = update(for_slacks, gammas, found, variances, given.is_feasible)
                return score(current.y, new), new

            is_due = i % _MOVES_IN_A_SWEEP == 0
            old, variances = jax.lax.cond(is_due, redraw, lambda: (old, variances))
            proposed = map_rows(try_out)(moves.propose(current.u, planned, masks, layout))
            new = score(proposed.y, variances)
            accepted = is_accepted(old, new, planned.exponential)
            current, old = select_rows(accepted, (proposed, new), (current, old))
            return (current, old, variances), proposed

        rough = jax.vmap(partial(frontier.rough_variances, model))
        variances = rough(jax.vmap(residuals)(particles.y, given), given.is_feasible)
        unscored = Score(*jnp.zeros((2, n), particles.y.dtype))  # the first move scores them
        inputs = (jnp.arange(self.n_moves, dtype=np.uint32), planned)
        return jax.lax.scan(move, (particles, unscored, variances), inputs)[1]


def worth_evaluating(measured: np.ndarray, n: int) -> np.ndarray:
    """Return the rows of the measurements that are best along one of ``n`` rays."""
    frame = Frame(measured.min(axis=0), spans(measured), _MEASURED_TIE_BREAK)
    aims = with_extremes(through(directions(measured.shape[1], n)))
    return np.unique(aims.best_rows(frame, frame.normalize(measured)))


def with_measurements(
    population: Population, memory: Observations, measured: np.ndarray
) -> Observations:
    """Let each chain observe the measured objectives that are nearest to its point, on the host."""
    frame, y = population.frame, population.particles.y
    n, count = len(y), min(memory.y.shape[1], len(measured))
    z = np.nan_to_num(frame.normalize(y), posinf=1, neginf=0)
    observed = np.full(memory.y.shape, np.nan, y.dtype)
    observed[:, :count] = 0  # measured points meet the constraints
    rows = nearest(z, frame.normalize(measured), count)
    observed[:, :count, : frame.n_objectives] = measured[rows].reshape(n, count, -1)
    return memory._replace(y=observed, are_measured=np.True_)


def _conditions(problem: Problem, population: Population, memory: Observations) -> _Given:
    """Weigh the objectives by each chain's ray or, if its aim has none, towards its own point."""
    aims, frame = population.aims, population.frame
    weights = weights_towards(jnp.nan_to_num(frame.normalize(population.particles.y), posinf=1))
    if isinstance(aims, Rays):
        weights = jnp.where(jnp.any(aims.weights > 0, axis=1, keepdims=True), aims.weights, weights)
    is_feasible = frame.violation(memory.y, problem.n_inequalities) == 0
    z = jnp.where(is_feasible[..., None], frame.normalize(memory.y), 0)
    return _Given(weights / weights.sum(axis=1, keepdims=True), z.swapaxes(1, 2), is_feasible)


def _refreshed(
    problem: Problem, population: Population, memory: Observations, trail: Particles
) -> tuple[Particles, Observations]:
    """Put each chain at the best point that it or a neighbour has proposed, or leave it.

    The next best of these and of its old observations become its new ones.
    """
    particles, aims, mating, frame, _ = population
    n, n_observations = memory.y.shape[:2]
    offsets = np.arange(0, len(trail.u), n, dtype=np.int32)
    rows = (mating.neighbours[:, :, None] + offsets).reshape(n, -1)
    older = jnp.where(memory.are_measured, np.nan, memory.y[:, 1:])
    y = jnp.concatenate([particles.y[:, None], take(trail.y, rows), older], axis=1)
    score = partial(score_rows, problem.n_inequalities, frame, aims)
    violation, energy = jax.vmap(score, in_axes=1, out_axes=1)(y)

    n_reachable = 1 + rows.shape[1]  # only these still have their coordinates
    least = violation[:, :n_reachable].min(axis=1, keepdims=True)
    best = jnp.where(violation == least, energy, np.inf)[:, :n_reachable].argmin(axis=1)
    proposed = trail.take(rows[np.arange(n), jnp.maximum(best - 1, 0)])
    particles = select_rows(best > 0, proposed, particles)

    # Less violation wins, and only feasible observations count, so they need no order of their own.
    lowest = jnp.where(violation == 0, energy, np.inf).min(axis=1, keepdims=True)
    rank = jnp.where(violation == 0, jnp.minimum(energy - lowest, _WORST_RANK), np.inf)
    order = jax.lax.top_k(-rank.astype(np.float32), n_observations)[1]
    y = jnp.take_along_axis(y, order[..., None], axis=1)
    return particles, memory._replace(y=y, are_measured=jnp.zeros((), bool))
