"""NumPyro's No-U-Turn tree as a move, in the coordinates that a fit makes standard normal.

Nothing is cached between moves, so a point may be resampled, tempered or moved by others.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc_util import build_tree

from jaxmoo_kernels.metropolis import (
    N_BITS,
    Evaluate,
    Level,
    Point,
    Proposal,
    Tally,
    count_event,
    normal,
    times,
    uniform,
    with_smooth,
)
from jaxmoo_kernels.transport import unwarp, warp

_NEAREST = 1e-6  # to a bound, where a warped entry that has crossed it is evaluated
_ESCAPE_ERROR = 25.0  # a gain in energy which shows that a divergence crossed the bound


def no_u_turn(
    evaluate: Evaluate,
    level: Level,
    proposal: Proposal,
    bits: jax.Array,
    point: Point,
    *,
    max_depth: int,
) -> tuple[Point, Tally]:
    """Follow one trajectory of fewer than ``2**max_depth`` steps; a constraint ends it."""
    factor, dtype, d = proposal.fit.factor, point.position.dtype, proposal.fit.mean.size

    side, z = proposal.side, point.position[:d]
    warped, log_jacobian = (z, 0) if side is None else warp(side, z)

    def potential(offset: jax.Array) -> tuple[jax.Array, Point]:
        moved, stretch = warped + times(factor, offset), 0
        if side is None:
            new = evaluate(with_smooth(point.position, moved))
        else:
            is_inside = (side == 0) | ((moved > 0) & (moved < 1))
            moved, new_jacobian = unwarp(
                side, jnp.where(is_inside, moved, jnp.clip(moved, _NEAREST, 1 - _NEAREST))
            )
            new, stretch = evaluate(with_smooth(point.position, moved)), new_jacobian - log_jacobian
            # Unlike an infinite violation, NaN is within no threshold.
            has_crossed = ~is_inside.all() & (new.violation <= level.threshold)
            new = new._replace(violation=jnp.where(has_crossed, jnp.nan, new.violation))
        return (point.base - new.base) + level.power * (point.tilt - new.tilt) + stretch, new

    def slope(offset: jax.Array) -> tuple[jax.Array, tuple[jax.Array, Point]]:
        (energy, new), gradient = jax.value_and_grad(potential, has_aux=True)(offset)
        # Any force that depends on the position alone keeps the leapfrog reversible.
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        return jnp.where(new.violation <= level.threshold, energy, jnp.inf), (gradient, new)

    # The tree only hands its "gradient" on, so the evaluated point rides along in it.
    def leapfrog(step: jax.Array, _: Any, state: tuple) -> tuple:
        offset, momentum, _, (gradient, _) = state
        momentum -= step / 2 * gradient
        offset += step * momentum
        energy, carried = slope(offset)
        return offset, momentum - step / 2 * carried[0], energy, carried

    origin = jnp.zeros(d, dtype)
    start = (origin, normal(bits[N_BITS:], dtype), origin[0], (slope(origin)[1][0], point))
    step = proposal.step * (0.85 + 0.3 * uniform(bits[0], dtype))  # against resonance
    key = jax.random.wrap_key_data(bits[1:3], impl="threefry2x32")
    depths = (max_depth if proposal.depth is None else proposal.depth, max_depth)
    tree = build_tree(leapfrog, _kinetic, start, origin + 1, step, key, max_tree_depth=depths)
    left, right = tree.z_left_grad[1], tree.z_right_grad[1]
    is_blocked = ~(jnp.maximum(left.violation, right.violation) <= level.threshold)
    if side is not None:
        for end in (left, right):
            rise = (point.base - end.base) + level.power * (point.tilt - end.tilt)
            rise += warp(side, end.position[:d])[1] - log_jacobian
            error = rise - _kinetic(None, start[1])
            is_blocked &= ~(jnp.isnan(end.violation) & (error > _ESCAPE_ERROR))
    n_steps = tree.num_proposals.astype(np.int32)
    # A smaller step would meet the constraint all the same, so that end counts only in part.
    acceptance = tree.sum_accept_probs / (n_steps - 0.7 * is_blocked)
    tally = Tally(
        acceptance=acceptance.astype(dtype),
        n_tuned=np.int32(1),
        n_evaluations=n_steps + 1,
        n_gradients=n_steps + 1,
        n_diverging=(tree.diverging & ~is_blocked).astype(np.int32),
        n_blocked=is_blocked.astype(np.int32),
        events=count_event(left.event) + count_event(right.event),
        n_saturated=(~tree.turning & ~tree.diverging).astype(np.int32),
    )
    return tree.z_proposal_grad[1], tally


def _kinetic(_: Any, momentum: jax.Array) -> jax.Array:
    return jnp.sum(momentum**2) / 2
