"""The two-objective problems of Zitzler, Deb and Thiele (2000)."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.checks import whole_number
from jaxmoo.model.problem import Function, Problem
from jaxmoo.model.spaces.bounded import Real


def _zdt1(x: jax.Array) -> jax.Array:
    g = 1 + 9 * x[1:].mean()
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def _zdt2(x: jax.Array) -> jax.Array:
    g = 1 + 9 * x[1:].mean()
    return jnp.stack([x[0], g - x[0] ** 2 / g])


def _zdt3(x: jax.Array) -> jax.Array:
    return jnp.stack([x[0], _zdt1(x)[1] - x[0] * jnp.sin(10 * np.pi * x[0])])


def _zdt4(x: jax.Array) -> jax.Array:
    g = 1 + jnp.sum(x[1:] ** 2 + 10 * (1 - jnp.cos(4 * np.pi * x[1:])))
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def _zdt6(x: jax.Array) -> jax.Array:
    first = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * np.pi * x[0]) ** 6
    g = 1 + 9 * x[1:].mean() ** 0.25
    return jnp.stack([first, g - first**2 / g])


def _problem(objectives: Function, n_variables: int, lower: float = 0, upper: float = 1) -> Problem:
    rest = whole_number("n_variables", n_variables, 2) - 1
    return Problem(objectives, Real([0] + [lower] * rest, [1] + [upper] * rest))


def zdt1(n_variables: int = 30) -> Problem:
    """A convex front, ``f1 = 1 - sqrt(f0)``, where all variables but the first are 0.

    >>> zdt1(3).evaluate([0.25, 0, 0]).f.tolist()
    [0.25, 0.5]
    """
    return _problem(_zdt1, n_variables)


def zdt2(n_variables: int = 30) -> Problem:
    """A concave front, ``f1 = 1 - f0 ** 2``."""
    return _problem(_zdt2, n_variables)


def zdt3(n_variables: int = 30) -> Problem:
    """A front in five pieces of ``f1 = 1 - sqrt(f0) - f0 * sin(10 * pi * f0)``."""
    return _problem(_zdt3, n_variables)


def zdt4(n_variables: int = 10) -> Problem:
    """The front of ZDT1, behind many local ones."""
    return _problem(_zdt4, n_variables, -5, 5)


def zdt6(n_variables: int = 10) -> Problem:
    """The front of ZDT2 from ``f0 = 0.28`` on, which uniform points cover unevenly."""
    return _problem(_zdt6, n_variables)
