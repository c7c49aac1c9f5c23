"""The achievement function of goal programming (Jones, Tamiz and Ries 2010)."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import NOT_BINDING, Scalarization
from jaxmoo.model.spaces.base import Array


class Deviations(Scalarization):
    """The weighted deviations of one priority level, while the earlier levels are held.

    The unwanted deviations are ``d = max(sides * (f[columns] - targets), 0)``. A level with the
    weights ``w`` is worth ``(1 - blend) * max(w * d) + blend * sum(w * d)``. The value of the
    scalarization is the worth of ``weights``, plus ``slopes @ f``. All numbers refer to minimized
    objectives.

    Attributes:
        columns: For each deviation, the objective that it measures.
        sides: 1 where exceeding the target is unwanted, and -1 where falling short of it is.
        targets: The target of each deviation.
        weights: Those of the level that is minimized.
        blend: 1 for weighted goal programming, 0 for Chebyshev, and between them for extended.
        slopes: The weights of a linear term in the objectives.
        held_weights: A row of weights for each level that is held.
        held_values: The worth that each held level must not exceed.
        lower: Hard limits on ``f`` from below; an infinite entry sets none.
        upper: Hard limits on ``f`` from above, likewise.
        penalties: A held level with a positive entry may exceed its value at that price. Only a
            sampler heeds this.
    """

    def __init__(
        self,
        columns: Array,
        sides: Array,
        targets: Array,
        weights: Array,
        blend: Array,
        slopes: Array,
        held_weights: Array,
        held_values: Array,
        lower: Array,
        upper: Array,
    ) -> None:
        self.columns = columns
        self.sides = sides
        self.targets = targets
        self.weights = weights
        self.blend = blend
        self.slopes = slopes
        self.held_weights = held_weights
        self.held_values = held_values
        self.lower = lower
        self.upper = upper
        self.penalties = np.zeros(len(held_values))

    @classmethod
    def weighted(
        cls, n_objectives: int, columns: Array, sides: Array, targets: Array, weights: Array
    ) -> Self:
        """Return the plain weighted sum of deviations, without limits."""
        return cls(
            columns,
            sides,
            targets,
            weights,
            blend=1.0,
            slopes=np.zeros(n_objectives),
            held_weights=np.zeros((0, len(columns))),
            held_values=np.zeros(0),
            lower=np.full(n_objectives, -np.inf),
            upper=np.full(n_objectives, np.inf),
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def bind(self, problem: Problem) -> Self:
        return self  # its numbers already refer to minimized objectives

    def deviations(self, f: Array) -> Array:
        """Return ``d``, as a NumPy array if ``f`` is one."""
        measured = f[self.columns.astype(int)]
        return (self.sides * (measured - self.targets)).clip(0)

    def level_terms(self, weights: Array, f: Array) -> Array:
        """Return terms whose largest along the last axis is the worth of each level."""
        weighted = weights * self.deviations(f)
        return (1 - self.blend) * weighted + self.blend * weighted.sum(axis=-1, keepdims=True)

    def overruns(self, f: Array) -> Array:
        """Return by how much each held level exceeds its value."""
        return self.level_terms(self.held_weights, f).max(axis=-1) - self.held_values

    def terms(self, f: jax.Array) -> jax.Array:
        penalty = jnp.sum(self.penalties * self.overruns(f).clip(0))
        return self.level_terms(self.weights, f) + jnp.sum(self.slopes * f) + penalty

    def excess(self, f: jax.Array) -> jax.Array:
        is_penalized = self.penalties > 0
        of_levels = jnp.where(is_penalized, NOT_BINDING, self.overruns(f))
        excess = jnp.concatenate([self.lower - f, f - self.upper, of_levels])
        return jnp.where(jnp.isneginf(excess), NOT_BINDING, excess)

    def excess_unit(self, scale: jax.Array) -> jax.Array:
        of_levels = jnp.max(self.held_weights * scale[self.columns.astype(int)], axis=-1)
        return jnp.concatenate([scale, scale, jnp.where(of_levels > 0, of_levels, 1)])
