"""The Walking Fish Group problems of Huband, Hingston, Barone and While (2006).

Each is built in the same steps, whose names and constants are the source's:

1. The variables are scaled to ``y`` in [0, 1]. The first ``k`` set the position along the front,
   and the others the distance from it.
2. Shifts and biases transform them.
3. Reductions leave ``m - 1`` positions and one distance, for ``m`` objectives.
4. A shape turns the positions into a point of the front, to which the distance is added.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.checks import whole_number
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.bounded import Real
from jaxmoo.problems.dtlz import sphere, surface

_OPTIMUM = 0.35  # every shift maps this value to 0
_VALLEY_HALF_WIDTH = 1e-3  # around the optimum of the deceptive shift
_POLYNOMIAL_BIAS = 0.02  # the power in WFG1
_N_DISTANCE = 20  # variables, by default


def _linear_shift(y: jax.Array) -> jax.Array:
    """0 at the optimum, rising linearly to 1 at both bounds."""
    return jnp.abs(y - _OPTIMUM) / _optimum_to_bound(y)


def _optimum_to_bound(y: jax.Array) -> jax.Array:
    """Return the distance from the optimum to the bound on the side of ``y``."""
    return jnp.where(y > _OPTIMUM, 1 - _OPTIMUM, _OPTIMUM)


def _deceptive_shift(y: jax.Array) -> jax.Array:
    """A narrow valley at the optimum, between slopes that fall to 0.05 at the bounds."""
    distance = jnp.abs(y - _OPTIMUM)
    to_bound = _optimum_to_bound(y)
    is_in_valley = distance < _VALLEY_HALF_WIDTH
    valley = distance / _VALLEY_HALF_WIDTH
    slope = 1 - 0.95 * (distance - _VALLEY_HALF_WIDTH) / (to_bound - _VALLEY_HALF_WIDTH)
    return jnp.where(is_in_valley, valley, slope)


def _multimodal_shift(y: jax.Array, hill_size: float) -> jax.Array:
    """0 at the optimum, with 30 local minima on each side; ``hill_size`` is the source's B."""
    distance = _linear_shift(y)
    return (1 - jnp.cos(61 * np.pi * distance) + hill_size * distance**2) / (hill_size + 2)


def _flat_bias(y: jax.Array) -> jax.Array:
    """Piecewise linear from 0 to 1, and constant at 0.8 for ``y`` from 0.75 to 0.85."""
    is_below = y < 0.75
    below = y * 0.8 / 0.75
    above = 0.8 + jnp.maximum(y - 0.85, 0) * 0.2 / 0.15
    return jnp.where(is_below, below, above)


def _dependent_bias(y: jax.Array, depends_on: np.ndarray) -> jax.Array:
    """Raise each ``y[i]`` to a power set by the mean of the ``y[j]`` with ``depends_on[i, j]``.

    The power is 0.02, 1 and 50 for the means 0, 0.5 and 1, and linear in between.
    """
    mean = jnp.sum(y * depends_on, axis=1) / np.maximum(depends_on.sum(axis=1), 1)
    power = jnp.where(mean < 0.5, 0.02 + 1.96 * mean, 98 * mean - 48)
    return jnp.where(depends_on.any(axis=1), y**power, y)


def _nonseparable(y: jax.Array) -> jax.Array:
    """Reduce the last axis to one number, which depends on the differences of all its pairs."""
    n = y.shape[-1]
    half = (n + 1) // 2
    largest = half * (1 + 2 * n - 2 * half)  # that the numerator can reach
    differences = jnp.abs(y[..., :, None] - y[..., None, :]).sum(axis=(-2, -1))
    return (y.sum(axis=-1) + differences) / largest


def _dependencies(number: int, k: int, n_variables: int) -> np.ndarray:
    """Tell for WFG7 to WFG9 whether the bias of variable ``i`` depends on variable ``j``."""
    i, j = np.indices((n_variables, n_variables))
    if number == 7:
        return (i < k) & (j > i)  # each position on the variables after it
    if number == 8:
        return (i >= k) & (j < i)  # each distance on the variables before it
    return j > i


def _transform(number: int, k: int, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the position and the distance parameters, before they are reduced."""
    if number == 4:
        y = _multimodal_shift(y, hill_size=10)
        return y[:k], y[k:]
    if number == 5:
        y = _deceptive_shift(y)
        return y[:k], y[k:]
    if number in (7, 8, 9):
        y = _dependent_bias(y, _dependencies(number, k, y.size))
    if number == 9:
        return _deceptive_shift(y[:k]), _multimodal_shift(y[k:], hill_size=95)

    distances = _linear_shift(y[k:])
    if number == 1:
        return y[:k] ** _POLYNOMIAL_BIAS, _flat_bias(distances) ** _POLYNOMIAL_BIAS
    if number in (2, 3):
        return y[:k], _nonseparable(distances.reshape(-1, 2))
    return y[:k], distances


def _reduce(number: int, groups: jax.Array, distances: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return a position for each row of position parameters in ``groups``, and one distance."""
    if number == 1:
        k = groups.size
        weights = _even_numbers(k + distances.size)
        position = jnp.average(groups, axis=1, weights=weights[:k].reshape(groups.shape))
        return position, jnp.average(distances, weights=weights[k:])
    if number in (6, 9):
        return _nonseparable(groups), _nonseparable(distances)
    return groups.mean(axis=1), distances.mean()


def _shape(number: int, unclipped: jax.Array, distance: jax.Array) -> jax.Array:
    """Return the point of the unscaled front at a position."""
    position = jnp.clip(unclipped, 0, 1)  # a reduction may round past the bounds
    first = unclipped[0]
    if number in (1, 2):
        return _convex_shape(number, position, first)
    if number == 3:  # linear, and degenerate: at a distance of 0 only the first position counts
        position = jnp.append(first, distance * (position[1:] - 0.5) + 0.5)
        return surface(position, 1 - position)
    return sphere(1 - position)


def _convex_shape(number: int, position: jax.Array, first: jax.Array) -> jax.Array:
    """A convex shape, whose last objective is mixed in WFG1 and disconnected in WFG2."""
    angle = np.pi / 2 * position
    last = 1 - first + jnp.sin(10 * np.pi * first) / (10 * np.pi)
    if number == 2:
        last = 1 - first * jnp.cos(5 * np.pi * first) ** 2
    convex = surface(1 - jnp.cos(angle), 1 - jnp.sin(angle))
    return jnp.append(convex[:-1], last)


def _even_numbers(n: int) -> np.ndarray:
    """Return ``2, 4, ..., 2 * n``: the variables' upper bounds, and the objectives' scales."""
    return 2.0 * np.arange(1, n + 1)


def _objectives(number: int, m: int, k: int, x: jax.Array) -> jax.Array:
    positions, distances = _transform(number, k, x / _even_numbers(x.size))
    position, distance = _reduce(number, positions.reshape(m - 1, -1), distances)
    shape = _shape(number, position, distance)
    return distance + _even_numbers(m) * shape


@cache
def _problem(
    number: int, n_variables: int | None, n_objectives: int, n_position: int | None
) -> Problem:
    m = whole_number("n_objectives", n_objectives, 2)
    k = max(4, 2 * (m - 1)) if n_position is None else whole_number("n_position", n_position)
    n = k + _N_DISTANCE if n_variables is None else whole_number("n_variables", n_variables, k + 1)
    if k % (m - 1):
        raise ValueError(f"n_position must be a multiple of n_objectives - 1 = {m - 1}, got {k}")
    if number in (2, 3) and (n - k) % 2:  # their distances are reduced in pairs
        raise ValueError(f"n_variables - n_position must be even in WFG{number}, got {n} - {k}")
    return Problem(partial(_objectives, number, m, k), Real(0, _even_numbers(n)))


def wfg1(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """WFG1 (Huband et al. 2006): a mixed front with flat regions and a strong bias.

    Args:
        n_variables: More than ``n_position``; by default 20 more.
        n_objectives: At least 2.
        n_position: How many variables set the position along the front. It is a multiple of
            ``n_objectives - 1``, and by default twice that or at least 4.
    """
    return _problem(1, n_variables, n_objectives, n_position)


def wfg2(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """WFG2 (Huband et al. 2006): a disconnected convex front; not separable.

    Args:
        n_variables: ``n_position`` plus an even number, by default 20.
        n_objectives: At least 2.
        n_position: How many variables set the position along the front. It is a multiple of
            ``n_objectives - 1``, and by default twice that or at least 4.
    """
    return _problem(2, n_variables, n_objectives, n_position)


def wfg3(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """WFG3 (Huband et al. 2006): a degenerate linear front; not separable.

    Args:
        n_variables: ``n_position`` plus an even number, by default 20.
        n_objectives: At least 2.
        n_position: How many variables set the position along the front. It is a multiple of
            ``n_objectives - 1``, and by default twice that or at least 4.
    """
    return _problem(3, n_variables, n_objectives, n_position)


def wfg4(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """WFG4 (Huband et al. 2006): a concave front behind many local ones.

    As in WFG5 to WFG9, it is where the squares of ``f[j] / (2 * j + 2)`` sum to 1.

    Args:
        n_variables: More than ``n_position``; by default 20 more.
        n_objectives: At least 2.
        n_position: How many variables set the position along the front. It is a multiple of
            ``n_objectives - 1``, and by default twice that or at least 4.
    """
    return _problem(4, n_variables, n_objectives, n_position)


def wfg5(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """WFG5 (Huband et al. 2006): a concave front; deceptive.

    Args:
        n_variables: More than ``n_position``; by default 20 more.
        n_objectives: At least 2.
        n_position: How many variables set the position along the front. It is a multiple of
            ``n_objectives - 1``, and by default twice that or at least 4.
    """
    return _problem(5, n_variables, n_objectives, n_position)


def wfg6(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """WFG6 (Huband et al. 2006): a concave front; not separable.

    Args:
        n_variables: More than ``n_position``; by default 20 more.
        n_objectives: At least 2.
        n_position: How many variables set the position along the front. It is a multiple of
            ``n_objectives - 1``, and by default twice that or at least 4.
    """
    return _problem(6, n_variables, n_objectives, n_position)


def wfg7(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """WFG7 (Huband et al. 2006): a concave front whose positions depend on the distances.

    Args:
        n_variables: More than ``n_position``; by default 20 more.
        n_objectives: At least 2.
        n_position: How many variables set the position along the front. It is a multiple of
            ``n_objectives - 1``, and by default twice that or at least 4.
    """
    return _problem(7, n_variables, n_objectives, n_position)


def wfg8(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """WFG8 (Huband et al. 2006): a concave front whose distances depend on the positions.

    Args:
        n_variables: More than ``n_position``; by default 20 more.
        n_objectives: At least 2.
        n_position: How many variables set the position along the front. It is a multiple of
            ``n_objectives - 1``, and by default twice that or at least 4.
    """
    return _problem(8, n_variables, n_objectives, n_position)


def wfg9(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """WFG9 (Huband et al. 2006): a concave front; deceptive, multimodal and not separable.

    Args:
        n_variables: More than ``n_position``; by default 20 more.
        n_objectives: At least 2.
        n_position: How many variables set the position along the front. It is a multiple of
            ``n_objectives - 1``, and by default twice that or at least 4.
    """
    return _problem(9, n_variables, n_objectives, n_position)
