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
    """Check a distribution over arrays of ``shape``."""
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
    return prior


def log_prior(prior: Any, x: Any) -> jax.Array:
    """Return the log-density at ``x``, which is minus infinity outside the prior's support."""
    if prior is None:
        return jnp.zeros(())
    if isinstance(prior, Mapping):
        return sum((log_prior(one, x[key]) for key, one in prior.items()), jnp.zeros(()))
    return _Supported(prior).log_prob(x).sum()


class _Supported:
    """A distribution whose ``log_prob`` is minus infinity just outside its true support.

    NumPyro's ``support`` leaves out the edges, and that of a shifted or mixed distribution forgets
    the supports of its parts. So each part is wrapped in turn.
    """

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution

    def __getattr__(self, name: str) -> Any:
        return getattr(self._distribution, name)

    def log_prob(self, x: Any, *_: Any, **__: Any) -> jax.Array:
        import numpyro.distributions as kinds

        own = copy.copy(self._distribution)
        own._validate_args = False  # its test of a simplex's sum is too strict for float32
        if isinstance(own, kinds.MixtureSameFamily | kinds.MixtureGeneral):
            return _log_mixture(own, x)
        if isinstance(own, kinds.Independent | kinds.ExpandedDistribution):
            own.base_dist = _Supported(own.base_dist)
            return own.log_prob(x)
        is_inside = _is_in_closure(own.support, x)
        if type(own).support is kinds.TransformedDistribution.support:
            own.base_dist = _Supported(own.base_dist)
        log_density = own.log_prob(x)
        return jnp.where(is_inside & ~jnp.isnan(log_density), log_density, -jnp.inf)


def _log_mixture(mixture: Any, x: Any) -> jax.Array:
    if hasattr(mixture, "component_distribution"):
        parts = _Supported(mixture.component_distribution)
        logs = parts.log_prob(jnp.expand_dims(x, mixture.mixture_dim))
    else:
        each = [_Supported(part).log_prob(x) for part in mixture.component_distributions]
        logs = jnp.stack(jnp.broadcast_arrays(*each), axis=-1)
    return jax.nn.logsumexp(logs + jax.nn.log_softmax(mixture.mixing_distribution.logits), axis=-1)


def _is_in_closure(support: Any, x: Any) -> jax.Array:
    """Test a NumPyro constraint, and count the ends of an interval as inside."""
    from numpyro.distributions import constraints

    if isinstance(support, type(constraints.simplex)):
        return jnp.all(x >= 0, axis=-1) & (abs(x.sum(axis=-1) - 1) < 1e-4)
    if isinstance(support, constraints.independent):
        event_axes = range(-support.reinterpreted_batch_ndims, 0)
        return jnp.all(_is_in_closure(support.base_constraint, x), axis=tuple(event_axes))
    is_inside = support(x)
    if support.event_dim == 0:
        for end in ("lower_bound", "upper_bound"):
            is_inside |= x == getattr(support, end, np.nan)
    return is_inside
