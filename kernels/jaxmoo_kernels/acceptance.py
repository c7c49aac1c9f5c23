"""The one rule by which the optimizers accept a move."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")


class Score(NamedTuple):
    """What decides between two points. An invalid point has an infinite violation."""

    violation: jax.Array
    energy: jax.Array


def is_accepted(old: Score, new: Score, allowance: jax.Array | float = 0) -> jax.Array:
    """Tell whether a move is accepted.

    Less violation always wins, so constraints need no weight. In a tie, the energy decides.

    Args:
        old: The score before the move.
        new: The score of the proposal.
        allowance: How far the energy may rise. ``-log(uniform) / inverse_temperature`` gives the
            rule of Metropolis, and 0 that of a descent.

    >>> bool(is_accepted(Score(violation=1.0, energy=0.0), Score(violation=0.5, energy=9.0)))
    True
    """
    is_low_enough = new.energy <= old.energy + allowance
    violates_less = new.violation < old.violation
    violates_equally = new.violation == old.violation
    return violates_less | (violates_equally & is_low_enough)


def select_rows(is_new: jax.Array, new: Tree, old: Tree) -> Tree:
    """Merge two pytrees of arrays row by row.

    Args:
        is_new: A flag for each row; its shape is that of every array's leading axes.
        new: Gives the marked rows.
        old: Gives the other rows.
    """

    def select(new_rows: jax.Array, old_rows: jax.Array) -> jax.Array:
        trailing_axes = (1,) * (new_rows.ndim - is_new.ndim)
        return jnp.where(is_new.reshape(is_new.shape + trailing_axes), new_rows, old_rows)

    return jax.tree.map(select, new, old)
