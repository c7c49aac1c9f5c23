"""The optimizer's inner loop: temper, resample among neighbouring aims, and move."""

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
from jaxmoo_kernels.moves import Mating, take
from jaxmoo_kernels.noise import scramble, uniforms
from jaxmoo_kernels.tempering import resample_rows, shifted_effective_share

_EFFECTIVE_SHARE = 0.5  # of the sample size, which a rise of the inverse temperature must keep
_N_TRIAL_RISES = 16
_HIGHEST_ENERGY = 1e30


class Particles(NamedTuple):
    """Evaluated points, one in each row."""

    u: Any  # (n, d), the coordinates that the moves change
    y: Any  # (n, outputs), objectives and then constraints

    def take(self, rows: Any) -> "Particles":
        return Particles(take(self.u, rows), take(self.y, rows))

    def join(self, other: "Particles") -> "Particles":
        xp = self.y.__array_namespace__()
        return Particles(xp.concatenate([self.u, other.u]), xp.concatenate([self.y, other.y]))


class Schedule(NamedTuple):
    """The traced settings of one call of ``anneal``."""

    seed: Any
    n_stages: Any
    inverse_temperature: Any
    least_growth: Any  # bounds on the factor by which it rises in a stage
    most_growth: Any
    shares: Any  # of the kinds of move
    decades: Any  # over which the steps of the random walk spread


class Annealed(NamedTuple):
    particles: Particles
    inverse_temperature: jax.Array
    n_invalid: jax.Array  # proposals with a NaN or an infinite output
    credit: jax.Array  # (kinds,) what each kind of move has gained
    memory: Any
    trail: Particles | None  # the last stage's proposals, sweep after sweep


def anneal(
    evaluate: Callable[[Particles, jax.Array, Any], tuple[Particles, Any]],
    score: Callable[[jax.Array], Score],
    geometry: moves.Geometry,
    particles: Particles,
    memory: Any,
    mating: Mating,
    schedule: Schedule,
    n_sweeps: int,
    keeps_trail: bool,
    is_unrolled: bool = False,
) -> Annealed:
    """Run stages of tempering, resampling and ``n_sweeps`` Metropolis moves.

    ``evaluate(particles, proposals, memory)`` returns the repaired and evaluated proposals, and
    its new memory. ``score(y)`` scores each row by the aim of the particle in that row.
    Unrolled sweeps take longer to compile, and launch fewer kernels on a GPU.
    """
    n, d = particles.u.shape
    chex.assert_shape([particles.y, mating.neighbours], (n, None))
    masks = moves.mask_table(schedule.seed, d)

    def stage(number: jax.Array, state: Annealed) -> Annealed:
        seed = scramble(schedule.seed + number.astype(np.uint32) + 1)
        offers = score_neighbours(score, state.particles.y, mating.neighbours)
        beta = cool(offers, mating.neighbours, state.inverse_temperature, schedule)
        parents, scores = resample(offers, mating.neighbours, beta, ~seed)
        planned = moves.plan(seed, n_sweeps, d, schedule.shares, schedule.decades, mating)

        def sweep(carry: tuple, move: moves.Move) -> tuple[tuple, tuple]:
            current, old, memory = carry
            proposals = moves.propose(current.u, move, masks, geometry)
            proposed, memory = evaluate(current, proposals, memory)
            new = score(proposed.y)
            accepted = is_accepted(old, new, move.exponential / beta)
            gain = jnp.where(accepted, jnp.clip(old.energy - new.energy, 0, 1), 0)
            gain = jnp.where(jnp.isinf(new.violation), -1, gain)
            current, old = select_rows(accepted, (proposed, new), (current, old))
            return (current, old, memory), (gain, proposed if keeps_trail else None)

        first = (state.particles.take(parents), scores, state.memory)
        (moved, _, memory), (gain, trail) = jax.lax.scan(sweep, first, planned, unroll=is_unrolled)
        return Annealed(
            particles=moved,
            inverse_temperature=beta,
            n_invalid=state.n_invalid + jnp.sum(gain < 0, dtype=np.int32),
            credit=state.credit + _credit(planned.kind, gain),
            memory=memory,
            trail=jax.tree.map(lambda a: a.reshape(n_sweeps * n, -1), trail),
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
    """Sum the gains of each kind of move; their roots, so that many small ones count too.

    One reduction of many operands reads the gains once, and stores nothing.
    """
    roots = jnp.sqrt(jnp.maximum(gain, 0))
    by_kind = [jnp.where(kind == each, roots, 0) for each in range(len(moves.MOVES))]
    zeros = [np.zeros((), gain.dtype)] * len(by_kind)
    return jnp.stack(jax.lax.reduce(by_kind, zeros, partial(jax.tree.map, jax.lax.add), (0, 1)))


def padded(particles: Particles, n: int) -> Particles:
    """Fill up to ``n`` rows with invalid ones, in NumPy or in JAX."""

    def pad(rows: Any) -> Any:
        xp = rows.__array_namespace__()
        return xp.concatenate([rows, xp.full((n - len(rows), rows.shape[1]), np.nan, rows.dtype)])

    return Particles(*map(pad, particles))


def score_neighbours(score: Callable[[jax.Array], Score], y: jax.Array, neighbours: Any) -> Score:
    """Score each particle's neighbours by its own aim, from their cached outputs."""
    return jax.vmap(score, in_axes=1, out_axes=1)(take(y, neighbours))


def _gaps(offers: Score) -> jax.Array:
    """Return each offer's energy above the best in its row; infinite if it violates more."""
    is_allowed = offers.violation <= offers.violation.min(axis=1, keepdims=True)
    energy = jnp.where(is_allowed, jnp.minimum(offers.energy, _HIGHEST_ENERGY), jnp.inf)
    return energy - energy.min(axis=1, keepdims=True)


@straight_line
def cool(offers: Score, neighbours: Any, beta: jax.Array, schedule: Schedule) -> jax.Array:
    """Return the highest inverse temperature of a grid that keeps half the effective sample."""
    is_own = neighbours == np.arange(len(neighbours), dtype=np.int32)[:, None]
    own_gap = jnp.where(is_own, _gaps(offers), jnp.inf).min(axis=1)
    powers = np.linspace(0, 1, _N_TRIAL_RISES, dtype=own_gap.dtype)
    least, most = schedule.least_growth, schedule.most_growth
    growths = least * (most / least) ** powers
    # Shifted once for all trials: a shift of each takes a GPU's compiler minutes in a wide batch.
    excess = own_gap - own_gap.min()
    shares = shifted_effective_share(-beta * (growths[:, None] - 1) * excess)
    return beta * jnp.where(shares >= _EFFECTIVE_SHARE, growths, least).max()


@straight_line
def resample(
    offers: Score, neighbours: Any, beta: jax.Array, seed: jax.Array
) -> tuple[jax.Array, Score]:
    """Draw each particle's parent among its neighbours; return the parents and their scores."""
    n, k = neighbours.shape
    column = resample_rows(-beta * _gaps(offers), uniforms(seed, (n, k)))
    chosen = column + np.arange(n, dtype=np.int32) * k
    return jax.tree.map(lambda a: take(a.ravel(), chosen), (neighbours, offers))
