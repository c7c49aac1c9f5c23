"""Pareto dominance between rows of minimized objectives. Equal rows do not dominate each other."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_MOST_COMPARISONS = 2**24  # that are held in memory at once
_UNRANKED = -1


class _Sorting(NamedTuple):
    """Non-dominated sorting in progress."""

    next_rank: jax.Array | np.int32
    ranks: jax.Array


@partial(jax.jit, static_argnames="keep_duplicates")
def is_nondominated(f: jax.Array, mask: jax.Array, keep_duplicates: bool) -> jax.Array:
    """Mark the rows that no other dominates.

    Args:
        f: ``(n, m)`` minimized objectives.
        mask: The rows that take part; the others are never marked.
        keep_duplicates: Whether all of several equal rows are marked, or only the first.
    """
    index = jnp.arange(len(f))

    def is_dominated(i: jax.Array) -> jax.Array:
        is_ahead = jnp.any(f < f[i], axis=1)
        if not keep_duplicates:
            is_ahead = is_ahead | (index < i)
        is_no_worse = jnp.all(f <= f[i], axis=1)
        return jnp.any(mask & is_no_worse & is_ahead)

    batch_size = max(1, _MOST_COMPARISONS // f.size)
    return mask & ~jax.lax.map(is_dominated, index, batch_size=batch_size)


def peel(dominates: jax.Array, mask: jax.Array, enough: jax.Array | int) -> jax.Array:
    """Return the ranks of non-dominated sorting, from 0; a row that gets none has -1.

    Args:
        dominates: ``dominates[i, k]`` tells whether row ``i`` dominates row ``k``.
        mask: The rows that take part.
        enough: The sorting stops after the layer with which so many rows have a rank.
    """

    def is_unfinished(sorting: _Sorting) -> jax.Array:
        n_ranked = jnp.sum(sorting.ranks >= 0)
        return n_ranked < jnp.minimum(enough, mask.sum())

    def rank_layer(sorting: _Sorting) -> _Sorting:
        rank, ranks = sorting
        is_left = mask & (ranks < 0)
        next_rank = rank + 1
        is_dominated = jnp.any(dominates & is_left[:, None], axis=0)
        return _Sorting(next_rank, jnp.where(is_left & ~is_dominated, rank, ranks))

    start = _Sorting(next_rank=np.int32(0), ranks=jnp.full(len(mask), _UNRANKED, np.int32))
    return jax.lax.while_loop(is_unfinished, rank_layer, start).ranks


@jax.jit
def pareto_ranks(f: jax.Array, mask: jax.Array) -> jax.Array:
    """Return each row's layer of non-dominated sorting, from 0.

    Args:
        f: ``(n, m)`` minimized objectives.
        mask: The rows that take part; the others get -1.
    """
    n = len(f)

    def dominators(row: jax.Array) -> jax.Array:
        return jnp.all(f <= row, axis=1) & jnp.any(f < row, axis=1)

    if n**2 <= _MOST_COMPARISONS:
        dominates = jax.vmap(dominators, out_axes=1)(f)
        return peel(dominates, mask, n)

    # In lexicographic order a row comes after all that dominate it, so no matrix is needed.
    def rank_row(ranks: jax.Array, i: jax.Array) -> tuple[jax.Array, None]:
        rank = 1 + jnp.where(dominators(f[i]), ranks, _UNRANKED).max()
        return ranks.at[i].set(jnp.where(mask[i], rank, _UNRANKED)), None

    unranked = jnp.full(n, _UNRANKED, np.int32)
    lexicographic_order = jnp.lexsort(f.T[::-1])
    ranks, _ = jax.lax.scan(rank_row, unranked, lexicographic_order)
    return ranks
