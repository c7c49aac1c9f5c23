"""A convex quadratic over shares of which few are held, minimized by swaps.

A support is a row of the entries that may be held; -1 fills the rest of the row.
"""

from typing import NamedTuple

import numpy as np

_ITERATIONS = 14
_RELEASING_ITERATIONS = 7  # later ones release no bound, and so cannot cycle
_REGULARIZATION = 1e-14
_TOLERANCE = 1e-10
_N_SOLVED = 48  # of the supports whose bound is best
_NUMBERS_IN_SUPPORTS = 60_000  # of their matrices, which limits the swaps that are tried at once


class Quadratic(NamedTuple):
    """Minimize ``y @ hessian @ y / 2 + slopes @ y`` with ``rows @ y <= limits``."""

    hessian: np.ndarray  # positive definite
    slopes: np.ndarray
    rows: np.ndarray  # the first sums the shares
    limits: np.ndarray
    is_equality: np.ndarray
    lower: np.ndarray  # of a share that is held
    upper: np.ndarray
    counts: tuple[int, int]  # the fewest and the most that are held

    def solve(
        self,
        supports: np.ndarray,
        slopes: np.ndarray | None = None,
        n_iterations: int = _ITERATIONS,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the best shares on each support, their values, and whether they are feasible.

        This is the primal-dual active set method. Its first iteration leaves out every inequality,
        and so gives a lower bound. ``slopes`` may give each support its own.
        """
        (count, k), r = supports.shape, len(self.limits)
        is_void = supports < 0
        slopes = np.broadcast_to(
            self.slopes if slopes is None else slopes, (count, len(self.slopes))
        )
        slopes = np.take_along_axis(slopes, supports, axis=1)
        lower, upper = self.lower[supports] * ~is_void, self.upper[supports] * ~is_void
        system = np.zeros((count, k + r, k + r))
        system[:, :k, :k] = hessians = self.hessian[supports[:, :, None], supports[:, None, :]]
        system[:, :k, k:] = self.rows.T[supports]
        system[:, k:, :k] = system[:, :k, k:].swapaxes(1, 2)
        system[:, k:, k:] = -_REGULARIZATION * np.eye(r)
        right = np.hstack([-slopes, np.tile(self.limits, (count, 1))])

        at_lower, at_upper = is_void, np.zeros_like(is_void)
        is_active = np.tile(self.is_equality, (count, 1))
        for iteration in range(n_iterations):
            is_set = np.hstack([at_lower | at_upper, ~is_active])
            set_to = np.hstack([np.where(at_upper, upper, lower), np.zeros((count, r))])
            matrices = np.where(is_set[:, :, None], np.eye(k + r), system)
            solution = np.linalg.solve(matrices, np.where(is_set, set_to, right)[..., None])
            pull, excess = np.split((system @ solution)[..., 0] - right, [k], axis=1)
            y, multipliers = np.split(np.where(is_set, set_to, solution[..., 0]), [k], axis=1)
            stays = iteration >= _RELEASING_ITERATIONS
            before = np.hstack([at_lower, at_upper, is_active])
            at_lower = is_void | (y < lower) | (at_lower & (stays | (pull > 0)))
            at_upper = ~at_lower & ((y > upper) | (at_upper & (stays | (pull < 0))))
            is_active = self.is_equality | np.where(
                is_active, stays | (multipliers > 0), excess > 0
            )
            if np.array_equal(before, np.hstack([at_lower, at_upper, is_active])):
                break
        missed = np.einsum("bij,bj->bi", system[:, k:, :k], y) - self.limits
        is_feasible = np.all(
            np.where(self.is_equality, np.abs(missed), missed) <= _TOLERANCE, axis=1
        )
        is_feasible &= np.all((y >= lower) & (y <= upper), axis=1)
        values = np.sum(y * ((hessians @ y[..., None])[..., 0] / 2 + slopes), axis=1)
        shares = np.zeros((count, len(self.slopes) + 1))
        np.put_along_axis(shares, supports, y, axis=1)
        return shares[:, :-1], values, is_feasible

    def descend(self, shares: np.ndarray, n_steps: int) -> np.ndarray:
        """Add, drop or swap an entry while that gains; return the last shares, best first."""
        best, least = shares[None][:0], np.inf
        for _ in range(n_steps):
            supports, entrants = self._neighbours(shares)
            if len(supports) > _N_SOLVED:
                relaxed, bounds, _ = self.solve(supports, n_iterations=1)
                is_useless = (entrants >= 0) & (relaxed[np.arange(len(supports)), entrants] <= 0)
                bounds = np.where(is_useless, np.inf, bounds)
                bounds[0] = -np.inf  # the present support
                supports = supports[np.argsort(bounds, kind="stable")[:_N_SOLVED]]
            found, values, is_feasible = self.solve(supports)
            order = np.flatnonzero(is_feasible)[np.argsort(values[is_feasible], kind="stable")]
            if not len(order) or values[order[0]] >= least - _TOLERANCE:
                break
            best, least = found[order], values[order[0]]
            if np.array_equal(best[0] > 0, shares > 0):
                break
            shares = best[0]
        return best

    def _neighbours(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the present support and those one change away, with the entry that each gains."""
        held, others = np.flatnonzero(shares > 0), np.flatnonzero(shares <= 0)
        held = held[np.argsort(shares[held], kind="stable")]
        (fewest, most), k = self.counts, len(held)
        n_leaving = int(np.clip(_NUMBERS_IN_SUPPORTS / (k + 2) ** 2 / (len(others) + 1), 1, k))
        leaving, entrants = range(n_leaving), others.tolist()
        changes = [(k, -1)]  # pairs of a place in the support and its new entry
        changes += [(k, entrant) for entrant in entrants] * (k < most)
        changes += [(place, -1) for place in leaving] * (k > fewest)
        changes += [(place, entrant) for place in leaving for entrant in entrants]
        places, entering = np.array(changes).T
        supports = np.tile(np.append(held, -1), (len(changes), 1))
        supports[np.arange(len(changes)), places] = entering
        return supports, entering
