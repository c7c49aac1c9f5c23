"""Moving a point of the unit cube onto equalities, and keeping it inside affine inequalities."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Array = Any  # a NumPy or a JAX array

_MOST_NEWTON_STEPS = 12
_SMALL_RESIDUAL = 0.5  # of the tolerance, which leaves the other half to rounding
_LEAST_GRADIENT_NORM = 1e-15  # its square is still a normal float32
_RIDGE = 1e-5  # keeps the Gram matrix regular where equalities are dependent
_POLYAK_STEPS = 3
_MARGIN = 1e-6  # kept from a hyperplane, so that rounding does not cross it
_MOST_CORRECTIONS = 5  # of one trial, before the particle takes a new proposal
_SHORTEST_SECANT = 100  # in machine epsilons; over a shorter step, rounding decides the slope
_TINY = 1e-30  # in place of a zero denominator


class Walls(NamedTuple):
    """Affine inequalities ``normals @ u + offsets <= 0``, with normals of unit length."""

    normals: Array  # (inequalities, d)
    offsets: Array  # (inequalities,)


class Secants(NamedTuple):
    """One particle's Broyden model of equalities that have no gradient."""

    jacobian: Array  # (equalities, d)
    u: Array  # its latest trial
    residual: Array  # the equalities at that trial
    corrections: Array  # how often that trial may still be corrected


class _Iterate(NamedTuple):
    """The state of the Gauss-Newton iteration."""

    n_steps: jax.Array | int
    u: jax.Array
    is_free: jax.Array  # the coordinates that may still change
    residual: jax.Array


def restore(
    residual: Callable[[jax.Array], jax.Array], u: jax.Array, movable: np.ndarray
) -> jax.Array:
    """Move a point by Gauss-Newton steps until each residual is under half of its tolerance.

    Args:
        residual: Returns the equalities at a point, each in units of its tolerance.
        u: The starting point.
        movable: The coordinates that may change. One that a step pushes across a bound stays on
            that bound.
    """

    def is_unfinished(iterate: _Iterate) -> jax.Array:
        has_steps_left = iterate.n_steps < _MOST_NEWTON_STEPS
        return has_steps_left & (jnp.abs(iterate.residual).max() > _SMALL_RESIDUAL)

    def step(iterate: _Iterate) -> _Iterate:
        jacobian = jax.jacrev(residual)(iterate.u)
        jacobian = jnp.where(iterate.is_free & jnp.isfinite(jacobian), jacobian, 0)
        target = iterate.u - _least_norm_solution(jacobian, iterate.residual)
        target = jnp.where(jnp.isfinite(target), target, iterate.u)
        clipped = jnp.clip(target, 0, 1)
        return _Iterate(
            n_steps=iterate.n_steps + 1,
            u=clipped,
            is_free=iterate.is_free & (clipped == target),
            residual=residual(clipped),
        )

    start = _Iterate(n_steps=0, u=u, is_free=jnp.asarray(movable), residual=residual(u))
    return jax.lax.while_loop(is_unfinished, step, start).u


def _least_norm_solution(jacobian: jax.Array, residual: jax.Array) -> jax.Array:
    """Return the shortest ``x`` with ``jacobian @ x = residual``, up to a small ridge."""
    n_rows = len(jacobian)
    norms = jnp.maximum(jnp.linalg.norm(jacobian, axis=1), _LEAST_GRADIENT_NORM)
    normals = jacobian / norms[:, None]
    ridge = _RIDGE * np.eye(n_rows, dtype=np.float32)
    gram = jnp.matmul(normals, normals.T, precision="highest") + ridge
    distances = residual / norms
    multipliers = distances if n_rows == 1 else jnp.linalg.solve(gram, distances)
    return jnp.sum(normals * multipliers[:, None], axis=0)


def slide(walls: Walls, u: jax.Array, movable: np.ndarray) -> jax.Array:
    """Push a point back along the normals of the inequalities that it violates, by Polyak's steps.

    Args:
        walls: The inequalities.
        u: The point. After these few steps it may still be outside.
        movable: The coordinates that may change.
    """
    for _ in range(_POLYAK_STEPS):
        excess = jnp.maximum(walls.normals @ u + walls.offsets + 2 * _MARGIN, 0)
        gradient = excess @ walls.normals
        has_room = jnp.where(gradient > 0, u > 0, u < 1)
        gradient = jnp.where(movable & has_room, gradient, 0)
        step = gradient * (excess @ excess) / jnp.maximum(gradient @ gradient, _TINY)
        u = jnp.clip(u - step, 0, 1)
    return u


def shorten(walls: Walls, start: jax.Array, end: jax.Array) -> jax.Array:
    """Return the end of a step, cut short before the first inequality that it would violate.

    Args:
        walls: The inequalities. Those that ``start`` violates already are ignored.
        start: Where the step begins.
        end: Where it would end.
    """
    before = walls.normals @ start + walls.offsets
    after = walls.normals @ end + walls.offsets
    slack = jnp.maximum(-before - _MARGIN, 0)
    allowed_shares = slack / jnp.maximum(after - before, _TINY)
    is_crossed = (before <= 0) & (after > -_MARGIN / 2)
    share = jnp.where(is_crossed, allowed_shares, 1).min()
    return jnp.where(share < 1, start + share * (end - start), end)


def secant_trial(
    evaluate: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    tolerance: jax.Array,
    movable: np.ndarray,
    current: tuple[jax.Array, jax.Array],
    proposal: jax.Array,
    secants: Secants,
) -> tuple[jax.Array, jax.Array, Secants]:
    """Project a proposal onto a linear model of the equalities, and evaluate it there.

    If the particle's last trial missed the equalities, that trial is corrected instead, and the
    proposal is not used. Every evaluation improves the model by Broyden's update.

    Args:
        evaluate: Returns the repaired point and its outputs, of which the equalities are the last.
        tolerance: How far each equality may miss.
        movable: The coordinates that may change.
        current: The particle's point and outputs.
        proposal: The point that its move proposes.
        secants: The particle's model.

    Returns:
        The point that was evaluated, its outputs, and the updated model.
    """
    n_equalities = len(tolerance)
    current_u, current_y = current
    is_correcting = secants.corrections > 0
    base = jnp.where(is_correcting, secants.u, current_u)
    current_residual = jnp.nan_to_num(current_y[-n_equalities:], posinf=0, neginf=0)
    base_residual = jnp.where(is_correcting, secants.residual, current_residual)

    def predict(u: jax.Array) -> jax.Array:
        return base_residual + secants.jacobian @ (u - base)

    start = jnp.where(is_correcting, base, proposal)
    projected = restore(lambda u: predict(u) / tolerance, start, movable)
    u, y = evaluate(projected)

    step = u - base
    residual = y[-n_equalities:]
    update = jnp.outer(residual - predict(u), step) / (step @ step)
    least_square = _SHORTEST_SECANT**2 * jnp.finfo(u.dtype).eps ** 2
    is_sound = jnp.isfinite(update).all() & (step @ step > least_square)

    corrections = jnp.where(is_correcting, secants.corrections - 1, _MOST_CORRECTIONS)
    has_missed = jnp.any(jnp.abs(residual) > tolerance)
    corrections = jnp.where(is_sound & has_missed, corrections, 0)
    jacobian = secants.jacobian + jnp.where(is_sound, update, 0)
    return u, y, Secants(jacobian, u, residual, corrections)
