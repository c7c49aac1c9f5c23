"""Risk measures: JAX functions of weighted outcomes.

``outcomes`` are gains, such as returns or profits, along the last axis; negate costs first. The
formulas call them ``y``. ``weights`` are their probabilities up to a factor, equal by default. Each
function returns one number for each set of outcomes, so the last axis is dropped. A measure of loss
is positive when money is lost. Every argument may be traced, and every measure has a finite
gradient.

The deviations, the conditional value at risk and the distortions are those of Balbás, Balbás and
Balbás, in Jones, Tamiz and Ries (eds.), 2010. The tail moments are from Tsionas, *Multi-Objective
Optimization using Statistical Models*.
"""

# A checkpoint recognizes its problem by the traced operations and their order. Reordering or
# merging any below would keep saved runs that use these measures from resuming.

from collections.abc import Callable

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
Setting = float | np.ndarray | jax.Array  # one number, which may be traced
_Rule = Callable[[np.ndarray], np.ndarray | bool]

# Sums of weights round, yet 5 of 100 equal ones must count as at most 1 - 0.95. So a tail may
# exceed its probability by these numbers of machine epsilons: for the level, and for the sum.
_ABSOLUTE_EPSILONS = 0.5
_RELATIVE_EPSILONS = 32


def mean(outcomes: ArrayLike, weights: Weights = None) -> jax.Array:
    """The expected outcome, ``E[y]``.

    Args:
        outcomes: Gains, along the last axis.
        weights: Their probabilities up to a factor; equal by default.

    >>> float(mean([0, 4], weights=[3, 1]))
    1.0
    """
    y, p = _distribution(outcomes, weights)
    return jnp.sum(p * y, axis=-1)


def variance(outcomes: ArrayLike, weights: Weights = None) -> jax.Array:
    """``E[(y - E[y])^2]``, without a small-sample correction.

    Args:
        outcomes: Gains, along the last axis.
        weights: Their probabilities up to a factor; equal by default.

    >>> float(variance([0, 4]))
    4.0
    """
    deviations, p = _centred(outcomes, weights)
    return jnp.sum(p * deviations**2, axis=-1)


def mean_absolute_deviation(outcomes: ArrayLike, weights: Weights = None) -> jax.Array:
    """The MAD, ``E[|y - E[y]|]``.

    Args:
        outcomes: Gains, along the last axis.
        weights: Their probabilities up to a factor; equal by default.

    >>> float(mean_absolute_deviation([0, 4]))
    2.0
    """
    deviations, p = _centred(outcomes, weights)
    return jnp.sum(p * jnp.abs(deviations), axis=-1)


def semideviation(outcomes: ArrayLike, weights: Weights = None) -> jax.Array:
    """The deviation of the outcomes below the mean, ``sqrt(E[max(E[y] - y, 0)^2])``.

    Args:
        outcomes: Gains, along the last axis.
        weights: Their probabilities up to a factor; equal by default.

    >>> float(semideviation([0, 4], weights=[1, 3]))
    1.5
    """
    deviations, p = _centred(outcomes, weights)
    semivariance = jnp.sum(p * jnp.minimum(deviations, 0) ** 2, axis=-1)
    is_zero = semivariance == 0
    root = jnp.sqrt(jnp.where(semivariance == 0, 1, semivariance))  # its slope at 0 is infinite
    return jnp.where(is_zero, 0, root)


def downside_risk(
    outcomes: ArrayLike, weights: Weights = None, *, target: Setting = 0.0
) -> jax.Array:
    """The expected shortfall from a target, ``E[max(target - y, 0)]``.

    Args:
        outcomes: Gains, along the last axis.
        weights: Their probabilities up to a factor; equal by default.
        target: The gain below which an outcome counts.

    >>> float(downside_risk([0, 4], target=1))
    0.5
    """
    y, p = _distribution(outcomes, weights)
    _check("target", target, "finite", np.isfinite)
    return jnp.sum(p * jnp.maximum(target - y, 0), axis=-1)


def value_at_risk(
    outcomes: ArrayLike, weights: Weights = None, *, level: Setting = 0.95
) -> jax.Array:
    """The least loss that is exceeded with a probability of at most ``1 - level``.

    Args:
        outcomes: Gains, along the last axis.
        weights: Their probabilities up to a factor; equal by default.
        level: Between 0 and 1; 0.95 looks at the worst 5%.

    >>> float(value_at_risk([-8, -2, 1, 5], level=0.75))
    2.0
    """
    y, p = _distribution(outcomes, weights)
    # The quantile has no gradient. The mean of the outcomes that equal it is the same, and has one.
    is_at_quantile = -y == _loss_quantile(-y, p, level)
    p_at = stop_gradient(p * is_at_quantile)
    return -jnp.sum(p_at * y, axis=-1) / jnp.sum(p_at, axis=-1)


def conditional_value_at_risk(
    outcomes: ArrayLike, weights: Weights = None, *, level: Setting = 0.95
) -> jax.Array:
    """The mean loss in the worst ``1 - level`` of the probability (Rockafellar and Uryasev).

    Args:
        outcomes: Gains, along the last axis.
        weights: Their probabilities up to a factor; equal by default.
        level: Between 0 and 1; 0.95 looks at the worst 5%.

    >>> float(conditional_value_at_risk([-8, -2, 1, 5], level=0.5))
    5.0
    """
    y, p = _distribution(outcomes, weights)
    quantile = _loss_quantile(-y, p, level)
    p_beyond = p * (-y > quantile)
    p_at = p * (-y == quantile)
    # The outcomes at the quantile count with the share that fills the tail up to ``1 - level``.
    unfilled = 1 - level - p_beyond.sum(axis=-1, keepdims=True)
    share = unfilled / p_at.sum(axis=-1, keepdims=True)
    p_tail = p_beyond + share * p_at
    return -jnp.sum(p_tail * y, axis=-1) / (1 - level)


def wang(outcomes: ArrayLike, weights: Weights = None, *, shift: Setting = 1.0) -> jax.Array:
    """The mean loss once each tail probability ``u`` has become ``Phi(Phi^-1(u) + shift)``.

    ``Phi`` is the standard normal distribution function.

    Args:
        outcomes: Gains, along the last axis.
        weights: Their probabilities up to a factor; equal by default.
        shift: For normal outcomes, the measure is this many standard deviations above the mean
            loss.

    >>> round(float(wang([-1, 0], shift=1)), 4)
    0.8413
    """
    _check_setting("shift", shift, "finite", np.isfinite)
    return _distorted_loss(outcomes, weights, lambda u: ndtr(ndtri(u) + shift))


def dual_power(outcomes: ArrayLike, weights: Weights = None, *, power: Setting = 2.0) -> jax.Array:
    """The mean loss once each tail probability ``u`` has become ``1 - (1 - u)^power``.

    Args:
        outcomes: Gains, along the last axis.
        weights: Their probabilities up to a factor; equal by default.
        power: At least 1. If it is whole, the measure is the expected worst of that many
            independent losses.

    >>> float(dual_power([-1, 0], power=2))
    0.75
    """
    _check_setting("power", power, "at least 1", lambda value: value >= 1)
    return _distorted_loss(outcomes, weights, lambda u: 1 - (1 - u) ** power)


def upper_tail_moment(
    outcomes: ArrayLike, weights: Weights = None, *, order: Setting = 3, standardized: bool = True
) -> jax.Array:
    """``E[max(y - E[y], 0)^order]``, of which more is better.

    The default is Tsionas's positive skewness. Constant outcomes give 0.

    Args:
        outcomes: Gains, along the last axis.
        weights: Their probabilities up to a factor; equal by default.
        order: At least 1.
        standardized: Whether to divide by the mean absolute deviation to the power ``order``.

    >>> float(upper_tail_moment([0, 4]))
    0.5
    """
    deviations, p = _centred(outcomes, weights)
    return _tail_moment(deviations, p, order, standardized)


def lower_tail_moment(
    outcomes: ArrayLike, weights: Weights = None, *, order: Setting = 4, standardized: bool = True
) -> jax.Array:
    """``E[max(E[y] - y, 0)^order]``, of which less is better.

    The default is Tsionas's negative skewness. Constant outcomes give 0.

    Args:
        outcomes: Gains, along the last axis.
        weights: Their probabilities up to a factor; equal by default.
        order: At least 1.
        standardized: Whether to divide by the mean absolute deviation to the power ``order``.

    >>> float(lower_tail_moment([0, 4], standardized=False))
    8.0
    """
    deviations, p = _centred(outcomes, weights)
    return _tail_moment(-deviations, p, order, standardized)


def _check(name: str, value: Setting, description: str, rule: _Rule) -> None:
    """Refuse a value that breaks the rule. A traced one cannot be read, and passes."""
    if isinstance(value, jax.core.Tracer):
        return
    if not np.all(rule(np.asarray(value))):
        raise ValueError(f"{name} must be {description}, got {value!r}")


def _check_setting(name: str, value: Setting, description: str, rule: _Rule) -> None:
    if np.ndim(value):
        raise ValueError(f"{name} must be one number, got {value!r}; use jax.vmap for several")
    _check(name, value, description, rule)


def _floats(values: ArrayLike) -> jax.Array:
    if hasattr(values, "to_numpy"):  # a pandas Series
        values = values.to_numpy()
    return jnp.asarray(values, float)


def _distribution(outcomes: ArrayLike, weights: Weights) -> tuple[jax.Array, jax.Array]:
    """Check the arguments; return the outcomes ``y``, and probabilities ``p`` that sum to 1."""
    if hasattr(outcomes, "columns"):
        raise TypeError(
            "outcomes is a table, whose outcomes usually run down its columns; pass one column, or "
            "table.to_numpy().T, which has them along the last axis"
        )
    y = _floats(outcomes)
    if not y.ndim or not y.shape[-1]:
        raise ValueError(f"outcomes needs a last axis of one or more values, got shape {y.shape}")
    n_outcomes = y.shape[-1]
    if weights is None:
        return y, jnp.full(n_outcomes, 1 / n_outcomes, y.dtype)

    p = _floats(weights)
    if p.shape[-1:] != (n_outcomes,):
        hint = "; a setting such as level is a keyword" if p.ndim == 0 else ""
        raise ValueError(f"weights has shape {p.shape} for outcomes of shape {y.shape}{hint}")
    # NumPy weights can be checked even inside a trace, where ``p`` cannot.
    readable = weights if isinstance(weights, np.ndarray) else p
    _check("weights", readable, "finite, non-negative and not all zero", _are_valid_weights)
    return y, p / p.sum(axis=-1, keepdims=True)


def _are_valid_weights(weights: np.ndarray) -> np.ndarray:
    return np.isfinite(weights) & (weights >= 0) & weights.any(axis=-1, keepdims=True)


def _centred(outcomes: ArrayLike, weights: Weights) -> tuple[jax.Array, jax.Array]:
    """Return the deviations ``y - E[y]``, and their probabilities."""
    y, p = _distribution(outcomes, weights)
    y = y - stop_gradient(y[..., :1])  # so that constant outcomes deviate by exactly zero
    return y - jnp.sum(p * y, axis=-1, keepdims=True), p


def _tail_moment(
    deviations: jax.Array, p: jax.Array, order: Setting, standardized: bool
) -> jax.Array:
    _check_setting("order", order, "at least 1", lambda value: value >= 1)
    if standardized:
        mad = jnp.sum(p * jnp.abs(deviations), axis=-1, keepdims=True)
        deviations = deviations * (1 / jnp.where(mad == 0, 1, mad))
    return jnp.sum(p * jnp.maximum(deviations, 0) ** order, axis=-1)


def _loss_quantile(losses: jax.Array, p: jax.Array, level: Setting) -> jax.Array:
    """Return the least loss with at most ``1 - level`` of the probability above it.

    It bisects on integer keys that are ordered as the floats are. One step for each bit is exact
    for any weights, and faster than XLA's sort.
    """
    _check_setting("level", level, "between 0 and 1, such as 0.95", lambda value: 0 < value < 1)
    losses = stop_gradient(losses)
    p = stop_gradient(p)
    integers = np.iinfo(f"int{8 * losses.dtype.itemsize}")
    keys = _flip_negatives(jax.lax.bitcast_convert_type(losses, integers.dtype))
    tail = 1 - level
    n_epsilons = _ABSOLUTE_EPSILONS + _RELATIVE_EPSILONS * (1 - level)
    tail = tail + n_epsilons * np.finfo(losses.dtype).eps

    def halve(_: int, bounds: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bounds
        middle = (low & high) + ((low ^ high) >> 1)  # (low + high) // 2, without overflow
        p_above = jnp.where(keys > middle, p, 0).sum(axis=-1, keepdims=True)
        is_high_enough = p_above <= tail
        low = jnp.where(is_high_enough, low, middle + 1)
        high = jnp.where(is_high_enough, middle, high)
        return low, high

    lowest = jnp.where(p > 0, keys, integers.max).min(axis=-1, keepdims=True)
    highest = jnp.full_like(lowest, integers.max)
    _, key = jax.lax.fori_loop(0, integers.bits, halve, (lowest, highest))
    return jax.lax.bitcast_convert_type(_flip_negatives(key), losses.dtype)


def _flip_negatives(bits: jax.Array) -> jax.Array:
    """Turn floats' bits into integers in the order of the floats, or such integers back.

    A negative float's bits grow with its size, so all but its sign are inverted.
    """
    return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _distorted_loss(
    outcomes: ArrayLike, weights: Weights, distort: Callable[[jax.Array], jax.Array]
) -> jax.Array:
    """Return the mean loss after ``distort`` is applied to each probability ``P(y <= y[i])``.

    With ``y`` ascending, that is ``-y[-1] + sum(distort(P(y <= y[i])) * (y[i + 1] - y[i]))``.
    """
    y, p = jnp.broadcast_arrays(*_distribution(outcomes, weights))
    y, p = jax.lax.sort((y, p), num_keys=1)
    cumulative = jnp.cumsum(p, axis=-1)
    cumulative = jnp.minimum(cumulative / cumulative[..., -1:], 1)  # against rounding
    distorted = distort(cumulative[..., :-1])
    least_loss = -y[..., -1]
    return least_loss + jnp.sum(distorted * jnp.diff(y, axis=-1), axis=-1)
