"""Each point's part in the hypervolume, measured exactly along rays from the reference.

Along a ray every point dominates a segment that starts at the reference, so a table of the volume
that each point reaches along each ray gives the hypervolume of any subset: the sum over the rays of
the subset's largest entry. The rays pass through samples of each point's box in turn, so that none
is overlooked and no weight is unbounded. Every second sample leans to its box's far corner, where
few other boxes reach: in many objectives a uniform sample all but never falls there.
"""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.hypervolume import Region
from jaxmoo_kernels.lattice import lattice_words, random_shift, unit_interval


def ray_table(region: Region, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return ``(rays, n)`` volumes from ``(m + 1, rays)`` uniforms, and the log of their unit."""
    log_gains, m = jnp.log(region.gains), region.gains.shape[1]
    log_volumes = log_gains.sum(axis=1)
    is_point = jnp.isfinite(log_volumes)
    n_points = jnp.maximum(is_point.sum(dtype=np.int32), 1)
    rows = jnp.flatnonzero(is_point, size=len(is_point))
    source = rows[jnp.minimum((u[0] * n_points).astype(np.int32), n_points - 1)]
    # With the points' own volumes divided out, no power below can overflow.
    log_volumes = jnp.where(is_point, log_volumes, 0)
    powers = np.resize(np.array([1, 0.5], np.float32), u.shape[1])
    log_x = jnp.where(is_point.any(), log_gains[source].T, 0) + powers * jnp.log(u[1:])
    columns, log_x = jax.lax.optimization_barrier((log_gains.T, log_x))
    log_reach = m * reduce(jnp.minimum, (columns[j] - log_x[j][:, None] for j in range(m)))
    peak = jnp.max(log_reach - log_volumes, axis=1, keepdims=True, initial=0)
    densities = jnp.exp(log_reach - log_volumes - peak)
    log_lean = (m - 1) * np.float32(np.log(2)) + log_x.sum(axis=0)[:, None] + peak
    lean = jnp.exp(jnp.minimum(log_lean, 80))
    mixture = jnp.sum(densities * (1 + lean * densities), axis=1, keepdims=True) / 2
    weights = n_points.astype(np.float32) / u.shape[1] / mixture
    log_unit = jnp.where(is_point, log_volumes, log_volumes.min()).max()
    table = densities * jnp.exp(jnp.minimum(log_volumes - log_unit, 0))
    if len(region.floors) > 1:  # a ray counts from where it first passes above a floor
        log_entry = m * jnp.max(jnp.log(region.floors)[:, :, None] - log_x, axis=1).min(axis=0)
        table = jnp.maximum(table - jnp.exp(log_entry[:, None] - log_unit - peak), 0)
    return jnp.where(is_point, table * weights, 0), log_unit


def loss_shares(k: jax.Array, n: jax.Array, size: int) -> jax.Array:
    """Return HypE's ``alpha[i] / i``, for ``i`` from 0 to ``size``, when ``k`` of ``n`` points go.

    ``alpha[i]`` is the chance that the other ``i - 1`` owners of a region go too.
    """
    j = np.arange(1, size, dtype=np.float32)
    k, n = jnp.asarray(k, np.float32), jnp.asarray(n, np.float32)
    alpha = jnp.cumprod(jnp.maximum(k - j, 0) / jnp.maximum(n - j, 1))
    return jnp.concatenate([np.array([0, 1], np.float32), alpha / (j + 1)])


def fitness(table: jax.Array, shares: jax.Array, u: jax.Array) -> jax.Array:
    """Sum over the rays what each point owns, with ``shares[i]`` of a part that has ``i`` owners.

    The part with one owner is exact. One position ``u`` along the rest of each ray saves a sort.
    """
    top = table.max(axis=1, keepdims=True)
    is_tied = jnp.sum(table == top, axis=1, keepdims=True, dtype=np.int32) > 1
    second = jnp.where(is_tied, top, jnp.where(table < top, table, 0).max(axis=1, keepdims=True))
    owns = table > second * u[:, None]
    shared = second * shares[owns.sum(axis=1, keepdims=True, dtype=np.int32)]
    return jnp.sum(jnp.maximum(table - second, 0) + jnp.where(owns, shared, 0), axis=0)


@partial(jax.jit, static_argnames=("size", "n_replicates"))
def estimate_fitness(
    region: Region, shares: jax.Array, seed: jax.Array, size: int, n_replicates: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return each point's fitness, its standard error, and the log of their unit."""

    def add(state: tuple, number: jax.Array) -> tuple[tuple, jax.Array]:
        u = unit_interval(
            lattice_words(random_shift(seed, number, region.gains.shape[1] + 2), size)
        )
        table, log_unit = ray_table(region, u[:-1])
        value, (mean, squares) = fitness(table, shares, u[-1]), state
        new_mean = mean + (value - mean) / (number + 1).astype(np.float32)
        return (new_mean, squares + (value - mean) * (value - new_mean)), log_unit

    zeros, numbers = jnp.zeros(len(region.gains), np.float32), jnp.arange(n_replicates)
    (mean, squares), log_units = jax.lax.scan(add, (zeros, zeros), numbers)
    # A point that wins no ray shows no variance, and may still own one ray's worth.
    unseen = jnp.where(region.gains.min(axis=1) > 0, mean.sum() / (size * n_replicates), 0)
    stderr = jnp.sqrt(squares / (n_replicates * (n_replicates - 1)))
    return mean, jnp.hypot(stderr, unseen), log_units[0]


@partial(jax.jit, static_argnames="size")
def replicate_table(region: Region, seed: jax.Array, number: jax.Array, size: int) -> jax.Array:
    """Return the table of one replicate of ``size`` rays, a power of two."""
    shift = random_shift(seed, number, region.gains.shape[1] + 1)
    return ray_table(region, unit_interval(lattice_words(shift, size)))[0]
