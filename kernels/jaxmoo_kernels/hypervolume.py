"""The volume of a union of boxes in the unit cube, by randomized quasi-Monte Carlo.

Objectives are measured from the reference towards the ideal point, so a point dominates the box
between the origin and its ``gains``. A reference set is a set of ``floors``: the region is then the
union of the boxes from each floor to each point. A pilot run chooses between two estimators:

- *rays*: measure the region exactly along rays from the origin (``polar``). It is the better unless
  the region has long thin parts, which few rays meet.
- *boxes*: pick a box by its volume, sample it, and weigh by one over the number of boxes that hold
  the sample (Karp and Luby 1983). It never misses, however small a share of the cube is dominated.
  Boxes overlap most near the origin, so the axes are stretched to send samples away from it.
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.bitsets import Tables, count_above, tabulate
from jaxmoo_kernels.jit import is_traced, tuned_jit
from jaxmoo_kernels.lattice import lattice_words, random_shift, unit_interval
from jaxmoo_kernels.polar import Tilt, polar_volume
from jaxmoo_kernels.replicates import Effort, average

# A ray costs less than a sample of the boxes, and gains more from being quasi-random.
_RAY_ADVANTAGE = 6.0
# Times the root of the samples. One ray that is worth more could outweigh the others' error.
_HIGHEST_PEAK = 0.5
_LEAST_SHARE = 1e-20  # of the cube, under which the rays' values come near the end of float32
# Above this share the boxes all but coincide. The rare samples that few of them hold would then
# carry most of the variance, and a run that met none would claim too small an error.
_NEARLY_ALL = 0.9
_UNTILTED_SHARE = 0.3  # above it, a tilt would add more variance than it removes
_LEAST_MEAN, _UNIFORM_MEAN = 0.1, 0.5  # of a tilted coordinate
_NO_STRETCH, _MOST_STRETCH = 1e-3, 8.0  # a rate of 0 would divide by zero
# Only XLA's newer CPU code generator vectorizes the rays. Full vectors take a third off their time.
_RAY_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


class Region(NamedTuple):
    gains: jax.Array  # (n, m) float32 in [0, 1]; a row of zeros is no point
    floors: jax.Array  # (r, m); one floor is the origin


class Volume(NamedTuple):
    log_value: jax.Array
    relative_error: jax.Array
    n_samples: jax.Array


class _Plan(NamedTuple):
    """What the pilot run found."""

    log_guess: jax.Array
    stretch: jax.Array  # (m,); the boxes are sampled with a density of exp(stretch @ x)
    centre: jax.Array  # (m,), of the region
    use_rays: jax.Array
    tilt: Tilt  # of the rays
    peak: jax.Array  # the largest weighted value of a ray, over the volume


class _Boxes(NamedTuple):
    region: Region
    tables: Tables
    cumulative: jax.Array  # of each point's share in the boxes' total volume
    log_total: jax.Array


def log_box_volumes(gains: jax.Array, floors: jax.Array) -> jax.Array:
    """Return the log volume of the box from each floor to one point."""
    return jnp.log(jnp.maximum(gains - floors, 0)).sum(axis=1)


def estimate_volume(size: int, region: Region, seed: jax.Array, effort: Effort) -> Volume:
    """Estimate the region's volume, with about ``size`` samples at a time, a power of two."""
    boxes, plan = _pilot(size, region, seed, effort.least)
    if not is_traced(plan):  # only one estimator has to be compiled
        estimate = _by_rays if plan.use_rays else _by_boxes
        return estimate(size, boxes, plan, seed, effort)

    # Of the two loops one makes no turn: under vmap a branch would always cost both.
    def only_if(is_wanted: jax.Array) -> Effort:
        return effort._replace(most=jnp.where(is_wanted, effort.most, 0))

    by_rays = _by_rays(size, boxes, plan, seed, only_if(plan.use_rays))
    by_boxes = _by_boxes(size, boxes, plan, seed, only_if(~plan.use_rays))
    return jax.tree.map(partial(jnp.where, plan.use_rays), by_rays, by_boxes)


@partial(tuned_jit, n_static=1, cpu_options=_RAY_OPTIONS)
def _by_rays(size: int, boxes: _Boxes, plan: _Plan, seed: jax.Array, effort: Effort) -> Volume:
    gains, floors = boxes.region
    mean, error, n_samples = polar_volume(size, gains, floors, plan.tilt, plan.peak, seed, effort)
    return Volume(jnp.log(mean), error, n_samples)


@partial(tuned_jit, n_static=1)
def _by_boxes(size: int, boxes: _Boxes, plan: _Plan, seed: jax.Array, effort: Effort) -> Volume:
    stretched = _stretch(boxes, plan.stretch)
    # Taken relative to its value at the centre, the Jacobian cannot overflow.
    at_centre = plan.stretch * plan.centre
    scale = jnp.exp(stretched.log_total - at_centre.sum() - plan.log_guess)

    def draw(number: jax.Array, n_blocks: jax.Array) -> jax.Array:
        x, weights = _sample_boxes(stretched, seed, number + 1, size)
        factors = (1 + plan.stretch[:, None] * x) * jnp.exp(-at_centre)[:, None]
        return jnp.mean(weights / reduce(jnp.multiply, factors)) * scale

    is_empty = ~jnp.isfinite(boxes.log_total)
    effort = effort._replace(most=jnp.where(is_empty, 0, effort.most))
    mean, error, n_samples = average(draw, effort, block_size=size)
    log_value = jnp.where(is_empty, boxes.log_total, plan.log_guess + jnp.log(mean))
    return Volume(log_value, jnp.where(is_empty, 0, error), n_samples)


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


def _sample_boxes(
    boxes: _Boxes, seed: jax.Array, replicate: jax.Array | int, size: int
) -> tuple[jax.Array, jax.Array]:
    """Return ``(m, size)`` samples of the boxes, and one over the number that hold each."""
    gains, floors = boxes.region
    shift = random_shift(seed, replicate, gains.shape[1] + 2)  # two more pick a point and a floor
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


@partial(tuned_jit, n_static=1)
def _pilot(
    size: int, region: Region, seed: jax.Array, n_samples: jax.Array
) -> tuple[_Boxes, _Plan]:
    """Plan for ``n_samples`` or more, from a replicate that is not reused and so brings no bias.

    The variances are those of one sample, relative to the squared volume.
    """
    boxes = _weigh(region, tabulate(region.gains))
    x, weights = _sample_boxes(boxes, seed, 0, size)
    log_guess = boxes.log_total + jnp.log(weights.mean())
    shares = weights / weights.sum()  # with these, the samples are uniform in the region

    centre = jnp.sum(x * shares, axis=1)
    # One Newton step moves the samples' mean to the region's.
    stretch = jnp.nan_to_num((centre - x.mean(axis=1)) / x.var(axis=1))
    stretch = jnp.clip(stretch, _NO_STRETCH, _MOST_STRETCH)
    log_ratio = _stretch(boxes, stretch).log_total - jnp.sum(stretch[:, None] * x, axis=0)
    stretched_variance = jnp.sum(shares * weights * jnp.exp(log_ratio - log_guess)) - 1
    plain_variance = size * jnp.sum(shares**2) - 1
    stretch = jnp.where(stretched_variance < plain_variance, stretch, _NO_STRETCH)
    box_variance = jnp.fmin(plain_variance, stretched_variance)

    tilt = _fit_tilt(x, shares, log_guess)
    # On average, a sample of the region has half of its ray's volume behind it.
    ray_variance = 2 * jnp.sum(shares * jnp.exp(_log_ray_values(x, tilt) - log_guess)) - 1
    is_box = jnp.all(region.gains > 0, axis=1)
    log_peak = jnp.max(_log_ray_values(region.gains.T, tilt), where=is_box, initial=-np.inf)
    peak = jnp.exp(log_peak - log_guess)

    use_rays = ray_variance < _RAY_ADVANTAGE * box_variance
    use_rays &= peak < _HIGHEST_PEAK * jnp.sqrt(n_samples.astype(np.float32))
    use_rays &= log_guess > math.log(_LEAST_SHARE)
    use_rays |= log_guess > math.log(_NEARLY_ALL)
    return boxes, _Plan(log_guess, stretch, centre, use_rays, tilt, peak)


def _fit_tilt(x: jax.Array, shares: jax.Array, log_guess: jax.Array) -> Tilt:
    """Match the mean of each free coordinate on the faces, where the samples' rays end."""
    largest = x.max(axis=0)
    free_shares = jnp.where(x < largest, shares, 0)
    means = jnp.sum(free_shares * x / largest, axis=1) / free_shares.sum(axis=1)
    is_tilted = (log_guess < math.log(_UNTILTED_SHARE)) & (means < _UNIFORM_MEAN)
    return Tilt.with_means(jnp.where(is_tilted, jnp.maximum(means, _LEAST_MEAN), _UNIFORM_MEAN))


def _log_ray_values(x: jax.Array, tilt: Tilt) -> jax.Array:
    """Return the log of the weighted value of the ray that ends at each column of ``x``."""
    largest = x.max(axis=0)
    is_free = np.arange(len(x))[:, None] != x.argmax(axis=0)
    log_density = jnp.sum(tilt.log_densities(x / largest), axis=0, where=is_free)
    return len(x) * jnp.log(largest) - log_density
