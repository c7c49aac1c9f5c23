"""The scalable problems of Deb, Thiele, Laumanns and Zitzler (2005).

The first ``n_objectives - 1`` variables set the position along the front. The others, the distance
variables, set ``g``, which is least on the front and grows behind it.
"""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.checks import whole_number
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.bounded import Real

# From the position and the distance variables to the objectives.
_Objectives = Callable[[jax.Array, jax.Array], jax.Array]


def surface(along: jax.Array, across: jax.Array) -> jax.Array:
    """Return the products that make up the shape of a front with ``m = along.size + 1`` objectives.

    They are ``prod(along)``, and then ``prod(along[:k]) * across[k]`` for ``k = m - 2, ..., 0``.
    """
    k = np.arange(along.size, -1, -1)[:, None]
    j = np.arange(along.size)
    from_k_on = jnp.where(j == k, across, 1)
    factors = jnp.where(j < k, along, from_k_on)  # a row for each objective
    return jnp.prod(factors, axis=1)


def sphere(position: jax.Array) -> jax.Array:
    """Map the unit cube onto the positive part of the unit sphere."""
    cosines = jnp.sin(np.pi / 2 * (1 - position))  # as a sine, it is exactly zero at the bound
    sines = jnp.sin(np.pi / 2 * position)
    return surface(cosines, sines)


def _multimodal_g(distance: jax.Array) -> jax.Array:
    return 100 * jnp.sum((distance - 0.5) ** 2 + (1 - jnp.cos(20 * np.pi * (distance - 0.5))))


def _quadratic_g(distance: jax.Array) -> jax.Array:
    return jnp.sum((distance - 0.5) ** 2)


def _degenerate(position: jax.Array, g: jax.Array) -> jax.Array:
    """Draw all positions but the first to 0.5 as ``g`` falls to 0, so that the front is a curve."""
    return jnp.append(position[0], (0.5 + g * position[1:]) / (1 + g))


def _dtlz1(position: jax.Array, distance: jax.Array) -> jax.Array:
    g = _multimodal_g(distance)
    return 0.5 * (1 + g) * surface(position, 1 - position)


def _dtlz2(position: jax.Array, distance: jax.Array) -> jax.Array:
    g = _quadratic_g(distance)
    return (1 + g) * sphere(position)


def _dtlz3(position: jax.Array, distance: jax.Array) -> jax.Array:
    g = _multimodal_g(distance)
    return (1 + g) * sphere(position)


def _dtlz4(position: jax.Array, distance: jax.Array) -> jax.Array:
    g = _quadratic_g(distance)
    biased = position**100
    return (1 + g) * sphere(biased)


def _dtlz5(position: jax.Array, distance: jax.Array) -> jax.Array:
    g = _quadratic_g(distance)
    position = _degenerate(position, g)
    return (1 + g) * sphere(position)


def _dtlz6(position: jax.Array, distance: jax.Array) -> jax.Array:
    g = jnp.sum(distance**0.1)
    position = _degenerate(position, g)
    return (1 + g) * sphere(position)


def _dtlz7(position: jax.Array, distance: jax.Array) -> jax.Array:
    n_objectives = position.size + 1
    g = 2 + 9 * distance.mean()  # the source's 1 + g
    last = g * n_objectives - jnp.sum(position * (1 + jnp.sin(3 * np.pi * position)))
    return jnp.append(position, last)


def _evaluate(objectives: _Objectives, n_position: int, x: jax.Array) -> jax.Array:
    return objectives(x[:n_position], x[n_position:])


@cache
def _problem(
    objectives: _Objectives, n_variables: int | None, n_objectives: int, n_distance: int
) -> Problem:
    """Check the sizes; ``n_distance`` is the default number of distance variables."""
    n_position = whole_number("n_objectives", n_objectives, 2) - 1
    if n_variables is None:
        n_variables = n_position + n_distance
    n_variables = whole_number("n_variables", n_variables, n_position + 1)
    return Problem(partial(_evaluate, objectives, n_position), Real(0, 1, n_variables))


def dtlz1(n_variables: int | None = None, n_objectives: int = 3) -> Problem:
    """DTLZ1 (Deb et al. 2005): the plane ``sum(f) = 0.5``, behind many local fronts.

    Args:
        n_variables: At least ``n_objectives``, and by default 4 more. Each lies in [0, 1].
        n_objectives: At least 2.
    """
    return _problem(_dtlz1, n_variables, n_objectives, n_distance=5)


def dtlz2(n_variables: int | None = None, n_objectives: int = 3) -> Problem:
    """DTLZ2 (Deb et al. 2005): the spherical front ``sum(f ** 2) = 1``.

    Args:
        n_variables: At least ``n_objectives``, and by default 9 more. Each lies in [0, 1].
        n_objectives: At least 2.
    """
    return _problem(_dtlz2, n_variables, n_objectives, n_distance=10)


def dtlz3(n_variables: int | None = None, n_objectives: int = 3) -> Problem:
    """DTLZ3 (Deb et al. 2005): the front of DTLZ2, behind many local ones.

    Args:
        n_variables: At least ``n_objectives``, and by default 9 more. Each lies in [0, 1].
        n_objectives: At least 2.
    """
    return _problem(_dtlz3, n_variables, n_objectives, n_distance=10)


def dtlz4(n_variables: int | None = None, n_objectives: int = 3) -> Problem:
    """DTLZ4 (Deb et al. 2005): the front of DTLZ2, which uniform points cover unevenly.

    Args:
        n_variables: At least ``n_objectives``, and by default 9 more. Each lies in [0, 1].
        n_objectives: At least 2.
    """
    return _problem(_dtlz4, n_variables, n_objectives, n_distance=10)


def dtlz5(n_variables: int | None = None, n_objectives: int = 3) -> Problem:
    """DTLZ5 (Deb et al. 2005): a front that is a curve, in three objectives.

    Args:
        n_variables: At least ``n_objectives``, and by default 9 more. Each lies in [0, 1].
        n_objectives: At least 2.
    """
    return _problem(_dtlz5, n_variables, n_objectives, n_distance=10)


def dtlz6(n_variables: int | None = None, n_objectives: int = 3) -> Problem:
    """DTLZ6 (Deb et al. 2005): the front of DTLZ5, harder to reach.

    Args:
        n_variables: At least ``n_objectives``, and by default 9 more. Each lies in [0, 1].
        n_objectives: At least 2.
    """
    return _problem(_dtlz6, n_variables, n_objectives, n_distance=10)


def dtlz7(n_variables: int | None = None, n_objectives: int = 3) -> Problem:
    """DTLZ7 (Deb et al. 2005): a front in ``2 ** (n_objectives - 1)`` pieces.

    Args:
        n_variables: At least ``n_objectives``, and by default 19 more. Each lies in [0, 1].
        n_objectives: At least 2.
    """
    return _problem(_dtlz7, n_variables, n_objectives, n_distance=20)
