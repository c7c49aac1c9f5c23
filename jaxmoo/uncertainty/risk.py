"""Risk measures: JAX functions of weighted outcomes.

``outcomes`` are gains, such as returns or profits, along the last axis; negate costs first.
``weights`` are their probabilities up to a factor, equal by default. A measure of loss is
positive when money is lost. Every argument may be traced, and every measure has a finite gradient.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import ndtr, ndtri
from jax.typing import ArrayLike

__all__ = [
    "conditional_value_at_risk",
    "downside_risk",
    "dual_power",
    "lower_tail_moment",
    "mean",
    "mean_absolute_deviation",
    "semideviation",
    "upper_tail_moment",
    "value_at_risk",
    "variance",
    "wang",
]

Weights = ArrayLike | None


def mean(outcomes: ArrayLike, weights: Weights = None) -> jax.Array:
    """``E[y]``.

    >>> float(mean([0, 4], weights=[3, 1]))
    1.0
    """
    y, p = _distribution(outcomes, weights)
    return jnp.sum(p * y, axis=-1)


def variance(outcomes: ArrayLike, weights: Weights = None) -> jax.Array:
    """``E[(y - E[y])^2]``, without a small-sample correction.

    >>> float(variance([0, 4]))
    4.0
    """
    deviations, p = _centred(outcomes, weights)
    return jnp.sum(p * deviations**2, axis=-1)


def mean_absolute_deviation(outcomes: ArrayLike, weights: Weights = None) -> jax.Array:
    """``E[|y - E[y]|]``.

    >>> float(mean_absolute_deviation([0, 4]))
    2.0
    """
    deviations, p = _centred(outcomes, weights)
    return jnp.sum(p * jnp.abs(deviations), axis=-1)


def semideviation(outcomes: ArrayLike, weights: Weights = None) -> jax.Array:
    """``sqrt(E[max(E[y] - y, 0)^2])``.

    >>> float(semideviation([0, 4], weights=[1, 3]))
    1.5
    """
    deviations, p = _centred(outcomes, weights)
    square = jnp.sum(p * jnp.minimum(deviations, 0) ** 2, axis=-1)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def downside_risk(outcomes: ArrayLike, weights: Weights = None, *, target: Any = 0.0) -> jax.Array:
    """The expected shortfall from a target, ``E[max(target - y, 0)]``.

    >>> float(downside_risk([0, 4], target=1))
    0.5
    """
    y, p = _distribution(outcomes, weights)
    _check("target", target, "finite", np.isfinite)
    return jnp.sum(p * jnp.maximum(target - y, 0), axis=-1)


def value_at_risk(outcomes: ArrayLike, weights: Weights = None, *, level: Any = 0.95) -> jax.Array:
    """The least loss that is exceeded with a probability of at most ``1 - level``.

    >>> float(value_at_risk([-8, -2, 1, 5], level=0.75))
    2.0
    """
    y, p = _distribution(outcomes, weights)
    at = stop_gradient(p * (-y == _loss_quantile(-y, p, level)))
    return -jnp.sum(at * y, axis=-1) / jnp.sum(at, axis=-1)


def conditional_value_at_risk(
    outcomes: ArrayLike, weights: Weights = None, *, level: Any = 0.95
) -> jax.Array:
    """The mean loss in the worst ``1 - level`` of the probability (Rockafellar and Uryasev).

    >>> float(conditional_value_at_risk([-8, -2, 1, 5], level=0.5))
    5.0
    """
    y, p = _distribution(outcomes, weights)
    quantile = _loss_quantile(-y, p, level)
    beyond, at = p * (-y > quantile), p * (-y == quantile)
    share = (1 - level - beyond.sum(axis=-1, keepdims=True)) / at.sum(axis=-1, keepdims=True)
    return -jnp.sum((beyond + share * at) * y, axis=-1) / (1 - level)


def wang(outcomes: ArrayLike, weights: Weights = None, *, shift: Any = 1.0) -> jax.Array:
    """The mean loss once each tail probability ``u`` has become ``Phi(Phi^-1(u) + shift)``.

    For normal outcomes it is ``shift`` standard deviations above the mean loss.

    >>> round(float(wang([-1, 0], shift=1)), 4)
    0.8413
    """
    _check_setting("shift", shift, "finite", np.isfinite)
    return _distorted(outcomes, weights, lambda u: ndtr(ndtri(u) + shift))


def dual_power(outcomes: ArrayLike, weights: Weights = None, *, power: Any = 2.0) -> jax.Array:
    """The mean loss once each tail probability ``u`` has become ``1 - (1 - u)^power``.

    For a whole ``power`` it is the expected worst of that many independent losses.

    >>> float(dual_power([-1, 0], power=2))
    0.75
    """
    _check_setting("power", power, "at least 1", lambda value: value >= 1)
    return _distorted(outcomes, weights, lambda u: 1 - (1 - u) ** power)


def upper_tail_moment(
    outcomes: ArrayLike, weights: Weights = None, *, order: Any = 3, standardized: bool = True
) -> jax.Array:
    """``E[max(y - E[y], 0)^order]``, over ``MAD^order`` if ``standardized``; larger is better.

    The default is Tsionas's positive skewness. Constant outcomes give 0.

    >>> float(upper_tail_moment([0, 4]))
    0.5
    """
    return _tail_moment(*_centred(outcomes, weights), order, standardized)


def lower_tail_moment(
    outcomes: ArrayLike, weights: Weights = None, *, order: Any = 4, standardized: bool = True
) -> jax.Array:
    """``E[max(E[y] - y, 0)^order]``, over ``MAD^order`` if ``standardized``.

    The default is Tsionas's negative skewness. Constant outcomes give 0.

    >>> float(lower_tail_moment([0, 4], standardized=False))
    8.0
    """
    deviations, p = _centred(outcomes, weights)
    return _tail_moment(-deviations, p, order, standardized)


def _check(name: str, value: Any, rule: str, holds: Callable[[np.ndarray], Any]) -> None:
    if not isinstance(value, jax.core.Tracer) and not np.all(holds(np.asarray(value))):
        raise ValueError(f"{name} must be {rule}, got {value!r}")


def _check_setting(name: str, value: Any, rule: str, holds: Callable[[np.ndarray], Any]) -> None:
    if np.ndim(value):
        raise ValueError(f"{name} must be one number, got {value!r}; use jax.vmap for several")
    _check(name, value, rule, holds)


def _floats(values: Any) -> jax.Array:
    return jnp.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values, float)


def _distribution(outcomes: Any, weights: Any) -> tuple[jax.Array, jax.Array]:
    if hasattr(outcomes, "columns"):
        raise TypeError(
            "outcomes is a table, whose outcomes usually run down its columns; pass one column, or "
            "table.to_numpy().T, which has them along the last axis"
        )
    y = _floats(outcomes)
    if not y.ndim or not y.shape[-1]:
        raise ValueError(f"outcomes needs a last axis of one or more values, got shape {y.shape}")
    if weights is None:
        return y, jnp.full(y.shape[-1], 1 / y.shape[-1], y.dtype)
    p = _floats(weights)
    if p.shape[-1:] != y.shape[-1:]:
        hint = "; a setting such as level is a keyword" * (not p.ndim)
        raise ValueError(f"weights has shape {p.shape} for outcomes of shape {y.shape}{hint}")
    _check(
        "weights",
        weights if isinstance(weights, np.ndarray) else p,
        "finite, non-negative and not all zero",
        lambda w: np.isfinite(w) & (w >= 0) & w.any(axis=-1, keepdims=True),
    )
    return y, p / p.sum(axis=-1, keepdims=True)


def _centred(outcomes: Any, weights: Any) -> tuple[jax.Array, jax.Array]:
    y, p = _distribution(outcomes, weights)
    y = y - stop_gradient(y[..., :1])  # so that constant outcomes deviate by exactly zero
    return y - jnp.sum(p * y, axis=-1, keepdims=True), p


def _tail_moment(deviations: jax.Array, p: jax.Array, order: Any, standardized: bool) -> jax.Array:
    _check_setting("order", order, "at least 1", lambda value: value >= 1)
    if standardized:
        size = jnp.sum(p * jnp.abs(deviations), axis=-1, keepdims=True)
        deviations = deviations * (1 / jnp.where(size == 0, 1, size))
    return jnp.sum(p * jnp.maximum(deviations, 0) ** order, axis=-1)


def _loss_quantile(losses: jax.Array, p: jax.Array, level: Any) -> jax.Array:
    """Bisect on the bits of the float: exact for any weights, and faster than XLA's sort."""
    _check_setting("level", level, "between 0 and 1, such as 0.95", lambda value: 0 < value < 1)
    losses, p = stop_gradient(losses), stop_gradient(p)
    kind = np.iinfo(f"int{8 * losses.dtype.itemsize}")
    bits = jax.lax.bitcast_convert_type(losses, kind.dtype)
    keys = jnp.where(bits < 0, bits ^ kind.max, bits)  # integers in the order of the floats
    # Sums of weights round, and 5 of 100 equal ones must count as at most 1 - 0.95.
    tail = 1 - level + (0.5 + 32 * (1 - level)) * np.finfo(losses.dtype).eps

    def halve(_: Any, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bounds
        middle = (low & high) + ((low ^ high) >> 1)
        is_enough = jnp.where(keys > middle, p, 0).sum(axis=-1, keepdims=True) <= tail
        return jnp.where(is_enough, low, middle + 1), jnp.where(is_enough, middle, high)

    low = jnp.where(p > 0, keys, kind.max).min(axis=-1, keepdims=True)
    _, key = jax.lax.fori_loop(0, kind.bits, halve, (low, jnp.full_like(low, kind.max)))
    return jax.lax.bitcast_convert_type(jnp.where(key < 0, key ^ kind.max, key), losses.dtype)


def _distorted(outcomes: Any, weights: Any, distort: Callable[[jax.Array], jax.Array]) -> jax.Array:
    y, p = jnp.broadcast_arrays(*_distribution(outcomes, weights))
    y, p = jax.lax.sort((y, p), num_keys=1)
    total = jnp.cumsum(p, axis=-1)
    distorted = distort(jnp.minimum(total / total[..., -1:], 1)[..., :-1])
    return -y[..., -1] + jnp.sum(distorted * jnp.diff(y, axis=-1), axis=-1)
