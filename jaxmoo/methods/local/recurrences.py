"""Dense rows that are sparse once each is written as a change from an earlier row.

The level of a store is a cumulative sum, so its limits over ``n`` steps hold ``n**2 / 2``
coefficients. Yet each row is a multiple of the one before, plus a few more terms.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

_LONGEST_PLAIN_ROW = 8  # coefficients; shortening such a row saves nothing
_CANCELLED = 1e-13  # of a row's largest coefficient: what rounding leaves of a difference
_SAVING = 0.5  # the share of its coefficients that a row may keep, for the change to be worth while


class Recurrence(NamedTuple):
    """A matrix ``rows`` for which ``links @ rows = changes``, up to rounding."""

    links: sparse.csr_array  # the identity, less a multiple of each row's predecessor
    changes: sparse.csr_array

    def operator(self) -> LinearOperator:
        """Return the products with ``rows`` and its transpose, in a time linear in the changes."""
        links, transposed = splu(sparse.csc_array(self.links)), self.changes.T.tocsr()

        def times(vectors: np.ndarray) -> np.ndarray:
            return links.solve(self.changes @ vectors)

        def transposed_times(vectors: np.ndarray) -> np.ndarray:
            return transposed @ links.solve(vectors, trans="T")

        return LinearOperator(
            self.changes.shape, times, transposed_times, times, float, transposed_times
        )


def as_recurrence(rows: sparse.csr_array) -> Recurrence:
    """Subtract from each long row a multiple of another, where that cancels most of it.

    >>> levels = sparse.csr_array(np.tril(np.ones((100, 100))))
    >>> levels.nnz, as_recurrence(levels).changes.nnz
    (5050, 136)
    """
    rows = rows.sorted_indices()
    identity = sparse.eye_array(rows.shape[0], format="csr")
    later, earlier = _rows_that_begin_alike(rows)
    if not len(later):
        return Recurrence(identity, rows)
    factors = rows.data[rows.indptr[later]] / rows.data[rows.indptr[earlier]]
    multiples = sparse.csr_array((factors, (later, earlier)), identity.shape)
    n_left = np.diff(_product_without_rounding(identity - multiples, rows).indptr)
    is_shortened = n_left <= _SAVING * np.diff(rows.indptr)
    links = identity - sparse.diags_array(1.0 * is_shortened) @ multiples
    return Recurrence(links, _product_without_rounding(links, rows))


def _rows_that_begin_alike(rows: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Pair each long row with the next shorter one whose first two terms are proportional."""
    lengths = np.diff(rows.indptr)
    long = np.flatnonzero(lengths > _LONGEST_PLAIN_ROW)
    first = rows.indptr[long]
    ratios = (rows.data[first + 1] / rows.data[first]).astype(np.float32)  # equal despite rounding
    beginnings = np.stack([rows.indices[first], rows.indices[first + 1], ratios])
    order = np.lexsort((lengths[long], *beginnings))
    is_alike = np.all(np.diff(beginnings[:, order]) == 0, axis=0)
    return long[order[1:]][is_alike], long[order[:-1]][is_alike]


def _product_without_rounding(links: sparse.csr_array, rows: sparse.csr_array) -> sparse.csr_array:
    changes = sparse.csr_array(links @ rows)
    is_linked = np.diff(links.indptr) > 1
    noise = _CANCELLED * is_linked * abs(rows).max(axis=1).toarray().ravel()
    changes.data[np.abs(changes.data) <= np.repeat(noise, np.diff(changes.indptr))] = 0
    changes.eliminate_zeros()
    return changes
