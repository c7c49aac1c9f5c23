"""The volume of a union of boxes in the unit cube, by randomized quasi-Monte Carlo.

Objectives are measured from the reference towards the ideal point, so a point dominates the box
between the origin and its ``gains``. A reference set is a set of ``floors``: the region is then the
union of the boxes from each floor to each point. A pilot run chooses between two estimators:

- *rays*: measure the region exactly along rays from the origin (``polar``). It is the better unless
  the region has long thin parts, which few rays meet.
- *boxes*: pick a box by its volume, sample it, and weigh by one over the number of boxes that hold
  the sample (Karp and Luby 1983). It never misses, however small a share of the cube is dominated.
  Boxes overlap most near the origin, so the axes are stretched to send samples away from it.

Outside ``jit`` the pilot runs in NumPy: it takes milliseconds, and would compile for seconds.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.bitsets import count_above, count_above_on_host, tabulate
from jaxmoo_kernels.jit import is_on_host, is_traced, tuned_jit
from jaxmoo_kernels.lattice import lattice_words, random_shift, unit_interval
from jaxmoo_kernels.noise import Array
from jaxmoo_kernels.polar import Tilt, polar_volume
from jaxmoo_kernels.replicates import Effort, average

# The pilot finds the variance of one ray. A sample has one on each face, costs less than a sample
# of the boxes, and gains more from being quasi-random.
_RAY_ADVANTAGE = 12.0
# Times the root of the samples. One ray that is worth more could outweigh the others' error.
_HIGHEST_PEAK = 0.5
_LEAST_SHARE = 1e-20  # of the cube, under which the rays' values come near the end of float32
# Above this share the boxes all but coincide. The rare samples that few of them hold would then
# carry most of the variance, and a run that met none would claim too small an error.
_NEARLY_ALL = 0.9
_UNTILTED_SHARE = 0.3  # above it, a tilt would add more variance than it removes
_LEAST_MEAN, _UNIFORM_MEAN = 0.1, 0.5  # of a tilted coordinate
_NO_STRETCH, _MOST_STRETCH = 1e-3, 8.0  # a rate of 0 would divide by zero
# Only XLA's newer CPU code generator vectorizes the rays, so these replace the usual options.
_RAY_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,  # full vectors take a third off the time
    # A step takes microseconds. Handing parts of it to other threads would double the time.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_RAY_BLOCK = 1024  # samples at a time, at most; their depths stay in a CPU's cache
_ROWS = 32  # points that the pilot takes at a time; their padded number is a multiple of it


class Region(NamedTuple):
    """The union of the boxes from each floor to each point."""

    gains: Array  # (n, m) float32 in [0, 1]; a row of zeros is no point
    floors: Array  # (r, m); one floor is the origin


class Volume(NamedTuple):
    """An estimate of a region's share of the unit cube."""

    log_value: jax.Array
    relative_error: jax.Array
    n_samples: jax.Array


class _Plan(NamedTuple):
    """What the pilot run found."""

    log_guess: Array
    stretch: Array  # (m,); the boxes are sampled with a density of exp(stretch @ x)
    centre: Array  # (m,), of the region
    use_rays: Array
    tilt: Tilt  # of the rays
    peak: Array  # the largest weighted value of a ray, over the volume


class _Boxes(NamedTuple):
    """A region whose points can be picked by the volumes of their boxes."""

    region: Region
    cumulative: Array  # of each point's share in the boxes' total volume
    log_total: Array


def estimate_volume(size: int, region: Region, seed: Array, effort: Effort) -> Volume:
    """Estimate the volume of a region.

    Args:
        size: The most samples to draw at a time, a power of two; the pilot draws as many.
        region: Its number of points must be a ``bitsets.padded_size``.
        seed: Two uint32 words.
        effort: When to stop.
    """
    by_rays = partial(_by_rays, min(size, _RAY_BLOCK), region)
    by_boxes = partial(_by_boxes, size, region)
    if not is_traced(region, seed, effort.least):
        with np.errstate(all="ignore"):  # padding has a volume of 0, and a logarithm of -inf
            plan = _pilot(size, *jax.device_get((region, seed, effort.least)))
        estimate = by_rays if plan.use_rays else by_boxes  # so only one has to be compiled
        return estimate(plan, seed, effort)

    # Of the two loops one makes no turn: under vmap a branch would always cost both.
    def only_if(is_wanted: jax.Array) -> Effort:
        return effort._replace(most=jnp.where(is_wanted, effort.most, 0))

    plan = _traced_pilot(size, region, seed, effort.least)
    from_rays = by_rays(plan, seed, only_if(plan.use_rays))
    from_boxes = by_boxes(plan, seed, only_if(~plan.use_rays))
    return jax.tree.map(partial(jnp.where, plan.use_rays), from_rays, from_boxes)


@partial(tuned_jit, n_static=1, cpu_options=_RAY_OPTIONS)
def _by_rays(size: int, region: Region, plan: _Plan, seed: jax.Array, effort: Effort) -> Volume:
    gains, floors = region
    mean, error, n_samples = polar_volume(size, gains, floors, plan.tilt, plan.peak, seed, effort)
    return Volume(jnp.log(mean), error, n_samples)


@partial(tuned_jit, n_static=1)
def _by_boxes(size: int, region: Region, plan: _Plan, seed: jax.Array, effort: Effort) -> Volume:
    stretched = _weigh(_stretch(region, plan.stretch))
    count_boxes = partial(count_above, tabulate(stretched.region.gains))
    # Taken relative to its value at the centre, the Jacobian cannot overflow.
    at_centre = plan.stretch * plan.centre
    scale = jnp.exp(stretched.log_total - at_centre.sum() - plan.log_guess)

    def draw(number: jax.Array, n_blocks: jax.Array) -> jax.Array:
        x, weights = _sample_boxes(stretched, count_boxes, seed, number + 1, size)
        factors = (1 + plan.stretch[:, None] * x) * jnp.exp(-at_centre)[:, None]
        return jnp.mean(weights / reduce(jnp.multiply, factors)) * scale

    is_empty = ~jnp.isfinite(stretched.log_total)
    effort = effort._replace(most=jnp.where(is_empty, 0, effort.most))
    mean, error, n_samples = average(draw, effort, block_size=size)
    log_value = jnp.where(is_empty, stretched.log_total, plan.log_guess + jnp.log(mean))
    return Volume(log_value, jnp.where(is_empty, 0, error), n_samples)


def _map_blocks(function: Callable[[Array], Array], gains: Array) -> Array:
    """Stack a function's values for each block of ``_ROWS`` points, which bounds its memory."""
    blocks = gains.reshape(-1, _ROWS, gains.shape[1])
    if is_on_host(gains):
        return np.stack([function(block) for block in blocks])
    return jax.lax.map(function, blocks)


def _box_volumes(gains: Array, floors: Array) -> tuple[Array, Array]:
    """Return the ``(n, r)`` volumes from each floor to each point, in a log unit for each point."""
    xp = gains.__array_namespace__()
    log_volumes = xp.log(xp.maximum(gains[:, None] - floors, 0)).sum(axis=2)
    largest = log_volumes.max(axis=1)
    log_units = xp.where(xp.isfinite(largest), largest, 0)
    return xp.exp(log_volumes - log_units[:, None]), log_units


def _weigh(region: Region) -> _Boxes:
    gains, floors = region
    xp = gains.__array_namespace__()

    def log_volume_of_boxes(block: Array) -> Array:
        volumes, log_units = _box_volumes(block, floors)
        return xp.log(volumes.sum(axis=1)) + log_units

    if len(floors) == 1:
        log_volumes = xp.log(gains).sum(axis=1)
    else:
        log_volumes = _map_blocks(log_volume_of_boxes, gains).ravel()
    largest = log_volumes.max()
    cumulative = xp.cumsum(xp.exp(log_volumes - xp.where(xp.isfinite(largest), largest, 0)))
    total = cumulative[-1]
    return _Boxes(region, cumulative / total, largest + xp.log(total))


def _stretch(region: Region, rates: Array) -> Region:
    """Map each axis by ``expm1(rate * x) / rate``, which maps boxes to boxes."""
    xp = rates.__array_namespace__()
    return Region(*(xp.expm1(rates * corners) / rates for corners in region))


def _sample_boxes(
    boxes: _Boxes, count_boxes: Callable[[Array], Array], seed: Array, replicate: Array, size: int
) -> tuple[Array, Array]:
    """Return ``(m, size)`` samples of the boxes, and one over the number that hold each.

    ``count_boxes`` gives the number of points above each sample.
    """
    gains, floors = boxes.region
    xp = gains.__array_namespace__()
    shift = random_shift(seed, replicate, gains.shape[1] + 2)
    u = unit_interval(lattice_words(shift, size))
    picks_point, within_box, picks_floor = u[0], u[1:-1], u[-1]
    corners = gains[xp.searchsorted(boxes.cumulative, picks_point)]
    if len(floors) == 1:
        x = within_box * corners.T
        n_floors = 1
    else:
        cumulative = xp.cumsum(_box_volumes(corners, floors)[0], axis=1)
        floor = floors[xp.sum(cumulative < picks_floor[:, None] * cumulative[:, -1:], axis=1)]
        x = within_box * (corners - floor).T + floor.T
        n_floors = xp.all(floors[:, :, None] <= x, axis=1).sum(axis=0, dtype=np.int32)
    # Rounding may put a sample just outside its own box.
    n_boxes = xp.maximum(count_boxes(x), 1).astype(np.float32) * xp.maximum(n_floors, 1)
    return x, (1 / n_boxes).astype(np.float32)


def _count_for_pilot(gains: Array, x: Array) -> Array:
    """Count the points above each column of ``x``, without compiling tables for so few samples."""
    if is_on_host(gains):
        return count_above_on_host(gains, x)

    def count(block: jax.Array) -> jax.Array:
        is_above = reduce(jnp.logical_and, (block[:, j, None] > x[j] for j in range(len(x))))
        return is_above.sum(axis=0, dtype=np.uint8)

    return _map_blocks(count, gains).sum(axis=0, dtype=np.int32)


def _pilot(size: int, region: Region, seed: Array, n_samples: Array) -> _Plan:
    """Plan for ``n_samples`` or more, from a replicate that is not reused and so brings no bias.

    The variances are those of one sample, relative to the squared volume.
    """
    xp = region.gains.__array_namespace__()
    boxes = _weigh(region)
    x, weights = _sample_boxes(boxes, partial(_count_for_pilot, region.gains), seed, 0, size)
    log_guess = boxes.log_total + xp.log(weights.mean())
    shares = weights / weights.sum()  # with these, the samples are uniform in the region

    centre = xp.sum(x * shares, axis=1)
    # One Newton step moves the samples' mean to the region's.
    stretch = xp.nan_to_num((centre - x.mean(axis=1)) / x.var(axis=1))
    stretch = xp.clip(stretch, _NO_STRETCH, _MOST_STRETCH)
    log_stretched_total = _weigh(_stretch(region, stretch)).log_total
    log_ratio = log_stretched_total - xp.sum(stretch[:, None] * x, axis=0)
    stretched_variance = xp.sum(shares * weights * xp.exp(log_ratio - log_guess)) - 1
    plain_variance = size * xp.sum(shares**2) - 1
    stretch = xp.where(stretched_variance < plain_variance, stretch, _NO_STRETCH)
    box_variance = xp.fmin(plain_variance, stretched_variance)

    tilt = _fit_tilt(x, shares, log_guess)
    # On average, a sample of the region has half of its ray's volume behind it.
    ray_variance = 2 * xp.sum(shares * xp.exp(_log_ray_values(x, tilt) - log_guess)) - 1
    is_box = xp.all(region.gains > 0, axis=1)
    log_peak = xp.max(_log_ray_values(region.gains.T, tilt), where=is_box, initial=-np.inf)
    peak = xp.exp(log_peak - log_guess)

    use_rays = ray_variance < _RAY_ADVANTAGE * box_variance
    use_rays &= peak < _HIGHEST_PEAK * xp.sqrt(n_samples.astype(np.float32))
    use_rays &= log_guess > math.log(_LEAST_SHARE)
    use_rays |= log_guess > math.log(_NEARLY_ALL)
    return _Plan(log_guess, stretch, centre, use_rays, tilt, peak)


_traced_pilot = tuned_jit(_pilot, n_static=1)


def _fit_tilt(x: Array, shares: Array, log_guess: Array) -> Tilt:
    """Match the mean of each free coordinate on the faces, where the samples' rays end."""
    xp = x.__array_namespace__()
    largest = x.max(axis=0)
    free_shares = xp.where(x < largest, shares, 0)
    means = xp.sum(free_shares * x / largest, axis=1) / free_shares.sum(axis=1)
    is_tilted = (log_guess < math.log(_UNTILTED_SHARE)) & (means < _UNIFORM_MEAN)
    return Tilt.with_means(xp.where(is_tilted, xp.maximum(means, _LEAST_MEAN), _UNIFORM_MEAN))


def _log_ray_values(x: Array, tilt: Tilt) -> Array:
    """Return the log of the weighted value of the ray that ends at each column of ``x``."""
    xp = x.__array_namespace__()
    largest = x.max(axis=0)
    is_free = np.arange(len(x))[:, None] != x.argmax(axis=0)
    log_density = xp.sum(tilt.log_densities(x / largest), axis=0, where=is_free)
    return len(x) * xp.log(largest) - log_density
