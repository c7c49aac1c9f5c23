"""The optimizer's proposals. They copy and clip, so they leave no density invariant.

A move changes one coordinate, or a subset of them. With two partners ``a`` and ``b``, it sets them
to ``u + stretch * (a - b) + step`` or, if it pulls, to values at or near those of ``a``. So one
fused pass over the particles serves any mix of these kinds:

- walk: a random step in one coordinate.
- copy: one coordinate takes a partner's value.
- jump: one coordinate moves by the difference between two partners.
- crossover: a subset takes a partner's values, half of the time with some noise.
- local difference, global difference: differential evolution, with near or with distant partners.
- exchange: two entries of a simplex or of a discrete array trade their values.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.jit import is_on_host, straight_line
from jaxmoo_kernels.noise import GOLDEN_GAMMA, scramble, uniforms

Array = Any  # a number, or a NumPy or a JAX array

MOVES = ("walk", "copy", "jump", "crossover", "local difference", "global difference", "exchange")
WALK, COPY, JUMP, CROSSOVER, LOCAL, GLOBAL, EXCHANGE = range(len(MOVES))

# The rows of the table of masks.
_N_MASKS = 256
_EMPTY_MASK = 0
_FULL_MASK = 1
_FIRST_RANDOM_MASK = 2
_N_RANDOM_MASKS = _N_MASKS - _FIRST_RANDOM_MASK

_MASK_RATES = (0.03, 0.9)  # the least and the greatest share of the coordinates in a subset
_LAPLACE_COVERAGE = 0.999  # the share of the distribution that is drawn from, so draws are finite
_TINY = 1e-9  # stands in where an exact zero would divide, or would mean "not in the subset"
_LONGEST_STRETCH = 1.2  # of a difference between two partners
_BLEND = 0.13  # twice the largest scale of a crossover's overshoot
_DIGIT_SHIFT = 64  # ``uniform * 64 % 1`` drops six leading bits, which gives another uniform

# Arbitrary primes. Each combines two of a move's random integers into the seed of one more draw.
_FIRST_PARTNER_PRIME = 131
_SECOND_PARTNER_PRIME = 137
_GIVER_PRIME = 977


class Geometry(NamedTuple):
    """What the moves know of the space; NumPy arrays with an entry for each coordinate."""

    levels: np.ndarray  # the number of values; 0 where continuous
    block_start: np.ndarray  # the run of coordinates with which this one may exchange its value
    block_size: np.ndarray


class Mating(NamedTuple):
    """Where each particle finds its partners, and how it meets a bound."""

    neighbours: Array  # (n, k) rows, the particle's own among them
    pool_size: Array  # distant partners come from the same run of so many particles
    may_clip: Array = True  # a move across a bound stops on it, or else at random on the way there


class Move(NamedTuple):
    """One planned move for each particle."""

    kind: jax.Array  # an index into ``MOVES``
    coordinate: jax.Array  # it changes even if the mask is empty
    first: jax.Array  # the row of the first partner
    second: jax.Array  # the row of the second partner
    mask: jax.Array  # a row of the table of masks; row 0 is empty and row 1 is full
    pull: jax.Array  # 1 if the move goes to the first partner's values, and else 0
    stretch: jax.Array  # the factor on the partners' difference, or on a crossover's overshoot
    step: jax.Array  # of a walk; for an exchange, its sign and size decide how much is traded
    reach: jax.Array  # the share of the way to a bound that a move across it goes
    exponential: jax.Array  # a standard exponential draw, for the rule of Metropolis


def take(array: Array, rows: Array) -> Array:
    """Return ``array[rows]`` in NumPy or in JAX, for ``rows`` that are known to be in range."""
    if is_on_host(array) and is_on_host(rows):
        return array.take(rows, axis=0)
    return jnp.asarray(array).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def usable_shares(mix: Sequence[float] | np.ndarray, geometry: Geometry) -> np.ndarray:
    """Return the probability of each kind of move.

    Args:
        mix: A weight for each of ``MOVES``.
        geometry: The space. If it allows no exchange, exchanges get no share.
    """
    shares = np.array(mix, float)
    if not _allows_exchanges(geometry):
        shares[EXCHANGE] = 0
    return shares / shares.sum()


@straight_line
def mask_table(seed: jax.Array, d: int) -> jax.Array:
    """Return random subsets of the coordinates, one in each row; row 0 is empty and row 1 is full.

    An entry is zero outside its subset. Inside, it is a Laplace draw, by which a crossover
    overshoots.

    Args:
        seed: One uint32 word.
        d: The number of coordinates.
    """
    random_rates = np.geomspace(*_MASK_RATES, _N_RANDOM_MASKS)
    rates = np.concatenate([[0, 1], random_rates]).astype(np.float32)
    # One draw serves twice: it is under 1 at the row's rate, and is then uniform on (-1, 1).
    draw = 2 * uniforms(seed, (_N_MASKS, d)) / np.maximum(rates[:, None], _TINY) - 1
    sign = jnp.where(draw < 0, -1, 1)
    size = _TINY - jnp.log1p(-_LAPLACE_COVERAGE * jnp.abs(draw))
    overshoot = sign * size
    return jnp.where(draw < 1, overshoot, 0)


@straight_line
def plan(
    seed: jax.Array, n_sweeps: int, d: int, shares: Array, decades: Array, mating: Mating
) -> Move:
    """Draw the moves of several sweeps; every field of the result is shaped ``(n_sweeps, n)``.

    Args:
        seed: One uint32 word.
        n_sweeps: How many moves each particle makes.
        d: The number of coordinates.
        shares: A weight for each of ``MOVES``.
        decades: The steps of a walk are log-uniform between ``10**-decades`` and 1.
        mating: Where the ``n`` particles find their partners.
    """
    chex.assert_shape(shares, (len(MOVES),))
    neighbours, pool_size, may_clip = mating
    n, n_neighbours = neighbours.shape
    draws = uniforms(seed, (7, n_sweeps, n))
    for_kind, for_coordinate, for_first, for_second, size, variant, for_metropolis = draws
    kind = _draw_kind(for_kind, shares)
    own_row = jnp.arange(n, dtype=np.int32)

    def draw_partner(uniform: jax.Array) -> jax.Array:
        all_neighbours = neighbours.ravel()
        position = own_row * n_neighbours + _draw_index(uniform, n_neighbours)
        near = take(all_neighbours, position)
        pool_start = own_row - jax.lax.rem(own_row, pool_size)
        distant = pool_start + _draw_index(uniform, pool_size)
        return jnp.where(kind == LOCAL, near, distant)

    # The leading bit of ``variant`` is a coin, and its other bits pick a subset.
    is_difference = (kind == LOCAL) | (kind == GLOBAL)
    changes_all = is_difference & (variant < 0.5)
    random_mask = _FIRST_RANDOM_MASK + _draw_index(variant * 2 % 1, _N_RANDOM_MASKS)
    subset = jnp.where(changes_all, _FULL_MASK, random_mask)
    sign = jnp.where(variant < 0.5, -1, 1)
    step = sign * jnp.exp(-np.float32(np.log(10)) * decades * size)
    is_noisy_crossover = (kind == CROSSOVER) & (size > 0.5)
    overshoot = jnp.where(is_noisy_crossover, (size - 0.5) * _BLEND, 0)
    return Move(
        kind=jnp.asarray(kind),
        coordinate=_draw_index(for_coordinate, d),
        first=draw_partner(for_first),
        second=draw_partner(for_second),
        mask=jnp.where(is_difference | (kind == CROSSOVER), subset, _EMPTY_MASK),
        pull=jnp.asarray((kind == COPY) | (kind == CROSSOVER), np.float32),
        stretch=jnp.where(
            kind == JUMP, 1, jnp.where(is_difference, _LONGEST_STRETCH * size, overshoot)
        ),
        step=jnp.where((kind == WALK) | (kind == EXCHANGE), step, 0),
        reach=jnp.where(may_clip, 1, for_first * _DIGIT_SHIFT % 1),
        exponential=-jnp.log(for_metropolis),
    )


def _draw_kind(uniform: jax.Array, shares: Array) -> jax.Array | int:
    """Draw indices into ``MOVES``, by counting the cumulative shares that each uniform exceeds."""
    thresholds = (jnp.cumsum(shares) / shares.sum()).astype(np.float32)
    return sum((uniform > thresholds[i]).astype(np.int32) for i in range(len(MOVES) - 1))


def _draw_index(uniform: jax.Array, count: jax.Array | int) -> jax.Array:
    """Turn uniforms into whole numbers below ``count``."""
    return jnp.minimum((uniform * count).astype(np.int32), count - 1)


@straight_line
def propose(u: jax.Array, move: Move, masks: jax.Array, geometry: Geometry) -> jax.Array:
    """Return the point that each particle's move proposes, within the unit cube.

    Args:
        u: ``(n, d)`` particles.
        move: One sweep of a ``plan``, with fields shaped ``(n,)``.
        masks: From ``mask_table``.
        geometry: The space.
    """
    chex.assert_shape(list(move), (len(u),))
    columns = np.arange(u.shape[1], dtype=np.int32)
    is_chosen = columns == move.coordinate[:, None]
    first = take(u, move.first)
    second = take(u, move.second)
    pull = move.pull[:, None]
    stretch = move.stretch[:, None]
    step = move.step[:, None]
    mask = take(masks, move.mask).astype(u.dtype)

    # The new value of every coordinate. Only the chosen and the masked ones will take it.
    pulled = first + stretch * mask * (first - u)
    moved = jnp.where(pull > 0, pulled, u + stretch * (first - second) + step)
    is_discrete = geometry.levels > 0
    levels = np.maximum(geometry.levels, 1).astype(u.dtype)
    if is_discrete.any():
        walked = _walk_levels(u, move, step, levels)
        moved = jnp.where(is_discrete & (step != 0), walked, moved)
        is_chosen, moved = _copy_differences(u, move, geometry, first, second, is_chosen, moved)
    moved = _meet_bounds(u, move, geometry, moved)
    proposal = jnp.where(is_chosen | (mask != 0), moved, u)

    if _allows_exchanges(geometry):
        is_exchange = move.kind[:, None] == EXCHANGE
        proposal = jnp.where(is_exchange, _exchange(u, move, geometry).clip(0, 1), proposal)
    if is_discrete.any():  # a proposal that changes nothing would waste its evaluation
        half_level = 0.5 * is_discrete / levels  # zero for a continuous coordinate
        is_unchanged = jnp.all(jnp.abs(proposal - u) <= half_level, axis=1, keepdims=True)
        must_walk = is_unchanged & is_discrete & (columns == move.coordinate[:, None])
        proposal = jnp.where(must_walk, walked, proposal)
    return proposal


def once(
    seed: jax.Array,
    u: jax.Array,
    masks: jax.Array,
    geometry: Geometry,
    shares: Array,
    decades: Array,
    neighbours: jax.Array,
) -> jax.Array:
    """Plan and apply one move for each particle, with distant partners from all of them.

    Args:
        seed: One uint32 word.
        u: ``(n, d)`` particles.
        masks: From ``mask_table``.
        geometry: The space.
        shares: A weight for each of ``MOVES``.
        decades: The steps of a walk are log-uniform between ``10**-decades`` and 1.
        neighbours: ``(n, k)`` rows of each particle's near partners.
    """
    n, d = u.shape
    mating = Mating(neighbours, pool_size=np.int32(n))
    planned = plan(seed, 1, d, shares, decades, mating)
    only_sweep = Move(*(field[0] for field in planned))
    return propose(u, only_sweep, masks, geometry)


def _allows_exchanges(geometry: Geometry) -> bool:
    return bool(np.any(geometry.block_size > 1))


def _walk_levels(u: jax.Array, move: Move, step: jax.Array, levels: np.ndarray) -> jax.Array:
    """Move every coordinate by at least one whole level. It wraps around, so a binary flips."""
    stride = jnp.maximum(jnp.floor(jnp.abs(step) * levels), 1) / levels
    goes_up = move.first[:, None] % 2  # the parity of a random row serves as a coin
    return (u + jnp.where(goes_up, stride, -stride)) % 1


def _copy_differences(
    u: jax.Array,
    move: Move,
    geometry: Geometry,
    first: jax.Array,
    second: jax.Array,
    is_chosen: jax.Array,
    moved: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Aim copies at coordinates in which a partner differs; return ``is_chosen`` and ``moved``.

    Most discrete values agree with a partner's, and those that differ are the undecided ones.
    If all variables are discrete, a jump copies one such value from each partner.
    """
    from_first = _pick_column(first != u, move.coordinate + _FIRST_PARTNER_PRIME * move.second)
    is_chosen = jnp.where(move.kind[:, None] == COPY, from_first, is_chosen)
    from_second = _pick_column(second != u, move.coordinate + _SECOND_PARTNER_PRIME * move.first)
    copies_both = (move.kind[:, None] == JUMP) & geometry.levels.all()
    is_chosen = jnp.where(copies_both, from_first | from_second, is_chosen)
    moved = jnp.where(copies_both, jnp.where(from_first, first, second), moved)
    return is_chosen, moved


def _meet_bounds(u: jax.Array, move: Move, geometry: Geometry, moved: jax.Array) -> jax.Array:
    """Stop each coordinate that left the cube on its bound, or at ``move.reach`` of the way."""
    clipped = jnp.clip(moved, 0, 1)
    stops_short = (clipped != moved) & (move.reach[:, None] < 1) & (geometry.block_size == 1)
    return jnp.where(stops_short, u + move.reach[:, None] * (clipped - u), clipped)


def _pick_column(is_allowed: jax.Array, seed: jax.Array) -> jax.Array:
    """Mark one of the allowed columns in each row, at random; none if none is allowed."""
    columns = np.arange(is_allowed.shape[1], dtype=np.uint32)
    keys = scramble(seed.astype(np.uint32)[:, None] * GOLDEN_GAMMA + columns)
    keys = jnp.where(is_allowed, keys | 1, 0)  # an odd key is above those that are not allowed
    return is_allowed & (keys == keys.max(axis=1, keepdims=True))


def _exchange(u: jax.Array, move: Move, geometry: Geometry) -> jax.Array:
    """Trade between the move's coordinate (taker) and a non-zero entry of its block (giver).

    They swap their values, or the giver hands over all or a part of its own. If the giver is the
    taker, that amount is given up, and a simplex then shares it among all entries.
    """
    columns = np.arange(u.shape[1], dtype=np.int32)
    start = take(jnp.asarray(geometry.block_start), move.coordinate)[:, None]
    size = take(jnp.asarray(geometry.block_size), move.coordinate)[:, None]
    zero_up_to = np.where(geometry.levels == 2, 0.5, 0)  # a binary is 0 in the lower half
    may_give = (u > zero_up_to) & (columns >= start) & (columns < start + size)
    is_giver = _pick_column(may_give, move.first * _GIVER_PRIME + move.second)
    is_taker = columns == move.coordinate[:, None]
    # Products with these one-hot rows read or write a single entry.
    giver_value = jnp.sum(u * is_giver, axis=1, keepdims=True)
    taker_value = jnp.sum(u * is_taker, axis=1, keepdims=True)

    step = move.step[:, None]
    prefers_swap = step < 0
    is_discrete = take(jnp.asarray(geometry.levels), move.coordinate)[:, None] > 0
    is_swap = prefers_swap | is_discrete
    difference = giver_value - taker_value
    handed_share = jnp.minimum(2 * jnp.sqrt(jnp.abs(step)), 1)
    amount = jnp.where(is_swap, difference, giver_value * handed_share)
    after_giving = jnp.where(is_swap, taker_value, u - amount)
    exchanged = jnp.where(is_giver, after_giving, u + amount * is_taker)
    return jnp.where(may_give.any(axis=1, keepdims=True), exchanged, u)
