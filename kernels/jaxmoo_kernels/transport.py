"""A fitted map between positions and standard normal latents, and the move that uses it.

From a position ``z`` to its latents there are three steps.

1. *Warp.* A position holds logits, which bend a straight ridge of the density. Where the bounds
   do not matter, an entry is turned back into its share of the range, ``sigmoid(side * z)``.
   An entry that leans on a bound becomes the fourth root of that share, which is nearly normal
   for an exponential density; its logit has a tail that a normal proposal would starve.
2. *Whiten.* ``inverse @ (warped - mean)``.
3. *Rescale.* The first ``n_drivers`` latents set the scales of the others, as a group's standard
   deviation does in a hierarchical model. Changing a driver alone is then a step in the non-centred
   parametrization, which passes through the neck of a funnel.

The maps take NumPy or JAX arrays of rows, shaped ``(..., n, d)``.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.jit import straight_line
from jaxmoo_kernels.metropolis import (
    N_BITS,
    Evaluate,
    Level,
    Point,
    Proposal,
    Tally,
    accept,
    normal,
    uniform,
    with_smooth,
)

MOST_DRIVERS = 3
ROOT = 4  # the size of a ``side`` that stands for the fourth root
_LARGEST_LOG_SCALE = 20.0  # keeps the scales of a far outlier finite
# The shares of the moves. The autoregressive step takes what is left.
_DIFFERENCE_SHARE = 0.35  # half of them in all entries, and half in one
_DRIVER_SHARE = 0.3  # if there is a driver
_WHOLE_DIFFERENCE_SHARE = 0.25  # of the differences; at full length they jump between modes


class Transport(NamedTuple):
    """The numbers of one map, or of several along leading axes."""

    side: Any  # (1, d): 0 keeps the logit; else 1 or ``ROOT``, negative from the upper bound
    mean: Any  # (1, d)
    factor: Any  # (d, d), or (1, d) for a diagonal matrix
    inverse: Any  # likewise
    log_determinant: Any  # (1,), of the factor
    slopes: Any  # (d, 2 * min(d, MOST_DRIVERS)): of the log-scales in ``driver_features``
    n_drivers: Any  # (); the rows of ``slopes`` for drivers, and the columns for others, are zero


def warp(side: Any, z: Any) -> tuple[Any, Any]:
    """Return the warped rows, and the log of each one's Jacobian ``d warped / d z``."""
    xp = z.__array_namespace__()
    unbent = share = 1 / (1 + xp.exp(-xp.sign(side) * z))
    if _may_hold(abs(side) == ROOT):
        unbent = xp.where(abs(side) == ROOT, xp.sqrt(xp.sqrt(share)), share)
    return _if_logit(side, z, unbent), _log_jacobian(side, share, unbent)


def unwarp(side: Any, warped: Any) -> tuple[Any, Any]:
    """Undo ``warp``, and return the same log-Jacobian; a row out of bounds is not finite."""
    xp = warped.__array_namespace__()
    share = unbent = _if_logit(side, 0.5, warped)  # so that a logit's gradient meets no NaN
    if _may_hold(abs(side) == ROOT):
        share = xp.where(abs(side) == ROOT, unbent * abs(unbent) * unbent**2, unbent)
    z = _if_logit(side, warped, xp.sign(side) * xp.log(share / (1 - share)))
    return z, _log_jacobian(side, share, unbent)


def _may_hold(condition: Any) -> bool:
    """On the host, work for a kind of entry that is absent can be left out."""
    return not isinstance(condition, np.ndarray) or bool(condition.any())


def _if_logit(side: Any, chosen: Any, otherwise: Any) -> Any:
    xp = otherwise.__array_namespace__()
    return xp.where(side == 0, chosen, otherwise) if _may_hold(side == 0) else otherwise


def warp_slope(side: Any, z: Any) -> Any:
    """Return the derivative of each warped entry, for sides without roots."""
    xp = z.__array_namespace__()
    return xp.where(side == 0, 1, side / (2 * xp.cosh(z / 2)) ** 2)


def _log_jacobian(side: Any, share: Any, unbent: Any) -> Any:
    xp = share.__array_namespace__()
    slopes = unbent * (1 - share) / xp.maximum(abs(side), 1)
    return _total(xp.log(_if_logit(side, 1, slopes)))


def _total(rows: Any) -> Any:
    """Sum each row; NumPy's own ``sum`` is several times slower over a short last axis."""
    return np.einsum("...d->...", rows) if isinstance(rows, np.ndarray) else rows.sum(axis=-1)


def driver_features(latents: Any) -> Any:
    """Return ``t`` and ``sqrt(1 + t**2)`` for each possible driver: a slope for either tail."""
    xp, drivers = latents.__array_namespace__(), latents[..., :MOST_DRIVERS]
    return xp.concat([drivers, xp.sqrt(1 + drivers**2)], axis=-1)


def _log_scales(transport: Transport, latents: Any) -> Any:
    if isinstance(latents, np.ndarray) and not transport.n_drivers.any():
        return np.zeros_like(latents[..., :1])
    log_scales = driver_features(latents) @ transport.slopes.mT
    return log_scales.clip(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)


def _times(factor: Any, rows: Any) -> Any:
    return factor * rows if factor.shape[-2] == 1 else rows @ factor.mT


def to_latents(transport: Transport, warped: Any) -> tuple[Any, Any]:
    """Return the latents of warped rows, and the sum of each row's log-scales."""
    xp = warped.__array_namespace__()
    white = _times(transport.inverse, warped - transport.mean)
    log_scales = _log_scales(transport, white)
    return white * xp.exp(-log_scales), _total(log_scales)


def from_latents(transport: Transport, latents: Any) -> tuple[Any, Any]:
    """Undo ``to_latents``, and return the same sums."""
    xp, log_scales = latents.__array_namespace__(), _log_scales(transport, latents)
    warped = transport.mean + _times(transport.factor, latents * xp.exp(log_scales))
    return warped, _total(log_scales)


def log_density(transport: Transport, z: Any) -> tuple[Any, Any]:
    """Return the log-density that standard normal latents give to positions, and their latents."""
    warped, log_jacobian = warp(transport.side, z)
    latents, log_scale = to_latents(transport, warped)
    log_normal = -(_total(latents**2) + z.shape[-1] * math.log(2 * math.pi)) / 2
    return log_normal + log_jacobian - log_scale - transport.log_determinant, latents


def blend(
    evaluate: Evaluate, level: Level, proposal: Proposal, bits: jax.Array, point: Point
) -> tuple[Point, Tally]:
    """Make one of three Metropolis-Hastings moves, chosen at random.

    - An autoregressive step of all latents (preconditioned Crank-Nicolson; Cotter et al. 2013),
      which does not slow down with the dimension where the fit is good.
    - A random-walk step of one driver, with the other latents held.
    - Adding the difference of two rows of the pool, which is warped (ter Braak 2006).
    """
    z = point.position[: proposal.transport.mean.size]
    moved, log_ratio, is_tuned = _propose(proposal, bits, z)
    position = with_smooth(point.position, moved)
    return accept(evaluate, level, point, position, log_ratio, bits[0], is_tuned=is_tuned)


@straight_line
def _propose(proposal: Proposal, bits: jax.Array, z: jax.Array) -> tuple[jax.Array, ...]:
    """Return new entries, the log-ratio of the proposals, and whether the step size mattered."""
    transport, dtype, d = proposal.transport, z.dtype, z.size
    noise = normal(bits[N_BITS:], dtype)
    choice, length = uniform(bits[1], dtype), uniform(bits[4], dtype)
    is_difference = choice < _DIFFERENCE_SHARE
    is_driven = (choice > 1 - _DRIVER_SHARE) & (transport.n_drivers > 0)

    warped, old_jacobian = warp(transport.side, z[None])
    latents, old_scale = to_latents(transport, warped)
    step = jnp.minimum(proposal.step, 1)
    autoregressive = step * noise - step**2 / (1 + jnp.sqrt(1 - step**2)) * latents
    driver = bits[5] % jnp.maximum(transport.n_drivers, 1).astype(bits.dtype)
    driven = (np.arange(d) == driver) * 2.5 * jnp.exp(-2.5 * length**2) * noise
    change = jnp.where(is_driven, driven, autoregressive)
    fitted, new_scale = from_latents(transport, latents + change)
    # The autoregressive step is reversible for the standard normal, and the walk is symmetric.
    normal_ratio = jnp.where(is_driven, 0, jnp.sum(change * (latents + change / 2)))

    difference = _difference(proposal.pool, bits, choice < _DIFFERENCE_SHARE / 2, length)
    moved, new_jacobian = unwarp(
        transport.side, jnp.where(is_difference, warped + difference, fitted)
    )
    log_ratio = jnp.where(is_difference, 0, normal_ratio + new_scale - old_scale)
    log_ratio = (log_ratio + old_jacobian - new_jacobian)[0]
    is_inside = jnp.isfinite(log_ratio) & jnp.isfinite(moved).all()
    moved, log_ratio = jnp.where(is_inside, moved[0], z), jnp.where(is_inside, log_ratio, -jnp.inf)
    return moved, log_ratio, ~is_difference & ~is_driven


def _difference(pool: jax.Array, bits: jax.Array, is_single: Any, length: Any) -> jax.Array:
    """Return a multiple of the difference of two rows, in all entries or in one."""
    n, d = pool.shape
    first, second = pool[bits[2:4] % n]
    optimal = jnp.where(is_single, 1, 2.38 / math.sqrt(2 * d))  # for a normal density
    shortened = optimal * jnp.exp(-4 * (1 - length) ** 2)
    multiple = jnp.where(length < _WHOLE_DIFFERENCE_SHARE, 1, shortened)
    is_changed = ~is_single | (np.arange(d) == bits[5] % d)
    return is_changed * multiple * (first - second)
