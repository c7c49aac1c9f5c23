"""The device code: training a batch of runs, restoring their constraints, and measuring them.

A run minimizes the largest of its scalarization's ``terms``, subject to ``limits <= 0``. Both are
handled by the method of multipliers. The gradient is that of ``weights @ terms + forces @ limits``:

    weights = softmax(log(prior) + terms / smoothing)
    forces = max(multipliers + penalty * limits, 0)

With a fixed prior this is the smooth Tchebycheff scalarization. The prior and the multipliers
follow the weights and the forces slowly, which removes the bias of smoothing and penalty.
"""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.compiled import map_rows, program
from jaxmoo.methods.descent.coordinates import Box, has_bounds, to_values
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.model.spaces.base import Array

if TYPE_CHECKING:
    from optax import GradientTransformation

_WARM_UP = 0.1  # of a run's steps; Adam's first steps would throw a good start away
_PENALTY = 10.0  # on constraints that are scaled to be as steep as the objectives
_MEMORY = 0.75  # of the running mean of noisy outputs, for each step
_LEAST_PRIOR = 1e-6  # of a term that takes part, so that it can come back
_NUDGE = 1e-6  # units, by which a coordinate without a gradient is moved off its kink
_GOLDEN_STEP = np.uint32(0x9E3779B9)  # its multiples spread evenly over the words

# XLA's options on a CPU. Its own library for matrix products, which the usual options leave out,
# takes a fifth off a network's training.
_TRAINING_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
# Measuring is a tenth of the work or less, so light optimization saves more than it costs.
_MEASURING_OPTIONS = {**_TRAINING_OPTIONS, "xla_backend_optimization_level": 1}


class Runs(NamedTuple):
    """A row for each run of the optimizer that is under way."""

    z: Array  # where the next gradient is taken
    valid_z: Array  # the last point whose outputs were finite
    outputs: Array  # their running mean, if they are noisy
    prior: Array  # of the terms; 0 for one that takes no part
    weights: Array
    multipliers: Array  # of the constraints, then of the scalarization's own limits
    rate: Array
    n_invalid: Array
    optimizer_state: list[Array]  # its leaves


class Aims(NamedTuple):
    """A row for each run: what it minimizes."""

    scalarization: Scalarization
    term_unit: Array


class Frame(NamedTuple):
    """What the runs of a wave share."""

    box: Box
    limit_units: Array  # of the constraints, then of the scalarization's own limits
    margins: Array  # how far inside each of those to aim, in its unit
    smoothing: Array
    prior_rate: Array
    multiplier_rate: Array
    n_steps: Array


def _outputs(problem: Problem, z: jax.Array, key: jax.Array) -> jax.Array:
    if problem.noisy:
        problem = problem.with_keys(key[None])
    return jnp.concatenate(problem.evaluate_flat(to_values(problem.space, z)))


def _numbered(key: jax.Array, number: jax.Array) -> jax.Array:
    """Any two threefry keys that differ give independent draws."""
    return key + number.astype(np.uint32) * np.array([0, 1], np.uint32)


def _limits(problem: Problem, aim: Aims, frame: Frame, outputs: jax.Array) -> jax.Array:
    f, c = jnp.split(outputs, [problem.n_objectives])
    return jnp.concatenate([c, aim.scalarization.excess(f)]) / frame.limit_units + frame.margins


def _one_sided(problem: Problem, limits: jax.Array) -> jax.Array:
    """Drop the negative entries, except those of equalities."""
    position = np.arange(len(limits)) - problem.n_inequalities
    is_equality = (position >= 0) & (position < problem.n_equalities)
    return jnp.where(is_equality, limits, jnp.maximum(limits, 0))


def _clipped(problem: Problem, box: Box, z: jax.Array) -> jax.Array:
    return jnp.clip(z, box.lower, box.upper) if has_bounds(problem.space) else z


class Optimizer(NamedTuple):
    """An optax optimizer on flat coordinates, with its state as a list of arrays."""

    transformation: "GradientTransformation"
    sees_pytree: bool  # a user's optimizer may treat each array in its own way

    def _view(self, problem: Problem, z: jax.Array) -> Array:
        return problem.space.variables(z) if self.sees_pytree else z

    def init(self, problem: Problem, z: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(self.transformation.init(self._view(problem, z)))

    def update(
        self, problem: Problem, gradient: jax.Array, leaves: list[jax.Array], z: jax.Array
    ) -> tuple[jax.Array, list[jax.Array]]:
        parameters = self._view(problem, z)
        structure = jax.tree.structure(jax.eval_shape(self.transformation.init, parameters))
        try:
            update, state = self.transformation.update(
                self._view(problem, gradient), jax.tree.unflatten(structure, leaves), parameters
            )
        except TypeError as error:
            error.add_note(
                "optimizer must work from the parameters and their gradients alone; a line search "
                "does not."
            )
            raise
        update = problem.space.flatten(update) if self.sees_pytree else update
        return update, jax.tree.leaves(state)


@partial(program, static_argnames="optimizer")
def optimizer_states(problem: Problem, optimizer: Optimizer, z: jax.Array) -> list[jax.Array]:
    return jax.vmap(partial(optimizer.init, problem))(z)


@partial(program, static_argnames="optimizer", cpu_options=_TRAINING_OPTIONS)
def train(
    problem: Problem,
    optimizer: Optimizer,
    runs: Runs,
    aims: Aims,
    frame: Frame,
    key: jax.Array,
    steps: jax.Array,
) -> tuple[Runs, jax.Array]:
    """Take the steps from ``steps[0]`` up to ``steps[1]``. All runs meet the same minibatches.

    Returns:
        The runs, and the largest entry of each one's last gradient; infinite if one is NaN.
    """

    def one(run: Runs, aim: Aims) -> tuple[Runs, jax.Array]:
        def step(number: jax.Array, carry: tuple[Runs, jax.Array]) -> tuple[Runs, jax.Array]:
            return _step(problem, optimizer, aim, frame, key, number, carry[0])

        run, gradient = jax.lax.fori_loop(steps[0], steps[1], step, (run, jnp.zeros_like(run.z)))
        return run, jnp.where(jnp.isnan(gradient), np.inf, jnp.abs(gradient)).max()

    return map_rows(one)(runs, aims)


def _step(
    problem: Problem,
    optimizer: Optimizer,
    aim: Aims,
    frame: Frame,
    key: jax.Array,
    number: jax.Array,
    run: Runs,
) -> tuple[Runs, jax.Array]:
    """Return the run after one step of its optimizer, and the gradient that it met."""
    outputs, pull_back = jax.vjp(lambda z: _outputs(problem, z, _numbered(key, number)), run.z)
    is_valid = jnp.isfinite(outputs).all()
    outputs = jnp.where(is_valid, outputs, run.outputs)
    # Weights from the minibatch of the gradient itself would minimize the mean of a maximum.
    seen = run.outputs if problem.noisy else outputs
    weights, forces, factors = _lagrangian(problem, aim, frame, run, seen)
    (gradient,) = pull_back(factors)
    is_defined = jnp.isfinite(gradient)
    usable = jnp.where(is_valid & is_defined, gradient, 0)
    update, state = optimizer.update(problem, usable, run.optimizer_state, run.z)

    share = (number + 1).astype(run.z.dtype) / frame.n_steps
    schedule = jnp.minimum(share / _WARM_UP, 1) * (1 + jnp.cos(np.pi * share)) / 2
    # The gradient of a norm is NaN at zero, where an array that starts there would stay for good.
    move = jnp.where(is_defined, run.rate * schedule * update, _nudge(run.z, number))
    moved = _clipped(problem, frame.box, run.z + frame.box.unit * move)
    prior = run.prior + frame.prior_rate * (weights - run.prior)
    after = Runs(
        z=jnp.where(is_valid, moved, run.valid_z),
        valid_z=jnp.where(is_valid, run.z, run.valid_z),
        outputs=_MEMORY * run.outputs + (1 - _MEMORY) * outputs if problem.noisy else outputs,
        prior=jnp.where(run.prior > 0, jnp.maximum(prior, _LEAST_PRIOR), 0),
        weights=weights,
        multipliers=run.multipliers + frame.multiplier_rate * (forces - run.multipliers),
        # One minibatch that fails says little about the length of the step.
        rate=jnp.where(is_valid | problem.noisy, run.rate, run.rate / 2),
        n_invalid=run.n_invalid + ~is_valid,
        optimizer_state=state,
    )
    return after, gradient


def _nudge(z: jax.Array, number: jax.Array) -> jax.Array:
    """Return tiny moves that differ between the coordinates and between the steps."""
    words = (jax.lax.iota(np.uint32, len(z)) + number.astype(np.uint32) + 1) * _GOLDEN_STEP
    return jax.lax.bitcast_convert_type(words, np.int32).astype(z.dtype) * (_NUDGE / 2**31)


def _lagrangian(
    problem: Problem, aim: Aims, frame: Frame, run: Runs, outputs: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return the weights, the forces, and the factor that they put on each output's gradient."""

    def terms_and_limits(outputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        terms = aim.scalarization.terms(outputs[: problem.n_objectives]) / aim.term_unit
        return terms, _limits(problem, aim, frame, outputs)

    (terms, limits), pull_back = jax.vjp(terms_and_limits, outputs)
    weights = jax.nn.softmax(jnp.log(run.prior) + terms / frame.smoothing)
    forces = _one_sided(problem, run.multipliers + _PENALTY * limits)
    return weights, forces, pull_back((weights, forces))[0]


@program
def restore(
    problem: Problem,
    z: jax.Array,
    aims: Aims,
    frame: Frame,
    slack: jax.Array,
    key: jax.Array,
    most_steps: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Step until no limit is missed by more than its ``slack``; count each run's gradients.

    Each step goes down the squared violation, as far as would remove it if it were one plane's.
    """

    def one(z: jax.Array, aim: Aims) -> tuple[jax.Array, jax.Array]:
        def advance(carry: tuple) -> tuple:
            z, count, _ = carry
            limits, pull_back = jax.vjp(
                lambda z: _limits(problem, aim, frame, _outputs(problem, z, key)), z
            )
            missed = jnp.where(jnp.isfinite(slack), _one_sided(problem, limits), 0)
            (gradient,) = pull_back(missed)
            is_blocked = jnp.where(gradient > 0, z <= frame.box.lower, z >= frame.box.upper)
            gradient = jnp.where(is_blocked, 0, gradient * frame.box.unit)
            step = missed @ missed / (gradient @ gradient) * gradient * frame.box.unit
            is_done = jnp.all(jnp.abs(missed) <= slack) | ~jnp.isfinite(step).all()
            return jnp.where(is_done, z, _clipped(problem, frame.box, z - step)), count + 1, is_done

        def is_unfinished(carry: tuple) -> jax.Array:
            return (carry[1] < most_steps) & ~carry[2]

        return jax.lax.while_loop(is_unfinished, advance, (z, jnp.int32(0), np.False_))[:2]

    return map_rows(one)(z, aims)


@partial(program, cpu_options=_MEASURING_OPTIONS)
def measure(
    problem: Problem, z: jax.Array, key: jax.Array, n_draws: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return each row's mean outputs, their standard deviations, and how many draws were finite."""
    width = problem.n_objectives + problem.n_inequalities + problem.n_equalities

    def one(z: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        if not problem.noisy:
            outputs = _outputs(problem, z, key)
            return outputs, jnp.zeros_like(outputs), jnp.isfinite(outputs).all().astype(z.dtype)

        def add(number: jax.Array, before: tuple) -> tuple:
            mean, squares, count = before
            outputs = _outputs(problem, z, _numbered(key, number))
            new_mean = mean + (outputs - mean) / (count + 1)
            after = new_mean, squares + (outputs - mean) * (outputs - new_mean), count + 1
            return jax.tree.map(partial(jnp.where, jnp.isfinite(outputs).all()), after, before)

        zeros = jnp.zeros(width, z.dtype)
        mean, squares, count = jax.lax.fori_loop(0, n_draws, add, (zeros, zeros, zeros[0]))
        return jnp.where(count > 0, mean, np.nan), jnp.sqrt(squares / (count - 1)), count

    return map_rows(one)(z)


@program
def term_units(scalarizations: Scalarization, f: jax.Array, scale: jax.Array) -> jax.Array:
    """Return by how much the terms of each scalarization change over the objectives' ranges."""

    def one(scalarization: Scalarization, f: jax.Array) -> jax.Array:
        # At its own minimum a smooth scalarization is flat, so its slope is taken a way off.
        return (jnp.abs(jax.jacfwd(scalarization.terms)(f + scale / 4)) @ scale).max()

    return jax.vmap(one)(scalarizations, f)
