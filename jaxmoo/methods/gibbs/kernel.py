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
from jaxmoo_kernels.moves import Move, take
from jaxmoo_kernels.noise import scramble, uniforms

_MOVES_IN_A_SWEEP = 4  # of x, between two draws of the slacks and the variances
_DECADES = np.float32(4)  # the powers of ten over which the steps of the random walk spread
_MEASURED_TIE_BREAK = 1e-3  # the augmentation under which measurements are ranked along a ray
_WORST_RANK = 1e30  # of a feasible observation; it must be finite in float32


class Observations(NamedTuple):
    """The kernel's memory from one round to the next."""

    model: Model
    y: Array  # (chains, observations, outputs), the best first
    are_measured: Array  # they were supplied, may be noisy, and serve for one stage only


class _Conditions(NamedTuple):
    """What each chain conditions on in a stage; the chains are the first axis."""

    weights: Array  # of the objectives
    z: Array  # (chains, objectives, observations), normalized
    is_feasible: Array  # (chains, observations); only these count


class _Round(NamedTuple):
    """What one stage hands to the next."""

    particles: Particles
    memory: Observations
    trail: Particles  # every proposal of the latest stage
    n_invalid: Array


class _Chains(NamedTuple):
    """What one move hands to the next."""

    particles: Particles
    score: Score  # under ``variances``
    variances: Variances


@dataclasses.dataclass(frozen=True)
class Gibbs(Kernel[Observations]):
    """Moves each particle as a chain on the posterior given its own observations."""

    n_moves: int  # in a stage
    n_stages: int  # in a round
    style: Style
    n_observations: int  # of each chain
    # It reaches the device through the memory. So it is left out of the comparison, and new numbers
    # do not compile again.
    model: Model = dataclasses.field(compare=False)

    @property
    def trail_length(self) -> int:
        return self.n_moves

    @property
    def least_round(self) -> int:
        return self.n_moves

    def first_memory(self, problem: Problem, particles: Particles) -> Observations:
        """Let each chain observe its own point, and those of the chains that follow it."""
        n_chains = len(particles.y)
        rows = (np.arange(n_chains)[:, None] + np.arange(self.n_observations)) % n_chains
        model = cast(particles.y.dtype, self.model)
        return Observations(model, particles.y[rows], are_measured=np.False_)

    def memory_of(self, memory: Observations, rows: np.ndarray) -> Observations:
        return memory._replace(y=memory.y[rows])

    def move(
        self, problem: Problem, population: Population, memory: Observations
    ) -> tuple[Moved, Observations]:
        """Run one round: in each stage the chains move, and then renew their observations."""
        control = population.control
        n_chains = len(memory.y)
        n_proposals = self.n_moves * n_chains  # in a stage
        n_stages = jnp.minimum(control.remaining // self.n_moves, self.n_stages)
        seed = control.stream(MOVING)
        masks = moves.mask_table(seed, problem.space.size)

        def stage(number: jax.Array, before: _Round) -> _Round:
            present = population._replace(particles=before.particles)
            memory = _observing_own_point(before.memory, before.particles)
            stage_seed = scramble(seed + number.astype(np.uint32) + 1)
            proposals = self._run_chains(problem, present, memory, masks, stage_seed)
            trail = jax.tree.map(lambda array: array.reshape(n_proposals, -1), proposals)
            is_invalid = ~jnp.isfinite(trail.y).all(axis=1)
            n_invalid = before.n_invalid + jnp.sum(is_invalid, dtype=np.int32)
            particles, memory = _select(problem, present, memory, trail)
            return _Round(particles, memory, trail, n_invalid)

        placeholder = padded(population.particles, n_proposals)
        start = _Round(population.particles, memory, placeholder, n_invalid=np.int32(0))
        particles, memory, trail, n_invalid = jax.lax.fori_loop(0, n_stages, stage, start)
        if self.n_stages > 1:  # the best points may be from an earlier stage than the trail
            trail = jax.tree.map(lambda rows, best: rows.at[:n_chains].set(best), trail, particles)
        counts = Counts(n_evaluations=n_proposals * n_stages, n_gradients=0, n_invalid=n_invalid)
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
        n_chains, n_variables = particles.u.shape
        dtype = particles.y.dtype
        model = memory.model
        conditions = _conditions(problem, population, memory)
        is_counted = conditions.is_feasible

        layout = geometry(problem.space)
        shares = moves.usable_shares(self.style.mix, layout)
        plan = moves.plan(seed, self.n_moves, n_variables, shares, _DECADES, mating)
        n_counted = is_counted.sum(axis=1, dtype=dtype)
        gamma_shapes = frontier.gamma_shapes(model, problem.n_objectives, n_counted)

        def residuals(y: jax.Array) -> jax.Array:
            def of_one_chain(y: jax.Array, own: _Conditions) -> jax.Array:
                return frontier.residuals(model, own.z, frame.normalize(y), own.weights)

            return jax.vmap(of_one_chain)(y, conditions)

        def score(y: jax.Array, variances: Variances) -> Score:
            energy = -jax.vmap(frontier.log_likelihood)(residuals(y), variances, is_counted)
            violation = score_rows(problem.n_inequalities, frame, aims, y).violation
            return Score(violation, jnp.nan_to_num(energy))

        def redraw(chains: _Chains, number: jax.Array) -> tuple[Score, Variances]:
            """Take the Gibbs steps of the slacks and the variances, and score the points anew."""
            y = chains.particles.y
            draw_seed = scramble(seed + number + 1)
            for_slacks = uniforms(draw_seed, is_counted.shape).astype(dtype)
            for_variances = uniforms(~draw_seed, (n_chains, len(Variances._fields)))
            gammas = frontier.near_gammas(for_variances, gamma_shapes)
            update = jax.vmap(partial(frontier.update_variances, model))
            variances = update(for_slacks, gammas, residuals(y), chains.variances, is_counted)
            return score(y, variances), variances

        def evaluate(u: jax.Array) -> Particles:
            u = repair(problem, frame, u)
            return Particles(u, outputs_of(problem, u))

        def move(chains: _Chains, inputs: tuple[jax.Array, Move]) -> tuple[_Chains, Particles]:
            number, planned = inputs
            old_score, variances = jax.lax.cond(
                number % _MOVES_IN_A_SWEEP == 0,
                lambda: redraw(chains, number),
                lambda: (chains.score, chains.variances),
            )
            proposed = map_rows(evaluate)(moves.propose(chains.particles.u, planned, masks, layout))
            new_score = score(proposed.y, variances)
            accepted = is_accepted(old_score, new_score, planned.exponential)
            kept, kept_score = select_rows(
                accepted, (proposed, new_score), (chains.particles, old_score)
            )
            return _Chains(kept, kept_score, variances), proposed

        rough_variances = jax.vmap(partial(frontier.rough_variances, model))
        first_variances = rough_variances(residuals(particles.y), is_counted)
        unscored = Score(*jnp.zeros((2, n_chains), dtype))  # the first move scores them
        numbers = jnp.arange(self.n_moves, dtype=np.uint32)
        start = _Chains(particles, unscored, first_variances)
        _, proposals = jax.lax.scan(move, start, (numbers, plan))
        return proposals


def worth_evaluating(measured: np.ndarray, n: int) -> np.ndarray:
    """Return the rows of the measurements that are best along one of ``n`` rays."""
    frame = Frame(measured.min(axis=0), spans(measured), _MEASURED_TIE_BREAK)
    aims = with_extremes(through(directions(measured.shape[1], n)))
    return np.unique(aims.best_rows(frame, frame.normalize(measured)))


def with_measurements(
    population: Population, memory: Observations, measured: np.ndarray
) -> Observations:
    """Let each chain observe the measured objectives that are nearest to its point, on the host."""
    frame = population.frame
    y = population.particles.y
    n_chains, n_observations, _ = memory.y.shape
    n_measured = min(n_observations, len(measured))
    z = np.nan_to_num(frame.normalize(y), posinf=1, neginf=0)
    rows = nearest(z, frame.normalize(measured), n_measured)

    observed = np.full(memory.y.shape, np.nan, y.dtype)  # places that stay NaN do not count
    objectives = measured[rows].reshape(n_chains, n_measured, -1)
    observed[:, :n_measured, : frame.n_objectives] = objectives
    observed[:, :n_measured, frame.n_objectives :] = 0  # measured points meet the constraints
    return memory._replace(y=observed, are_measured=np.True_)


def _observing_own_point(memory: Observations, particles: Particles) -> Observations:
    """Make each chain's own point its first observation, unless they are all measurements."""
    first = jnp.where(memory.are_measured, memory.y[:, 0], particles.y)
    return memory._replace(y=memory.y.at[:, 0].set(first))


def _conditions(problem: Problem, population: Population, memory: Observations) -> _Conditions:
    """Weigh the objectives by each chain's ray or, if its aim has none, towards its own point."""
    aims = population.aims
    frame = population.frame
    own_z = jnp.nan_to_num(frame.normalize(population.particles.y), posinf=1)
    weights = weights_towards(own_z)
    if isinstance(aims, Rays):
        has_ray = jnp.any(aims.weights > 0, axis=1, keepdims=True)
        weights = jnp.where(has_ray, aims.weights, weights)
    is_feasible = frame.violation(memory.y, problem.n_inequalities) == 0
    z = jnp.where(is_feasible[..., None], frame.normalize(memory.y), 0)
    weights = weights / weights.sum(axis=1, keepdims=True)
    return _Conditions(weights, z.swapaxes(1, 2), is_feasible)


def _select(
    problem: Problem, population: Population, memory: Observations, trail: Particles
) -> tuple[Particles, Observations]:
    """Put each chain at the best point that it or a neighbour has proposed, or leave it.

    The best few of these and of its old observations become its new ones.
    """
    particles, aims, mating, frame, _ = population
    n_chains, n_observations, _ = memory.y.shape

    # A chain's candidates are its own point, then those proposals, then its older observations.
    move_starts = np.arange(0, len(trail.u), n_chains, dtype=np.int32)
    proposal_rows = (mating.neighbours[:, :, None] + move_starts).reshape(n_chains, -1)
    older = jnp.where(memory.are_measured, np.nan, memory.y[:, 1:])
    y = jnp.concatenate([particles.y[:, None], take(trail.y, proposal_rows), older], axis=1)
    score = partial(score_rows, problem.n_inequalities, frame, aims)
    violation, energy = jax.vmap(score, in_axes=1, out_axes=1)(y)

    # The least violation wins, and then the least energy. An older observation cannot, since its
    # coordinates are not kept.
    n_reachable = 1 + proposal_rows.shape[1]
    least_violation = violation[:, :n_reachable].min(axis=1, keepdims=True)
    contending_energy = jnp.where(violation == least_violation, energy, np.inf)
    best = contending_energy[:, :n_reachable].argmin(axis=1)  # 0 is the chain's own point
    best_proposal = proposal_rows[np.arange(n_chains), jnp.maximum(best - 1, 0)]
    proposed = trail.take(best_proposal)
    particles = select_rows(best > 0, proposed, particles)

    # Only feasible observations count, so the infeasible ones need no order among themselves. The
    # least energy is subtracted first, to keep the differences when they are sorted in float32.
    least_energy = jnp.where(violation == 0, energy, np.inf).min(axis=1, keepdims=True)
    rank = jnp.where(violation == 0, jnp.minimum(energy - least_energy, _WORST_RANK), np.inf)
    _, order = jax.lax.top_k(-rank.astype(np.float32), n_observations)
    observed = jnp.take_along_axis(y, order[..., None], axis=1)
    return particles, memory._replace(y=observed, are_measured=jnp.zeros((), bool))
