"""The Walking Fish Group problems of Huband, Hingston, Barone and While (2006)."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.checks import whole_number
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.bounded import Real
from jaxmoo.problems.dtlz import sphere, surface

_OPTIMUM = 0.35


def _linear_shift(y: jax.Array) -> jax.Array:
    return jnp.abs(y - _OPTIMUM) / jnp.where(y > _OPTIMUM, 1 - _OPTIMUM, _OPTIMUM)


def _deceptive_shift(y: jax.Array) -> jax.Array:
    """A valley of half-width 0.001 at the optimum, between slopes that fall to 0.05."""
    distance = jnp.abs(y - _OPTIMUM)
    reach = jnp.where(y > _OPTIMUM, 1 - _OPTIMUM, _OPTIMUM)
    return jnp.where(
        distance < 1e-3, distance / 1e-3, 1 - 0.95 * (distance - 1e-3) / (reach - 1e-3)
    )


def _multimodal_shift(y: jax.Array, hill: float) -> jax.Array:
    distance = _linear_shift(y)
    return (1 - jnp.cos(61 * np.pi * distance) + hill * distance**2) / (hill + 2)


def _flat_bias(y: jax.Array) -> jax.Array:
    return jnp.where(y < 0.75, y * 0.8 / 0.75, 0.8 + jnp.maximum(y - 0.85, 0) * 0.2 / 0.15)


def _dependent_bias(y: jax.Array, on: np.ndarray) -> jax.Array:
    """Raise each ``y[i]`` to a power set by the mean of the entries in row ``i`` of ``on``."""
    mean = jnp.sum(y * on, axis=1) / np.maximum(on.sum(axis=1), 1)
    power = jnp.where(mean < 0.5, 0.02 + 1.96 * mean, 98 * mean - 48)
    return jnp.where(on.any(axis=1), y**power, y)


def _nonseparable(y: jax.Array) -> jax.Array:
    n = y.shape[-1]
    half = (n + 1) // 2
    spread = jnp.abs(y[..., :, None] - y[..., None, :]).sum(axis=(-2, -1))
    return (y.sum(axis=-1) + spread) / (half * (1 + 2 * n - 2 * half))


def _transform(number: int, k: int, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the position and the distance parameters, before they are reduced."""
    i, j = np.indices((y.size, y.size))
    if number in (4, 5):
        y = _multimodal_shift(y, 10) if number == 4 else _deceptive_shift(y)
        return y[:k], y[k:]
    if number >= 7:
        y = _dependent_bias(y, {7: (j > i) & (i < k), 8: (j < i) & (i >= k), 9: j > i}[number])
    if number == 9:
        return _deceptive_shift(y[:k]), _multimodal_shift(y[k:], 95)
    distance = _linear_shift(y[k:])
    if number == 1:
        return y[:k] ** 0.02, _flat_bias(distance) ** 0.02
    return y[:k], _nonseparable(distance.reshape(-1, 2)) if number in (2, 3) else distance


def _objectives(number: int, m: int, k: int, x: jax.Array) -> jax.Array:
    upper = 2.0 * np.arange(1, x.size + 1)
    groups, rest = _transform(number, k, x / upper)
    groups = groups.reshape(m - 1, -1)
    if number == 1:
        position = jnp.average(groups, axis=1, weights=upper[:k].reshape(groups.shape))
        distance = jnp.average(rest, weights=upper[k:])
    elif number in (6, 9):
        position, distance = _nonseparable(groups), _nonseparable(rest)
    else:
        position, distance = groups.mean(axis=1), rest.mean()
    position, first = jnp.clip(position, 0, 1), position[0]
    if number == 3:
        position = jnp.append(first, distance * (position[1:] - 0.5) + 0.5)
        shape = surface(position, 1 - position)
    elif number <= 2:
        angle = np.pi / 2 * position
        mixed = 1 - first + jnp.sin(10 * np.pi * first) / (10 * np.pi)
        last = mixed if number == 1 else 1 - first * jnp.cos(5 * np.pi * first) ** 2
        shape = jnp.append(surface(1 - jnp.cos(angle), 1 - jnp.sin(angle))[:-1], last)
    else:
        shape = sphere(1 - position)
    return distance + 2.0 * np.arange(1, m + 1) * shape


@cache
def _problem(number: int, n_variables: int | None, n_objectives: int, k: int | None) -> Problem:
    m = whole_number("n_objectives", n_objectives, 2)
    k = max(4, 2 * (m - 1)) if k is None else whole_number("n_position", k)
    d = k + 20 if n_variables is None else whole_number("n_variables", n_variables, k + 1)
    if k % (m - 1):
        raise ValueError(f"n_position must be a multiple of n_objectives - 1 = {m - 1}, got {k}")
    if number in (2, 3) and (d - k) % 2:
        raise ValueError(f"n_variables - n_position must be even in WFG{number}, got {d} - {k}")
    return Problem(partial(_objectives, number, m, k), Real(0, 2.0 * np.arange(1, d + 1)))


def wfg1(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """A mixed front with flat regions and a strong bias.

    All nine default to ``max(4, 2 * (n_objectives - 1))`` position and 20 distance variables.
    """
    return _problem(1, n_variables, n_objectives, n_position)


def wfg2(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """A disconnected convex front; not separable."""
    return _problem(2, n_variables, n_objectives, n_position)


def wfg3(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """A degenerate linear front; not separable."""
    return _problem(3, n_variables, n_objectives, n_position)


def wfg4(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """A concave front behind many local ones.

    As in WFG5 to WFG9, it is where the squares of ``f[j] / (2 * j + 2)`` sum to 1.
    """
    return _problem(4, n_variables, n_objectives, n_position)


def wfg5(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """A concave front; deceptive."""
    return _problem(5, n_variables, n_objectives, n_position)


def wfg6(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """A concave front; not separable."""
    return _problem(6, n_variables, n_objectives, n_position)


def wfg7(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """A concave front whose positions depend on the distances."""
    return _problem(7, n_variables, n_objectives, n_position)


def wfg8(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """A concave front whose distances depend on the positions."""
    return _problem(8, n_variables, n_objectives, n_position)


def wfg9(
    n_variables: int | None = None, n_objectives: int = 3, n_position: int | None = None
) -> Problem:
    """A concave front; deceptive, multimodal and not separable."""
    return _problem(9, n_variables, n_objectives, n_position)
