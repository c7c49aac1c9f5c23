"""The examples of Tsionas's two papers on Bayesian multi-objective optimization."""

import math
from functools import cache

import jax
import jax.numpy as jnp

from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.bounded import Real

_ROOT_2 = math.sqrt(2)


@cache
def yun() -> Problem:
    """Example 1 (Yun et al. 2001): minimize ``x`` above a cubic, a non-convex front.

    The source bounds each variable on one side; the other sides here enclose its feasible set.
    """
    return Problem(
        lambda x: x, Real([-1, -2], 2), inequalities=lambda x: x[0] ** 3 - 3 * x[0] - x[1]
    )


@cache
def fonseca_fleming() -> Problem:
    """Example 2: a concave front, where the variables are equal and within ``1 / sqrt(3)``."""

    def objectives(x: jax.Array) -> list[jax.Array]:
        return [1 - jnp.exp(-jnp.sum((x - side / math.sqrt(3)) ** 2)) for side in (1, -1)]

    return Problem(objectives, Real(-4, 4, 3))


@cache
def deb_disconnected() -> Problem:
    """Example 3: a front in four pieces."""

    def objectives(x: jax.Array) -> list[jax.Array]:
        g = 1 + 10 * x[1]
        return [x[0], g - x[0] ** 2 / g - x[0] * jnp.sin(8 * math.pi * x[0])]

    return Problem(objectives, Real(0, 1, 2))


@cache
def four_bar_truss() -> Problem:
    """Example 4: the volume and the joint displacement of a truss, by its four cross-sections."""
    force, modulus, length, stress = 10, 2e5, 200, 10

    def objectives(x: jax.Array) -> dict[str, jax.Array]:
        compliance = 2 / x[0] + 2 * _ROOT_2 / x[1] - 2 * _ROOT_2 / x[2] + 2 / x[3]
        return {
            "volume": length * (2 * x[0] + _ROOT_2 * (x[1] + x[2]) + x[3]),
            "displacement": force * length / modulus * compliance,
        }

    area = force / stress
    return Problem(objectives, Real([area, _ROOT_2 * area, _ROOT_2 * area, area], 3 * area))


@cache
def qu() -> Problem:
    """The non-smooth problem of Qu et al. (2014): each objective is the larger of two functions."""

    def objectives(x: jax.Array) -> list[jax.Array]:
        a, b, c = x
        bilinear = -1 + 8 * a + 8 * b - 32 * a * b
        quadratic = 3.6 - 12 * a - 4 * c + 4 * a * c + 10 * a**2 + 2 * c**2
        wavy = a + b**2 + c**2 + jnp.sin(a + b + c) ** 2
        decaying = jnp.cos(c) * (0.1 + b) * jnp.exp(-a / (0.1 + c))
        return [jnp.maximum(bilinear, quadratic), jnp.maximum(wavy, decaying)]

    return Problem(objectives, Real(-1e-4, 1 + 1e-4, 3))
