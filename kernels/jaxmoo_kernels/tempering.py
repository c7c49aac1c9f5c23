"""Choosing the next inverse temperature, and resampling among neighbours."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.jit import straight_line

_LOG_RANGE = 40.0  # a rise is sought down to exp(-40) times the largest one
_BISECTIONS = 24  # as many as a float32 has significant bits


@straight_line
def effective_share(log_weights: jax.Array) -> jax.Array:
    """Return the effective sample size, ``sum(w)**2 / sum(w**2)``, as a share of the sample.

    Args:
        log_weights: The sample is their last axis. Only the finite ones count towards its size.
    """
    return shifted_effective_share(log_weights - log_weights.max(axis=-1, keepdims=True))


@straight_line
def shifted_effective_share(log_weights: jax.Array) -> jax.Array:
    """Return the ``effective_share`` of ``log_weights`` whose greatest is zero already."""
    weights = jnp.exp(log_weights)
    count = jnp.isfinite(log_weights).sum(axis=-1)
    return weights.sum(axis=-1) ** 2 / (count * jnp.sum(weights**2, axis=-1))


def temperature_step(energy: jax.Array, target: float, largest: jax.Array) -> jax.Array:
    """Return the greatest rise of the inverse temperature that keeps enough effective particles.

    The bisection is on a log scale, so heavy-tailed energies do not stall it.

    Args:
        energy: ``(n,)``; a rise gives the particles the weights ``exp(-rise * energy)``.
        target: The ``effective_share`` that those weights must keep.
        largest: The upper limit of the rise.
    """

    def bisect(i: jax.Array, log_rise: jax.Array) -> jax.Array:
        trial = log_rise + _LOG_RANGE * 0.5 ** (i + 1).astype(energy.dtype)
        keeps_enough = effective_share(-jnp.exp(trial) * energy) >= target
        return jnp.where(keeps_enough, trial, log_rise)

    log_least = (jnp.log(largest) - _LOG_RANGE).astype(energy.dtype)
    return jnp.exp(jax.lax.fori_loop(0, _BISECTIONS, bisect, log_least))


@straight_line
def resample_rows(log_weights: jax.Array, uniform: jax.Array) -> jax.Array:
    """Draw one column in each row, in proportion to its weight, by the Gumbel-max trick.

    Args:
        log_weights: ``(n, k)``; they need not be normalized.
        uniform: ``(n, k)`` numbers strictly between 0 and 1.
    """
    perturbed = log_weights - jnp.log(-jnp.log(uniform))
    return jnp.argmax(perturbed, axis=1).astype(np.int32)
