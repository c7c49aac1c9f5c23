"""The weighted minimax form that all subproblems of the interactive methods take."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.decide.engine import Engine
from jaxmoo.front.result import Result
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Scalarization

# The weight of the sum beside the maximum: enough to leave weakly dominated points, and too little
# to move the optimum much.
_AUGMENTATION = 1e-3


class Minimax(Scalarization):
    """``max(weights * (f - origin)) + slopes @ (f - origin)``, subject to ``f <= limits``.

    The maximum is over the objectives of positive weight. The four arrays have a row for each
    member of the batch, and refer to minimized objectives. ``slopes`` starts at zero.
    """

    def __init__(self, weights: ArrayLike, origin: ArrayLike, limits: ArrayLike = np.inf) -> None:
        weights, origin, limits = np.broadcast_arrays(*np.atleast_2d(weights, origin, limits))
        self.weights = np.array(weights, float)
        self.origin = np.array(origin, float)
        self.limits = np.array(limits, float)
        self.slopes = np.zeros_like(self.weights)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.weights)[:-1]

    def bind(self, problem: Problem) -> Self:
        return self

    def terms(self, f: jax.Array) -> jax.Array:
        offset = f - self.origin
        weighted = jnp.where(self.weights > 0, self.weights * offset, -jnp.inf)
        return weighted + jnp.sum(self.slopes * offset)

    def excess(self, f: jax.Array) -> jax.Array:
        return jnp.where(jnp.isfinite(self.limits), f - self.limits, -1)


def solve_minimax(
    engine: Engine, batch: Minimax, ranges: np.ndarray, first_starts: np.ndarray, **options: Any
) -> Result:
    """Solve a batch of subproblems, and end at efficient points.

    ``Exact`` sees to efficiency itself. For a search, each subproblem is augmented by a small
    multiple of ``sum(f / ranges)``.
    """
    if not engine.is_exact:
        # How much each term changes over its objective's range; the least one sets the scale.
        term_ranges = np.where(batch.weights > 0, batch.weights * ranges, np.inf)
        least_range = term_ranges.min(axis=1, keepdims=True)
        batch = batch.replace(slopes=_AUGMENTATION * least_range / ranges)
    return engine.solve(batch, first_starts, **options)
