"""The optimizer's proposals. They copy and clip, so they leave no density invariant.

On some of the coordinates, every move goes to ``u + stretch * (u[a] - u[b]) + step`` or, if it
pulls, near to ``u[a]``. So one fused pass over the particles serves any mix of them.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.jit import is_on_host, straight_line
from jaxmoo_kernels.noise import scramble, uniforms

MOVES = ("walk", "copy", "jump", "crossover", "local difference", "global difference", "exchange")
WALK, COPY, JUMP, CROSSOVER, LOCAL, GLOBAL, EXCHANGE = range(len(MOVES))
_N_MASKS = 256
_MASK_RATES = (0.03, 0.9)  # the least and the greatest share of the coordinates in a subset
_LONGEST_STRETCH = 1.2  # of a difference between two partners
_BLEND = 0.13  # twice the largest scale of a crossover's overshoot


class Geometry(NamedTuple):
    """What the moves know of the space; NumPy arrays with an entry for each coordinate."""

    levels: np.ndarray  # the number of values; 0 where continuous
    block_start: np.ndarray  # the run of coordinates with which this one may exchange its value
    block_size: np.ndarray


class Mating(NamedTuple):
    """Where each particle finds its partners, and how it meets a bound."""

    neighbours: Any  # (n, k) rows, the particle's own among them
    pool_size: Any  # distant partners come from the same run of so many particles
    may_clip: Any = True  # a move across a bound stops on it, or else at random on the way there


class Move(NamedTuple):
    """One planned move for each particle."""

    kind: jax.Array
    coordinate: jax.Array
    first: jax.Array
    second: jax.Array
    mask: jax.Array  # a row of the table of masks; row 0 is empty and row 1 is full
    pull: jax.Array
    stretch: jax.Array
    step: jax.Array
    reach: jax.Array  # the share of the way to a bound that a move across it goes
    exponential: jax.Array  # a standard exponential draw, for the rule of Metropolis


def take(array: Any, rows: Any) -> Any:
    """Gather rows that are known to be in range, in NumPy or in JAX."""
    if is_on_host(array) and is_on_host(rows):
        return array.take(rows, axis=0)
    return jnp.asarray(array).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def usable_shares(mix: Any, geometry: Geometry) -> np.ndarray:
    """Normalize a weight for each of ``MOVES``, without exchanges if the space allows none."""
    shares = np.array(mix, float)
    shares[EXCHANGE] *= np.any(geometry.block_size > 1)
    return shares / shares.sum()


@straight_line
def mask_table(seed: jax.Array, d: int) -> jax.Array:
    """Return random subsets of ``d`` coordinates; the first is empty and the second is full.

    An entry is zero outside its subset, and else a Laplace draw, by which a crossover overshoots.
    """
    rates = np.concatenate([[0, 1], np.geomspace(*_MASK_RATES, _N_MASKS - 2)]).astype(np.float32)
    side = 2 * uniforms(seed, (_N_MASKS, d)) / np.maximum(rates[:, None], 1e-9) - 1
    overshoot = jnp.where(side < 0, -1, 1) * (1e-9 - jnp.log1p(-0.999 * jnp.abs(side)))
    return jnp.where(side < 1, overshoot, 0)


@straight_line
def plan(seed: jax.Array, n_sweeps: int, d: int, shares: Any, decades: Any, mating: Mating) -> Move:
    """Plan ``n_sweeps`` moves for each particle; every field is shaped ``(n_sweeps, n)``.

    The kinds of move are drawn by their ``shares``. The steps of the random walk spread over
    ``decades`` powers of ten.
    """
    chex.assert_shape(shares, (len(MOVES),))
    neighbours, pool_size, may_clip = mating
    n, k = neighbours.shape
    choice, where, one, two, size, extra, luck = uniforms(seed, (7, n_sweeps, n))
    thresholds = (jnp.cumsum(shares) / shares.sum()).astype(np.float32)
    kind = sum((choice > thresholds[i]).astype(np.int32) for i in range(len(MOVES) - 1))
    me = jnp.arange(n, dtype=np.int32)

    def index(uniform: jax.Array, count: jax.Array | int) -> jax.Array:
        return jnp.minimum((uniform * count).astype(np.int32), count - 1)

    def partner(uniform: jax.Array) -> jax.Array:
        near = take(neighbours.ravel(), me * k + index(uniform, k))
        anywhere = me - jax.lax.rem(me, pool_size) + index(uniform, pool_size)
        return jnp.where(kind == LOCAL, near, anywhere)

    is_difference = (kind == LOCAL) | (kind == GLOBAL)
    subset = jnp.where(is_difference & (extra < 0.5), 1, 2 + index(extra * 2 % 1, _N_MASKS - 2))
    step = jnp.where(extra < 0.5, -1, 1) * jnp.exp(-np.float32(np.log(10)) * decades * size)
    overshoot = jnp.where((kind == CROSSOVER) & (size > 0.5), (size - 0.5) * _BLEND, 0)
    return Move(
        kind=jnp.asarray(kind),
        coordinate=index(where, d),
        first=partner(one),
        second=partner(two),
        mask=jnp.where(is_difference | (kind == CROSSOVER), subset, 0),
        pull=jnp.asarray((kind == COPY) | (kind == CROSSOVER), np.float32),
        stretch=jnp.where(
            kind == JUMP, 1, jnp.where(is_difference, _LONGEST_STRETCH * size, overshoot)
        ),
        step=jnp.where((kind == WALK) | (kind == EXCHANGE), step, 0),
        reach=jnp.where(may_clip, 1, one * 64 % 1),
        exponential=-jnp.log(luck),
    )


@straight_line
def propose(u: jax.Array, move: Move, masks: jax.Array, geometry: Geometry) -> jax.Array:
    """Apply one move to each row of ``u``, and clip to the unit cube."""
    chex.assert_shape(list(move), (len(u),))
    columns = np.arange(u.shape[1], dtype=np.int32)
    chosen = columns == move.coordinate[:, None]
    first, second = take(u, move.first), take(u, move.second)
    pull, stretch, step = move.pull[:, None], move.stretch[:, None], move.step[:, None]
    mask = take(masks, move.mask).astype(u.dtype)
    blended = first + stretch * mask * (first - u)
    moved = jnp.where(pull > 0, blended, u + stretch * (first - second) + step)
    is_discrete, levels = geometry.levels > 0, np.maximum(geometry.levels, 1).astype(u.dtype)
    if is_discrete.any():
        # A discrete variable walks by at least one level and wraps around, so a binary flips.
        stride = jnp.maximum(jnp.floor(jnp.abs(step) * levels), 1) / levels
        walked = (u + jnp.where(move.first[:, None] % 2, stride, -stride)) % 1
        moved = jnp.where(is_discrete & (step != 0), walked, moved)
        # Most values agree with a partner's, and those that differ are the undecided ones.
        differs = _any_of(first != u, move.coordinate + 131 * move.second)
        chosen = jnp.where(move.kind[:, None] == COPY, differs, chosen)
        also = _any_of(second != u, move.coordinate + 137 * move.first)
        is_pair = (move.kind[:, None] == JUMP) & geometry.levels.all()
        chosen = jnp.where(is_pair, differs | also, chosen)
        moved = jnp.where(is_pair, jnp.where(differs, first, second), moved)
    clipped = jnp.clip(moved, 0, 1)
    is_short = (clipped != moved) & (move.reach[:, None] < 1) & (geometry.block_size == 1)
    moved = jnp.where(is_short, u + move.reach[:, None] * (clipped - u), clipped)
    proposal = jnp.where(chosen | (mask != 0), moved, u)
    if np.any(geometry.block_size > 1):
        proposal = jnp.where(
            move.kind[:, None] == EXCHANGE, _exchange(u, move, geometry).clip(0, 1), proposal
        )
    if is_discrete.any():  # a proposal that changes nothing would waste its evaluation
        stays = jnp.all(jnp.abs(proposal - u) <= 0.5 * is_discrete / levels, axis=1, keepdims=True)
        proposal = jnp.where(
            stays & is_discrete & (columns == move.coordinate[:, None]), walked, proposal
        )
    return proposal


def once(
    seed: jax.Array,
    u: jax.Array,
    masks: jax.Array,
    geometry: Geometry,
    shares: Any,
    decades: Any,
    neighbours: jax.Array,
) -> jax.Array:
    """Plan and apply one move for each row of ``u``, with distant partners from all of them."""
    n, d = u.shape
    planned = plan(seed, 1, d, shares, decades, Mating(neighbours, np.int32(n)))
    return propose(u, Move(*(field[0] for field in planned)), masks, geometry)


def _any_of(allowed: jax.Array, seed: jax.Array) -> jax.Array:
    """Mark one of the allowed columns in each row, at random; none if none is allowed."""
    columns = np.arange(allowed.shape[1], dtype=np.uint32)
    draw = scramble(seed.astype(np.uint32)[:, None] * np.uint32(0x9E3779B9) + columns) | 1
    draw = jnp.where(allowed, draw, 0)
    return allowed & (draw == draw.max(axis=1, keepdims=True))


def _exchange(u: jax.Array, move: Move, geometry: Geometry) -> jax.Array:
    """Swap a held entry with another of its block, or hand over all or a part of it.

    What an entry hands to itself is given up, which a simplex then shares among all.
    """
    columns = np.arange(u.shape[1], dtype=np.int32)
    start = take(jnp.asarray(geometry.block_start), move.coordinate)[:, None]
    size = take(jnp.asarray(geometry.block_size), move.coordinate)[:, None]
    is_held = (u > 0.5 * (geometry.levels == 2)) & (columns >= start) & (columns < start + size)
    giver = _any_of(is_held, move.first * 977 + move.second)
    taker = columns == move.coordinate[:, None]
    given, taken = (jnp.sum(u * which, axis=1, keepdims=True) for which in (giver, taker))
    step = move.step[:, None]
    is_swap = (step < 0) | (take(jnp.asarray(geometry.levels), move.coordinate)[:, None] > 0)
    amount = jnp.where(is_swap, given - taken, given * jnp.minimum(2 * jnp.sqrt(jnp.abs(step)), 1))
    exchanged = jnp.where(giver, jnp.where(is_swap, taken, u - amount), u + amount * taker)
    return jnp.where(is_held.any(axis=1, keepdims=True), exchanged, u)
