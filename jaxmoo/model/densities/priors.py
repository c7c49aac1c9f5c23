"""NumPyro distributions as priors on ``x``, on the weights and on the inverse temperature."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.checks import one_number
from jaxmoo.model.spaces.base import Product, Space


class Gamma(NamedTuple):
    """The prior under which the inverse temperature is integrated out."""

    shape: Any
    rate: Any


def as_temperature(inverse_temperature: Any) -> Any:
    """Check a number or a NumPyro ``Gamma``."""
    if hasattr(inverse_temperature, "log_prob"):
        from numpyro import distributions

        if not isinstance(inverse_temperature, distributions.Gamma) or inverse_temperature.shape():
            raise TypeError(
                "a prior as inverse_temperature must be one Gamma(concentration, rate), got "
                f"{inverse_temperature!r}"
            )
        numbers = (inverse_temperature.concentration, inverse_temperature.rate)
        return Gamma(*map(_temperature_number, numbers))
    return _temperature_number(inverse_temperature)


def _temperature_number(number: Any) -> Any:
    if isinstance(number, jax.core.Tracer):
        return number
    if number is None:
        raise TypeError("inverse_temperature is needed: a number such as 100, or a Gamma prior")
    return np.asarray(one_number("inverse_temperature", number, 0))


def log_tilt(inverse_temperature: Any, energy: jax.Array) -> jax.Array:
    """Return ``log E[exp(-h * energy)]``; it is NaN or infinite where that diverges."""
    if isinstance(inverse_temperature, Gamma):
        return -inverse_temperature.shape * jnp.log1p(energy / inverse_temperature.rate)
    return -inverse_temperature * energy


def as_prior(prior: Any, space: Space, name: str = "prior") -> Any:
    """Check a distribution over an array space, or a dict of them for a dict space."""
    if prior is None:
        return None
    if isinstance(space, Product):
        if not isinstance(prior, Mapping) or not set(prior) <= set(space.spaces):
            raise ValueError(
                f"{name} must be a dict of distributions with keys among {list(space.spaces)}, "
                f"got {prior!r}"
            )
        return {key: as_prior(one, space[key], f"{name}[{key!r}]") for key, one in prior.items()}
    return as_distribution(prior, space.shape, name)  # type: ignore[attr-defined]


def as_distribution(prior: Any, shape: tuple[int, ...], name: str) -> Any:
    """Check a distribution over arrays of ``shape``; return it without NumPyro's own checks."""
    if not hasattr(prior, "log_prob") or isinstance(prior, type):
        raise TypeError(f"{name} must be a NumPyro distribution, got {prior!r}")
    own = tuple(prior.shape())
    fits = len(own) <= len(shape) and all(
        a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
    )
    if not fits:
        raise ValueError(
            f"{name} is over arrays of shape {own}, but the variable has shape {shape}"
        )
    prior = copy.copy(prior)
    prior._validate_args = False  # its test of a simplex's sum is too strict for float32
    return prior


def log_prior(prior: Any, x: Any) -> jax.Array:
    """Return the log-density at ``x``, which is minus infinity outside the prior's support."""
    if prior is None:
        return jnp.zeros(())
    if isinstance(prior, Mapping):
        return sum((log_prior(one, x[key]) for key, one in prior.items()), jnp.zeros(()))
    from numpyro.distributions import constraints

    if isinstance(prior.support, type(constraints.simplex)):
        inside = jnp.all(x >= 0) & jnp.all(abs(x.sum(axis=-1) - 1) < 1e-4)
    else:
        inside = jnp.all(prior.support(x))
    return jnp.where(inside, prior.log_prob(x).sum(), -jnp.inf)
