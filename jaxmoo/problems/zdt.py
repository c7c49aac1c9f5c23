"""The two-objective problems of Zitzler, Deb and Thiele (2000).

The first variable sets the position along the front. The others set ``g``, which is 1 on the front
and larger behind it.
"""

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
    first = x[0]
    convex = _zdt1(x)[1]
    wave = x[0] * jnp.sin(10 * np.pi * x[0])
    return jnp.stack([first, convex - wave])


def _zdt4(x: jax.Array) -> jax.Array:
    g = 1 + jnp.sum(x[1:] ** 2 + 10 * (1 - jnp.cos(4 * np.pi * x[1:])))  # Rastrigin's function
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def _zdt6(x: jax.Array) -> jax.Array:
    first = 1 - jnp.exp(-4 * x[0]) * jnp.sin(6 * np.pi * x[0]) ** 6
    g = 1 + 9 * x[1:].mean() ** 0.25
    return jnp.stack([first, g - first**2 / g])


def _problem(objectives: Function, n_variables: int, lower: float = 0, upper: float = 1) -> Problem:
    """Return a problem whose first variable lies in [0, 1], and the others in the given bounds."""
    n_others = whole_number("n_variables", n_variables, 2) - 1
    return Problem(objectives, Real([0] + [lower] * n_others, [1] + [upper] * n_others))


def zdt1(n_variables: int = 30) -> Problem:
    """ZDT1 (Zitzler, Deb and Thiele 2000): a convex front, ``f1 = 1 - sqrt(f0)``.

    On the front, all variables but the first are 0.

    Args:
        n_variables: At least 2; each lies in [0, 1].

    >>> zdt1(3).evaluate([0.25, 0, 0]).f.tolist()
    [0.25, 0.5]
    """
    return _problem(_zdt1, n_variables)


def zdt2(n_variables: int = 30) -> Problem:
    """ZDT2 (Zitzler, Deb and Thiele 2000): a concave front, ``f1 = 1 - f0 ** 2``.

    Args:
        n_variables: At least 2; each lies in [0, 1].
    """
    return _problem(_zdt2, n_variables)


def zdt3(n_variables: int = 30) -> Problem:
    """ZDT3 (Zitzler, Deb and Thiele 2000): a front in five pieces.

    They lie on the curve ``f1 = 1 - sqrt(f0) - f0 * sin(10 * pi * f0)``.

    Args:
        n_variables: At least 2; each lies in [0, 1].
    """
    return _problem(_zdt3, n_variables)


def zdt4(n_variables: int = 10) -> Problem:
    """ZDT4 (Zitzler, Deb and Thiele 2000): the front of ZDT1, behind many local ones.

    Args:
        n_variables: At least 2. The first lies in [0, 1], and the others in [-5, 5].
    """
    return _problem(_zdt4, n_variables, lower=-5, upper=5)


def zdt6(n_variables: int = 10) -> Problem:
    """ZDT6 (Zitzler, Deb and Thiele 2000): the front of ZDT2 from ``f0 = 0.28`` on.

    Uniform points cover it unevenly.

    Args:
        n_variables: At least 2; each lies in [0, 1].
    """
    return _problem(_zdt6, n_variables)
