"""The optimizer's inner loop: temper, resample among neighbouring aims, and move."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels import moves
from jaxmoo_kernels.moves import take
from jaxmoo_kernels.noise import scramble, uniforms
from jaxmoo_kernels.tempering import resample_rows, temperature_step

_EFFECTIVE_SHARE = 0.5


class Schedule(NamedTuple):
    """The traced settings of one call of ``anneal``."""

    seed: jax.Array
    n_stages: jax.Array
    inverse_temperature: jax.Array
    least_growth: jax.Array  # bounds on the factor by which it rises in a stage
    most_growth: jax.Array
    neighbours: jax.Array  # (n, k), each row including the particle itself
    island_size: jax.Array  # (n,)
    thresholds: jax.Array  # cumulative shares of the kinds of move
    decades: jax.Array
    clips: jax.Array  # (n,)


class Annealed(NamedTuple):
    u: jax.Array
    y: jax.Array
    inverse_temperature: jax.Array
    n_invalid: jax.Array  # (n,) proposals with a NaN or an infinite output
    credit: jax.Array  # (kinds,) what each kind of move has gained
    memory: Any
    trail_u: jax.Array  # (sweeps, n, d), the last stage's proposals; empty unless asked for
    trail_y: jax.Array


def anneal(
    evaluate: Callable[..., tuple[jax.Array, jax.Array, Any]],
    score: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    geometry: moves.Geometry,
    u: jax.Array,
    y: jax.Array,
    memory: Any,
    schedule: Schedule,
    n_sweeps: int,
    keep_trail: bool,
) -> Annealed:
    """Run stages of ``n_sweeps`` Metropolis moves on particles ``u`` with cached outputs ``y``.

    ``evaluate((u, y), proposals, memory)`` returns the repaired proposals, their outputs and its
    new memory. ``score(y)`` returns each particle's violation and energy under its own aim. Less
    violation always wins, so constraints need no weight; the energy decides between equal ones.
    """
    (n, d), k = u.shape, schedule.neighbours.shape[1]
    masks = moves.mask_table(uniforms(schedule.seed, (moves.N_MASKS, d)))
    kinds = np.arange(len(moves.MOVES), dtype=np.int32)

    def stage(number: jax.Array, state: Annealed) -> Annealed:
        seed = scramble(schedule.seed + number.astype(np.uint32) + 1)
        violation, energy = jax.vmap(score, 1, 1)(take(state.y, schedule.neighbours))
        allowed = violation <= violation.min(axis=1, keepdims=True)
        gap = jnp.where(allowed, jnp.minimum(energy, 1e30), jnp.inf)
        gap -= gap.min(axis=1, keepdims=True)
        own_gap = jnp.where(schedule.neighbours == np.arange(n)[:, None], gap, jnp.inf).min(axis=1)
        beta = state.inverse_temperature
        rise = temperature_step(own_gap, _EFFECTIVE_SHARE, beta * (schedule.most_growth - 1))
        beta = jnp.maximum(beta + rise, beta * schedule.least_growth)
        column = resample_rows(-beta * gap, uniforms(~seed, (n, k)))
        chosen = column + np.arange(n, dtype=np.int32) * k
        parent = take(schedule.neighbours.ravel(), chosen)
        scores = take(violation.ravel(), chosen), take(energy.ravel(), chosen)
        u, y = take(state.u, parent), take(state.y, parent)

        noise = uniforms(seed, (moves.N_UNIFORMS + 1, n_sweeps, n))
        planned = moves.plan(
            noise[1:], schedule.thresholds, schedule.neighbours, schedule.island_size,
            schedule.decades, d, schedule.clips,
        )  # fmt: skip

        def sweep(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
            (u, y, violation, energy, memory), (move, allowance) = carry, inputs
            proposals = moves.propose(u, move, masks, geometry)
            new_u, new_y, memory = evaluate((u, y), proposals, memory)
            new_violation, new_energy = score(new_y)
            accept = (new_violation < violation) | (
                (new_violation == violation) & (new_energy <= energy + allowance)
            )
            gain = jnp.where(accept & (new_energy < energy), jnp.minimum(energy - new_energy, 1), 0)
            carry = (
                jnp.where(accept[:, None], new_u, u),
                jnp.where(accept[:, None], new_y, y),
                jnp.where(accept, new_violation, violation),
                jnp.where(accept, new_energy, energy),
                memory,
            )
            gain = jnp.where(jnp.isinf(new_violation), -1, gain)
            return carry, (gain, (new_u, new_y) if keep_trail else (new_u[:0], new_y[:0]))

        inputs = (planned, -jnp.log(noise[0]) / beta)
        first: tuple = (u, y, *scores, state.memory)
        (u, y, *_, memory), (gain, trail) = jax.lax.scan(sweep, first, inputs)
        # The square root lets many small gains count beside a few lucky ones.
        by_kind = jnp.where(planned.kind == kinds[:, None, None], jnp.sqrt(jnp.maximum(gain, 0)), 0)
        n_invalid = state.n_invalid + jnp.sum(gain < 0, axis=0, dtype=np.int32)
        credit = state.credit + by_kind.sum(axis=(1, 2))
        return Annealed(u, y, beta, n_invalid, credit, memory, *trail)

    trail = (jnp.zeros((n_sweeps, n * keep_trail, a.shape[1]), a.dtype) for a in (u, y))
    counters = jnp.zeros(n, np.int32), jnp.zeros(len(kinds), y.dtype)
    start = Annealed(u, y, schedule.inverse_temperature, *counters, memory, *trail)
    return jax.lax.fori_loop(0, schedule.n_stages, stage, start)
