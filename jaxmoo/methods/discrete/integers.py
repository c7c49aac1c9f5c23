"""A program whose integers decide everything, so that a point can be tested without HiGHS."""

import numpy as np

from jaxmoo.front.archive import nondominated
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.programs import Program
from jaxmoo.methods.exact.scaling import entry_rows, with_units

_MOST_ROWS = 5000
_TOLERANCE = 1e-7
_LEAST_DISCOUNT = 0.5  # of a random factor on a group's shares: one of half the largest may win


class IntegerProgram:
    """The affine constraints, where each real variable only bounds a maximum or a minimum.

    Attributes:
        applies: Whether the constraints are of that kind.
        is_free: Whether each variable is an integer that a program may change.
        groups: The columns of some one-of-many groups that do not overlap.
        group_of: For each variable, its place in that list, or -1.
        must_stay_set: Whether a variable's group must always have one member set.
    """

    def __init__(self, constraints: Constraints, feasible: Program, is_held: np.ndarray) -> None:
        self.feasible = feasible
        integer = feasible.integer
        self.is_free = integer & ~is_held
        of_reals = with_units(feasible.inequalities, 1.0 * ~integer).copy()
        of_reals.eliminate_zeros()
        self._rows = entry_rows(of_reals)
        self._reals = of_reals.indices
        self._factors = of_reals.data
        capped = self._reals[self._factors > 0]
        floored = self._reals[self._factors < 0]
        self.applies = bool(
            integer.any()
            and np.all(np.diff(of_reals.indptr) <= 1)
            and integer[feasible.equalities.indices].all()
            and len(feasible.limits) + len(feasible.targets) <= _MOST_ROWS
            and not len(np.intersect1d(capped, floored))
            and not constraints.has_free_reals
        )

        self.groups: list[np.ndarray] = []
        self.group_of = np.full(len(integer), -1)
        self.must_stay_set = np.zeros(len(integer), bool)
        equalities = feasible.equalities.sorted_indices()
        supports = {tuple(row) for row in np.split(equalities.indices, equalities.indptr[1:-1])}
        for group in (group for groups in constraints.groups for group in groups):
            if np.all(self.group_of[group] < 0) and self.is_free[group].all():
                self.group_of[group] = len(self.groups)
                self.must_stay_set[group] = tuple(group) in supports
                self.groups.append(group)

    def rounded(self, relaxed: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Round the integers; in a one-of-many group that is mostly set, set a large member."""
        v = np.where(self.feasible.integer, relaxed.round(), relaxed)
        for group in self.groups:
            shares = relaxed[group]
            discounts = random.uniform(_LEAST_DISCOUNT, 1, len(group))
            member = group[np.argmax(shares * discounts)]
            v[group] = 0
            v[member] = shares.sum() > 0.5
        return v

    def tighten(self, g: np.ndarray, reals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move each real variable to its tightest limit, as far as its bounds allow.

        ``g`` has rows of the inequalities' excess, without the reals' terms; ``reals`` has the
        values of those that no row holds. Return both as they are after the move.
        """
        feasible = self.feasible
        g = g.copy()
        reals = reals.copy()
        for place, column in enumerate(np.flatnonzero(~feasible.integer)):
            is_own = self._reals == column
            if is_own.any():
                rows = self._rows[is_own]
                factors = self._factors[is_own]
                limits = -g[:, rows] / factors
                tightest = limits.max(axis=1) if factors[0] < 0 else limits.min(axis=1)
                reals[:, place] = np.clip(tightest, feasible.lower[column], feasible.upper[column])
                g[:, rows] += reals[:, [place]] * factors
        return g, reals

    def with_tight_reals(self, v: np.ndarray) -> np.ndarray:
        """Return rows of variables with each real at its tightest limit."""
        feasible = self.feasible
        v = v.copy()
        g = (v * feasible.integer) @ feasible.inequalities.T - feasible.limits
        v[:, ~feasible.integer] = self.tighten(g, v[:, ~feasible.integer])[1]
        return v

    def best(self, v: np.ndarray, objectives: np.ndarray) -> np.ndarray:
        """Return those rows, with tight reals, that are feasible and not dominated."""
        feasible = self.feasible
        v = self.with_tight_reals(v)
        g = v @ feasible.inequalities.T - feasible.limits
        h = v @ feasible.equalities.T - feasible.targets
        v = v[is_met(g, h)]
        return v[nondominated(v @ objectives.T)]


def is_met(g: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Tell which rows of the inequalities' and the equalities' excess are feasible."""
    return np.all(g <= _TOLERANCE, axis=1) & np.all(np.abs(h) <= _TOLERANCE, axis=1)
