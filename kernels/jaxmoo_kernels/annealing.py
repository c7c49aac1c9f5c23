"""The optimizer's inner loop: temper, resample among neighbours, and move.

These are the three steps of sequential Monte Carlo with adaptive tempering. As in MOEA/D, each
particle has its own subproblem, and is compared only with the particles of neighbouring ones.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels import moves
from jaxmoo_kernels.acceptance import Score, is_accepted, select_rows
from jaxmoo_kernels.jit import straight_line
from jaxmoo_kernels.moves import Array, Mating, take
from jaxmoo_kernels.noise import scramble, uniforms
from jaxmoo_kernels.tempering import resample_rows, shifted_effective_share

Memory = Any  # a pytree of arrays that belongs to the caller's ``evaluate``

_EFFECTIVE_SHARE = 0.5  # of the sample size, which a rise of the inverse temperature must keep
_N_TRIAL_RISES = 16
_HIGHEST_ENERGY = 1e30  # finite, so that a difference of two energies is never NaN
_INVALID = -1  # in place of the gain of a proposal with a NaN or an infinite output


class Particles(NamedTuple):
    """Evaluated points, one in each row."""

    u: Array  # (n, d), the coordinates that the moves change
    y: Array  # (n, outputs), objectives and then constraints

    def take(self, rows: Array) -> "Particles":
        """Return the particles at the indices ``rows``."""
        return Particles(take(self.u, rows), take(self.y, rows))

    def join(self, other: "Particles") -> "Particles":
        """Return these particles followed by ``other``."""
        xp = self.y.__array_namespace__()
        return Particles(xp.concatenate([self.u, other.u]), xp.concatenate([self.y, other.y]))


class Schedule(NamedTuple):
    """The traced settings of one call of ``anneal``."""

    seed: jax.Array
    n_stages: jax.Array
    inverse_temperature: jax.Array
    least_growth: jax.Array  # bounds on the factor by which it rises in a stage
    most_growth: jax.Array
    shares: jax.Array  # of the kinds of move
    decades: jax.Array  # over which the steps of the random walk spread


class Annealed(NamedTuple):
    """The state after a stage, and what ``anneal`` returns."""

    particles: Particles
    inverse_temperature: jax.Array
    n_invalid: jax.Array  # proposals with a NaN or an infinite output
    credit: jax.Array  # (kinds,) what each kind of move has gained
    memory: Memory
    trail: Particles | None  # the last stage's proposals, sweep after sweep


class _Chains(NamedTuple):
    """The state between two Metropolis sweeps."""

    particles: Particles
    scores: Score
    memory: Memory


class _Record(NamedTuple):
    """What one sweep leaves behind."""

    gain: jax.Array  # each particle's fall in energy, between 0 and 1; or ``_INVALID``
    proposed: Particles | None


def anneal(
    evaluate: Callable[[Particles, jax.Array, Memory], tuple[Particles, Memory]],
    score: Callable[[jax.Array], Score],
    geometry: moves.Geometry,
    particles: Particles,
    memory: Memory,
    mating: Mating,
    schedule: Schedule,
    n_sweeps: int,
    keeps_trail: bool,
    is_unrolled: bool = False,
) -> Annealed:
    """Run stages of tempering, resampling and Metropolis moves.

    Args:
        evaluate: ``evaluate(particles, proposals, memory)`` returns the repaired and evaluated
            proposals, and its new memory.
        score: ``score(y)`` scores each row by the subproblem of the particle in that row.
        geometry: The space.
        particles: Where the particles start.
        memory: The first memory of ``evaluate``.
        mating: Each particle's neighbours and distant partners.
        schedule: The number of stages, the temperature and the mix of moves.
        n_sweeps: How many moves each particle makes in a stage.
        keeps_trail: Whether all proposals of the last stage are returned.
        is_unrolled: Unrolled sweeps take longer to compile, and launch fewer kernels on a GPU.
    """
    n, d = particles.u.shape
    chex.assert_shape([particles.y, mating.neighbours], (n, None))
    masks = moves.mask_table(schedule.seed, d)

    def sweep(beta: jax.Array, chains: _Chains, move: moves.Move) -> tuple[_Chains, _Record]:
        current, old_scores, memory = chains
        proposals = moves.propose(current.u, move, masks, geometry)
        proposed, memory = evaluate(current, proposals, memory)
        new_scores = score(proposed.y)
        accepted = is_accepted(old_scores, new_scores, move.exponential / beta)
        gain = jnp.where(accepted, jnp.clip(old_scores.energy - new_scores.energy, 0, 1), 0)
        gain = jnp.where(jnp.isinf(new_scores.violation), _INVALID, gain)
        kept, scores = select_rows(accepted, (proposed, new_scores), (current, old_scores))
        return _Chains(kept, scores, memory), _Record(gain, proposed if keeps_trail else None)

    def stage(number: jax.Array, state: Annealed) -> Annealed:
        seed = scramble(schedule.seed + number.astype(np.uint32) + 1)
        offers = score_neighbours(score, state.particles.y, mating.neighbours)
        beta = cool(offers, mating.neighbours, state.inverse_temperature, schedule)
        ancestors, scores = resample(offers, mating.neighbours, beta, ~seed)  # a second stream
        planned = moves.plan(seed, n_sweeps, d, schedule.shares, schedule.decades, mating)
        chains = _Chains(state.particles.take(ancestors), scores, state.memory)
        chains, records = jax.lax.scan(partial(sweep, beta), chains, planned, unroll=is_unrolled)
        return Annealed(
            particles=chains.particles,
            inverse_temperature=beta,
            n_invalid=state.n_invalid + jnp.sum(records.gain < 0, dtype=np.int32),
            credit=state.credit + _credit(planned.kind, records.gain),
            memory=chains.memory,
            trail=jax.tree.map(lambda rows: rows.reshape(n_sweeps * n, -1), records.proposed),
        )

    start = Annealed(
        particles=particles,
        inverse_temperature=schedule.inverse_temperature,
        n_invalid=jnp.zeros((), np.int32),
        credit=jnp.zeros(len(moves.MOVES), particles.y.dtype),
        memory=memory,
        trail=padded(particles, n_sweeps * n) if keeps_trail else None,
    )
    return jax.lax.fori_loop(0, schedule.n_stages, stage, start)


@straight_line
def _credit(kind: jax.Array, gain: jax.Array) -> jax.Array:
    """Sum the square roots of each kind of move's gains, so that many small gains count too."""
    roots = jnp.sqrt(jnp.maximum(gain, 0))
    by_kind = [jnp.where(kind == each, roots, 0) for each in range(len(moves.MOVES))]
    # One reduction of many operands reads the gains once, and stores nothing.
    zeros = [np.zeros((), gain.dtype)] * len(by_kind)
    add_each = partial(jax.tree.map, jax.lax.add)
    totals = jax.lax.reduce(by_kind, zeros, add_each, dimensions=(0, 1))
    return jnp.stack(totals)


def padded(particles: Particles, n: int) -> Particles:
    """Return ``particles`` followed by rows of NaN, ``n`` rows in all, in NumPy or in JAX."""

    def pad(rows: Array) -> Array:
        xp = rows.__array_namespace__()
        padding = xp.full((n - len(rows), rows.shape[1]), np.nan, rows.dtype)
        return xp.concatenate([rows, padding])

    return Particles(pad(particles.u), pad(particles.y))


def score_neighbours(score: Callable[[jax.Array], Score], y: jax.Array, neighbours: Array) -> Score:
    """Return the ``(n, k)`` offers: the scores of each particle's neighbours on its subproblem.

    Args:
        score: Scores each row by the subproblem of the particle in that row.
        y: The particles' outputs, so nothing is evaluated again.
        neighbours: ``(n, k)`` rows.
    """
    return jax.vmap(score, in_axes=1, out_axes=1)(take(y, neighbours))


def _energy_gaps(offers: Score) -> jax.Array:
    """Return each offer's energy above the best in its row; infinite if it violates more."""
    is_allowed = offers.violation <= offers.violation.min(axis=1, keepdims=True)
    energy = jnp.where(is_allowed, jnp.minimum(offers.energy, _HIGHEST_ENERGY), jnp.inf)
    return energy - energy.min(axis=1, keepdims=True)


@straight_line
def cool(offers: Score, neighbours: Array, beta: jax.Array, schedule: Schedule) -> jax.Array:
    """Return the highest inverse temperature of a grid that keeps half the effective sample size.

    Args:
        offers: From ``score_neighbours``.
        neighbours: ``(n, k)`` rows, each particle's own among them.
        beta: The present inverse temperature.
        schedule: The grid runs from its least to its greatest growth. The least is always granted.
    """
    is_own = neighbours == np.arange(len(neighbours), dtype=np.int32)[:, None]
    own_gap = jnp.where(is_own, _energy_gaps(offers), jnp.inf).min(axis=1)
    least, most = schedule.least_growth, schedule.most_growth
    powers = np.linspace(0, 1, _N_TRIAL_RISES, dtype=own_gap.dtype)
    growths = least * (most / least) ** powers
    # Shifted once for all trials: a shift of each takes a GPU's compiler minutes in a wide batch.
    excess = own_gap - own_gap.min()
    log_weights = -beta * (growths[:, None] - 1) * excess
    keeps_enough = shifted_effective_share(log_weights) >= _EFFECTIVE_SHARE
    return beta * jnp.where(keeps_enough, growths, least).max()


@straight_line
def resample(
    offers: Score, neighbours: Array, beta: jax.Array, seed: jax.Array
) -> tuple[jax.Array, Score]:
    """Draw each particle's ancestor among its neighbours, with weights ``exp(-beta * energy)``.

    Args:
        offers: From ``score_neighbours``. Only the least violating of a row can be drawn.
        neighbours: ``(n, k)`` rows.
        beta: The inverse temperature.
        seed: One uint32 word.

    Returns:
        The rows of the ancestors, and their scores on the subproblems that drew them.
    """
    n, k = neighbours.shape
    log_weights = -beta * _energy_gaps(offers)
    column = resample_rows(log_weights, uniforms(seed, (n, k)))
    flat_index = column + np.arange(n, dtype=np.int32) * k

    def drawn(table: Array) -> jax.Array:
        return take(table.ravel(), flat_index)

    return drawn(neighbours), Score(drawn(offers.violation), drawn(offers.energy))
