"""The stochastic frontier behind the GDEA and goal-attainment posteriors, for one chain.

Observation ``n`` gives one or more residuals, ``residuals[e, n] = slacks[n] + noise[e, n]``. The
slacks are half-normal and the noise is normal, and both variances have inverse-gamma priors. Every
conditional here follows from that joint density. Observations outside ``mask`` do not count.
Random numbers come in as arguments: a gamma sampler on the device takes seconds to compile.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, ndtr, ndtri

PRIOR_SHAPE, PRIOR_SCALE = 0.01, 1e-8  # of either variance: nearly flat in its logarithm
_LEAST_ROOT = 0.05  # keeps the approximate variate of a tiny shape positive
_FAR_TAIL = 10.0  # standard deviations, beyond which the normal distribution function underflows


class Model(NamedTuple):
    """The numbers that tell the four models apart."""

    alpha: Any  # GDEA's; None for goal attainment
    noise_variance: Any  # 0 where it is unknown


class Variances(NamedTuple):
    slack: Any
    noise: Any


def residuals(model: Model, observed: jax.Array, point: jax.Array, weights: jax.Array) -> jax.Array:
    """Return how far the columns of ``observed``, shaped ``(m, n)``, lie behind ``point``.

    Goal attainment has a row for each objective, and GDEA one row.
    """
    gaps = weights[:, None] * (observed - point[:, None])
    if model.alpha is None:
        return gaps
    return (gaps.max(axis=0) + model.alpha * gaps.sum(axis=0))[None]


def _slack_conditional(residuals: jax.Array, variances: Variances) -> tuple[jax.Array, jax.Array]:
    """Return the means and the deviation of the normals whose positive parts the slacks follow."""
    noise = variances.noise / len(residuals)  # one slack serves all the rows
    share = variances.slack / (variances.slack + noise)
    return share * residuals.mean(axis=0), jnp.sqrt(share * noise)


def _log_normal_share(x: jax.Array) -> jax.Array:
    """Return ``log_ndtr(x)`` within 1e-6 with one logarithm, where JAX's own takes several."""
    is_far, r = x < -_FAR_TAIL, 1 / x**2
    mills = (1 - r * (1 - 3 * r * (1 - 5 * r * (1 - 7 * r)))) / (-x * (2 * np.pi) ** 0.5)
    return jnp.log(jnp.where(is_far, mills, erfc(-x * 0.5**0.5) / 2)) - is_far * x**2 / 2


def log_likelihood(residuals: jax.Array, variances: Variances, mask: Any = True) -> jax.Array:
    """Return the log-density of the residuals with the slacks integrated out, less a constant."""
    n_rows, mean = len(residuals), residuals.mean(axis=0)
    total = variances.slack + variances.noise / n_rows
    centre, deviation = _slack_conditional(residuals, variances)
    scatter = jnp.sum((residuals - mean) ** 2, axis=0) / variances.noise
    normal = scatter + (n_rows - 1) * jnp.log(variances.noise) + mean**2 / total + jnp.log(total)
    return jnp.sum(_log_normal_share(centre / deviation) - normal / 2, where=mask)


def log_variance_prior(variance: jax.Array) -> jax.Array:
    """Return the prior log-density of a variance's logarithm, less a constant."""
    return -PRIOR_SHAPE * jnp.log(variance) - PRIOR_SCALE / variance


def draw_slacks(uniform: jax.Array, residuals: jax.Array, variances: Variances) -> jax.Array:
    """Draw the slacks given everything else, from numbers strictly between 0 and 1."""
    centre, deviation = _slack_conditional(residuals, variances)
    cut = -centre / deviation
    near = -ndtri(uniform * ndtr(-cut)) - cut
    # Far out, the hazard rate is linear in the excess over the cut, to one part in 100,000.
    hazard, slope, target = cut + 1 / cut - 2 / cut**3, 1 - 1 / cut**2, -2 * jnp.log(uniform)
    far = target / (hazard + jnp.sqrt(hazard**2 + slope * target))
    return deviation * jnp.maximum(jnp.where(cut < _FAR_TAIL, near, far), 0)


def gamma_shapes(model: Model, n_objectives: int, n_observations: Any) -> Any:
    """Return, on a last axis, the shapes of the gamma variates that ``draw_variances`` takes."""
    n_rows = n_objectives if model.alpha is None else 1
    counts = n_observations if isinstance(n_observations, jax.Array) else np.asarray(n_observations)
    return PRIOR_SHAPE + counts[..., None] * np.array([1, n_rows], np.int16) / 2


def near_gammas(uniform: jax.Array, shapes: jax.Array) -> jax.Array:
    """Return gamma variates by Wilson and Hilferty's cube of a normal; they are not exact."""
    variance = 1 / (9 * shapes)
    root = 1 - variance + jnp.sqrt(variance) * ndtri(uniform)
    return shapes * jnp.maximum(root, _LEAST_ROOT) ** 3


def draw_variances(
    gammas: jax.Array, residuals: jax.Array, slacks: jax.Array, mask: Any = True
) -> Variances:
    """Draw both variances given everything else."""
    squares = jnp.stack([slacks**2, jnp.sum((residuals - slacks) ** 2, axis=0)])
    return Variances(*((PRIOR_SCALE + jnp.sum(squares, axis=1, where=mask) / 2) / gammas))


def update_variances(
    model: Model,
    uniform: jax.Array,
    gammas: jax.Array,
    residuals: jax.Array,
    variances: Variances,
    mask: Any = True,
) -> Variances:
    """Draw the slacks and then the unknown variances, which leaves their marginal invariant."""
    slacks = draw_slacks(uniform, residuals, variances)
    slack, noise = draw_variances(gammas, residuals, slacks, mask)
    return Variances(slack, jnp.where(model.noise_variance > 0, variances.noise, noise))


def rough_variances(model: Model, residuals: jax.Array, mask: Any = True) -> Variances:
    """Return variances of the right order, from which a chain can start."""
    size = jnp.nan_to_num(jnp.mean(residuals**2, where=mask)) + PRIOR_SCALE
    return Variances(size, jnp.where(model.noise_variance > 0, model.noise_variance, size / 10))
