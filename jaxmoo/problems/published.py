"""The examples of Tsionas's two papers on Bayesian multi-objective optimization.

The numbered examples are those of *Multi-Objective Optimization using Statistical Models*.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp

from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.bounded import Real

_ROOT_2 = math.sqrt(2)


@cache
def yun() -> Problem:
    """Tsionas's Example 1, from Yun et al. (2001): a non-convex front.

    Both variables are minimized, subject to ``x[1] >= x[0] ** 3 - 3 * x[0]``. The source bounds
    each variable on one side; the other sides here enclose its feasible set.
    """

    def below_cubic(x: jax.Array) -> jax.Array:
        return x[0] ** 3 - 3 * x[0] - x[1]

    return Problem(lambda x: x, Real([-1, -2], 2), inequalities=below_cubic)


@cache
def fonseca_fleming() -> Problem:
    """Tsionas's Example 2, from Chiandussi et al. (2012): a concave front.

    The objectives are ``1 - exp(-sum((x - c) ** 2))`` for ``c = 1 / sqrt(3)`` and its negative. On
    the front, the three variables are equal and lie between those two values.
    """

    def objectives(x: jax.Array) -> list[jax.Array]:
        centres = (1 / math.sqrt(3), -1 / math.sqrt(3))
        return [1 - jnp.exp(-jnp.sum((x - centre) ** 2)) for centre in centres]

    return Problem(objectives, Real(-4, 4, 3))


@cache
def deb_disconnected() -> Problem:
    """Tsionas's Example 3, from Chiandussi et al. (2012): a front in four pieces."""

    def objectives(x: jax.Array) -> list[jax.Array]:
        g = 1 + 10 * x[1]
        return [x[0], g - x[0] ** 2 / g - x[0] * jnp.sin(8 * math.pi * x[0])]

    return Problem(objectives, Real(0, 1, 2))


@cache
def four_bar_truss() -> Problem:
    """Tsionas's Example 4, from Chiandussi et al. (2012): the volume and displacement of a truss.

    The variables are the cross-sections of its four bars, and the displacement is that of a joint.
    """
    force = 10
    modulus = 2e5  # Young's
    length = 200
    stress = 10  # the most that a bar may bear

    def objectives(x: jax.Array) -> dict[str, jax.Array]:
        compliance = 2 / x[0] + 2 * _ROOT_2 / x[1] - 2 * _ROOT_2 / x[2] + 2 / x[3]
        return {
            "volume": length * (2 * x[0] + _ROOT_2 * (x[1] + x[2]) + x[3]),
            "displacement": force * length / modulus * compliance,
        }

    area = force / stress
    least_areas = [area, _ROOT_2 * area, _ROOT_2 * area, area]
    return Problem(objectives, Real(least_areas, 3 * area))


@cache
def qu() -> Problem:
    """The non-smooth problem of Qu et al. (2014), with three variables.

    Each of its two objectives is the larger of two smooth functions.
    """

    def objectives(x: jax.Array) -> list[jax.Array]:
        a, b, c = x
        bilinear = -1 + 8 * a + 8 * b - 32 * a * b
        quadratic = 3.6 - 12 * a - 4 * c + 4 * a * c + 10 * a**2 + 2 * c**2
        wavy = a + b**2 + c**2 + jnp.sin(a + b + c) ** 2
        decaying = jnp.cos(c) * (0.1 + b) * jnp.exp(-a / (0.1 + c))
        return [jnp.maximum(bilinear, quadratic), jnp.maximum(wavy, decaying)]

    return Problem(objectives, Real(-1e-4, 1 + 1e-4, 3))
