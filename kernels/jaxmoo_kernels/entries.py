"""Reading and replacing the entries of a vector at positions that are known while tracing.

On a CPU a scatter is a loop over its positions, and so is the reverse derivative of a gather.
Positions that form a few consecutive runs are served by slices instead.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

_MOST_RUNS = 8  # with more, the slices take longer to compile than they save

Positions = Sequence[int] | np.ndarray


def take(vector: jax.Array, positions: Positions) -> jax.Array:
    """Return ``vector[positions]``.

    >>> take(jnp.arange(5) * 10, [3, 4, 0, 1]).tolist()
    [30, 40, 0, 10]
    """
    positions = np.asarray(positions, int)
    runs = _runs(positions)
    if len(runs) > _MOST_RUNS:
        return vector[positions]
    return jnp.concatenate([vector[:0], *(vector[run[0] : run[-1] + 1] for run in runs)])


def put(vector: jax.Array, positions: Positions, values: jax.Array) -> jax.Array:
    """Return a copy of ``vector`` with ``values`` at distinct ``positions``.

    >>> put(jnp.arange(5), [3, 1], jnp.array([30, 10])).tolist()
    [0, 10, 2, 30, 4]
    """
    origins = np.arange(len(vector))
    origins[np.asarray(positions, int)] = len(vector) + np.arange(len(positions))
    return take(jnp.concatenate([vector, values]), origins)


def _runs(positions: np.ndarray) -> list[np.ndarray]:
    if not len(positions):
        return []
    breaks = np.flatnonzero(np.diff(positions) != 1) + 1
    return np.split(positions, breaks[:_MOST_RUNS])  # one more than the most tells of too many
