"""Choosing the next inverse temperature, and resampling among neighbours."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.jit import straight_line

_BISECTIONS = 24
_LOG_RANGE = 40.0


@straight_line
def effective_share(log_weights: jax.Array) -> jax.Array:
    """Return the effective sample size of the last axis, as a share of its finite weights."""
    return shifted_effective_share(log_weights - log_weights.max(axis=-1, keepdims=True))


@straight_line
def shifted_effective_share(log_weights: jax.Array) -> jax.Array:
    """Return ``effective_share`` of log weights whose greatest is zero."""
    weights = jnp.exp(log_weights)
    count = jnp.isfinite(log_weights).sum(axis=-1)
    return weights.sum(axis=-1) ** 2 / (count * jnp.sum(weights**2, axis=-1))


def temperature_step(energy: jax.Array, target: float, largest: jax.Array) -> jax.Array:
    """Return the greatest rise, up to ``largest``, that keeps an effective share of ``target``.

    The bisection is on a log scale, so heavy-tailed energies do not stall it.
    """

    def halve(i: jax.Array, log_step: jax.Array) -> jax.Array:
        trial = log_step + _LOG_RANGE * 0.5 ** (i + 1).astype(energy.dtype)
        return jnp.where(effective_share(-jnp.exp(trial) * energy) >= target, trial, log_step)

    start = (jnp.log(largest) - _LOG_RANGE).astype(energy.dtype)
    return jnp.exp(jax.lax.fori_loop(0, _BISECTIONS, halve, start))


@straight_line
def resample_rows(log_weights: jax.Array, uniform: jax.Array) -> jax.Array:
    """Draw one column in each row, in proportion to its weight, by Gumbel's maximum."""
    return jnp.argmax(log_weights - jnp.log(-jnp.log(uniform)), axis=1).astype(np.int32)
