"""Units for the rows and columns of a model.

HiGHS has absolute tolerances, drops coefficients up to 1e-9, and takes 1e20 for infinity. Most
models need only their rows scaled. For one with numbers of very different sizes, no one scaling is
safe: a bound of 1e30 may be meant, or stand for infinity. So it gets several, and all are tried.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

NARROW = 1e6  # a row's largest coefficient becomes at most the root of this spread
_WIDE = 1e15  # the least then still exceeds what HiGHS drops
_LEAST_ORDINARY, _LARGEST_ORDINARY = 1e-4, 1e6  # these sizes suit the tolerances as they are
_HUGE = 1e12  # beyond this, a variable's rounding exceeds a MIP's tolerance by far
_FIT_ROUNDS = 3  # of reweighted least squares
_MOST_FIT_STEPS = 200  # of LSQR in each round
_LARGEST_EXPONENT = 1000  # of a unit, so that it is a finite power of two
_PULL_TO_ONE = 1e-2  # the weight of a unit of 1, for columns whose unit nothing else decides
_SIZE_ROUNDS = 8  # each carries a size to the unbounded variables of one more row


class Scaling(NamedTuple):
    """One choice of units; those of the rows follow from it."""

    columns: np.ndarray  # the unit of each variable, 1 for an integer
    spread: float  # the largest ratio within a row that its unit takes into account

    def row_units(self, matrix: sparse.csr_array) -> np.ndarray:
        return row_units(with_units(matrix, self.columns), self.spread)


class Extremes(NamedTuple):
    """The least and the largest size of each row's coefficients."""

    least: np.ndarray
    largest: np.ndarray


def with_units(matrix: sparse.csr_array, units: np.ndarray) -> sparse.csr_array:
    """Multiply each column by its unit. The result shares its indices with ``matrix``."""
    data = matrix.data * units[matrix.indices]
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def entry_rows(matrix: sparse.csr_array) -> np.ndarray:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_extremes(matrix: sparse.csr_array) -> Extremes:
    """Return the extremes of the coefficients that are not zero, or 1 for a row without any."""
    sizes = abs(matrix).copy()
    sizes.eliminate_zeros()
    is_filled = np.diff(sizes.indptr) > 0
    least, largest = np.ones((2, len(is_filled)))
    if is_filled.any():
        starts = sizes.indptr[:-1][is_filled]
        least[is_filled] = np.minimum.reduceat(sizes.data, starts)
        largest[is_filled] = np.maximum.reduceat(sizes.data, starts)
    return Extremes(least, largest)


def row_units(matrix: sparse.csr_array, spread: float = NARROW) -> np.ndarray:
    """Return a power of two midway between each row's least and largest coefficients, or 1."""
    least, largest = row_extremes(matrix)
    least = np.maximum(least, largest / spread)
    exponents = (np.log2(largest) + np.log2(least)) / 2
    return 2 ** np.round(exponents)


def scalings(
    matrix: sparse.csr_array,
    constants: np.ndarray,
    is_inequality: np.ndarray,
    reach: np.ndarray,
    integer: np.ndarray,
) -> tuple[Scaling, ...]:
    """Return the scalings to try, from one to four; the first leaves the variables as they are.

    Args:
        matrix: The coefficients of all the model's rows.
        constants: One for each row.
        is_inequality: Whether each row is one.
        reach: How far each variable can go from its origin.
        integer: Whether each variable is one.
    """
    ones = np.ones(len(reach))
    found = [Scaling(ones, NARROW)]
    least, largest = row_extremes(matrix)
    may_be_wide = ~(is_inequality & integer.any())  # HiGHS prunes wrongly with a big M
    if np.any(may_be_wide & (largest > NARROW * least)):
        found.append(Scaling(ones, _WIDE))
    if integer.all() or _are_ordinary(np.concatenate([matrix.data, constants, reach])):
        return tuple(found)
    balanced = _balanced_units(matrix, constants, reach, integer)
    if not _are_ordinary(balanced):
        found.append(Scaling(balanced, _WIDE))
    sizes = np.where(integer, 1, _largest_sizes(matrix, constants, reach))
    units = np.where(sizes < _LEAST_ORDINARY, sizes, 1)
    units = np.where(sizes > _HUGE, sizes / _LARGEST_ORDINARY, units)
    if np.any(units != 1):
        found.append(Scaling(2 ** np.round(np.log2(units)), _WIDE))
    return tuple(found)


def _are_ordinary(numbers: np.ndarray) -> bool:
    sizes = np.abs(numbers[np.isfinite(numbers) & (numbers != 0)])
    return bool(np.all((sizes >= _LEAST_ORDINARY) & (sizes <= _LARGEST_ORDINARY)))


def _balanced_units(
    matrix: sparse.csr_array, constants: np.ndarray, reach: np.ndarray, integer: np.ndarray
) -> np.ndarray:
    """Return the units under which the terms of each row are most alike, and the bounds near 1.

    This is Curtis and Reid's fit of the logarithms, reweighted to discount stray numbers.
    """
    n_rows, n = matrix.shape
    is_bounded = np.isfinite(reach) & (reach > 0) & ~integer
    entries = sparse.coo_array(sparse.hstack([matrix, sparse.csr_array(constants[:, None])]))
    entries.eliminate_zeros()
    # The unknowns are the logarithms of the columns' units, then of the rows'.
    has_unit = np.append(~integer, False)  # neither the integers nor the constants have one
    of_column = sparse.diags_array(1.0 * has_unit) @ sparse.eye_array(n + 1, n + n_rows)
    of_column = sparse.csr_array(of_column)
    of_row = sparse.eye_array(n_rows, n + n_rows, k=n, format="csr")
    design = sparse.vstack(
        [
            of_row[entries.row] - of_column[entries.col],
            of_column[np.flatnonzero(is_bounded)],
            _PULL_TO_ONE * of_column[:n],
        ]
    )
    logarithms = np.log2(np.concatenate([np.abs(entries.data), reach[is_bounded], np.ones(n)]))
    weights = np.ones(len(logarithms))
    for _ in range(_FIT_ROUNDS):
        weighted = sparse.diags_array(weights) @ design
        fit = lsqr(weighted, weights * logarithms, iter_lim=_MOST_FIT_STEPS)[0]
        weights = 1 / np.sqrt(1 + np.abs(design @ fit - logarithms))
    return 2 ** np.clip(np.round(fit[:n]), -_LARGEST_EXPONENT, _LARGEST_EXPONENT)


def _largest_sizes(
    matrix: sparse.csr_array, constants: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Return each variable's reach, or else what it takes to offset another term of its rows."""
    sizes = np.where(np.isfinite(reach), reach, 0.0)
    rows, coefficients = entry_rows(matrix), np.abs(matrix.data)
    for _ in range(_SIZE_ROUNDS):
        largest = np.abs(constants)  # of each row's terms
        needed = np.zeros(len(sizes))
        np.maximum.at(largest, rows, coefficients * sizes[matrix.indices])
        with np.errstate(over="ignore"):
            np.maximum.at(needed, matrix.indices, largest[rows] / coefficients)
        sizes = np.where((sizes > 0) | np.isinf(needed), sizes, needed)
    return np.where(sizes > 0, sizes, 1)
