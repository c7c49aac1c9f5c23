"""Each point's part in the hypervolume, measured exactly along rays from the reference point.

Along a ray, every point dominates a segment that starts at the reference point. A table holds the
volume that each point reaches along each ray. The hypervolume of any subset is then the sum, over
the rays, of the subset's largest entry.

The rays are drawn by importance sampling. Each passes through a sample of one point's box, so no
box is overlooked and no weight is unbounded. Every second sample is biased towards its box's far
corner, where few other boxes reach: in many objectives a uniform sample almost never falls there.

The fitness is that of HypE (Bader and Zitzler, in Jones, Tamiz and Ries (eds.) 2010).
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.hypervolume import Region
from jaxmoo_kernels.lattice import lattice_words, random_shift, unit_interval

# A sample is ``corner * uniform**power``. The rays alternate between uniform and biased samples.
_SAMPLE_POWERS = (1, 0.5)
_LARGEST_EXPONENT = 80  # exp overflows float32 at about 88


class _Moments(NamedTuple):
    """Welford's running moments of each point's fitness."""

    mean: jax.Array
    squares: jax.Array  # the sum of squared deviations from the mean


def ray_table(region: Region, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the volume that each point dominates along each ray.

    Args:
        region: The boxes of ``n`` points in ``m`` objectives.
        u: ``(m + 1, rays)`` uniforms. Row 0 picks a box, and the others a sample in it.

    Returns:
        The ``(rays, n)`` table, and the logarithm of its unit of volume.
    """
    m = region.gains.shape[1]
    n_rays = u.shape[1]
    log_gains = jnp.log(region.gains)
    log_volumes = log_gains.sum(axis=1)
    is_point = jnp.isfinite(log_volumes)
    n_points = jnp.maximum(is_point.sum(dtype=np.int32), 1)
    boxes = _pick_boxes(is_point, n_points, u)
    log_volumes = jnp.where(is_point, log_volumes, 0)
    log_samples = _sample_boxes(log_gains, is_point, boxes, u)

    # A ray leaves a box at a multiple of its sample. The volume grows as its m-th power.
    columns, log_samples = jax.lax.optimization_barrier((log_gains.T, log_samples))
    log_multiples = (columns[j] - log_samples[j][:, None] for j in range(m))
    log_reach = m * reduce(jnp.minimum, log_multiples)

    # With each box's own volume and each ray's peak divided out, no power can overflow.
    log_peak = jnp.max(log_reach - log_volumes, axis=1, keepdims=True, initial=0)
    densities = jnp.exp(log_reach - log_volumes - log_peak)
    mixture = _mixture_density(densities, log_samples, log_peak)
    weights = n_points.astype(np.float32) / n_rays / mixture

    log_unit = jnp.where(is_point, log_volumes, log_volumes.min()).max()
    table = densities * jnp.exp(jnp.minimum(log_volumes - log_unit, 0))
    if len(region.floors) > 1:  # a ray counts from where it first passes above a floor
        log_crossings = jnp.max(jnp.log(region.floors)[:, :, None] - log_samples, axis=1)
        log_entry = m * log_crossings.min(axis=0)
        below_floors = jnp.exp(log_entry[:, None] - log_unit - log_peak)
        table = jnp.maximum(table - below_floors, 0)
    return jnp.where(is_point, table * weights, 0), log_unit


def _pick_boxes(is_point: jax.Array, n_points: jax.Array, u: jax.Array) -> jax.Array:
    """Return the row of one point for each ray; all points have the same chance."""
    rows = jnp.flatnonzero(is_point, size=len(is_point))
    positions = (u[0] * n_points).astype(np.int32)
    return rows[jnp.minimum(positions, n_points - 1)]


def _sample_boxes(
    log_gains: jax.Array, is_point: jax.Array, boxes: jax.Array, u: jax.Array
) -> jax.Array:
    """Return the ``(m, rays)`` logarithms of one sample in each ray's box."""
    powers = np.resize(np.array(_SAMPLE_POWERS, np.float32), u.shape[1])
    log_corners = jnp.where(is_point.any(), log_gains[boxes].T, 0)
    return log_corners + powers * jnp.log(u[1:])


def _mixture_density(
    densities: jax.Array, log_samples: jax.Array, log_peak: jax.Array
) -> jax.Array:
    """Return each ray's density, summed over the boxes and averaged over both kinds of sample.

    Where uniform samples of a box give a ray the density ``p``, biased ones give it
    ``2**(m - 1) * prod(sample) * p**2``.
    """
    m = len(log_samples)
    log_bias = (m - 1) * np.float32(np.log(2)) + log_samples.sum(axis=0)[:, None] + log_peak
    bias = jnp.exp(jnp.minimum(log_bias, _LARGEST_EXPONENT))
    return jnp.sum(densities * (1 + bias * densities), axis=1, keepdims=True) / 2


def loss_shares(k: jax.Array, n: jax.Array, size: int) -> jax.Array:
    """Return HypE's ``alpha[i] / i``: an owner's share of a region that ``i`` points dominate.

    ``alpha[i]`` is the chance that, if one owner is removed, the other ``i - 1`` are removed too.

    Args:
        k: How many points are to be removed.
        n: How many points there are.
        size: The largest ``i``; the result runs from ``i = 0``.
    """
    j = np.arange(1, size, dtype=np.float32)
    k = jnp.asarray(k, np.float32)
    n = jnp.asarray(n, np.float32)
    alpha = jnp.cumprod(jnp.maximum(k - j, 0) / jnp.maximum(n - j, 1))
    with_no_or_one_owner = np.array([0, 1], np.float32)
    return jnp.concatenate([with_no_or_one_owner, alpha / (j + 1)])


def fitness(table: jax.Array, shares: jax.Array, u: jax.Array) -> jax.Array:
    """Return each point's HypE fitness: its shares of the volume, summed over the rays.

    The part of a ray that one point dominates alone is measured exactly. The owners of the rest
    are counted at one random position, which saves a sort.

    Args:
        table: ``(rays, n)`` volumes from ``ray_table``.
        shares: From ``loss_shares``; ``shares[i]`` applies to a part that has ``i`` owners.
        u: ``(rays,)`` uniforms, the positions along the shared parts.
    """
    top = table.max(axis=1, keepdims=True)
    is_tied = jnp.sum(table == top, axis=1, keepdims=True, dtype=np.int32) > 1
    below_top = jnp.where(table < top, table, 0).max(axis=1, keepdims=True)
    second = jnp.where(is_tied, top, below_top)
    is_owner = table > second * u[:, None]
    n_owners = is_owner.sum(axis=1, keepdims=True, dtype=np.int32)
    shared = second * shares[n_owners]
    exclusive = jnp.maximum(table - second, 0)
    return jnp.sum(exclusive + jnp.where(is_owner, shared, 0), axis=0)


@partial(jax.jit, static_argnames=("size", "n_replicates"))
def estimate_fitness(
    region: Region, shares: jax.Array, seed: jax.Array, size: int, n_replicates: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return each point's fitness, its standard error, and the logarithm of their unit.

    Args:
        region: The boxes of the points.
        shares: From ``loss_shares``.
        seed: Two uint32 words.
        size: The number of rays in a replicate, a power of two.
        n_replicates: How many randomly shifted lattices are averaged; at least two.
    """
    n, m = region.gains.shape

    def add_replicate(old: _Moments, number: jax.Array) -> tuple[_Moments, jax.Array]:
        shift = random_shift(seed, number, m + 2)
        u = unit_interval(lattice_words(shift, size))
        table, log_unit = ray_table(region, u[:-1])
        value = fitness(table, shares, u[-1])
        mean = old.mean + (value - old.mean) / (number + 1).astype(np.float32)
        squares = old.squares + (value - old.mean) * (value - mean)
        return _Moments(mean, squares), log_unit

    zeros = jnp.zeros(n, np.float32)
    start = _Moments(mean=zeros, squares=zeros)
    moments, log_units = jax.lax.scan(add_replicate, start, jnp.arange(n_replicates))

    # A point that wins no ray shows no variance, and may still own one ray's worth.
    is_point = region.gains.min(axis=1) > 0
    one_ray = moments.mean.sum() / (size * n_replicates)
    unseen = jnp.where(is_point, one_ray, 0)
    standard_error = jnp.sqrt(moments.squares / (n_replicates * (n_replicates - 1)))
    return moments.mean, jnp.hypot(standard_error, unseen), log_units[0]


@partial(jax.jit, static_argnames="size")
def replicate_table(region: Region, seed: jax.Array, number: jax.Array, size: int) -> jax.Array:
    """Return the ``ray_table`` of one randomly shifted lattice.

    Args:
        region: The boxes of the points.
        seed: Two uint32 words.
        number: Which replicate of that seed.
        size: The number of rays, a power of two.
    """
    m = region.gains.shape[1]
    shift = random_shift(seed, number, m + 1)
    table, _ = ray_table(region, unit_interval(lattice_words(shift, size)))
    return table
