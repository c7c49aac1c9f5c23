"""Splitting the bounds of a mixed program whose solution holds only within HiGHS's tolerances.

An integer that is off by 1e-6 opens a big-M row, and a row with large coefficients may be missed by
a whole unit. With that integer fixed, its terms become constants and the row is scaled anew.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmoo.methods.exact.program import Program
from jaxmoo.methods.exact.scaling import entry_rows

_NOISE = 1e-13  # a fraction up to this size is rounding


class Box(NamedTuple):
    """Bounds on the model's variables."""

    lower: np.ndarray
    upper: np.ndarray

    def holding(self, is_held: np.ndarray, x: np.ndarray) -> "Box":
        """Fix some of the variables at their values in ``x``."""
        return Box(np.where(is_held, x, self.lower), np.where(is_held, x, self.upper))


def split(box: Box, program: Program, v: np.ndarray, needs_fraction: bool) -> list[Box]:
    """Return the boxes in which the most suspect integer is below, above and at its value.

    Args:
        box: The bounds to split.
        program: The mixed program within them.
        v: HiGHS's solution of it.
        needs_fraction: Whether to return no box if all its integers are whole.
    """
    rounded = np.where(program.integer, v.round(), v)
    fraction = np.abs(v - rounded)
    is_open = program.integer & (program.lower < program.upper)
    if not is_open.any() or (needs_fraction and fraction.max() <= _NOISE):
        return []
    suspicion = _blame(program, rounded) * (fraction + _NOISE)
    column = int(np.argmax(np.where(is_open, suspicion, -1)))

    value = rounded[column]
    ranges = [(box.lower[column], value - 1), (value + 1, box.upper[column]), (value, value)]
    parts = []
    for start, end in ranges:
        if start <= end:
            part = Box(box.lower.copy(), box.upper.copy())
            part.lower[column], part.upper[column] = start, end
            parts.append(part)
    return parts


def _blame(program: Program, v: np.ndarray) -> np.ndarray:
    """Return for each variable its largest coefficient, weighted by how far v misses that row."""
    rows = sparse.vstack([program.inequalities, program.equalities], format="csr")
    n_inequalities = program.inequalities.shape[0]
    miss = rows @ np.append(v, 1)
    miss[:n_inequalities] = np.maximum(miss[:n_inequalities], 0)
    sizes = abs(rows[:, :-1])
    row_sizes = sizes @ (np.abs(v - program.origin) + _NOISE * program.units)
    relative_miss = np.abs(miss) / np.maximum(row_sizes, np.finfo(float).tiny) + _NOISE
    blame = np.zeros(len(v))
    np.maximum.at(blame, sizes.indices, sizes.data * relative_miss[entry_rows(sizes)])
    return blame
