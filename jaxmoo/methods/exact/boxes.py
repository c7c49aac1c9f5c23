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
    lower: np.ndarray
    upper: np.ndarray


def split(box: Box, program: Program, v: np.ndarray, needs_fraction: bool) -> list[Box]:
    """Return the boxes in which the most suspect integer is below, above and at its value."""
    rounded = np.where(program.integer, v.round(), v)
    fraction = np.abs(v - rounded)
    is_open = program.integer & (program.lower < program.upper)
    if not is_open.any() or (needs_fraction and fraction.max() <= _NOISE):
        return []
    rows = sparse.vstack([program.inequalities, program.equalities], format="csr")
    miss = rows @ np.append(rounded, 1)
    n_inequalities = program.inequalities.shape[0]
    miss[:n_inequalities] = np.maximum(miss[:n_inequalities], 0)
    sizes = abs(rows[:, :-1])
    row_size = sizes @ (np.abs(rounded - program.origin) + _NOISE * program.units)
    share = np.abs(miss) / np.maximum(row_size, np.finfo(float).tiny) + _NOISE
    blame = np.zeros(len(v))
    np.maximum.at(blame, sizes.indices, sizes.data * share[entry_rows(sizes)])
    column = int(np.argmax(np.where(is_open, blame * (fraction + _NOISE), -1)))
    value, (least, most) = rounded[column], (side[column] for side in box)
    parts = []
    for start, end in ((least, value - 1), (value + 1, most), (value, value)):
        if start <= end:
            parts.append(Box(box.lower.copy(), box.upper.copy()))
            parts[-1].lower[column], parts[-1].upper[column] = start, end
    return parts
