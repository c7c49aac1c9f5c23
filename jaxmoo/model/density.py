"""A scalarization as a log-density over ``x``."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmoo.model.checks import number_array
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import as_scalarization


def log_density(
    problem: Problem, scalarization: Any, inverse_temperature: Any, *, prior: Any = None
) -> Callable[[Any], jax.Array]:
    """Return ``x -> -inverse_temperature * scalarization(f(x)) + log prior(x)``, a pure function.

    It is minus infinity outside the space, where an inequality fails and where an objective is
    not finite. It has no Jacobian term. ``prior`` is a NumPyro distribution over an array ``x``,
    and uniform by default. A batch of scalarizations gives a vector.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x: [x, 1 - x], jm.Real(0, 1))
    >>> float(log_density(problem, jm.Tchebycheff([1, 1]), 8)(0.25))
    -6.0
    """
    if problem.n_equalities:
        raise ValueError("a problem with equalities has no density over x; eliminate them first")
    if not isinstance(inverse_temperature, jax.core.Tracer):
        value = number_array("inverse_temperature", inverse_temperature)
        if value.ndim or value < 0:
            raise ValueError(f"inverse_temperature must be one number, at least 0, got {value}")
    if prior is not None and not hasattr(prior, "log_prob"):
        raise TypeError(f"prior must be a NumPyro distribution, got {prior!r}")
    bound = as_scalarization(scalarization).bind(problem)

    def density(x: Any) -> jax.Array:
        values = jnp.asarray(problem.space.flatten(x))
        if values.ndim != 1:
            raise ValueError("a log-density takes one point; use jax.vmap for several")
        f, g, _ = problem.evaluate_flat(values)
        energy = jax.vmap(lambda one: one(f))(bound) if bound.batch_shape else bound(f)
        log_prior = 0 if prior is None else prior.log_prob(problem.space.unflatten(values)).sum()
        is_feasible = problem.space.contains(values, 0) & jnp.all(g <= 0) & jnp.isfinite(f).all()
        total = log_prior - inverse_temperature * energy
        return jnp.where(is_feasible & jnp.isfinite(energy), total, -jnp.inf)

    return density
