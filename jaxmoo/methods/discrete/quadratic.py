"""A convex quadratic over shares of which few are held, minimized by swaps.

A support is a row of the entries that may be held; -1 fills the rest of the row.
"""

from typing import NamedTuple

import numpy as np

_ITERATIONS = 14
_RELEASING_ITERATIONS = 7  # later ones release no bound, and so cannot cycle
_REGULARIZATION = 1e-14  # keeps the KKT matrix regular where active rows depend on each other
_TOLERANCE = 1e-10  # by which a row may be missed, and the least gain that counts
_VOID = -1  # a place of a support that holds no entry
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
        count, k = supports.shape
        n_rows = len(self.limits)
        n_entries = len(self.slopes)
        if slopes is None:
            slopes = self.slopes
        slopes = np.broadcast_to(slopes, (count, n_entries))
        slopes = np.take_along_axis(slopes, supports, axis=1)
        is_void = supports == _VOID
        lower = self.lower[supports] * ~is_void
        upper = self.upper[supports] * ~is_void

        # The KKT system of each support, in its k shares and then the rows' multipliers.
        hessians = self.hessian[supports[:, :, None], supports[:, None, :]]
        system = np.zeros((count, k + n_rows, k + n_rows))
        system[:, :k, :k] = hessians
        system[:, :k, k:] = self.rows.T[supports]
        system[:, k:, :k] = system[:, :k, k:].swapaxes(1, 2)
        system[:, k:, k:] = -_REGULARIZATION * np.eye(n_rows)
        right = np.hstack([-slopes, np.tile(self.limits, (count, 1))])

        at_lower = is_void
        at_upper = np.zeros_like(is_void)
        is_active = np.tile(self.is_equality, (count, 1))
        for iteration in range(n_iterations):
            # A share on a bound is fixed there, and the multiplier of an inactive row at 0.
            is_fixed = np.hstack([at_lower | at_upper, ~is_active])
            fixed_at = np.hstack([np.where(at_upper, upper, lower), np.zeros((count, n_rows))])
            matrices = np.where(is_fixed[:, :, None], np.eye(k + n_rows), system)
            targets = np.where(is_fixed, fixed_at, right)
            solution = np.linalg.solve(matrices, targets[..., None])
            residuals = (system @ solution)[..., 0] - right
            gradient, excess = np.split(residuals, [k], axis=1)  # of the Lagrangian; of the rows
            unknowns = np.where(is_fixed, fixed_at, solution[..., 0])
            y, multipliers = np.split(unknowns, [k], axis=1)

            # What is violated becomes active; what has a multiplier of the wrong sign is released.
            before = np.hstack([at_lower, at_upper, is_active])
            keeps_all = iteration >= _RELEASING_ITERATIONS
            stays_at_lower = at_lower & (keeps_all | (gradient > 0))
            stays_at_upper = at_upper & (keeps_all | (gradient < 0))
            stays_active = keeps_all | (multipliers > 0)
            at_lower = is_void | (y < lower) | stays_at_lower
            at_upper = ~at_lower & ((y > upper) | stays_at_upper)
            is_active = self.is_equality | np.where(is_active, stays_active, excess > 0)
            if np.array_equal(before, np.hstack([at_lower, at_upper, is_active])):
                break

        excess = np.einsum("bij,bj->bi", system[:, k:, :k], y) - self.limits
        violations = np.where(self.is_equality, np.abs(excess), excess)
        is_feasible = np.all(violations <= _TOLERANCE, axis=1)
        is_feasible &= np.all((y >= lower) & (y <= upper), axis=1)
        curvature_terms = (hessians @ y[..., None])[..., 0] / 2
        values = np.sum(y * (curvature_terms + slopes), axis=1)
        shares = np.zeros((count, n_entries + 1))  # the void places write to the last column
        np.put_along_axis(shares, supports, y, axis=1)
        return shares[:, :-1], values, is_feasible

    def descend(self, shares: np.ndarray, n_steps: int) -> np.ndarray:
        """Add, drop or swap an entry while that gains; return the last shares, best first."""
        best = np.empty((0, len(shares)), shares.dtype)
        least = np.inf
        for _ in range(n_steps):
            supports, entrants = self._neighbours(shares)
            if len(supports) > _N_SOLVED:
                supports = self._most_promising(supports, entrants)
            found, values, is_feasible = self.solve(supports)
            feasible = np.flatnonzero(is_feasible)
            order = feasible[np.argsort(values[feasible], kind="stable")]
            if not len(order) or values[order[0]] >= least - _TOLERANCE:
                break
            best = found[order]
            least = values[order[0]]
            if np.array_equal(best[0] > 0, shares > 0):
                break
            shares = best[0]
        return best

    def _most_promising(self, supports: np.ndarray, entrants: np.ndarray) -> np.ndarray:
        """Return the present support, which is the first, and those of least lower bound."""
        relaxed, bounds, _ = self.solve(supports, n_iterations=1)
        entrant_shares = relaxed[np.arange(len(supports)), entrants]
        is_useless = (entrants != _VOID) & (entrant_shares <= 0)
        bounds = np.where(is_useless, np.inf, bounds)
        bounds[0] = -np.inf
        return supports[np.argsort(bounds, kind="stable")[:_N_SOLVED]]

    def _neighbours(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the present support and those one change away, with the entry that each gains."""
        held = np.flatnonzero(shares > 0)
        held = held[np.argsort(shares[held], kind="stable")]
        entrants = np.flatnonzero(shares <= 0).tolist()
        fewest, most = self.counts
        k = len(held)
        # The smallest holdings may leave, as many as there is room for.
        n_affordable = _NUMBERS_IN_SUPPORTS / (k + 2) ** 2 / (len(entrants) + 1)
        leaving = range(int(np.clip(n_affordable, 1, k)))

        changes = [(k, _VOID)]  # pairs of a place in the support and its new entry
        if k < most:
            changes += [(k, entrant) for entrant in entrants]
        if k > fewest:
            changes += [(place, _VOID) for place in leaving]
        changes += [(place, entrant) for place in leaving for entrant in entrants]
        places, entering = np.array(changes).T
        supports = np.tile(np.append(held, _VOID), (len(changes), 1))
        supports[np.arange(len(changes)), places] = entering
        return supports, entering
