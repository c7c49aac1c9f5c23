"""The examples of Martín, Bielza and Ríos Insua (2005). All objectives are maximized."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.bounded import Real

# The arcs of Example 2: the centre's x and y, the radius, and 1 for the upper half of the circle or
# -1 for the lower.
_ARCS = [
    [0, 6, 4, 1],
    [5, 4, 1, -1],
    [5, 0, 3, 1],
]
_ARC_ENDS = np.array([4, 6])  # the values of x[0] after which the next arc holds


@cache
def martin_linear() -> Problem:
    """Example 1 of Martín, Bielza and Ríos Insua (2005): a front of three straight sides.

    Both variables are maximized within a polygon.
    """

    def inequalities(x: jax.Array) -> list[jax.Array]:
        return [2.7 * x[0] + x[1] - 3, x[0] + x[1] - 1.5, x[0] / 3 + x[1] - 1.1]

    return Problem(lambda x: x, Real(0, 1, 2), inequalities=inequalities, maximize=[0, 1])


@cache
def martin_disconnected() -> Problem:
    """Example 2 of Martín, Bielza and Ríos Insua (2005): a front of two arcs and a point.

    It maximizes ``x[0]`` and ``x[0] + 5 * x[1]``. Three circular arcs bound ``x[1]`` from above,
    each over its own range of ``x[0]``. The single point, between the arcs, is ``f = (6, 26)``.
    """

    def above_arcs(x: jax.Array) -> jax.Array:
        arcs = jnp.array(_ARCS, x.dtype)
        which = jnp.sum(x[0] > _ARC_ENDS)
        centre_x, centre_y, radius, side = arcs[which]
        above_centre = x[1] - centre_y
        arc_height = jnp.sqrt(jnp.maximum(radius**2 - (x[0] - centre_x) ** 2, 0))
        return above_centre - side * arc_height

    return Problem(
        lambda x: [x[0], x[0] + 5 * x[1]],
        Real(0, [8, 10]),
        inequalities=above_arcs,
        maximize=[0, 1],
    )


@cache
def benson_sayin() -> Problem:
    """Example 3 of Martín, Bielza and Ríos Insua (2005), from Benson and Sayin (1997).

    Two linear objectives are maximized on the ten-dimensional unit cube.
    """

    def objectives(x: jax.Array) -> list[jax.Array]:
        a = x[:4].sum()
        b = x[4:8].sum()
        c = x[8:].sum()
        return [-a + 0.667 * b - 0.75 * c, a - 0.333 * b + 0.25 * c]

    return Problem(objectives, Real(0, 1, 10), maximize=[0, 1])
