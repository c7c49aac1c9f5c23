"""The volume of a union of boxes in the unit cube, by randomized quasi-Monte Carlo.

Objectives are measured from the reference towards the ideal point, so a point dominates the box
between the origin and its ``gains``. A reference set is a set of ``floors``: the region is then the
union of the boxes from each floor to each point. A pilot run chooses between two estimators:

- *cube*: sample the whole cube, and test whether a box holds the sample. It is the cheaper, and the
  better where much of the cube is dominated.
- *boxes*: pick a box by its volume, sample it, and weigh by one over the number of boxes that hold
  the sample (Karp and Luby 1983). It never misses, however small a share of the cube is dominated.
  Boxes overlap most near the origin, so the axes are stretched to send samples away from it.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.bitsets import Tables, any_above, count_above, tabulate
from jaxmoo_kernels.lattice import lattice_words, random_shift, unit_interval
from jaxmoo_kernels.moves import take

_LEVEL_BITS = 8  # the cube's samples share 256 random levels in each coordinate
_CUBE_ADVANTAGE = 3.0  # from its lower cost
_LEAST_SHARE = 0.03  # of the cube, under which its hits would be too few to trust
# Above this share the boxes all but coincide. The rare samples that few of them hold would then
# carry most of the variance, and a run that met none would claim too small an error.
_NEARLY_ALL = 0.9
_NO_STRETCH, _MOST_STRETCH = 1e-3, 8.0


class Region(NamedTuple):
    gains: jax.Array  # (n, m) float32 in [0, 1]; a row of zeros is no point
    floors: jax.Array  # (r, m); one floor is the origin


class Volume(NamedTuple):
    log_value: jax.Array
    relative_error: jax.Array
    n_replicates: jax.Array


class _Plan(NamedTuple):
    """What the pilot run found."""

    log_guess: jax.Array
    use_cube: jax.Array
    stretch: jax.Array  # (m,); the boxes are sampled with a density of exp(stretch @ x)
    centre: jax.Array  # (m,), of the region


class _Boxes(NamedTuple):
    region: Region
    tables: Tables
    cumulative: jax.Array  # of each point's share in the boxes' total volume
    log_total: jax.Array


def log_box_volumes(gains: jax.Array, floors: jax.Array) -> jax.Array:
    """Return the log volume of the box from each floor to one point."""
    return jnp.log(jnp.maximum(gains - floors, 0)).sum(axis=1)


def estimate_volume(
    size: int, region: Region, seed: jax.Array, least: jax.Array, most: jax.Array, rtol: jax.Array
) -> Volume:
    """Average ``least`` to ``most`` replicates of ``size`` samples, until ``rtol`` is met."""
    boxes, d = _weigh(region, tabulate(region.gains)), region.gains.shape[1] + 2
    is_empty = ~jnp.isfinite(boxes.log_total)
    log_guess, use_cube, stretch, centre = _pilot(boxes, random_shift(seed, 0, d), size)
    stretched = _stretch(boxes, stretch)

    def cube(number: jax.Array) -> jax.Array:
        share = _cube_share(boxes, random_shift(seed, number + 1, d)[2:], size)
        return share * jnp.exp(-log_guess)

    def within(number: jax.Array) -> jax.Array:
        x, weights = _sample_boxes(stretched, random_shift(seed, number + 1, d), size)
        # Taken relative to its value at the centre, the Jacobian cannot overflow.
        factors = (1 + stretch[:, None] * x) * jnp.exp(-stretch * centre)[:, None]
        log_scale = stretched.log_total - jnp.sum(stretch * centre) - log_guess
        return jnp.mean(weights / reduce(jnp.multiply, factors)) * jnp.exp(log_scale)

    # Two loops, of which one makes no turn: under vmap a branch would always cost both.
    results = [
        _replicate(draw, least, jnp.where(wanted & ~is_empty, most, 0), rtol, n_levels)
        for draw, wanted, n_levels in (
            (cube, use_cube, min(size, 2**_LEVEL_BITS)),
            (within, ~use_cube, size),
        )
    ]
    mean, error, count = jax.tree.map(partial(jnp.where, use_cube), *results)
    log_value = jnp.where(is_empty, boxes.log_total, log_guess + jnp.log(mean))
    return Volume(log_value, jnp.where(is_empty, 0, error), count)


def _replicate(
    draw: Callable[[jax.Array], jax.Array],
    least: jax.Array,
    most: jax.Array,
    rtol: jax.Array,
    n_levels: int,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the mean of the draws, its relative standard error and their number.

    The samples of one draw take ``n_levels`` distinct values in each coordinate.
    """

    def summary(state: tuple) -> tuple[jax.Array, jax.Array, jax.Array]:
        count, first, total, squares = state  # sums are about the first draw, to keep their digits
        n = count.astype(np.float32)
        mean = first + total / n
        variance = jnp.maximum(squares - total**2 / n, 0) / (n * (n - 1))
        # A slab that no sample has met shows in no variance, and may hold one level's worth.
        error = jnp.sqrt(variance / mean**2 + (n * n_levels) ** -2)
        return mean, jnp.where(mean > 0, error, np.float32(1)), count

    def unfinished(state: tuple) -> jax.Array:
        return (state[0] < most) & ((state[0] < least) | (summary(state)[1] > rtol))

    def advance(state: tuple) -> tuple:
        count, first, total, squares = state
        value = draw(count)
        first = jnp.where(count == 0, value, first)
        return count + 1, first, total + (value - first), squares + (value - first) ** 2

    return summary(jax.lax.while_loop(unfinished, advance, (np.int32(0), *np.zeros(3, "float32"))))


def _weigh(region: Region, tables: Tables) -> _Boxes:
    gains, floors = region
    if len(floors) == 1:
        log_volumes = jnp.log(gains).sum(axis=1)
    else:
        log_volumes = jax.lax.map(
            lambda point: jax.nn.logsumexp(log_box_volumes(point, floors)), gains, batch_size=32
        )
    largest = log_volumes.max()
    cumulative = jnp.cumsum(jnp.exp(log_volumes - jnp.where(jnp.isfinite(largest), largest, 0)))
    total = cumulative[-1]
    return _Boxes(region, tables, cumulative / total, largest + jnp.log(total))


def _stretch(boxes: _Boxes, rates: jax.Array) -> _Boxes:
    """Map each axis by ``expm1(rate * x) / rate``, which keeps its order and so the tables."""
    region = Region(*(jnp.expm1(rates * corners) / rates for corners in boxes.region))
    values = jnp.expm1(rates[:, None] * boxes.tables.values) / rates[:, None]
    return _weigh(region, boxes.tables._replace(values=values))


def _sample_boxes(boxes: _Boxes, shift: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """Return ``(m, size)`` samples of the boxes, and one over the number that hold each."""
    gains, floors = boxes.region
    u = unit_interval(lattice_words(shift, size))
    corners = gains[jnp.searchsorted(boxes.cumulative, u[0])]
    if len(floors) == 1:
        x, n_floors = corners.T * u[1:-1], jnp.ones(size, np.int32)
    else:
        shares = jax.nn.softmax(jax.vmap(log_box_volumes, (0, None))(corners, floors))
        shares = jnp.cumsum(shares, axis=1)
        floor = floors[jnp.sum(shares < u[-1][:, None] * shares[:, -1:], axis=1)]
        x = floor.T + (corners - floor).T * u[1:-1]
        n_floors = _floors_below(floors, x)
    counts = jnp.maximum(count_above(boxes.tables, x), 1).astype(np.float32)
    return x, 1 / (counts * jnp.maximum(n_floors, 1))


def _floors_below(floors: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.all(floors[:, :, None] <= x, axis=1).sum(axis=0, dtype=np.int32)


def _pilot(boxes: _Boxes, shift: jax.Array, size: int) -> _Plan:
    """Plan from one replicate. It is not reused, so the plan cannot bias the estimate."""
    x, weights = _sample_boxes(boxes, shift, size)
    log_guess = boxes.log_total + jnp.log(weights.mean())
    shares = weights / weights.sum()
    centre = jnp.sum(x * shares, axis=1)
    # One Newton step moves the samples' mean to the region's.
    stretch = jnp.nan_to_num((centre - x.mean(axis=1)) / x.var(axis=1))
    stretch = jnp.clip(stretch, _NO_STRETCH, _MOST_STRETCH)
    log_ratio = _stretch(boxes, stretch).log_total - jnp.sum(stretch[:, None] * x, axis=0)
    stretched = jnp.sum(shares * weights * jnp.exp(log_ratio - log_guess)) - 1
    plain = size * jnp.sum(shares**2) - 1  # these are the relative variances of one sample
    use_cube = jnp.expm1(-log_guess) < _CUBE_ADVANTAGE * jnp.fmin(plain, stretched)
    use_cube &= log_guess > np.float32(np.log(_LEAST_SHARE))
    use_cube |= log_guess > np.float32(np.log(_NEARLY_ALL))
    return _Plan(log_guess, use_cube, jnp.where(stretched < plain, stretch, _NO_STRETCH), centre)


def _cube_share(boxes: _Boxes, shift: jax.Array, size: int) -> jax.Array:
    """Return the share of ``size`` samples of the cube that lie in the region."""
    n_levels, floors = 2**_LEVEL_BITS, boxes.region.floors
    # The low bits of the shift move the levels, since a fixed grid would bias the estimate.
    jitter = unit_interval(shift << (_LEVEL_BITS + 1))[:, None]
    levels = (np.arange(n_levels, dtype=np.float32) + jitter) / n_levels
    levels = jnp.minimum(levels, np.float32(1 - 2**-24))
    index = (lattice_words(shift, size) >> (32 - _LEVEL_BITS)).astype(np.int32)
    is_inside = any_above(boxes.tables, levels, index)
    if len(floors) > 1:
        is_inside &= _floors_below(floors, jax.vmap(take)(levels, index)) > 0
    return is_inside.mean(dtype=np.float32)
