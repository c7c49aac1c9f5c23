"""HypE's environmental selection (Bader and Zitzler, in Jones, Tamiz and Ries (eds.) 2010).

Whole layers of non-dominated sorting survive while they fit. From the first layer that does not
fit, the rows whose removal is expected to lose the least hypervolume are removed.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.dominance import peel
from jaxmoo_kernels.hypervolume import Region
from jaxmoo_kernels.rays import fitness, loss_shares, ray_table

_ROUNDS = 4  # of removal; each but the last removes half of the surplus
_ALREADY_REMOVED = 2  # a sort key that follows both False and True


class _Layer(NamedTuple):
    """The last layer while it is being truncated."""

    is_alive: jax.Array
    merit: jax.Array  # the latest fitness, less a penalty for lying beyond the reference point


def excess_matrix(z: jax.Array) -> jax.Array:
    """Return ``excess[i, k] = max(z[i] - z[k])``, the additive epsilon indicator of each pair.

    Args:
        z: ``(n, m)`` minimized objectives.
    """
    return reduce(jnp.maximum, (column[:, None] - column for column in z.T))


def survive(
    z: jax.Array, violation: jax.Array, reference: jax.Array, u: jax.Array, n_kept: int
) -> jax.Array:
    """Return the indices of the survivors, the fittest first.

    Args:
        z: ``(n, m)`` minimized objectives.
        violation: ``(n,)`` total violations. Infeasible rows follow all others.
        reference: The reference point of the hypervolume.
        u: ``(m + 2, rays)`` uniforms.
        n_kept: How many rows survive.
    """
    n = len(z)
    is_feasible = violation == 0
    excess = excess_matrix(jnp.where(is_feasible[:, None], z, 0))
    excess, reverse_excess = jax.lax.optimization_barrier((excess, excess.T))
    # Of equal rows the first counts as the better, or copies would fill the population.
    is_earlier = jnp.arange(n)[:, None] < jnp.arange(n)
    dominates = (excess <= 0) & ((reverse_excess > 0) | is_earlier)
    ranks = peel(dominates, is_feasible, n_kept)

    in_last_layer = is_feasible & (ranks == ranks.max())
    n_places = n_kept - jnp.sum((ranks >= 0) & ~in_last_layer, dtype=np.int32)
    is_diagonal = jnp.eye(n, dtype=bool)
    distance = jnp.where(is_diagonal, np.inf, jnp.maximum(excess, reverse_excess))
    last = _truncate(z - reference, in_last_layer, n_places, distance, u)

    is_dropped = (ranks < 0) | (in_last_layer & ~last.is_alive)
    ranks = jnp.where(is_dropped, n, ranks)
    return jnp.lexsort((-last.merit, ranks, violation))[:n_kept]


def _truncate(
    offsets: jax.Array, in_layer: jax.Array, n_places: jax.Array, distance: jax.Array, u: jax.Array
) -> _Layer:
    """Remove rows of a layer until ``n_places`` remain; ``offsets`` is ``z - reference``."""
    n, m = offsets.shape
    overshoot = jnp.maximum(offsets.max(axis=1), 0).astype(np.float32)
    is_inside = in_layer & (offsets < 0).all(axis=1)
    gains = jnp.where(is_inside[:, None], -offsets, 0).astype(np.float32)
    region = Region(gains, floors=jnp.zeros((1, m), np.float32))
    table, _ = ray_table(region, u[:-1])

    def remove_worst(round_number: jax.Array, layer: _Layer) -> _Layer:
        is_alive = layer.is_alive
        n_alive = is_alive.sum(dtype=np.int32)
        surplus = jnp.maximum(n_alive - n_places, 0)
        shares = loss_shares(surplus, n_alive, n)
        merit = fitness(jnp.where(is_alive, table, 0), shares, u[-1]) - overshoot

        # Two close rows make each other look useless, so the better of them is removed last.
        is_spared = _beats_nearest(merit, is_alive, distance) & is_inside
        queue = jnp.lexsort((merit, jnp.where(is_alive, is_spared, _ALREADY_REMOVED)))
        n_removed = jnp.where(round_number == _ROUNDS - 1, surplus, (surplus + 1) // 2)
        stays = is_alive[queue] & (jnp.arange(n) >= n_removed)
        return _Layer(is_alive.at[queue].set(stays), merit)

    start = _Layer(is_alive=in_layer, merit=jnp.zeros(n, np.float32))
    return jax.lax.fori_loop(0, _ROUNDS, remove_worst, start)


def _beats_nearest(merit: jax.Array, is_alive: jax.Array, distance: jax.Array) -> jax.Array:
    """Mark the rows that have more merit than their nearest living row; the earlier wins a tie."""
    is_higher = merit > merit[:, None]
    wins_tie = (merit == merit[:, None]) & jnp.tri(len(merit), dtype=bool)
    is_better = is_higher | wins_tie  # [i, k]: row k is better than row i
    distance = jnp.where(is_alive, distance, np.inf)
    to_worse = jnp.where(is_better, np.inf, distance).min(axis=1)
    to_better = jnp.where(is_better, distance, np.inf).min(axis=1)
    return to_worse <= to_better
