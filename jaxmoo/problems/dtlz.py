"""The scalable problems of Deb, Thiele, Laumanns and Zitzler (2005)."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.checks import whole_number
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.bounded import Real


def surface(along: jax.Array, across: jax.Array) -> jax.Array:
    """Return ``prod(along[:k]) * across[k]`` for ``k = m - 1, ..., 0``, with no last ``across``."""
    k = np.arange(along.size, -1, -1)[:, None]
    j = np.arange(along.size)
    return jnp.prod(jnp.where(j < k, along, jnp.where(j == k, across, 1)), axis=1)


def sphere(position: jax.Array) -> jax.Array:
    """Map the unit cube onto the positive part of the unit sphere."""
    # The cosine is written as a sine, which is exactly zero at the bound.
    return surface(jnp.sin(np.pi / 2 * (1 - position)), jnp.sin(np.pi / 2 * position))


def _objectives(number: int, m: int, x: jax.Array) -> jax.Array:
    position, rest = x[: m - 1], x[m - 1 :]
    if number == 7:
        g = 2 + 9 * rest.mean()
        return jnp.append(position, g * m - jnp.sum(position * (1 + jnp.sin(3 * np.pi * position))))
    if number in (1, 3):
        g = 100 * jnp.sum((rest - 0.5) ** 2 + (1 - jnp.cos(20 * np.pi * (rest - 0.5))))
    else:
        g = jnp.sum(rest**0.1 if number == 6 else (rest - 0.5) ** 2)
    if number == 1:
        return 0.5 * (1 + g) * surface(position, 1 - position)
    if number == 4:
        position = position**100
    if number in (5, 6):
        position = jnp.append(position[0], (0.5 + g * position[1:]) / (1 + g))
    return (1 + g) * sphere(position)


@cache
def _problem(number: int, n_variables: int | None, n_objectives: int, n_distance: int) -> Problem:
    m = whole_number("n_objectives", n_objectives, 2)
    d = m - 1 + n_distance if n_variables is None else whole_number("n_variables", n_variables, m)
    return Problem(partial(_objectives, number, m), Real(0, 1, d))


def dtlz1(n_variables: int | None = None, n_objectives: int = 3) -> Problem:
    """The front ``sum(f) = 0.5``, behind many local ones.

    It has ``n_objectives + 4`` variables by default.
    """
    return _problem(1, n_variables, n_objectives, 5)


def dtlz2(n_variables: int | None = None, n_objectives: int = 3) -> Problem:
    """The front ``sum(f ** 2) = 1``.

    It has ``n_objectives + 9`` variables by default, as DTLZ3 to DTLZ6 do.
    """
    return _problem(2, n_variables, n_objectives, 10)


def dtlz3(n_variables: int | None = None, n_objectives: int = 3) -> Problem:
    """A spherical front behind many local ones."""
    return _problem(3, n_variables, n_objectives, 10)


def dtlz4(n_variables: int | None = None, n_objectives: int = 3) -> Problem:
    """A spherical front that uniform points cover unevenly."""
    return _problem(4, n_variables, n_objectives, 10)


def dtlz5(n_variables: int | None = None, n_objectives: int = 3) -> Problem:
    """A front that is a curve, in three objectives."""
    return _problem(5, n_variables, n_objectives, 10)


def dtlz6(n_variables: int | None = None, n_objectives: int = 3) -> Problem:
    """The front of DTLZ5, harder to reach."""
    return _problem(6, n_variables, n_objectives, 10)


def dtlz7(n_variables: int | None = None, n_objectives: int = 3) -> Problem:
    """A front in ``2 ** (n_objectives - 1)`` pieces; ``n_objectives + 19`` variables by default."""
    return _problem(7, n_variables, n_objectives, 20)
