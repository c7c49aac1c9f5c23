"""Random moves that know what the affine rows show, and the repair that follows them.

A move changes a few discrete values. Each row that it breaks is then mended by changing one more,
which may break another: an ejection chain. Setting a binary of a one-of-many group so clears the
one that was set. Last, the real variables follow the bounds that the new values put on them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmoo.methods.discrete import orderings
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.model.spaces.permutation import permutation_slices

_LONGEST_CHAIN = 5  # of repairs after one move
_MOVES_PER_VARIABLE = 10  # a rough count, for a variable that is not part of an ordering
_EVEN_ODDS = 0.5  # of two choices between which nothing decides
_WIDEST_ROW = 96  # of a longer row, a repair sees this many entries
_PARTNER_PULL = 1.2  # at most, added to a repair's random preference where the partner agrees
_STEP_DECADES = 4  # over which the steps of real variables spread


class Batch(NamedTuple):
    """Rows that a move changes in place, and for each two points from near it on the front."""

    values: np.ndarray
    partners: np.ndarray
    others: np.ndarray

    def part(self, rows: slice) -> "Batch":
        return Batch(self.values[rows], self.partners[rows], self.others[rows])


Move = Callable[[Batch, np.random.Generator], None]


class Moves:
    """The kinds of move that suit a problem; the ``discrete`` ones come first in ``kinds``."""

    def __init__(self, constraints: Constraints) -> None:
        space = constraints.space
        self._constraints = constraints
        self._lower = space.lower
        self._upper = space.upper
        self._is_whole = (space.levels > 1) & ~constraints.is_ordering
        self._wholes = np.flatnonzero(self._is_whole)
        self._reals = np.flatnonzero(constraints.is_real & ~constraints.is_share)
        self._matrix = constraints.whole_rows.matrix
        self._by_column = sparse.csc_array(self._matrix)

        self.discrete: list[Move] = []
        orders = [where for where in permutation_slices(space) if where.stop - where.start > 1]
        for where in orders:
            self.discrete += [partial(_reorder, move, where) for move in orderings.MOVES]
        if len(self._wholes):
            self.discrete += [self._step, self._lower_one, self._adopt, self._add_difference]
        if len(self._wholes) > 1:
            self.discrete += [self._exchange, self._adopt_two]
        self.discrete += [partial(_swap_choices, groups) for groups in constraints.groups]
        self.kinds = list(self.discrete)
        if len(self._reals):
            self.kinds += [self._nudge, self._snap]
        if constraints.is_real.any():
            self.kinds.append(self._slide)

        # About how many different moves matter at a point.
        n_reorderings = sum((where.stop - where.start) ** 2 for where in orders)
        n_others = len(self._wholes) + int(constraints.is_real.sum())
        self.n_neighbours = n_reorderings + _MOVES_PER_VARIABLE * n_others + 1

    def propose(self, batch: Batch, counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return moved rows: the first ``counts[0]`` by the first kind, and so on."""
        parents = batch.values
        batch = batch._replace(values=parents.copy())
        ends = np.cumsum(counts)
        for move, count, end in zip(self.kinds, counts, ends, strict=False):
            if count:
                move(batch.part(slice(end - count, end)), random)
        moved = slice(int(np.sum(counts[: len(self.discrete)])))
        self._repair(batch.part(moved), parents[moved], random)
        if len(self._reals):
            self._follow_bounds(batch.values, parents, moved, random)
        return batch.values

    def _shift(self, values: np.ndarray, columns: np.ndarray, steps: np.ndarray) -> None:
        rows = np.arange(len(values))
        shifted = values[rows, columns] + steps
        values[rows, columns] = np.clip(shifted, self._lower[columns], self._upper[columns])

    def _pick(self, is_wanted: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return in each row a random discrete column that is wanted, or any one if none is."""
        count, width = is_wanted.shape
        entries = np.flatnonzero(is_wanted & self._is_whole)
        edges = np.searchsorted(entries, width * np.arange(count + 1))
        n_wanted = np.diff(edges)
        chosen = edges[:-1] + (random.random(count) * n_wanted).astype(int)
        found = np.append(entries, 0)[chosen] % width  # the 0 serves last rows that want none
        return np.where(n_wanted > 0, found, random.choice(self._wholes, count))

    def _step(self, batch: Batch, random: np.random.Generator) -> None:
        """Flip a binary, draw a label anew, or step an integer by a length of any scale."""
        count = len(batch.values)
        columns = random.choice(self._wholes, count)
        now = batch.values[np.arange(count), columns]
        lower, upper = self._lower[columns], self._upper[columns]
        reach = np.where(np.isfinite(upper - lower), upper - lower, np.abs(now) + 2)
        lengths = np.floor((reach + 1) ** (random.random(count) ** 2))
        prefers_up = random.random(count) < _EVEN_ODDS
        is_up = (now == lower) | ((now < upper) & prefers_up)
        steps = np.where(is_up, lengths, -lengths)
        other_label = (now + 1 + np.floor(reach * random.random(count))) % (reach + 1)
        steps = np.where(self._constraints.is_label[columns], other_label - now, steps)
        self._shift(batch.values, columns, steps)

    def _lower_one(self, batch: Batch, random: np.random.Generator) -> None:
        """Lower a value that is above its bound; where few are, ``_step`` seldom meets one."""
        columns = self._pick(batch.values > self._lower, random)
        self._shift(batch.values, columns, np.array(-1))

    def _exchange(self, batch: Batch, random: np.random.Generator) -> None:
        """Move a unit between two variables that share a row, or swap their values."""
        values = batch.values
        rows = np.arange(len(values))
        givers = self._pick(values > self._lower, random)
        takers = self._pick(values < self._upper, random)
        if self._matrix.nnz:
            shared, has_row = _random_entries(self._by_column, givers, random)
            beside, _ = _random_entries(self._matrix, shared, random)
            is_used = has_row & (values[rows, beside] < self._upper[beside])
            takers = np.where(is_used, beside, takers)
        difference = values[rows, givers] - values[rows, takers]
        is_swap = (random.random(len(rows)) < _EVEN_ODDS) & (difference != 0)
        amounts = np.where(is_swap, difference, 1)
        self._shift(values, givers, -amounts)
        self._shift(values, takers, amounts)

    def _adopt(self, batch: Batch, random: np.random.Generator) -> None:
        """Take over a value in which the partner differs."""
        rows = np.arange(len(batch.values))
        columns = self._pick(batch.values != batch.partners, random)
        batch.values[rows, columns] = batch.partners[rows, columns]

    def _adopt_two(self, batch: Batch, random: np.random.Generator) -> None:
        """Take over one value from each of two points."""
        self._adopt(batch._replace(partners=batch.others), random)
        self._adopt(batch, random)

    def _add_difference(self, batch: Batch, random: np.random.Generator) -> None:
        """Add the difference of two feasible points, which keeps every affine equality."""
        difference = (batch.partners - batch.others) * ~self._constraints.is_ordering
        np.clip(batch.values + difference, self._lower, self._upper, out=batch.values)

    def _nudge(self, batch: Batch, random: np.random.Generator) -> None:
        """Step one real variable by a length of any scale."""
        count = len(batch.values)
        columns = random.choice(self._reals, count)
        width = (self._upper - self._lower)[columns]
        now = batch.values[np.arange(count), columns]
        width = np.where(np.isfinite(width), width, np.abs(now) + 1)
        scales = width * 10 ** (-_STEP_DECADES * random.random(count))
        self._shift(batch.values, columns, scales * random.standard_normal(count))

    def _snap(self, batch: Batch, random: np.random.Generator) -> None:
        """Put one real variable on one of the bounds that the discrete values leave it."""
        rows = np.arange(len(batch.values))
        columns = random.choice(self._reals, len(rows))
        lower, upper = self._constraints.bounds(batch.values)
        goes_low = random.random(len(rows)) < _EVEN_ODDS
        bound = np.where(goes_low, lower[rows, columns], upper[rows, columns])
        now = batch.values[rows, columns]
        batch.values[rows, columns] = np.where(np.isfinite(bound), bound, now)

    def _slide(self, batch: Batch, random: np.random.Generator) -> None:
        """Move the reals towards the partner's; with equal discrete values, that stays feasible."""
        shares = random.random((len(batch.values), 1)) * self._constraints.is_real
        batch.values[:] += shares * (batch.partners - batch.values)

    def _repair(self, batch: Batch, parents: np.ndarray, random: np.random.Generator) -> None:
        """Mend broken rows one at a time, never by a variable that has changed already."""
        if not self._matrix.nnz:
            return
        active = np.arange(len(parents))
        for _ in range(_LONGEST_CHAIN):
            if not len(active):
                return
            excess = self._constraints.whole_rows.excess(batch.values[active])
            broken = random.permutation(np.flatnonzero(excess > 0))
            points, first = np.unique(broken % len(active), return_index=True)
            broken = broken[first]  # one row of each point
            rows = broken // len(active)
            amounts = excess.take(broken)
            active = self._mend(batch, parents, active[points], rows, amounts, random)

    def _mend(
        self,
        batch: Batch,
        parents: np.ndarray,
        points: np.ndarray,
        rows: np.ndarray,
        amounts: np.ndarray,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Lower each point's row by one random variable; return the points that had one."""
        matrix, values = self._matrix, batch.values

        # The entries of all rows in one flat list, each row's from a random start.
        lengths = np.diff(matrix.indptr)[rows]
        n_seen = np.minimum(lengths, _WIDEST_ROW)
        owners = np.repeat(np.arange(len(rows)), n_seen)
        starts = random.integers(lengths)
        offsets = (np.arange(len(owners)) + starts[owners]) % lengths[owners]
        entries = matrix.indptr[rows][owners] + offsets
        columns = matrix.indices[entries]
        coefficients = matrix.data[entries]

        # A candidate has not changed yet, and has room to move the way that lowers its row.
        flat_indices = points[owners] * values.shape[1] + columns
        now = values.take(flat_indices)
        bounds = np.where(coefficients > 0, self._lower[columns], self._upper[columns])
        room = np.abs(now - bounds)
        candidates = np.flatnonzero((room > 0) & (now == parents.take(flat_indices)))

        # Sort by owner, then by falling preference (scaled below 1), and take each owner's first.
        partner_differs = batch.partners.take(flat_indices[candidates]) != now[candidates]
        pull = _PARTNER_PULL * random.random(len(rows)) ** 2
        preference = random.random(len(candidates)) + pull[owners[candidates]] * partner_differs
        sort_keys = owners[candidates] - preference / (1 + _PARTNER_PULL)
        candidates = candidates[np.argsort(sort_keys)]
        is_first = np.diff(owners[candidates], prepend=-1) > 0
        chosen = candidates[is_first]

        mended = owners[chosen]
        coefficients = coefficients[chosen]
        steps = np.minimum(np.ceil(amounts[mended] / np.abs(coefficients)), room[chosen])
        values[points[mended], columns[chosen]] -= np.sign(coefficients) * steps
        return points[mended]

    def _follow_bounds(
        self, values: np.ndarray, parents: np.ndarray, moved: slice, random: np.random.Generator
    ) -> None:
        """Keep a real on a bound that it was on; one that is switched on may start at either."""
        reals = self._reals
        lower, upper = self._constraints.bounds(values, reals)
        old_lower, old_upper = self._constraints.bounds(parents[moved], reals)
        now = values[:, reals]
        before = parents[moved, reals]
        was_low = before <= old_lower
        was_high = before >= old_upper
        prefers_high = random.random(before.shape) < _EVEN_ODDS
        goes_high = was_high & (~was_low | prefers_high)
        followed = np.where(goes_high, upper[moved], lower[moved])
        follows = (was_low | was_high) & np.isfinite(followed)
        now[moved] = np.where(follows, followed, now[moved])
        now = np.clip(now, lower, upper)
        values[:, reals] = np.clip(now, self._lower[reals], self._upper[reals])


def _reorder(move: orderings.Move, where: slice, batch: Batch, random: np.random.Generator) -> None:
    batch.values[:, where] = move(batch.values[:, where], batch.partners[:, where], random)


def _swap_choices(groups: np.ndarray, batch: Batch, random: np.random.Generator) -> None:
    """Let two one-of-many groups of one size exchange their choices."""
    rows = np.arange(len(batch.values))[:, None]
    first, second = groups[random.integers(len(groups), size=(2, len(rows)))]
    values = batch.values
    values[rows, first], values[rows, second] = values[rows, second], values[rows, first]


def _random_entries(
    matrix: sparse.csr_array | sparse.csc_array, lines: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of a random entry in each of some compressed lines, and if there is one."""
    lengths = np.diff(matrix.indptr)[lines]
    entries = matrix.indptr[lines] + (random.random(len(lines)) * lengths).astype(int)
    return matrix.indices[np.minimum(entries, matrix.nnz - 1)], lengths > 0
