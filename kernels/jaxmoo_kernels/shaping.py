"""Vihola's robust adaptive Metropolis, which shapes a random walk with no covariance estimate."""

import jax
import jax.numpy as jnp

TARGET_ACCEPTANCE = 0.25  # near the 0.234 that is best for a random walk in many variables


def reshape(factor: jax.Array, noise: jax.Array, chance: jax.Array, gain: jax.Array) -> jax.Array:
    """Return the proposal's factor, stretched along the last step or shrunk along it.

    Args:
        factor: A square root of the proposal's covariance.
        noise: The standard normal draw that gave the step ``factor @ noise``.
        chance: That step's probability of acceptance. Above the target, the factor is stretched.
        gain: The rate of adaptation. 0 leaves the factor alone, and under 4 keeps it regular.
    """
    stretch = jnp.sqrt(1 + gain * (chance - TARGET_ACCEPTANCE)) - 1
    step = jnp.sum(factor * noise, axis=1)
    return factor + stretch * step[:, None] * noise / jnp.sum(noise**2)
