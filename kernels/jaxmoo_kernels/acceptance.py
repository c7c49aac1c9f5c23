"""The one rule by which the optimizers accept a move."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


class Score(NamedTuple):
    """What decides between two points. An invalid point has an infinite violation."""

    violation: Any
    energy: Any


def is_accepted(old: Score, new: Score, allowance: Any = 0) -> jax.Array:
    """Less violation always wins, so constraints need no weight; else the energy decides.

    It may rise by ``allowance``. With ``-log(uniform) / inverse_temperature``, this is the rule of
    Metropolis, and with 0 that of a descent.

    >>> bool(is_accepted(Score(violation=1.0, energy=0.0), Score(violation=0.5, energy=9.0)))
    True
    """
    is_low_enough = new.energy <= old.energy + allowance
    return (new.violation < old.violation) | ((new.violation == old.violation) & is_low_enough)


def select_rows(is_new: jax.Array, new: T, old: T) -> T:
    """Take the marked rows of each array from ``new``, and the others from ``old``."""

    def select(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(is_new.reshape(is_new.shape + (1,) * (a.ndim - is_new.ndim)), a, b)

    return jax.tree.map(select, new, old)
