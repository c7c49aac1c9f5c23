"""Reversible proposals for whole numbers, for orders and for shares of which few are held.

Each takes ``N_BITS`` random words and a vector, and returns a ``Jump``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.metropolis import uniform

N_BITS = 6


class Jump(NamedTuple):
    vector: Any
    log_ratio: Any  # of proposing back against forth
    is_gibbs: Any = False


class Lattice(NamedTuple):
    """Constant arrays that describe each whole number."""

    lower: np.ndarray
    levels: np.ndarray  # at least 2
    is_ordered: np.ndarray
    family: np.ndarray  # equal for entries that may swap, which must have equal bounds


def _pick(word: jax.Array, allowed: jax.Array) -> jax.Array:
    """Return a mask of one allowed entry, each equally likely; of none if none is allowed."""
    rank = word % jnp.maximum(allowed.sum(), 1).astype(word.dtype)
    return allowed & (jnp.cumsum(allowed).astype(word.dtype) == rank + 1)


def on_lattice(lattice: Lattice, bits: jax.Array, k: jax.Array) -> Jump:
    """Change one number, or two, or move an amount between two, or swap two that differ.

    A change wraps around the bounds, so a binary flips. Half of the single changes of a binary are
    Gibbs steps.
    """
    index, (kind, size, side) = np.arange(k.size), uniform(bits[:3], k.dtype)
    lower, levels = lattice.lower.astype(k.dtype), lattice.levels.astype(k.dtype)
    first = index == bits[3] % k.size
    second = (index == bits[4] % k.size) & ~first
    # Ordered steps spread over all scales; a label is as likely to become any other.
    reach = jnp.where(lattice.is_ordered, (levels / 2 + 1) ** size, 1 + size * (levels - 1))
    step = jnp.where(side < 0.5, -1, 1) * jnp.floor(reach)
    partner = jnp.where(kind < 0.5, 0, jnp.where(bits[5] % 2 == 0, -1, 1))
    changed = lower + jnp.mod(k - lower + step * (first + partner * second), levels)
    own = jnp.sum(first * k)
    other = _pick(bits[4], (lattice.family == jnp.sum(first * lattice.family)) & (k != own))
    swapped = jnp.where(first, jnp.sum(other * k), jnp.where(other, own, k))
    # Whether a swap is possible must not decide between kinds: that would not be reversible.
    can_swap = jnp.any(first & (np.bincount(lattice.family)[lattice.family] > 1))
    vector = jnp.where(can_swap & (kind > 0.7), jnp.where(other.any(), swapped, k), changed)
    return Jump(vector, 0, (kind < 0.25) & jnp.any(first & (levels == 2)))


def on_ordering(bits: jax.Array, order: jax.Array) -> Jump:
    """Swap the items in two places, move one to the other's place, or reverse all between them.

    The places are drawn alike, and each move is undone by the same move with the two exchanged, so
    the proposal is symmetric.
    """
    place = np.arange(order.size)
    origin, target = (bits[:2] % order.size).astype(int)
    first, last = jnp.minimum(origin, target), jnp.maximum(origin, target)
    is_between = (place >= first) & (place <= last)
    mirrored = first + last - place
    swapped = jnp.where((place == first) | (place == last), mirrored, place)
    inserted = jnp.where(place == target, origin, place + is_between * jnp.sign(target - origin))
    reversal = jnp.where(is_between, mirrored, place)
    return Jump(order[jnp.stack([swapped, inserted, reversal])[bits[2] % 3]], 0)


def on_holdings(counts: tuple[int, int], bits: jax.Array, x: jax.Array) -> Jump:
    """Move part of a share to another, exchange two entries, split a share, or merge two.

    The number of non-zero shares stays within ``counts``. Densities are relative to the volume of
    each face of the simplex, measured over all its shares but one.
    """
    kind, size, side = uniform(bits[:3], x.dtype)
    held, n = x > 0, x.size
    count = held.sum().astype(x.dtype)
    edges = (0.4, 0.7, 0.85) if counts[0] < counts[1] else (0.6, 1, 1)
    moves, exchanges = kind < edges[0], (kind >= edges[0]) & (kind < edges[1])
    splits, merges = (kind >= edges[1]) & (kind < edges[2]), kind >= edges[2]
    first = _pick(bits[3], held)
    second = _pick(bits[4], ~first & jnp.where(exchanges, True, held != splits))
    a, b = jnp.sum(first * x), jnp.sum(second * x)
    amount = (a + b) * (side - 0.5) * jnp.exp(-9 * size**2)
    new_b = jnp.select([moves, exchanges, splits], [b + amount, a, a * size], 0)
    new_a = jnp.select([moves, exchanges], [a - amount, b], a + b - new_b)
    is_possible = second.any() & jnp.select(
        [exchanges, merges], [True, count > counts[0]],
        (new_a > 0) & (new_b > 0) & (moves | (count < counts[1])),
    )  # fmt: skip
    odds = jnp.select(
        [splits, merges], [a * (n - count) / (count + 1), count / ((a + b) * (n - count + 1))], 1
    )
    vector = jnp.where(is_possible, jnp.where(first, new_a, jnp.where(second, new_b, x)), x)
    return Jump(vector / vector.sum(), jnp.where(is_possible, jnp.log(odds), -jnp.inf))
