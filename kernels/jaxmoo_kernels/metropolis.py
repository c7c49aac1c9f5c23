"""Metropolis-Hastings moves of one point that leave a tempered density invariant.

A position is a vector whose first entries, as many as the ``Fit`` has, are smooth and unbounded.
A move reads its randomness from a vector of ``bits``: ``N_BITS`` words and one per smooth entry.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

N_BITS = 6
N_EVENTS = 3
_WIDEST_FUSED = 12  # up to this size a product is quicker elementwise than as a matrix product
_HEAVY_SHARE = 0.2  # of independent proposals, from Student's t with four degrees of freedom


class Point(NamedTuple):
    """An evaluated position, whose log-density is ``base + power * tilt``."""

    position: Any
    base: Any
    tilt: Any
    violation: Any
    outputs: Any  # whatever the caller wants carried along
    event: Any  # 0, or from 1 to ``N_EVENTS`` for something that the caller wants counted


class Level(NamedTuple):
    """One density of a tempering path; it is zero where the violation is over the threshold."""

    power: Any
    threshold: Any


class Fit(NamedTuple):
    """A normal approximation: the Cholesky factor and its inverse, or just their diagonals."""

    mean: Any
    factor: Any
    inverse: Any


class Proposal(NamedTuple):
    """What shapes a move. None of it may depend on the point that is moved."""

    fit: Fit
    step: Any
    independent_share: Any = 1.0
    pool: Any = None  # rows of other positions
    transport: Any = None  # a ``Transport``, for the move that uses one
    depth: Any = None  # the most doublings of a trajectory, if fewer than were compiled for
    side: Any = None  # if given, a trajectory and its fit are in entries that are warped by this


class Tally(NamedTuple):
    """Counts that add up over moves."""

    acceptance: Any  # the sum of the acceptance probabilities of ...
    n_tuned: Any  # ... the moves that the step size governs
    n_evaluations: Any
    n_gradients: Any
    n_diverging: Any
    n_blocked: Any  # trajectories that a constraint ended
    events: Any
    n_saturated: Any = np.int32(0)  # trajectories that the limit on their depth ended


Evaluate = Callable[[jax.Array], Point]
Move = Callable[[Evaluate, Level, Proposal, jax.Array, Point], tuple[Point, Tally]]


def no_tally(dtype: Any) -> Tally:
    zero = np.int32(0)
    return Tally(np.zeros((), dtype), zero, zero, zero, zero, zero, np.zeros(N_EVENTS, np.int32))


def count_event(event: jax.Array) -> jax.Array:
    return (event == np.arange(1, N_EVENTS + 1)).astype(np.int32)


def uniform(bits: jax.Array, dtype: Any) -> jax.Array:
    """Turn random words into numbers in (0, 1), symmetric about a half."""
    dropped = 9 if dtype == np.float32 else 0
    return ((bits >> dropped).astype(dtype) + 0.5) * 2.0 ** (dropped - 32)


def normal(bits: jax.Array, dtype: Any) -> jax.Array:
    return 2**0.5 * jax.lax.erf_inv(2 * uniform(bits, dtype) - 1)


def times(factor: jax.Array, vector: jax.Array) -> jax.Array:
    """Multiply by a matrix, or by a diagonal one given as a vector."""
    if factor.ndim == 1:
        return factor * vector
    if len(vector) <= _WIDEST_FUSED:
        return jnp.sum(factor * vector, axis=1)
    return jnp.matmul(factor, vector, precision="highest")


def accept(
    evaluate: Evaluate,
    level: Level,
    point: Point,
    position: jax.Array,
    log_ratio: Any,
    word: jax.Array,
    *,
    is_tuned: Any = True,
    is_gibbs: Any = False,
) -> tuple[Point, Tally]:
    """Accept ``position`` or stay; ``log_ratio`` is that of proposing back against forth.

    With ``is_gibbs`` the choice between the two points is in proportion to their densities.
    """
    dtype = position.dtype
    new = evaluate(position)
    gain = (new.base - point.base) + level.power * (new.tilt - point.tilt) + log_ratio
    gain = jnp.where((new.violation <= level.threshold) & ~jnp.isnan(gain), gain, -jnp.inf)
    chance = jnp.where(is_gibbs, jax.nn.sigmoid(gain), jnp.exp(jnp.minimum(gain, 0)))
    is_accepted = uniform(word, dtype) < chance
    tally = no_tally(dtype)._replace(
        acceptance=(chance * is_tuned).astype(dtype),
        n_tuned=jnp.asarray(is_tuned, np.int32),
        n_evaluations=np.int32(1),
        events=count_event(new.event),
    )
    return jax.tree.map(lambda a, b: jnp.where(is_accepted, a, b), new, point), tally


def _open(proposal: Proposal, bits: jax.Array, point: Point) -> tuple[jax.Array, ...]:
    """Return the smooth entries, uniform numbers, and a standard normal vector."""
    z, dtype = point.position[: proposal.fit.mean.size], point.position.dtype
    return z, uniform(bits[1:N_BITS], dtype), normal(bits[N_BITS:], dtype)


def with_smooth(position: jax.Array, z: jax.Array) -> jax.Array:
    return jnp.concatenate([z, position[z.size :]])


def random_walk(
    evaluate: Evaluate, level: Level, proposal: Proposal, bits: jax.Array, point: Point
) -> tuple[Point, Tally]:
    """Add a normal step with the fitted covariance."""
    z, _, noise = _open(proposal, bits, point)
    z += proposal.step * times(proposal.fit.factor, noise)
    return accept(evaluate, level, point, with_smooth(point.position, z), 0, bits[0])


def independence(
    evaluate: Evaluate, level: Level, proposal: Proposal, bits: jax.Array, point: Point
) -> tuple[Point, Tally]:
    """Propose from the fit, with heavy tails mixed in; or walk, in the remaining share."""
    fit, (z, u, noise) = proposal.fit, _open(proposal, bits, point)
    stretch = jnp.where(u[0] < _HEAVY_SHARE, jax.lax.rsqrt(-0.5 * jnp.log(u[1] * u[2])), 1)
    white, walks = times(fit.inverse, z - fit.mean), u[3] >= proposal.independent_share
    shift = times(fit.factor, jnp.where(walks, proposal.step, stretch) * noise)
    position = with_smooth(point.position, jnp.where(walks, z, fit.mean) + shift)
    log_ratio = jnp.where(walks, 0, _log_mixture(white) - _log_mixture(stretch * noise))
    is_tuned = walks | (proposal.independent_share >= 1)
    return accept(evaluate, level, point, position, log_ratio, bits[0], is_tuned=is_tuned)


def _log_mixture(white: jax.Array) -> jax.Array:
    half, square = white.size / 2, jnp.sum(white**2)
    heavy = jax.lax.lgamma(2 + half) - half * jnp.log(2.0) - (2 + half) * jnp.log1p(square / 4)
    return jnp.logaddexp(jnp.log1p(-_HEAVY_SHARE) - square / 2, jnp.log(_HEAVY_SHARE) + heavy)


def factorize(mean: Any, covariance: Any, count: Any) -> Fit:
    """Fit from about ``count`` independent points; ``covariance`` may be just the variances.

    Correlations shrink when the points are few for the dimension. NumPy and JAX arrays both work,
    with any leading axes.
    """
    xp, d = mean.__array_namespace__(), mean.shape[-1]
    is_dense, precision = covariance.ndim > mean.ndim, xp.finfo(mean.dtype)
    variance = xp.linalg.diagonal(covariance) if is_dense else covariance
    spread = xp.sqrt(variance + (precision.eps * mean) ** 2 + precision.tiny**0.5)
    if not is_dense:
        return Fit(mean, spread, 1 / spread)
    eye = xp.eye(d, dtype=mean.dtype)
    correlation = (1 - eye) * covariance / (spread[..., None] * spread[..., None, :])
    noise = d * (d - 1) / (count * xp.sum(correlation**2, axis=(-2, -1)) + 1e-9)
    shrinkage = xp.minimum(noise, 1) * xp.minimum(d / count, 1) ** 4  # steep: it blurs ridges
    kept = (1 - shrinkage[..., None, None]) * (1 - 8 * d * precision.eps)
    root = xp.linalg.cholesky(eye + kept * correlation)
    root = xp.where(xp.isfinite(root).all(axis=(-2, -1), keepdims=True), root, eye)
    inverse = (
        np.linalg.inv(root)
        if xp is np
        else jax.lax.linalg.triangular_solve(
            root, xp.broadcast_to(eye, root.shape), left_side=True, lower=True
        )
    )
    return Fit(mean, spread[..., None] * root, inverse / spread[..., None, :])
