"""The integer points near a linear relaxation, listed in the order of their reduced costs.

A point is worse than the relaxation by at least the reduced costs of the variables in which it
differs. So the best points are among the cheapest sets of changes to the rounded relaxation. Tens
of thousands of those are tested on the coefficients in less time than HiGHS takes for one program,
and they hold a whole stretch of the front.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmoo.front.archive import nondominated
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.programs import Program
from jaxmoo.methods.exact.scaling import entry_rows, with_units
from jaxmoo.methods.exact.work import Meter

_N_CHANGES = 63  # the cheapest; a set of them is the bits of one integer
_NUMBERS = 600_000  # in the rows of all sets
_FEWEST_SETS, _MOST_SETS = 2000, 40_000
_MOST_ROWS = 5000
_WORK_PER_SET, _WORK_PER_NUMBER = 1e-6, 3e-8
_TOLERANCE = 1e-7
_SIZE_COST = 1e-6  # of each change, so that among free changes the small sets come first


class _Changes(NamedTuple):
    steps: sparse.csr_array  # a row over the variables for each
    costs: np.ndarray
    families: np.ndarray  # a set holds at most one change of a family


class Roundings:
    """Applies where each real variable only bounds a maximum or a minimum, as ``applies`` tells."""

    def __init__(self, constraints: Constraints, feasible: Program) -> None:
        self._feasible, integer = feasible, feasible.integer
        of_reals = with_units(feasible.inequalities, 1.0 * ~integer).copy()
        of_reals.eliminate_zeros()
        self._rows, self._reals, self._factors = (
            entry_rows(of_reals),
            of_reals.indices,
            of_reals.data,
        )
        has_both_signs = np.intersect1d(
            self._reals[self._factors > 0], self._reals[self._factors < 0]
        )
        self.applies = bool(
            integer.any()
            and np.all(np.diff(of_reals.indptr) <= 1)
            and integer[feasible.equalities.indices].all()
            and len(feasible.limits) + len(feasible.targets) <= _MOST_ROWS
            and not len(has_both_signs)
            and not constraints.has_free_reals
        )
        self._is_in_equality = np.bincount(feasible.equalities.indices, minlength=len(integer)) > 0
        self._groups, is_taken = [], np.zeros(len(integer), bool)
        for group in (group for groups in constraints.groups for group in groups):
            if not is_taken[group].any():
                self._groups.append(group)
                is_taken[group] = True

    def near(
        self,
        relaxed: np.ndarray,
        reduced_costs: np.ndarray,
        is_held: np.ndarray,
        objectives: np.ndarray,
        random: np.random.Generator,
        meter: Meter,
    ) -> np.ndarray:
        """Return the feasible rows of variables that are not dominated in ``objectives``."""
        feasible = self._feasible
        start = self._rounded(relaxed, random)
        changes = self._changes(start, np.abs(reduced_costs), is_held, random)
        rows = sparse.vstack([feasible.inequalities, feasible.equalities, objectives], "csr")
        effects = (rows @ changes.steps.T).toarray()
        levels = rows @ np.where(feasible.integer, start, 0)
        levels[: -len(objectives)] -= np.append(feasible.limits, feasible.targets)
        n_sets = int(np.clip(_NUMBERS / len(levels), _FEWEST_SETS, _MOST_SETS))
        sets = _cheapest_sets(changes, n_sets)
        meter.work += len(sets) * (_WORK_PER_SET + _WORK_PER_NUMBER * len(levels))
        g, h, z = np.split(
            _sums(effects, sets) + levels,
            np.cumsum([len(feasible.limits), len(feasible.targets)]),
            axis=1,
        )

        reals = np.tile(start[~feasible.integer], (len(sets), 1))
        for place, column in enumerate(np.flatnonzero(~feasible.integer)):
            own = self._reals == column
            if own.any():  # it goes to its tightest limit, as far as its bounds allow
                limits = -g[:, self._rows[own]] / self._factors[own]
                tightest = limits.max(axis=1) if self._factors[own][0] < 0 else limits.min(axis=1)
                reals[:, place] = np.clip(tightest, feasible.lower[column], feasible.upper[column])
                g[:, self._rows[own]] += reals[:, [place]] * self._factors[own]
        is_met = np.all(g <= _TOLERANCE, axis=1) & np.all(np.abs(h) <= _TOLERANCE, axis=1)
        sets, reals = sets[is_met], reals[is_met]
        best = nondominated(z[is_met] + reals @ objectives[:, ~feasible.integer].T)
        is_made = sets[best, None] >> np.arange(len(changes.costs)) & 1
        found = start + is_made @ changes.steps
        found[:, ~feasible.integer] = reals[best]
        return found

    def _rounded(self, relaxed: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Round the integers; in a one-of-many group, set the largest if one must be set."""
        start = np.where(self._feasible.integer, relaxed.round(), relaxed)
        for group in self._groups:
            shares = relaxed[group]
            start[group] = 0
            start[group[np.argmax(shares * random.uniform(0.5, 1, len(group)))]] = (
                shares.sum() > 0.5
            )
        return start

    def _changes(
        self, start: np.ndarray, costs: np.ndarray, is_held: np.ndarray, random: np.random.Generator
    ) -> _Changes:
        """Return the cheapest steps of one integer, where a binary displaces its group's choice."""
        feasible, n = self._feasible, len(start)
        is_free = feasible.integer & ~is_held
        can_rise, can_fall = is_free & (start < feasible.upper), is_free & (start > feasible.lower)
        families, displaced = np.arange(n), np.full(n, -1)
        for group in self._groups:
            families[group] = group[0]
            can_fall[group] &= ~self._is_in_equality[group]
            if start[group].any():
                displaced[group] = group[start[group].argmax()]
        columns = np.append(np.flatnonzero(can_rise), np.flatnonzero(can_fall))
        signs = np.repeat([1.0, -1.0], [can_rise.sum(), can_fall.sum()])
        displaced = np.where(signs > 0, displaced[columns], -1)
        totals = costs[columns] + np.append(costs, 0)[displaced] + _SIZE_COST
        totals *= random.lognormal(0, 0.1, len(totals))  # another visit then lists other sets
        kept = np.argsort(totals)[:_N_CHANGES]
        unit = sparse.eye_array(n + 1, n, format="csr")  # its last row is zero
        steps = sparse.diags_array(signs[kept]) @ unit[columns[kept]] - unit[displaced[kept]]
        return _Changes(sparse.csr_array(steps), totals[kept], families[columns[kept]])


def _cheapest_sets(changes: _Changes, count: int) -> np.ndarray:
    """Return about ``count`` sets of the least total cost, as bits."""
    sets, totals, most = np.zeros(1, np.int64), np.zeros(1), np.inf
    bits = np.int64(1) << np.arange(len(changes.costs))
    for bit, cost, family in zip(bits, changes.costs, changes.families, strict=True):
        grows = np.flatnonzero(totals < most - cost)
        grows = grows[sets[grows] & bits[changes.families == family].sum() == 0]
        sets, totals = np.append(sets, sets[grows] | bit), np.append(totals, totals[grows] + cost)
        if len(sets) > 1.2 * count:
            most = np.partition(totals, count)[count]
            sets, totals = sets[totals <= most], totals[totals <= most]
    return sets


def _sums(effects: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Add up the columns of each set, by a table for each byte of its bits."""
    total = np.zeros((len(sets), len(effects)))
    subsets = np.arange(256)[:, None] >> np.arange(8) & 1
    for first in range(0, effects.shape[1], 8):
        part, byte = effects[:, first : first + 8], sets >> first & 255
        rows = np.flatnonzero(byte)
        total[rows] += (subsets[:, : part.shape[1]] @ part.T)[byte[rows]]
    return total
