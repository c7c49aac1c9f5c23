"""Gradient moves: Adam on the largest of several terms, under constraints, in the unit cube.

The maximum is smoothed and the constraints are penalized. Both have multipliers that remove the
bias: Bertsekas's exponential and quadratic methods of multipliers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.acceptance import Score, is_accepted, select_rows
from jaxmoo_kernels.moves import take

_SMOOTHING = 0.03  # the temperature of the softmax over the terms
_LEAST_TERM_WEIGHT = 1e-4  # lets a term whose multiplier has vanished come back
_PENALTY = 10.0  # the augmented Lagrangian's factor on the squared constraints
_MULTIPLIER_RATE = 0.2  # the share of the way to their new estimates that multipliers go in a step
_MARGIN = 1e-5  # aims just inside an inequality, so that the iterates end feasible
_FINAL_RATE = 0.01  # the last step's share of the learning rate
_LARGEST_GRADIENT = 1e15  # Adam squares it, which must not overflow float32

# Adam's moments forget sooner than by default, since a descent has only some tens of steps.
_MOMENTUM_DECAY = 0.8
_VARIANCE_DECAY = 0.95
_ADAM_EPSILON = 1e-12


class Model(NamedTuple):
    """What the descent sees at one point. The multipliers have the same three parts."""

    terms: jax.Array  # the largest is minimized
    inequalities: jax.Array
    equalities: jax.Array


class Descended(NamedTuple):
    """What ``descend`` returns."""

    u: jax.Array  # the best point
    outputs: jax.Array  # at that point
    n_invalid: jax.Array  # evaluations with a NaN or an infinite output
    gradient: jax.Array  # of the last step


Measured = tuple[Model, jax.Array, Score]  # a point's model, outputs and score


class _Best(NamedTuple):
    u: jax.Array
    outputs: jax.Array
    score: Score


class _State(NamedTuple):
    """The state between two steps."""

    u: jax.Array
    moments: Any  # Adam's own state; optax is not loaded yet
    multipliers: Model
    best: _Best
    n_invalid: jax.Array | np.int32
    gradient: jax.Array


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
    """Improve one particle. A NaN or infinite entry of a gradient counts as zero.

    Args:
        measure: Returns the model, the outputs and the score at a point.
        project: Repairs the point after each step.
        u: The starting point.
        current: What ``measure`` returns at ``u``.
        learning_rate: That of the first steps; it then decays.
        n_steps: How many gradients are taken; a multiple of ``block``.
        probe: If it is not all zero, the gradient is that of ``probe @ outputs``. One step then
            differentiates the outputs at ``u``, and no other program has to be compiled for that.
        block: So many steps are unrolled in the loop.
    """
    import optax  # slow to load, and many runs take no gradient

    adam = optax.scale_by_adam(b1=_MOMENTUM_DECAY, b2=_VARIANCE_DECAY, eps=_ADAM_EPSILON)
    first_model, first_outputs, first_score = current
    if probe is None:
        probe = jnp.zeros_like(first_outputs)
    is_probing = jnp.any(probe != 0)

    def differentiable(u: jax.Array) -> tuple[tuple[Model, jax.Array], Score]:
        model, outputs, score = measure(u)
        return (model, outputs), score

    def step(i: jax.Array, state: _State) -> _State:
        linearized: Any = jax.vjp(differentiable, state.u, has_aux=True)
        (model, outputs), pullback, score = linearized
        is_better = is_accepted(state.best.score, score)
        best = select_rows(is_better, _Best(state.u, outputs, score), state.best)

        estimates = _multiplier_estimates(state.multipliers, model)
        is_valid = jnp.isfinite(score.violation)
        multipliers = _updated_multipliers(state.multipliers, estimates, is_valid)

        # The estimates are the augmented Lagrangian's derivatives; a probe sets them to zero.
        cotangent = jax.tree.map(lambda part: part * ~is_probing, estimates)
        (gradient,) = pullback((cotangent, probe))
        usable_gradient = jnp.where(jnp.abs(gradient) < _LARGEST_GRADIENT, gradient, 0)
        direction, moments = adam.update(usable_gradient, state.moments)
        step_size = learning_rate * _decay((i / n_steps).astype(state.u.dtype))

        # After an invalid point, the step starts from the best one. This is a gather because,
        # after a `where`, XLA would write in place, without vector instructions.
        origin = take(jnp.stack([best.u, state.u]), is_valid.astype(np.int32))
        return _State(
            u=project(jnp.clip(origin - step_size * direction, 0, 1)),
            moments=moments,
            multipliers=multipliers,
            best=best,
            n_invalid=state.n_invalid + ~is_valid,
            gradient=gradient,
        )

    def block_of_steps(number: jax.Array, state: _State) -> _State:
        for i in range(block):
            state = step(number * block + i, state)
        return state

    multipliers = _first_multipliers(first_model)
    start = _State(
        u=u,
        moments=adam.init(u),
        multipliers=multipliers,
        best=_Best(u, first_outputs, first_score),
        n_invalid=np.int32(0),
        gradient=u,  # a placeholder of the right shape
    )
    end = jax.lax.fori_loop(0, n_steps // block, block_of_steps, start)
    return Descended(end.best.u, end.best.outputs, end.n_invalid, end.gradient)


def _first_multipliers(model: Model) -> Model:
    """Return equal weights on the terms, and zeros for the constraints."""
    zeros = Model(*(jnp.zeros_like(part) for part in model))
    return zeros._replace(terms=zeros.terms + 1 / zeros.terms.size)


def _multiplier_estimates(multipliers: Model, model: Model) -> Model:
    """Return the first-order estimates of the methods of multipliers at one point."""
    log_weights = jnp.log(multipliers.terms + _LEAST_TERM_WEIGHT) + model.terms / _SMOOTHING
    terms = jax.nn.softmax(log_weights)
    inequalities = multipliers.inequalities + _PENALTY * (model.inequalities + _MARGIN)
    inequalities = jnp.maximum(inequalities, 0)
    equalities = multipliers.equalities + _PENALTY * model.equalities
    return Model(terms, inequalities, equalities)


def _updated_multipliers(multipliers: Model, estimates: Model, is_valid: jax.Array) -> Model:
    """Move the multipliers towards their estimates, unless those come from an invalid point."""

    def update(old: jax.Array, estimate: jax.Array) -> jax.Array:
        return jnp.where(is_valid, old + _MULTIPLIER_RATE * (estimate - old), old)

    return jax.tree.map(update, multipliers, estimates)


def _decay(time: jax.Array) -> jax.Array:
    """Return the learning rate's factor: 1 at first, then a Gaussian fall to ``_FINAL_RATE``."""
    return jnp.minimum(1, 2 * _FINAL_RATE ** (time * time) - _FINAL_RATE)
