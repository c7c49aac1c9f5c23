"""What the optimizers' moves know of a space."""

from functools import lru_cache

import numpy as np

from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.bounded import Integer
from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo_kernels.moves import Geometry


@lru_cache(maxsize=8)
def geometry(space: Space) -> Geometry:
    """Return each coordinate's number of levels, and the block within which it may be exchanged.

    The entries of a simplex, or of one discrete array, form a block. Any other coordinate is a
    block by itself.
    """
    block_start = np.arange(space.size, dtype=np.int32)
    block_size = np.ones(space.size, np.int32)
    for _, part, where in space.parts():
        if isinstance(part, Simplex | Integer):
            block_start[where] = where.start
            block_size[where] = part.size
    return Geometry(space.levels, block_start, block_size)
