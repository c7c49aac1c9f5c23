"""Names for the kinds of value that a user hands in, for type annotations."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

# Arrays and numbers in any nesting of dicts, lists and other containers that JAX knows. A problem's
# data is one, and so is a point ``x``. Python's types cannot describe it.
PyTree = Any

# A non-negative int, or a JAX key in its typed or its raw form.
Seed = int | np.ndarray | jax.Array

# A value for each objective, or rows of them: in the objectives' order, or by their names.
ObjectiveValues = ArrayLike | Mapping[str, ArrayLike]
