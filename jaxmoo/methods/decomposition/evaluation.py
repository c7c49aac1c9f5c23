"""Evaluating and repairing points of the unit cube on the device."""

from functools import partial

import jax
import jax.numpy as jnp

from jaxmoo.methods.compiled import map_rows, program
from jaxmoo.methods.decomposition.frame import Frame
from jaxmoo.model.problem import Problem
from jaxmoo_kernels.projection import restore


def outputs_of(problem: Problem, u: jax.Array) -> jax.Array:
    """Return the objectives and then the constraints at one point."""
    return jnp.concatenate(problem.evaluate_flat(problem.space.decode(u)))


@program
def evaluate(problem: Problem, u: jax.Array) -> jax.Array:
    """Return a row of outputs for each row of ``u``."""
    return map_rows(partial(outputs_of, problem))(u)


def repair(problem: Problem, frame: Frame, u: jax.Array) -> jax.Array:
    """Give a proposal its standard form, and move it onto the equalities that JAX can follow."""
    space, equalities = problem.space, problem.traced.get("equalities")
    u = space.settle(u)
    if equalities is None or not equalities.names or not equalities.differentiable:
        return u
    tolerance = frame.tolerance[-len(equalities.names) :]
    movable = space.levels == 0
    return restore(lambda u: problem.call("equalities", space.decode(u)) / tolerance, u, movable)
