"""Shrinking the large coefficient by which a binary switches an inequality off.

HiGHS takes 1e-6 for a whole number, so ``x <= 1e7 * on`` lets ``x`` be 10 while ``on`` counts as 0.
If the other rows keep ``x`` below 100, then ``x <= 100 * on`` has the same integer points.
"""

import numpy as np
from scipy import sparse

from jaxmoo.methods.exact.scaling import entry_rows, row_extremes

_LARGE = 1e3  # a big M is over this many times the least coefficient of its row
_MARGIN = 1e-9  # of a sum's terms, for its rounding
_BOUND_ROUNDS = 6  # of propagation; each carries a bound through one more row
_BINARIES_PER_ROW = 3  # whose coefficients are shrunk, the largest first


@np.errstate(invalid="ignore", over="ignore")
def tightened(
    matrix: sparse.csr_array,
    constants: np.ndarray,
    n_inequalities: int,
    bounds: np.ndarray,
    integer: np.ndarray,
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return a matrix and constants with the same integer points (coefficient tightening).

    Args:
        matrix: The coefficients of the rows ``matrix @ x + constants``.
        constants: One for each row.
        n_inequalities: The first so many rows are ``<= 0``, and the others are ``= 0``.
        bounds: The lower and the upper bound, in a row for each variable.
        integer: Whether each variable is one.
    """
    rows, columns = entry_rows(matrix), matrix.indices
    is_binary = integer & (bounds[:, 0] == 0) & (bounds[:, 1] == 1)
    is_large = np.abs(matrix.data) > _LARGE * row_extremes(matrix).least[rows]
    candidates = np.flatnonzero(is_large & is_binary[columns] & (rows < n_inequalities))
    if not len(candidates):
        return matrix, constants
    both_ways = sparse.vstack([matrix, -matrix[n_inequalities:]], format="csr")
    implied = _implied_bounds(both_ways, np.append(constants, -constants[n_inequalities:]), bounds)
    limits = np.where(is_binary[:, None], bounds, implied)
    matrix, constants = matrix.copy(), constants.copy()
    candidates = candidates[np.argsort(-np.abs(matrix.data[candidates]), kind="stable")]
    for _ in range(_BINARIES_PER_ROW):
        own_rows, first = np.unique(rows[candidates], return_index=True)
        entries = candidates[first]  # the largest that is left in each row
        candidates = np.delete(candidates, first)

        # The most that each of these rows can be, with its binary at 0 and at 1.
        terms = matrix.data * np.where(matrix.data > 0, limits[columns, 1], limits[columns, 0])
        terms[entries] = 0
        others = np.bincount(rows, terms + _MARGIN * np.abs(terms), len(constants))[own_rows]
        big, constant = matrix.data[entries], constants[own_rows]
        if_off = others + constant
        if_on = others + (constant + big)

        # Where one value of the binary leaves the row slack, take that slack away.
        is_slack_if_on = (if_on < 0) & (if_off > 0)
        is_slack_if_off = (if_off < 0) & (if_on > 0)
        matrix.data[entries] = np.select([is_slack_if_on, is_slack_if_off], [-if_off, if_on], big)
        constants[own_rows] = np.where(is_slack_if_off, -others, constant)
    return matrix, constants


def _implied_bounds(
    matrix: sparse.csr_array, constants: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Narrow the bounds by what each row ``<= 0`` leaves when its other terms are least."""
    rows, columns = entry_rows(matrix), matrix.indices
    is_positive = matrix.data > 0
    lower, upper = bounds.T.copy()

    def row_sums(terms: np.ndarray) -> np.ndarray:
        """Return for each entry the sum over its row."""
        return np.bincount(rows, terms, len(constants))[rows]

    for _ in range(_BOUND_ROUNDS):
        least = matrix.data * np.where(is_positive, lower[columns], upper[columns])
        is_infinite = np.isinf(least)
        least[is_infinite] = 0
        rounding = _MARGIN * (row_sums(np.abs(least)) + np.abs(constants[rows]))
        limit = (rounding + least - row_sums(least) - constants[rows]) / matrix.data
        others_are_finite = row_sums(is_infinite) == is_infinite
        is_floor = others_are_finite & ~is_positive
        is_cap = others_are_finite & is_positive
        np.maximum.at(lower, columns[is_floor], limit[is_floor])
        np.minimum.at(upper, columns[is_cap], limit[is_cap])
    return np.column_stack([lower, upper])
