"""Moving a point of the unit cube onto equality constraints."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

_MOST_STEPS = 12


def restore(
    residual: Callable[[jax.Array], jax.Array], u: jax.Array, movable: np.ndarray
) -> jax.Array:
    """Take Gauss-Newton steps until each residual, in units of its tolerance, is under a half.

    Only ``movable`` coordinates change, and one that a step pushes against a bound stays there.
    """

    def unfinished(state: tuple) -> jax.Array:
        i, _, _, value = state
        return (i < _MOST_STEPS) & (jnp.abs(value).max() > 0.5)

    def step(state: tuple) -> tuple:
        i, u, free, value = state
        jacobian = jax.jacrev(residual)(u)
        jacobian = jnp.where(free & jnp.isfinite(jacobian), jacobian, 0)
        norms = jnp.maximum(jnp.linalg.norm(jacobian, axis=1), 1e-15)
        rows = jacobian / norms[:, None]
        gram = jnp.matmul(rows, rows.T, precision="highest") + 1e-5 * np.eye(len(rows), dtype="f")
        pull = value / norms if len(rows) == 1 else jnp.linalg.solve(gram, value / norms)
        target = u - jnp.sum(rows * pull[:, None], axis=0)
        target = jnp.where(jnp.isfinite(target), target, u)
        u = jnp.clip(target, 0, 1)
        return i + 1, u, free & (u == target), residual(u)

    return jax.lax.while_loop(unfinished, step, (0, u, jnp.asarray(movable), residual(u)))[1]
