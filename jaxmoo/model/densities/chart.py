"""A whole problem's variables as one position: smooth, unbounded entries, then the others."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.densities.coordinates import (
    Block,
    Decoded,
    Holdings,
    Interval,
    Jumping,
    Ordering,
    Shares,
    Whole,
    fixed_values,
)
from jaxmoo.model.densities.elimination import Elimination, eliminate
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.bounded import Categorical
from jaxmoo.model.spaces.permutation import Permutation, in_permutation
from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo_kernels.jumps import Lattice


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chart:
    """Maps positions to the space's values, followed by ``n_weights`` jointly sampled weights."""

    space: Space = field(metadata={"static": True})
    n_weights: int = field(metadata={"static": True})
    coupled: tuple[int, ...] = field(metadata={"static": True})
    elimination: Elimination | None

    @property
    def n_values(self) -> int:
        return self.space.size + self.n_weights

    @property
    def size(self) -> int:
        return self._n_free + sum(block.size for block, _ in self.blocks)

    @property
    def n_smooth(self) -> int:
        return self.size - sum(block.size for block, _ in self.jumping)

    @property
    def jumping(self) -> list[tuple[Jumping, slice]]:
        return [(block, at) for block, at in self.blocks if isinstance(block, Jumping)]

    @property
    def _n_free(self) -> int:
        return 0 if self.elimination is None else len(self.elimination.free)

    @cached_property
    def _fixed(self) -> np.ndarray:
        return np.concatenate([fixed_values(part) for _, part, _ in self.space.parts()])

    @cached_property
    def blocks(self) -> list[tuple[Block, slice]]:
        """Each block and its entries, which follow those of the free coupled values."""
        blocks = sorted(self._find_blocks(), key=lambda block: isinstance(block, Jumping))
        ends = self._n_free + np.cumsum([block.size for block in blocks], dtype=int)
        return [(b, slice(end - b.size, end)) for b, end in zip(blocks, ends.tolist(), strict=True)]

    def _find_blocks(self) -> Iterator[Block]:
        space, index = self.space, np.arange(self.space.size)
        is_open = np.isnan(self._fixed) & ~np.isin(index, self.coupled)
        is_ordered, array = np.ones(space.size, bool), np.zeros(space.size)
        for name, part, at in space.parts():
            where = index[at][is_open[at]]
            is_ordered[at], array[at] = not isinstance(part, Categorical), at.start
            lower, upper = space.lower[where], space.upper[where]
            if isinstance(part, Simplex) and part.cardinality is not None:
                yield Holdings(index[at], part, name)
            elif isinstance(part, Simplex) and len(where):
                yield Shares(where, lower, upper, float(1 - np.nansum(self._fixed[at])))
            elif isinstance(part, Permutation) and len(where):
                yield Ordering(where)
            elif len(where) and not part.levels.any():
                yield Interval(where, lower, upper, getattr(part, "log", False))
        where = index[is_open & (space.levels > 0) & ~in_permutation(space)]
        if len(where):
            traits = np.column_stack([array, space.lower, space.upper])[where]
            family = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
            yield Whole(
                where, Lattice(traits[:, 1], space.levels[where], is_ordered[where], family)
            )
        if self.n_weights:
            ones = np.ones(self.n_weights)
            yield Shares(space.size + np.arange(self.n_weights), 0 * ones, ones)

    def decode(self, position: jax.Array) -> Decoded:
        """Map one position to values."""
        pieces = [block.decode(position[at]) for block, at in self.blocks]
        covered = np.concatenate([np.arange(0), *(block.where for block, _ in self.blocks)])
        others = np.setdiff1d(np.arange(self.n_values), covered)
        constants = np.nan_to_num(self._fixed[others]).astype(position.dtype)
        values = jnp.concatenate([*(piece.values for piece in pieces), constants])
        order = np.argsort(np.concatenate([covered, others]))
        values = values if np.all(np.diff(order) > 0) else values[order]
        if self.elimination is not None:
            space, z = self.space, position[: self._n_free]
            pieces.append(
                self.elimination.decode(z, values[: space.size], space.lower, space.upper)
            )
            values = jnp.concatenate([pieces[-1].values, values[space.size :]])
        zero = jnp.zeros((), position.dtype)
        return Decoded(values, *(sum((piece[i] for piece in pieces), zero) for i in (1, 2, 3)))

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Map rows of values to positions, on the host."""
        blocks = [self._free_block(), *(block for block, _ in self.blocks)]
        return np.concatenate([block.encode(values[..., block.where]) for block in blocks], axis=-1)

    def draw(self, random: np.random.Generator, n: int) -> np.ndarray:
        """Return ``n`` positions from the reference distribution."""
        blocks = [self._free_block(), *(block for block, _ in self.blocks)]
        return np.hstack([block.draw(random, n) for block in blocks])

    def _free_block(self) -> Interval:
        free: Any = np.arange(0) if self.elimination is None else self.elimination.free
        return Interval(free, self.space.lower[free], self.space.upper[free])


def make_chart(problem: Problem, n_weights: int = 0) -> Chart:
    """Return the chart of a problem, or refuse one that has no density."""
    for name, part, _ in problem.space.parts():
        if not np.isfinite(part.upper - part.lower).all():
            raise ValueError(f"{name} has an infinite lower or upper bound; give finite ones")
    coupled, elimination = eliminate(problem) if problem.n_equalities else ((), None)
    return Chart(problem.space, n_weights, coupled, elimination)
