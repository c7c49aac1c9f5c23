"""The types of the indicators' arguments and answers."""

from collections.abc import Iterable
from typing import TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.front.result import Result
from jaxmoo.model.aliases import ObjectiveValues

# An array or a table with a row for each point and a column for each objective, or a result.
PointsLike: TypeAlias = ArrayLike | Result

# A number for all objectives, a point, or rows of points.
Reference: TypeAlias = ObjectiveValues | Result

# One flag for all objectives, a flag for each, or the names or indices of the maximized ones.
Maximize: TypeAlias = bool | str | int | Iterable[str | int]

# Answers are JAX arrays under ``jit``, ``vmap`` and ``grad``, and otherwise on the host.
Scalar: TypeAlias = float | jax.Array
Vector: TypeAlias = np.ndarray | jax.Array
