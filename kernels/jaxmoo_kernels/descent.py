"""Gradient moves: Adam on the largest of several terms, under constraints, in the unit cube."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.acceptance import Score, is_accepted, select_rows
from jaxmoo_kernels.moves import take

_SMOOTHING = 0.03
_PENALTY = 10.0
_MULTIPLIER_RATE = 0.2
_MARGIN = 1e-5  # aims just inside an inequality, so that the iterates end feasible
_FINAL_RATE = 0.01


class Model(NamedTuple):
    """What the descent sees at one point."""

    terms: jax.Array  # the largest is minimized
    inequalities: jax.Array
    equalities: jax.Array


class Descended(NamedTuple):
    u: jax.Array  # the best point
    outputs: jax.Array  # there
    n_invalid: jax.Array
    gradient: jax.Array  # of the last step


Measured = tuple[Model, jax.Array, Score]


def descend(
    measure: Callable[[jax.Array], Measured],
    project: Callable[[jax.Array], jax.Array],
    u: jax.Array,
    current: Measured,
    learning_rate: jax.Array,
    n_steps: jax.Array,
    probe: jax.Array | None = None,
    block: int = 1,
) -> Descended:
    """Improve one particle.

    ``measure(u)`` returns the model, the outputs and the score, which are ``current``
    at the start. The maximum is smoothed and the constraints are penalized, both with multipliers
    that remove the bias (Bertsekas's exponential and quadratic methods of multipliers). A NaN or
    infinite gradient entry counts as zero.

    A ``probe`` that is not all zero makes the gradient that of ``probe @ outputs``. One step then
    differentiates the outputs at ``u``, and no other program has to be compiled for that.

    The steps are unrolled in blocks, so ``n_steps`` must be a multiple of ``block``.
    """
    import optax  # slow to load, and many runs take no gradient

    adam = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-12)

    probe = jnp.zeros_like(current[1]) if probe is None else probe
    is_probing = jnp.any(probe != 0)

    def differentiable(u: jax.Array) -> tuple[tuple[Model, jax.Array], Score]:
        model, y, score = measure(u)
        return (model, y), score

    def step(i: jax.Array, state: Any) -> Any:
        u, moments, duals, best, n_invalid, _ = state
        linearized: Any = jax.vjp(differentiable, u, has_aux=True)
        (model, y), pullback, score = linearized
        best = select_rows(is_accepted(best[2], score), (u, y, score), best)
        forces = Model(
            jax.nn.softmax(jnp.log(duals.terms + 1e-4) + model.terms / _SMOOTHING),
            jnp.maximum(duals.inequalities + _PENALTY * (model.inequalities + _MARGIN), 0),
            duals.equalities + _PENALTY * model.equalities,
        )
        is_valid = jnp.isfinite(score.violation)
        rate = _MULTIPLIER_RATE
        duals = jax.tree.map(lambda a, b: jnp.where(is_valid, a + rate * (b - a), a), duals, forces)
        (gradient,) = pullback((jax.tree.map(lambda a: a * ~is_probing, forces), probe))
        direction, moments = adam.update(jnp.where(jnp.abs(gradient) < 1e15, gradient, 0), moments)
        time = (i / n_steps).astype(u.dtype)
        size = learning_rate * jnp.minimum(1, 2 * _FINAL_RATE ** (time * time) - _FINAL_RATE)
        # A gather: after a `where`, XLA would write in place, without vector instructions.
        origin = take(jnp.stack([best[0], u]), is_valid.astype(np.int32))
        u = project(jnp.clip(origin - size * direction, 0, 1))
        return u, moments, duals, best, n_invalid + ~is_valid, gradient

    def steps(number: jax.Array, state: Any) -> Any:
        for i in range(block):
            state = step(number * block + i, state)
        return state

    duals = Model(*(jnp.zeros_like(part) for part in current[0]))
    duals = duals._replace(terms=duals.terms + 1 / duals.terms.size)
    start = (u, adam.init(u), duals, (u, *current[1:]), np.int32(0), u)
    *_, best, n_invalid, gradient = jax.lax.fori_loop(0, n_steps // block, steps, start)
    return Descended(best[0], best[1], n_invalid, gradient)
