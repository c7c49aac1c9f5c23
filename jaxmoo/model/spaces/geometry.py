"""What the optimizers' moves know of a space."""

from functools import lru_cache

import numpy as np

from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.bounded import Integer
from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo_kernels.moves import Geometry


@lru_cache(maxsize=8)
def geometry(space: Space) -> Geometry:
    """Let the entries of a simplex, or of one discrete array, exchange their values."""
    start, size = np.arange(space.size, dtype=np.int32), np.ones(space.size, np.int32)
    for _, part, where in space.parts():
        if isinstance(part, Simplex | Integer):
            start[where], size[where] = where.start, part.size
    return Geometry(space.levels, start, size)
