"""A scalarization as a log-density over ``x``, and the transform that frees ``x`` of its bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.densities.chart import Chart, make_chart
from jaxmoo.model.densities.elimination import equality_rows
from jaxmoo.model.densities.priors import as_prior, as_temperature, log_prior, log_tilt
from jaxmoo.model.problem import Problem, check_problem
from jaxmoo.model.scalarizations import Scalarization, as_scalarization

_EQUALITY_TOLERANCE = 1e-5  # as a share of the largest that the terms of a row can be


class Weighed(NamedTuple):
    log_density: jax.Array  # meaningful only without violation and fault
    violation: jax.Array  # of the inequalities, hard limits and priors' supports
    is_invalid: jax.Array  # an output is NaN or infinite
    is_improper: jax.Array  # the integral over the inverse temperature diverges


class Density(NamedTuple):
    """The numbers that make a problem's outputs a density; all of them are traced."""

    scalarization: Scalarization
    inverse_temperature: Any
    prior: Any = None
    weight_prior: Any = None

    def weigh(self, x: Any, f: jax.Array, g: jax.Array, weights: Any = None) -> Weighed:
        """Score one point by one scalarization, whose own weights give way to sampled ones."""
        scalarization = self.scalarization
        if self.weight_prior is not None:
            scalarization = scalarization.replace(weights=weights)
        energy = scalarization.terms(f).max()
        tilt = log_tilt(self.inverse_temperature, energy)
        prior = log_prior(self.prior, x) + log_prior(self.weight_prior, weights)
        excess = jnp.concatenate([g, scalarization.excess(f)])
        violation = jnp.log1p(jnp.where(excess > 0, excess, 0)).sum() + ~jnp.isfinite(prior)
        is_invalid = ~(jnp.isfinite(f).all() & jnp.isfinite(g).all() & jnp.isfinite(energy))
        is_improper = ~is_invalid & ~(tilt < jnp.inf)
        return Weighed(tilt + prior, violation, is_invalid, is_improper)


def refuse_noise(problem: Problem) -> None:
    if problem.noisy:
        raise ValueError(
            "a noisy problem has no density that can be evaluated; put a fixed sample of the noise "
            "in data and average over it, or use solve with SMC()"
        )


def log_density(
    problem: Problem, scalarization: Any, inverse_temperature: Any, *, prior: Any = None
) -> Callable[[Any], jax.Array]:
    """Return ``x -> -inverse_temperature * scalarization(f(x)) + log prior(x)``, a pure function.

    It is minus infinity outside the space, where a constraint fails and where an objective is not
    finite. It has no Jacobian term; see ``unconstrain``. Equalities must be affine. ``prior`` is a
    NumPyro distribution, or a dict of them for a dict space, and uniform by default. A NumPyro
    ``Gamma(a, b)`` as ``inverse_temperature`` is integrated out, which turns the first term into
    ``-a * log(1 + scalarization(f(x)) / b)``. A batch of scalarizations gives a vector.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x: [x, 1 - x], jm.Real(0, 1))
    >>> float(log_density(problem, jm.Tchebycheff([1, 1]), 8)(0.25))
    -6.0
    """
    check_problem(problem)
    refuse_noise(problem)
    space, temperature = problem.space, as_temperature(inverse_temperature)
    bound, prior = as_scalarization(scalarization).bind(problem), as_prior(prior, space)
    tolerance = _equality_tolerance(problem)

    def density(x: Any) -> jax.Array:
        values = jnp.asarray(space.flatten(x))
        if values.ndim != 1:
            raise ValueError("a log-density takes one point; use jax.vmap for several")
        f, g, h = problem.evaluate_flat(values)
        inside = space.contains(values, 0) & jnp.all(jnp.abs(h) <= tolerance)

        def one(member: Scalarization) -> jax.Array:
            weighed = Density(member, temperature, prior).weigh(space.unflatten(values), f, g)
            is_feasible = inside & (weighed.violation == 0) & ~weighed.is_invalid
            total = jnp.where(weighed.is_improper, jnp.inf, weighed.log_density)
            return jnp.where(is_feasible, total, -jnp.inf)

        return jax.vmap(one)(bound) if bound.batch_shape else one(bound)

    return density


def _equality_tolerance(problem: Problem) -> np.ndarray:
    if not problem.n_equalities:
        return np.zeros(0)
    space, rows = problem.space, np.abs(equality_rows(problem))
    sizes = np.append(np.nan_to_num(np.maximum(-space.lower, space.upper), posinf=1), 1)
    is_continuous = np.any(rows[:, :-1] * (space.levels == 0), axis=1)
    eps = jnp.finfo(jnp.result_type(float)).eps
    return np.where(is_continuous, _EQUALITY_TOLERANCE, 2 * eps) * (rows @ sizes)


class Transform:
    """A smooth, one-to-one map between vectors ``z`` of ``size`` unbounded numbers and ``x``."""

    def __init__(self, chart: Chart) -> None:
        self._chart, self.size = chart, chart.size

    def to_x(self, z: Any) -> Any:
        """Return the point of one vector; a pure function."""
        return self._chart.space.unflatten(self._decode(z).values)

    def log_jacobian(self, z: Any) -> jax.Array:
        """Return what to add to ``log_density(to_x(z))`` for the density of ``z``."""
        decoded = self._decode(z)
        return decoded.log_reference + decoded.log_volume

    def to_z(self, x: Any) -> np.ndarray:
        """Return the vectors of points with any leading axes, such as starting points; in NumPy."""
        values = np.asarray(self._chart.space.flatten(x), float)
        if not np.all(self._chart.space.contains(values)):
            raise ValueError(f"x is not in the space, got {x!r}")
        return self._chart.encode(values)

    def _decode(self, z: Any) -> Any:
        z = jnp.asarray(z, float)
        if z.shape != (self.size,):
            raise ValueError(f"z must have shape ({self.size},), got {z.shape}; use jax.vmap")
        return self._chart.decode(z)


def unconstrain(problem: Problem) -> Transform:
    """Return the transform with which NumPyro or BlackJAX can sample a ``log_density``.

    Bounds become logits, a simplex a broken stick, and affine equalities are solved for some of the
    variables. Those variables' bounds, a simplex's bounds on one side and all inequalities remain
    as places where the density is minus infinity.

    >>> import jaxmoo as jm
    >>> transform = unconstrain(jm.Problem(lambda x: x, jm.Real(0, 4)))
    >>> float(transform.to_x([0.0])), round(float(transform.log_jacobian([0.0])), 5) + 0
    (2.0, 0.0)
    """
    check_problem(problem)
    chart = make_chart(problem)
    if chart.jumping:
        raise ValueError(
            "whole numbers and a cardinality have no smooth transform; jaxmoo.sample can move them"
        )
    return Transform(chart)
