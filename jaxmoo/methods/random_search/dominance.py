"""Which points of a generation survive, by Pareto dominance or by the user's own relation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.front.archive import nondominated
from jaxmoo.methods.compiled import program
from jaxmoo.model.chunks import in_chunks

Relation = Callable[[Any, Any], Any]

_BLOCK = 256


def passes_nadir_test(front: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Mark the rows that beat the nadir of the front's extreme points in some objective.

    Any other row is no better than those extreme points, so it needs no further comparison.
    """
    if not len(front):
        return np.ones(len(f), bool)
    return np.any(f < front[front.argmin(axis=0)].max(axis=0), axis=1)


def pareto_survivors(front: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Return the non-dominated rows of ``front`` followed by ``f``."""
    tested = np.append(
        np.arange(len(front)), len(front) + np.flatnonzero(passes_nadir_test(front, f))
    )
    return tested[nondominated(np.vstack([front, f])[tested])]


def own_survivors(
    relation: Relation, front: np.ndarray, f: np.ndarray, signs: np.ndarray
) -> np.ndarray:
    """Like ``pareto_survivors``, for a transitive relation on objectives in the user's signs."""
    both, kept = np.vstack([front, f]), np.arange(len(front))
    new = np.unique(both, axis=0, return_index=True)[1]
    new = new[new >= len(front)]  # by the first objective: likely winners come first
    both = both * signs
    for rows in np.split(new, range(_BLOCK, len(new), _BLOCK)):
        rows = rows[~is_beaten(relation, both[rows], both[kept])]
        rows = rows[~is_beaten(relation, both[rows], both[rows])]
        kept = np.append(kept[~is_beaten(relation, both[kept], both[rows])], rows)
    return kept


def is_beaten(relation: Relation, f: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """Mark the rows of ``f`` that some rival dominates."""
    if not len(f) or not len(rivals):
        return np.zeros(len(f), bool)
    others = np.resize(rivals, (-(-len(rivals) // _BLOCK), _BLOCK, f.shape[1]))

    def by_any(block: np.ndarray) -> np.ndarray:
        return np.any([beaten_in_block(relation, block, other) for other in others], axis=0)

    return in_chunks(by_any, _BLOCK, f)


@partial(program, static_argnames="relation")
def beaten_in_block(relation: Relation, f: jax.Array, rivals: jax.Array) -> jax.Array:
    """Only the strict part counts, so "at least as good as" serves as a relation too."""

    def beats(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.logical_and(relation(a, b), jnp.logical_not(relation(b, a)))

    return jax.vmap(lambda b: jax.vmap(beats, (0, None))(rivals, b).any())(f)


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
