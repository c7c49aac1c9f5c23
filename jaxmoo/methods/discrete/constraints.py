"""What a problem's affine rows say about its variables, and the test of points against them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmoo.methods.exact.model import Model
from jaxmoo.methods.exact.program import SUM_ROUNDING
from jaxmoo.methods.exact.scaling import entry_rows, row_extremes, with_units
from jaxmoo.model.spaces.bounded import Categorical
from jaxmoo.model.spaces.permutation import in_permutation
from jaxmoo.model.spaces.simplex import Simplex

_REAL_TOLERANCE = 1e-8  # of a row's largest coefficient of a real variable
_SINGLE_PRECISION = 1e-7  # of an equality's terms: its coefficients may have been float32
_FAR = 1e6  # a larger bound tells nothing of the size of a row's terms
_SHARE_TOLERANCE = 1e-9


class Rows(NamedTuple):
    """The inequalities ``matrix @ values + offsets <= tolerance``."""

    matrix: sparse.csr_array
    offsets: np.ndarray
    tolerance: np.ndarray

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(self.matrix[rows], self.offsets[rows], self.tolerance[rows])

    def excess(self, values: np.ndarray) -> np.ndarray:
        """Return by how much each point (column) misses each row; negative where it is met."""
        return self.matrix @ values.T + (self.offsets - self.tolerance)[:, None]


class _Limits(NamedTuple):
    """Rows that each cap one real variable, or its negative, once the discrete ones are set."""

    rows: Rows  # divided by that variable's coefficient, and without it
    starts: np.ndarray  # the first row of each variable
    columns: np.ndarray

    def within(self, box: np.ndarray, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return for each point the least of these bounds and the box's, in some sorted columns."""
        least = np.tile(box[columns], (len(values), 1))
        if len(self.columns):
            limits = -(self.rows.matrix @ values.T + self.rows.offsets[:, None])
            if len(self.starts) < len(limits):
                limits = np.minimum.reduceat(limits, self.starts)
            is_wanted = np.isin(self.columns, columns)
            at = np.searchsorted(columns, self.columns[is_wanted])
            least[:, at] = np.minimum(least[:, at], limits[is_wanted].T)
        return least


class Constraints:
    """The affine part of a problem.

    Attributes:
        model: The outputs that are affine after lifting, as HiGHS takes them.
        is_known: Which of the objectives, inequalities and equalities those are.
        rows: The constraints that need no lifting, with each equality as two inequalities.
        whole_rows: Those of them that hold only discrete variables.
        is_helper: For each variable, whether it is real and only bounds a maximum or a minimum.
        has_free_reals: Whether there is another real variable.
        has_loose_reals: Whether there is a share, or a real variable that no row holds.
        is_coupled: Whether a row holds several real variables.
        switches: For each real variable, a binary that sets one of its bounds, or else -1.
        groups: The columns of the one-of-many groups, as one matrix for each size of group.
    """

    def __init__(self, model: Model, is_known: np.ndarray) -> None:
        self.model = model
        self.is_known = is_known
        self.space = space = model.problem.space
        self.is_real = (space.levels == 0) & (space.lower < space.upper)
        self.is_ordering = in_permutation(space)
        self.is_binary = (space.levels == 2) & (space.lower == 0) & ~self.is_ordering
        self.is_label = np.zeros(space.size, bool)
        self.is_share = np.zeros(space.size, bool)
        for _, part, where in space.parts():
            self.is_label[where] = isinstance(part, Categorical)
            self.is_share[where] = isinstance(part, Simplex)
        self.has_cardinality = len(model.lower) - model.n_extra > space.size

        user_rows = model.outputs[model.n_objectives :]
        is_equality = np.arange(user_rows.shape[0]) >= model.n_inequalities
        self.tolerance = self._tolerance(user_rows, is_equality)
        self.rows = self._plain_rows(user_rows, is_equality)
        self._row_sizes = row_extremes(self.rows.matrix)[1]
        n_reals = _count(self.rows.matrix, self.is_real)
        n_wholes = _count(self.rows.matrix, space.levels > 0)
        self.whole_rows = self.rows.take(np.flatnonzero((n_reals == 0) & (n_wholes > 0)))
        self.is_coupled = bool(np.any(n_reals > 1))
        self.groups = self._one_of_many_groups()
        self._read_links(self.rows.take(np.flatnonzero(n_reals == 1)))
        is_in_row = _is_used(self.rows.matrix)
        is_in_shared_row = _is_used(self.rows.matrix[n_reals > 1])
        self.is_helper &= ~is_in_shared_row
        self.has_free_reals = bool(np.any(self.is_real & ~self.is_helper))
        self.has_loose_reals = bool(np.any(self.is_real & (self.is_share | ~is_in_row)))

    @property
    def ties_discrete_values(self) -> bool:
        """Whether some affine constraint ties a discrete variable to another variable."""
        rows = self.model.outputs[self.model.n_objectives :, :-1]
        is_whole = np.pad(self.space.levels > 0, (0, rows.shape[1] - self.space.size))
        return bool(np.any((_count(rows, is_whole) > 0) & (np.diff(rows.indptr) > 1)))

    def _tolerance(self, rows: sparse.csr_array, is_equality: np.ndarray) -> np.ndarray:
        """Return how far rounding may take each of some rows of the model beyond zero."""
        model = self.model
        matrix = rows[:, :-1]
        sizes = np.minimum(np.maximum(-model.lower, model.upper), _FAR)
        terms = abs(rows) @ np.append(np.maximum(sizes, np.abs(model.origin)), 1)
        has_reals = _count(matrix, ~model.integer) > 0
        of_reals = _REAL_TOLERANCE * row_extremes(with_units(matrix, 1.0 * ~model.integer))[1]
        has_fractions = np.bincount(entry_rows(rows), rows.data % 1, rows.shape[0]) > 0
        precision = np.where(is_equality, _SINGLE_PRECISION, SUM_ROUNDING)
        of_wholes = has_fractions * precision * terms
        return np.where(has_reals, of_reals + SUM_ROUNDING * terms, of_wholes)

    def _plain_rows(self, user_rows: sparse.csr_array, is_equality: np.ndarray) -> Rows:
        n, sums = self.space.size, self.model.space_equalities
        is_plain = self.is_known[self.model.n_objectives :]
        is_plain = is_plain & (np.diff(user_rows[:, n:-1].indptr) == 0)
        is_mirrored = is_plain & is_equality
        rows = sparse.vstack([user_rows[is_plain], -user_rows[is_mirrored], sums, -sums], "csr")
        of_sums = np.full(2 * sums.shape[0], _SHARE_TOLERANCE)
        tolerance = np.concatenate([self.tolerance[is_plain], self.tolerance[is_mirrored], of_sums])
        matrix = rows[:, :n]
        matrix.eliminate_zeros()
        return Rows(matrix, rows[:, [-1]].toarray().ravel(), tolerance)

    def _one_of_many_groups(self) -> list[np.ndarray]:
        """Find the rows that let at most one of some binaries be set."""
        matrix, offsets, _ = self.whole_rows
        by_size: dict[int, list[np.ndarray]] = {}
        for row, (start, end) in enumerate(zip(matrix.indptr, matrix.indptr[1:], strict=False)):
            columns = matrix.indices[start:end]
            coefficients = matrix.data[start:end]
            is_choice = offsets[row] < 0 and np.all(coefficients == -offsets[row])
            if is_choice and len(columns) > 1 and self.is_binary[columns].all():
                by_size.setdefault(len(columns), []).append(np.sort(columns))
        return [np.array(groups) for groups in by_size.values() if len(groups) > 1]

    def _read_links(self, links: Rows) -> None:
        """Turn the rows with one real variable into bounds on it."""
        own = with_units(links.matrix, 1.0 * self.is_real).copy()
        own.eliminate_zeros()
        columns, coefficients = own.indices, own.data
        others = sparse.csr_array(
            sparse.diags_array(1 / np.abs(coefficients)) @ (links.matrix - own)
        )
        others.eliminate_zeros()
        links = Rows(others, links.offsets / np.abs(coefficients), links.tolerance)

        def limits(is_on_side: np.ndarray) -> _Limits:
            rows = np.flatnonzero(is_on_side)[np.argsort(columns[is_on_side], kind="stable")]
            bounded, starts = np.unique(columns[rows], return_index=True)
            return _Limits(links.take(rows), starts, bounded)

        self._above = limits(coefficients > 0)
        self._below = limits(coefficients < 0)
        self.switches = np.full(self.space.size, -1)
        is_switch = (np.diff(others.indptr) == 1) & (_count(others, self.is_binary) == 1)
        self.switches[columns[is_switch]] = others[is_switch].indices
        sides = np.append(self._above.columns, self._below.columns)
        self.is_helper = (np.bincount(sides, minlength=self.space.size) == 1) & (self.switches < 0)
        self.is_helper &= np.bincount(columns, np.diff(others.indptr) > 0, self.space.size) > 1

    def bounds(
        self, values: np.ndarray, columns: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds that each point's discrete values put on all or some sorted columns."""
        columns = np.arange(self.space.size) if columns is None else columns
        upper = self._above.within(self.space.upper, values, columns)
        lower = -self._below.within(-self.space.lower, values, columns)
        return lower, upper

    def tidy(self, values: np.ndarray) -> np.ndarray:
        """Round the discrete values of HiGHS's solutions, and put the reals within their bounds."""
        values = np.where(self.space.levels > 0, values.round(), values)
        values[self.is_share & (values < _SHARE_TOLERANCE)] = 0
        values = np.clip(values, *self.bounds(values))
        return np.clip(values, self.space.lower, self.space.upper) + 0.0  # turns -0.0 into 0.0

    def violation(self, values: np.ndarray) -> np.ndarray:
        """Return by how much each point misses ``rows``; infinity if it is not in the space."""
        total = (1 / self._row_sizes) @ np.maximum(self.rows.excess(values), 0)
        if self.has_cardinality:
            total[~self.space.contains(values, _SHARE_TOLERANCE)] = np.inf
        return total


def _count(matrix: sparse.csr_array, is_column: np.ndarray) -> np.ndarray:
    """Count each row's entries in some columns."""
    is_counted = is_column[matrix.indices] & (matrix.data != 0)
    return np.bincount(entry_rows(matrix), is_counted, matrix.shape[0])


def _is_used(matrix: sparse.csr_array) -> np.ndarray:
    return np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
