"""The subproblems of two convex quadratic objectives under affine constraints.

In the model's eigenbasis, a weighted sum of the objectives is minimized by a division, and by a
small system for the multipliers of its active inequalities.

A ray meets the front where its two caps are level. Their multipliers are ``share`` and
``1 - share``, and the first cap falls against the second as the share rises. So a bracketed Newton
iteration on the share's log-odds finds that point.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError
from scipy.special import expit

from jaxmoo.methods.local.active_sets import Face, active_rows
from jaxmoo.methods.local.banded_system import band_of
from jaxmoo.methods.local.eigenbasis import Eigenbasis, Expansion
from jaxmoo.methods.local.iterates import Guesses, cap_multipliers
from jaxmoo.methods.local.jacobian import dot, times, transposed_times
from jaxmoo.methods.local.model import Linearization, Model
from jaxmoo.methods.local.proposals import Proposals, margins
from jaxmoo.methods.local.subproblems import Subproblems, take

# Variables, beyond which the eigenvectors take longer than all of the Newton steps would: where
# those need conjugate gradients, and where they have a band.
_MOST_VARIABLES, _MOST_BANDED_VARIABLES = 4000, 1500
_BATCH_VARIABLES = 2**17  # of all the subproblems of a batch, which then takes seconds at most
_MOST_ITERATIONS = 60
_GAP = 1e-11  # of duality, from caps that are not level, at which the iteration ends
_LONGEST_STEP, _SHORTEST_STEP = 5.0, 1e-11  # in the log-odds
_VIOLATED = 1e-12  # of a row's range
# So many times in a row, all wrong rows are exchanged at once. That is quick, but it may cycle.
_QUICK_EXCHANGES = 4
# The active rows may be this share of the axes, kept within the next range. With more,
# their system costs as much as Newton steps.
_MOST_ACTIVE_SHARE, _MOST_ACTIVE_RANGE = 0.5, (64, 600)


@functools.lru_cache(maxsize=4)
def quadratic_program_of(model: Model) -> "QuadraticProgram | None":
    """Return the model as a quadratic program, or None if it is none or has no eigenbasis."""
    is_smooth = model.is_convex and model.is_quadratic and not model.lifting.n_extra
    if not is_smooth or model.is_linear or len(model.curved) or model.problem.n_objectives != 2:
        return None
    most = _MOST_VARIABLES if band_of(model) is None else _MOST_BANDED_VARIABLES
    if not model.n_equalities < model.level <= most:
        return None
    try:
        return QuadraticProgram(model, Eigenbasis(model))
    except LinAlgError:
        return None


class QuadraticProgram:
    """Solves rays and ends; the cuts of a scalarization are left to Newton steps."""

    n_passes = 3

    def __init__(self, model: Model, basis: Eigenbasis) -> None:
        self._model, self._basis = model, basis
        self.largest_batch = _BATCH_VARIABLES // model.level

    def propose(
        self,
        subproblems: Subproblems,
        guesses: Guesses,
        local: Linearization | None,
        rounding: float,
    ) -> Proposals:
        """Solve all the subproblems together, from the guesses' weights and active rows."""
        model, basis, (size, n_caps) = self._model, self._basis, subproblems.rates.shape
        n, split = model.level, model.n_equalities
        variables = np.zeros((size, model.n_variables))
        multipliers = np.zeros((size, guesses.multipliers.shape[1] + n_caps))
        if n_caps > 2 or np.any(subproblems.rates != 1):
            return Proposals(variables, multipliers, np.zeros(size, bool))
        if local is None:
            around = take(basis.origin, np.zeros(size, int))
        else:
            around = basis.expand(guesses.variables, local)
        kept = margins(model, guesses.variables, rounding)[:, split:]
        around.rows[:, : kept.shape[1]] += kept

        search = _Search(basis, subproblems, around, guesses)
        search.run()
        variables[:, :n] = around.variables + search.steps @ basis.axes.T
        multipliers[:, split:-n_caps] = search.forces
        multipliers[:, -n_caps:] = 1 if n_caps == 1 else _shares(search.odds)
        return Proposals(variables, multipliers, search.is_found)

    def balance(self, residual: np.ndarray) -> np.ndarray:
        """Return the equalities' multipliers that cancel most of this gradient."""
        return -residual[:, : self._model.level] @ self._basis.pseudoinverse

    def gain(self, weights: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Return the fall to the Lagrangian's minimum along the equalities."""
        slopes = residual[:, : self._model.level] @ self._basis.axes
        return np.sum(slopes**2 / (weights @ self._basis.curvatures), axis=1) / 2


class _Sums(NamedTuple):
    """Weighted sums of the objectives, in units of the axes that give them a curvature of 1."""

    units: np.ndarray
    minima: np.ndarray  # without the inequalities


class _Search:
    """The shares and the active rows of a batch of subproblems, as they are being found."""

    def __init__(
        self, basis: Eigenbasis, subproblems: Subproblems, around: Expansion, guesses: Guesses
    ) -> None:
        size, n_rows = around.rows.shape
        n_axes = basis.axes.shape[1]
        self._basis, self._around, self._tie_break = basis, around, subproblems.tie_break
        # A lone cap counts twice, and so is level at once.
        self._caps, self._offsets = subproblems.caps[:, [0, -1]], subproblems.offsets[:, [0, -1]]
        self._most_active = np.clip(_MOST_ACTIVE_SHARE * n_axes, *_MOST_ACTIVE_RANGE)
        shares = cap_multipliers(subproblems, guesses.weights)[0]
        self.odds = np.log(shares[:, 0] / shares[:, -1])
        self._too_low, self._too_high = np.full(size, -np.inf), np.full(size, np.inf)
        self._is_active = guesses.multipliers[:, -n_rows:] > 0
        self._n_exchanges = np.zeros(size, int)  # since the odds last moved
        self._is_open = self._is_active.sum(axis=1) <= self._most_active
        # The end of a linear objective is a vertex, far from any minimum without inequalities.
        self._is_open &= np.any(self._caps @ basis.curvatures, axis=(1, 2))
        self.steps, self.forces = np.zeros((size, n_axes)), np.zeros((size, n_rows))
        self.is_found = np.zeros(size, bool)

    def run(self) -> None:
        """Mend each subproblem's active rows where they are wrong, and else its share."""
        for _ in range(_MOST_ITERATIONS):
            rows = np.flatnonzero(self._is_open)
            if not len(rows):
                return
            sums = self._weigh(rows)
            faces = self._minimize(rows, sums)
            is_right = self._mend_active_rows(rows, sums, faces)
            self._mend_shares(rows, sums, faces, is_right)

    def _weigh(self, rows: np.ndarray) -> _Sums:
        weights = transposed_times(self._caps[rows], _shares(self.odds[rows]))
        weights += self._tie_break[rows]
        units = (weights @ self._basis.curvatures) ** -0.5
        minima = -units * transposed_times(self._around.slopes[rows], weights)
        self._is_open[rows] = np.isfinite(minima).all(axis=1)
        return _Sums(units, minima)

    def _minimize(self, rows: np.ndarray, sums: _Sums) -> dict[int, Face]:
        """Minimize each sum with its active rows held; return those by their place in ``rows``."""
        minima, faces = sums.minima.copy(), {}
        self.forces[rows] = 0
        for k in np.flatnonzero(self._is_active[rows].any(axis=1) & self._is_open[rows]).tolist():
            active = np.flatnonzero(self._is_active[rows[k]])
            faces[k] = face = Face(self._basis.normals(active) * sums.units[k])
            if face.is_independent:
                excess = self._around.rows[rows[k], active] + face.normals @ minima[k]
                self.forces[rows[k], active] = forces = face.multipliers(excess)
                minima[k] -= forces @ face.normals
        self.steps[rows] = minima * sums.units
        return faces

    def _mend_active_rows(
        self, rows: np.ndarray, sums: _Sums, faces: dict[int, Face]
    ) -> np.ndarray:
        """Release the rows that pull, and hold the violated ones; tell where there are neither."""
        values = self._around.rows[rows] + self._basis.changes(self.steps[rows])
        is_active, pulls = self._is_active[rows], self.forces[rows] < 0
        is_violated = ~is_active & (values > _VIOLATED * self._basis.ranges)
        is_dependent = np.zeros(len(rows), bool)
        is_dependent[list(faces)] = [not face.is_independent for face in faces.values()]
        is_violated[is_dependent] = False  # there the step has held no row
        is_wrong = (pulls | is_violated).any(axis=1) | is_dependent

        self._n_exchanges[rows] = (self._n_exchanges[rows] + 1) * is_wrong
        self._is_active[rows] = (is_active & ~pulls) | is_violated
        self._is_open[rows] &= (is_active | is_violated).sum(axis=1) <= self._most_active
        is_hard = is_dependent | (self._n_exchanges[rows] > _QUICK_EXCHANGES)
        for k in np.flatnonzero(is_hard & self._is_open[rows]).tolist():
            self._choose_among(
                rows[k], np.flatnonzero(is_active[k] | is_violated[k]), take(sums, k)
            )
        return ~is_wrong & self._is_open[rows]

    def _choose_among(self, row: int, candidates: np.ndarray, own: _Sums) -> None:
        """Take the rows that would be active if there were no others. That cannot cycle."""
        normals = self._basis.normals(candidates) * own.units
        is_met = active_rows(normals, self._around.rows[row, candidates] + normals @ own.minima)
        if is_met is None:
            self._is_open[row] = False
        else:
            self._is_active[row, candidates] = is_met

    def _mend_shares(
        self, rows: np.ndarray, sums: _Sums, faces: dict[int, Face], is_right: np.ndarray
    ) -> None:
        """Take a Newton step towards level caps where the active rows are right, or end there."""
        steps, slopes, odds = self.steps[rows], self._around.slopes[rows], self.odds[rows]
        bends = self._basis.curvatures * steps[:, None]
        f = self._around.f[rows] + times(slopes + bends / 2, steps)
        difference = self._caps[rows, 0] - self._caps[rows, 1]
        lead = dot(difference, f) - (self._offsets[rows, 0] - self._offsets[rows, 1])
        gradients = transposed_times(slopes + bends, difference) * sums.units
        for k, face in faces.items():
            if is_right[k]:
                gradients[k] = face.along(gradients[k])
        first, second = _shares(odds).T
        fall = dot(gradients, gradients) * first * second  # of the lead, as the odds rise

        low = np.where(is_right & (lead > 0), odds, self._too_low[rows])
        high = np.where(is_right & (lead < 0), odds, self._too_high[rows])
        newton = odds + np.clip(lead / fall, -_LONGEST_STEP, _LONGEST_STEP)
        following = np.where((newton > low) & (newton < high), newton, (low + high) / 2)
        gap = np.abs(lead) * np.where(lead > 0, second, first)
        has_moved = (np.abs(newton - odds) > _SHORTEST_STEP) & (high - low > _SHORTEST_STEP)
        is_found = is_right & ((gap <= _GAP) | ~has_moved)
        self._too_low[rows], self._too_high[rows] = low, high
        self.odds[rows] = np.where(is_right & ~is_found, following, odds)
        self.is_found[rows] = is_found
        self._is_open[rows] &= ~is_found


def _shares(odds: np.ndarray) -> np.ndarray:
    """Return the multipliers of the two caps, which sum to one."""
    return expit(odds[:, None] * [1, -1])
