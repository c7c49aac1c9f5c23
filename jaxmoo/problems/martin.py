"""The examples of Martín, Bielza and Ríos Insua (2005). All objectives are maximized."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.bounded import Real


@cache
def martin_linear() -> Problem:
    """Example 1: maximize both variables within a polygon; the front has three straight sides."""

    def inequalities(x: jax.Array) -> list[jax.Array]:
        return [2.7 * x[0] + x[1] - 3, x[0] + x[1] - 1.5, x[0] / 3 + x[1] - 1.1]

    return Problem(lambda x: x, Real(0, 1, 2), inequalities=inequalities, maximize=[0, 1])


@cache
def martin_disconnected() -> Problem:
    """Example 2: a front of two arcs, with the single point ``(6, 26)`` between them.

    Three circular arcs bound ``x[1]`` from above, each over its own range of ``x[0]``.
    """

    def above_arcs(x: jax.Array) -> jax.Array:
        # An arc's centre, its radius, and whether it is the upper or the lower half.
        arcs = jnp.array([[0, 6, 4, 1], [5, 4, 1, -1], [5, 0, 3, 1]], x.dtype)
        across, up, radius, half = arcs[jnp.sum(x[0] > np.array([4, 6]))]
        return x[1] - up - half * jnp.sqrt(jnp.maximum(radius**2 - (x[0] - across) ** 2, 0))

    return Problem(
        lambda x: [x[0], x[0] + 5 * x[1]],
        Real(0, [8, 10]),
        inequalities=above_arcs,
        maximize=[0, 1],
    )


@cache
def benson_sayin() -> Problem:
    """Example 3 (Benson and Sayin 1997): two linear objectives on the ten-dimensional unit cube."""

    def objectives(x: jax.Array) -> list[jax.Array]:
        a, b, c = x[:4].sum(), x[4:8].sum(), x[8:].sum()
        return [-a + 0.667 * b - 0.75 * c, a - 0.333 * b + 0.25 * c]

    return Problem(objectives, Real(0, 1, 10), maximize=[0, 1])
