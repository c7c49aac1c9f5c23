"""The stochastic frontier behind the GDEA and goal-attainment posteriors, for one chain.

Observation ``n`` gives one or more residuals, ``residuals[e, n] = slacks[n] + noise[e, n]``. The
slacks are half-normal and the noise is normal, and both variances have inverse-gamma priors. The
model is that of Tsionas, *Multi-Objective Optimization using Statistical Models*; every conditional
here is derived anew from its joint density.

Random numbers come in as arguments: a gamma sampler on the device takes seconds to compile.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtr, ndtri

Array = Any  # a number, or a NumPy or a JAX array

# The inverse-gamma prior of either variance is nearly flat in the variance's logarithm.
PRIOR_SHAPE = 0.01
PRIOR_SCALE = 1e-8
_LEAST_ROOT = 0.05  # keeps the approximate variate of a tiny shape positive
_FAR_TAIL = 10.0  # standard deviations, beyond which the normal distribution function underflows
_FIRST_VARIANCE_RATIO = (
    10  # of slack to noise: a chain starts by putting the residuals on the slack
)


class Model(NamedTuple):
    """The numbers that tell the four models apart."""

    alpha: Array | None  # GDEA's weight on the sum of the gaps; None for goal attainment
    noise_variance: Array  # 0 where it is unknown


class Variances(NamedTuple):
    """The variance of the normal whose positive half the slacks follow, and that of the noise."""

    slack: jax.Array
    noise: jax.Array


def residuals(model: Model, observed: jax.Array, point: jax.Array, weights: jax.Array) -> jax.Array:
    """Return how far each observation (column) lies behind a point.

    Args:
        model: Goal attainment gives a row for each objective, and GDEA one row.
        observed: ``(m, n)`` objectives of the observations.
        point: ``(m,)`` objectives of the chain's design.
        weights: ``(m,)`` weights of the objectives.
    """
    gaps = weights[:, None] * (observed - point[:, None])
    if model.alpha is None:
        return gaps
    augmented_maximum = gaps.max(axis=0) + model.alpha * gaps.sum(axis=0)
    return augmented_maximum[None]


def _slack_conditional(residuals: jax.Array, variances: Variances) -> tuple[jax.Array, jax.Array]:
    """Return the means and the deviation of the normals whose positive parts the slacks follow."""
    noise_of_mean = variances.noise / len(residuals)  # one slack serves all the rows
    shrinkage = variances.slack / (variances.slack + noise_of_mean)
    return shrinkage * residuals.mean(axis=0), jnp.sqrt(shrinkage * noise_of_mean)


def _log_normal_cdf(x: jax.Array) -> jax.Array:
    """Return ``log_ndtr(x)`` within 1e-6 with one logarithm, where JAX's own takes several.

    Far in the lower tail it uses the asymptotic series of Mills's ratio, and adds the exponent
    ``-x**2 / 2`` after the logarithm.
    """
    is_far = x < -_FAR_TAIL
    r = 1 / x**2
    series = 1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r)))
    far_factor = series / (-x * (2 * np.pi) ** 0.5)
    near_cdf = erfc(-x * 0.5**0.5) / 2
    log_factor = jnp.log(jnp.where(is_far, far_factor, near_cdf))
    far_exponent = is_far * x**2 / 2  # zero where x is not far
    return log_factor - far_exponent


def log_likelihood(
    residuals: jax.Array, variances: Variances, mask: jax.Array | bool = True
) -> jax.Array:
    """Return the log-density of the residuals with the slacks integrated out, less a constant.

    Args:
        residuals: ``(rows, n)``, with a column for each observation.
        variances: Those of the slacks and of the noise.
        mask: The observations that count.
    """
    n_rows = len(residuals)
    mean = residuals.mean(axis=0)
    variance_of_mean = variances.slack + variances.noise / n_rows
    centre, deviation = _slack_conditional(residuals, variances)
    scatter = jnp.sum((residuals - mean) ** 2, axis=0) / variances.noise
    # -2 log p if the slacks were normal: the rows about their mean, and then that mean.
    deviance = scatter + (n_rows - 1) * jnp.log(variances.noise)
    deviance = deviance + mean**2 / variance_of_mean + jnp.log(variance_of_mean)
    log_chance_positive = _log_normal_cdf(centre / deviation)
    return jnp.sum(log_chance_positive - deviance / 2, where=mask)


def log_variance_prior(variance: jax.Array) -> jax.Array:
    """Return the prior log-density of the logarithm of ``variance``, less a constant."""
    return -PRIOR_SHAPE * jnp.log(variance) - PRIOR_SCALE / variance


def draw_slacks(uniform: jax.Array, residuals: jax.Array, variances: Variances) -> jax.Array:
    """Draw the slacks given everything else, by inverting a truncated normal distribution.

    Args:
        uniform: ``(n,)`` numbers strictly between 0 and 1.
        residuals: ``(rows, n)``, with a column for each observation.
        variances: Those of the slacks and of the noise.
    """
    centre, deviation = _slack_conditional(residuals, variances)
    cut = -centre / deviation  # where a standard normal is truncated
    near_excess = -ndtri(uniform * ndtr(-cut)) - cut

    # Far out, the hazard rate is linear in the excess over the cut, to one part in 100,000.
    # The excess then solves 2 * hazard * excess + slope * excess**2 = target.
    hazard = cut + 1 / cut - 2 / cut**3
    slope = 1 - 1 / cut**2
    target = -2 * jnp.log(uniform)
    far_excess = target / (hazard + jnp.sqrt(hazard**2 + slope * target))

    excess = jnp.where(cut < _FAR_TAIL, near_excess, far_excess)
    return deviation * jnp.maximum(excess, 0)


def gamma_shapes(model: Model, n_objectives: int, n_observations: Array) -> Array:
    """Return, on a last axis, the shapes of the two gamma variates that ``draw_variances`` takes.

    Args:
        model: Decides how many residuals an observation has.
        n_objectives: The number of objectives.
        n_observations: How many observations count; one number, or one for each chain.
    """
    n_rows = n_objectives if model.alpha is None else 1
    counts = n_observations if isinstance(n_observations, jax.Array) else np.asarray(n_observations)
    terms_per_observation = np.array([1, n_rows], np.int16)  # one slack, and noise in each row
    return PRIOR_SHAPE + counts[..., None] * terms_per_observation / 2


def near_gammas(uniform: jax.Array, shapes: jax.Array) -> jax.Array:
    """Return approximate gamma variates, by Wilson and Hilferty's cube of a normal.

    Args:
        uniform: A number strictly between 0 and 1 for each variate.
        shapes: The shape parameters; the scale is 1.
    """
    variance = 1 / (9 * shapes)
    cube_root = 1 - variance + jnp.sqrt(variance) * ndtri(uniform)
    return shapes * jnp.maximum(cube_root, _LEAST_ROOT) ** 3


def draw_variances(
    gammas: jax.Array, residuals: jax.Array, slacks: jax.Array, mask: jax.Array | bool = True
) -> Variances:
    """Draw both variances from their inverse-gamma conditionals.

    Args:
        gammas: Two gamma variates with the shapes of ``gamma_shapes``.
        residuals: ``(rows, n)``, with a column for each observation.
        slacks: ``(n,)``, from ``draw_slacks``.
        mask: The observations that count.
    """
    slack_squares = slacks**2
    noise_squares = jnp.sum((residuals - slacks) ** 2, axis=0)
    squares = jnp.stack([slack_squares, noise_squares])
    scales = PRIOR_SCALE + jnp.sum(squares, axis=1, where=mask) / 2
    slack, noise = scales / gammas
    return Variances(slack, noise)


def update_variances(
    model: Model,
    uniform: jax.Array,
    gammas: jax.Array,
    residuals: jax.Array,
    variances: Variances,
    mask: jax.Array | bool = True,
) -> Variances:
    """Draw the slacks and then the unknown variances, which leaves their marginal invariant.

    Args:
        model: A noise variance that it gives is not drawn.
        uniform: For ``draw_slacks``.
        gammas: For ``draw_variances``.
        residuals: ``(rows, n)``, with a column for each observation.
        variances: The chain's present ones.
        mask: The observations that count.
    """
    slacks = draw_slacks(uniform, residuals, variances)
    drawn = draw_variances(gammas, residuals, slacks, mask)
    is_noise_known = model.noise_variance > 0
    return Variances(drawn.slack, jnp.where(is_noise_known, variances.noise, drawn.noise))


def rough_variances(model: Model, residuals: jax.Array, mask: jax.Array | bool = True) -> Variances:
    """Return variances of the right order, from which a chain can start.

    Args:
        model: A noise variance that it gives is returned as it is.
        residuals: ``(rows, n)``, with a column for each observation.
        mask: The observations that count.
    """
    slack = jnp.nan_to_num(jnp.mean(residuals**2, where=mask)) + PRIOR_SCALE
    is_noise_known = model.noise_variance > 0
    noise = jnp.where(is_noise_known, model.noise_variance, slack / _FIRST_VARIANCE_RATIO)
    return Variances(slack, noise)
