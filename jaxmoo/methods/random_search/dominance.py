"""Which points of a generation survive, by Pareto dominance or by the user's own relation."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxmoo.front.archive import nondominated
from jaxmoo.methods.compiled import program
from jaxmoo.model.chunks import in_chunks

# Tells whether one vector of objectives, in the user's signs, dominates another.
Relation = Callable[[jax.Array, jax.Array], ArrayLike]

_BLOCK = 256  # a relation is compiled once, for comparing this many rows with as many others


def passes_nadir_test(front: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Mark the rows that beat the nadir of the front's extreme points in some objective.

    Any other row is no better than those extreme points, so it needs no further comparison.
    """
    if not len(front):
        return np.ones(len(f), bool)
    extremes = front[front.argmin(axis=0)]
    nadir = extremes.max(axis=0)
    return np.any(f < nadir, axis=1)


def pareto_survivors(front: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Return the indices of the non-dominated rows, in ``front`` followed by ``f``."""
    old_rows = np.arange(len(front))
    new_rows = len(front) + np.flatnonzero(passes_nadir_test(front, f))
    candidates = np.append(old_rows, new_rows)
    both = np.vstack([front, f])
    return candidates[nondominated(both[candidates])]


def own_survivors(
    relation: Relation, front: np.ndarray, f: np.ndarray, signs: np.ndarray
) -> np.ndarray:
    """Like ``pareto_survivors``, for a transitive relation on objectives in the user's signs."""
    both = np.vstack([front, f])
    # This drops repeated rows, and sorts by the first objective, so that likely winners come first.
    _, distinct_rows = np.unique(both, axis=0, return_index=True)
    new_rows = distinct_rows[distinct_rows >= len(front)]
    both = both * signs

    def unbeaten(rows: np.ndarray, rivals: np.ndarray) -> np.ndarray:
        return rows[~is_beaten(relation, both[rows], both[rivals])]

    kept = np.arange(len(front))
    for block in np.split(new_rows, range(_BLOCK, len(new_rows), _BLOCK)):
        entering = unbeaten(block, rivals=kept)
        entering = unbeaten(entering, rivals=entering)
        kept = np.append(unbeaten(kept, rivals=entering), entering)
    return kept


def is_beaten(relation: Relation, f: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """Mark the rows of ``f`` that some rival dominates."""
    if not len(f) or not len(rivals):
        return np.zeros(len(f), bool)
    n_blocks = math.ceil(len(rivals) / _BLOCK)
    rival_blocks = np.resize(rivals, (n_blocks, _BLOCK, f.shape[1]))  # repeats fill the last one

    def by_any_rival(block: np.ndarray) -> np.ndarray:
        return np.any([beaten_in_block(relation, block, others) for others in rival_blocks], axis=0)

    return in_chunks(by_any_rival, _BLOCK, f)


@partial(program, static_argnames="relation")
def beaten_in_block(relation: Relation, f: jax.Array, rivals: jax.Array) -> jax.Array:
    """Mark the rows of ``f`` that some rival dominates, and that do not dominate it in turn.

    So only the strict part of the relation counts, and "at least as good as" serves as one too.
    """

    def beats(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.logical_and(relation(a, b), jnp.logical_not(relation(b, a)))

    def is_row_beaten(row: jax.Array) -> jax.Array:
        return jax.vmap(beats, in_axes=(0, None))(rivals, row).any()

    return jax.vmap(is_row_beaten)(f)


def check_relation(relation: Relation, n_objectives: int, dtype: np.dtype) -> None:
    """Refuse, before any evaluation, a relation that JAX cannot trace to one truth value."""
    point = jax.ShapeDtypeStruct((n_objectives,), dtype)
    try:
        answer = jax.eval_shape(lambda a, b: jnp.asarray(relation(a, b)), point, point)
    except TypeError as error:
        raise TypeError(
            "dominates must be a JAX function of two vectors of objectives; use jnp.all, & and | "
            f"in place of NumPy, `and` and `if`. It raised {type(error).__name__}"
        ) from error
    if answer.shape != () or answer.dtype != bool:
        raise ValueError(
            f"dominates must return one True or False, got {answer.dtype} of shape {answer.shape}; "
            "reduce it with jnp.all"
        )
