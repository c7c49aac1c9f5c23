"""Shrinking the large coefficient by which a binary switches an inequality off.

HiGHS takes 1e-6 for a whole number, so ``x <= 1e7 * on`` lets ``x`` be 10 while ``on`` counts as 0.
If the other rows keep ``x`` below 100, then ``x <= 100 * on`` has the same integer points.
"""

import numpy as np
from scipy import sparse

from jaxmoo.methods.exact.scaling import entry_rows, row_extremes

_LARGE = 1e3  # times the least coefficient of its row
_MARGIN = 1e-9  # of a sum's terms, for its rounding
_BOUND_ROUNDS = 6
_BINARIES_PER_ROW = 3


@np.errstate(invalid="ignore", over="ignore")
def tightened(
    matrix: sparse.csr_array,
    constants: np.ndarray,
    n_inequalities: int,
    bounds: np.ndarray,
    integer: np.ndarray,
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return rows with the same integer points. They are ``<= 0`` at first, and then ``= 0``."""
    rows, columns = entry_rows(matrix), matrix.indices
    is_binary = integer & (bounds[:, 0] == 0) & (bounds[:, 1] == 1)
    is_large = np.abs(matrix.data) > _LARGE * row_extremes(matrix)[0][rows]
    candidates = np.flatnonzero(is_large & is_binary[columns] & (rows < n_inequalities))
    if not len(candidates):
        return matrix, constants
    both_ways = sparse.vstack([matrix, -matrix[n_inequalities:]], format="csr")
    implied = _implied_bounds(both_ways, np.append(constants, -constants[n_inequalities:]), bounds)
    matrix, constants = matrix.copy(), constants.copy()
    candidates = candidates[np.argsort(-np.abs(matrix.data[candidates]), kind="stable")]
    for _ in range(_BINARIES_PER_ROW):
        own_rows, first = np.unique(rows[candidates], return_index=True)
        entries, candidates = candidates[first], np.delete(candidates, first)
        limits = np.where(is_binary[:, None], bounds, implied)
        terms = matrix.data * limits[columns, (matrix.data > 0).astype(int)]
        terms[entries] = 0
        others = np.bincount(rows, terms + _MARGIN * np.abs(terms), len(constants))[own_rows]
        big, constant = matrix.data[entries], constants[own_rows]
        if_off, if_on = others + constant, others + (constant + big)
        # Where one value of the binary leaves the row slack, take that slack away.
        is_idle_on, is_idle_off = (if_on < 0) & (if_off > 0), (if_off < 0) & (if_on > 0)
        matrix.data[entries] = np.select([is_idle_on, is_idle_off], [-if_off, if_on], big)
        constants[own_rows] = np.where(is_idle_off, -others, constant)
    return matrix, constants


def _implied_bounds(
    matrix: sparse.csr_array, constants: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Narrow the bounds by what each row ``<= 0`` leaves when its other terms are least."""
    rows, columns, is_positive = entry_rows(matrix), matrix.indices, matrix.data > 0
    bounds = bounds.copy()

    def by_row(terms: np.ndarray) -> np.ndarray:
        return np.bincount(rows, terms, len(constants))[rows]

    for _ in range(_BOUND_ROUNDS):
        least = matrix.data * bounds[columns, (~is_positive).astype(int)]
        is_endless = np.isinf(least)
        least[is_endless] = 0
        rounding = _MARGIN * (by_row(np.abs(least)) + np.abs(constants[rows]))
        limit = (rounding + least - by_row(least) - constants[rows]) / matrix.data
        is_known = by_row(is_endless) == is_endless
        for side, narrow, is_used in ((0, np.maximum, ~is_positive), (1, np.minimum, is_positive)):
            narrow.at(bounds[:, side], columns[is_known & is_used], limit[is_known & is_used])
    return bounds
