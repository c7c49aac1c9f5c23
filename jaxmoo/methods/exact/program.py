"""A linear or mixed program, and the shifted and scaled form of it that HiGHS can take."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmoo.methods.exact.big_m import tightened
from jaxmoo.methods.exact.scaling import NARROW, entry_rows, row_units, with_units

TOLERANCE = 1e-9  # of a row's real terms: what a linear program may leave
SUM_ROUNDING = 16 * float(np.finfo(float).eps)  # of all its terms
_DROPPED = 1e-9  # HiGHS ignores a coefficient up to this size
_FAR = 1e15  # a larger bound or constant is left out: it would round away the rest of its row
_NEGLIGIBLE = 1e-7  # of a row's terms: a dropped one that is smaller does not matter
_SHIFT_ROUNDING = SUM_ROUNDING / 8  # of the terms that the origin moves into a row's constant


class Program(NamedTuple):
    """Minimize the last variable. Rows end in a constant: ``rows @ [*v, 1]`` is ``<= 0`` or 0."""

    inequalities: sparse.csr_array
    equalities: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    origin: np.ndarray
    units: np.ndarray  # HiGHS sees (v - origin) / units; whole numbers and 1 for the integers
    spread: float  # as in Scaling
    n_cuts: int  # the last inequalities, which are only approximations
    cutoff: float = np.inf  # the value of a known point; worse ones may be cut off

    @property
    def is_mixed(self) -> bool:
        return bool(self.integer.any())


@dataclass(frozen=True, eq=False)
class ScaledProgram:
    """The rows ``matrix @ z + constants`` and the bounds of ``z = (v - origin) / units``.

    Fixed variables are part of the constants, so that a row is scaled by what is left in it.
    """

    program: Program
    rows: sparse.csr_array  # as they were, with the inequalities first
    origin: np.ndarray
    divisors: np.ndarray  # of the rows
    matrix: sparse.csr_array
    constants: np.ndarray
    bounds: np.ndarray  # (variables, 2)
    is_inequality: np.ndarray
    is_cut: np.ndarray

    @classmethod
    def of(cls, program: Program) -> "ScaledProgram":
        """Shift a program to its origin, shrink its big Ms, and scale its columns and rows."""
        rows = sparse.vstack([program.inequalities, program.equalities], format="csr")
        n_inequalities = program.inequalities.shape[0]
        positions = np.arange(rows.shape[0])
        is_inequality = positions < n_inequalities
        is_cut = is_inequality & (positions >= n_inequalities - program.n_cuts)
        is_fixed = program.lower == program.upper
        origin = np.where(is_fixed, program.lower, program.origin)
        bounds = (np.stack([program.lower, program.upper]) - origin).T / program.units[:, None]

        matrix = rows[:, :-1]
        constants = rows @ np.append(origin, 1)
        # What the shift has rounded must not make a limit unreachable.
        rounding = _SHIFT_ROUNDING * (abs(matrix) @ np.abs(origin))
        constants[np.abs(constants) <= rounding] = 0
        is_loosened = is_inequality & (rounding > TOLERANCE * np.abs(constants))
        constants -= rounding * is_loosened
        matrix = with_units(matrix, program.units * ~is_fixed).copy()
        matrix.eliminate_zeros()
        if program.is_mixed:
            with_cutoff = bounds.copy()
            with_cutoff[-1, 1] = (program.cutoff - origin[-1]) / program.units[-1]
            matrix, constants = tightened(
                matrix, constants, n_inequalities, with_cutoff, program.integer
            )

        # In a mixed program, a wide inequality is a big M, with which HiGHS prunes wrongly.
        is_narrow = is_inequality if program.is_mixed else is_cut
        divisors = np.where(is_narrow, row_units(matrix, NARROW), row_units(matrix, program.spread))
        matrix.data /= divisors[entry_rows(matrix)]
        return cls(
            program=program,
            rows=rows,
            origin=origin,
            divisors=divisors,
            matrix=matrix,
            constants=constants / divisors,
            bounds=bounds,
            is_inequality=is_inequality,
            is_cut=is_cut,
        )

    @cached_property
    def _is_empty(self) -> np.ndarray:
        return np.diff(self.matrix.indptr) == 0

    @cached_property
    def _is_far_row(self) -> np.ndarray:
        return (np.abs(self.constants) > _FAR) & ~self._is_empty

    @cached_property
    def _is_far_bound(self) -> np.ndarray:
        return np.isfinite(self.bounds) & (np.abs(self.bounds) > _FAR)

    @cached_property
    def bounds_for_highs(self) -> np.ndarray:
        """The bounds, with infinity in place of those that are too far."""
        return np.where(self._is_far_bound, [-np.inf, np.inf], self.bounds)

    @cached_property
    def rows_for_highs(self) -> tuple[sparse.csr_array, np.ndarray]:
        """The matrix and the right-hand sides; a row that is left out becomes ``0 <= 0``."""
        is_left_out = self._is_far_row | self._is_empty
        matrix = self.matrix.copy()
        matrix.data[(np.abs(matrix.data) <= _DROPPED) | is_left_out[entry_rows(matrix)]] = 0
        matrix.eliminate_zeros()
        return matrix, np.where(is_left_out, 0, -self.constants)

    @property
    def is_plainly_infeasible(self) -> bool:
        """Whether a row that HiGHS does not get can be met nowhere within the bounds."""
        if not np.any(self._is_far_row | self._is_empty):
            return False
        return bool(np.any(self._is_out_of_reach() | self._is_empty_and_missed()))

    def _is_out_of_reach(self) -> np.ndarray:
        """Tell which rows have a far constant that their terms cannot even halve."""
        matrix = self.matrix
        lower, upper = self.bounds[matrix.indices].T
        least_terms = matrix.data * np.where(matrix.data < 0, upper, lower)
        least = np.bincount(entry_rows(matrix), least_terms, len(self.constants))
        return self._is_far_row & (self.constants > 0) & (least > -self.constants / 2)

    def _is_empty_and_missed(self) -> np.ndarray:
        """Tell which rows hold only fixed variables, and are missed by more than rounding."""
        fixed_terms = with_units(self.rows[:, :-1], self.origin)
        fractions = np.bincount(entry_rows(fixed_terms), fixed_terms.data % 1, len(self.constants))
        tolerance = np.where(fractions == 0, SUM_ROUNDING, TOLERANCE)
        size = abs(self.rows) @ np.abs(np.append(self.origin, 1))
        miss = np.where(self.is_inequality, self.constants, np.abs(self.constants))
        return self._is_empty & (miss > tolerance * size)

    def far_number(self, z: np.ndarray | None) -> str | None:
        """Name a bound or a constant that was left out and that ``z`` passes, or any one."""
        is_bound, is_row = self._is_far_bound, self._is_far_row
        if not is_bound.any() and not is_row.any():
            return None
        if z is not None:
            outwards = [-1, 1]  # from a lower and from an upper bound
            is_bound = is_bound & ((z[:, None] - self.bounds) * outwards > 0)
            is_row = is_row & ((self.matrix @ z + self.constants > 0) | ~self.is_inequality)
        bounds = np.stack([self.program.lower, self.program.upper], axis=1)[is_bound]
        constants = np.abs(self.constants * self.divisors)[is_row]
        numbers = np.append(bounds, constants)
        return f"{numbers[0]:g} beside the problem's other numbers" if len(numbers) else None

    def small_number(self, z: np.ndarray | None, is_unbounded: bool) -> str | None:
        """Name a dropped coefficient without which the outcome may be wrong.

        An optimum is checked against all rows later. It is in doubt only if dropping has made a row
        stricter; an infinite range is left to the other scalings.
        """
        matrix, bounds = self.matrix, self.bounds_for_highs
        is_dropped = np.abs(matrix.data) <= _DROPPED
        if not is_dropped.any():
            return None
        rows = entry_rows(matrix)
        if is_unbounded:
            effects = 1.0 * (is_dropped & np.isinf(bounds).any(axis=1)[matrix.indices])
            allowed = np.zeros(len(self.constants))
        else:
            finite_bounds = np.where(np.isfinite(bounds), bounds, 0)
            ends = matrix.data[:, None] * finite_bounds[matrix.indices]  # of each term's range
            sizes = np.where(self.is_inequality[rows, None], np.maximum(-ends, 0), np.abs(ends))
            effects = sizes.max(axis=1) * is_dropped
            allowed = self._negligible(z)
        matters = (np.bincount(rows, effects, len(allowed)) > allowed) & ~self.is_cut
        if not matters.any():
            return None
        entry = np.argmax(effects * matters[rows])
        row = abs(self.rows[[rows[entry]], :-1]).toarray()[0]
        return f"the coefficient {row[matrix.indices[entry]]:g} in one sum with {row.max():g}"

    def _negligible(self, z: np.ndarray | None) -> np.ndarray:
        """Return by how much each row may change without effect."""
        terms = np.abs(self.constants)
        slack = np.zeros(len(self.constants))
        if z is not None:
            terms = terms + abs(self.matrix) @ np.abs(z)
            slack = -(self.matrix @ z + self.constants) * self.is_inequality
        return np.maximum.reduce([_NEGLIGIBLE * terms, slack, TOLERANCE / self.divisors])
