"""Multipliers by least squares, at points of the unit cube that no Newton step has reached."""

from typing import NamedTuple

import numpy as np

_NEAR_BOUND = 1e-3  # a variable this near to a bound is first taken to be held by it
_NEGLIGIBLE_GAIN = 1e-5  # that such a variable may promise, and still count as held
_MOST_ROUNDS = 10
_RIDGE = 1e-10


class Tangents(NamedTuple):
    """The objectives, and then some constraints, to first order at each point. All are scaled."""

    u: np.ndarray
    slopes: np.ndarray  # (points, rows, variables)
    slack: np.ndarray  # of each row; 0 for an objective
    may_press: np.ndarray  # whether a row may have a multiplier
    is_signed: np.ndarray  # whether that must not be negative


class Fit(NamedTuple):
    factors: np.ndarray  # the objectives' weights, which sum to one, then the multipliers
    residual: np.ndarray  # the gradient of that Lagrangian
    room: np.ndarray  # from each variable to the bound that lies downhill
    gain: np.ndarray  # the most that the linear model promises anywhere in the cube


def fit(tangents: Tangents, m: int, units: np.ndarray | None = None) -> Fit:
    """Find the multipliers that leave the least residual, with each point's variables in ``units``.

    It is an active-set method. Each round drops the most negative multiplier or, if there is none,
    frees the variables that their bounds do not hold.
    """
    u, slopes, slack, may_press, is_signed = tangents
    scaled = slopes if units is None else slopes * units[:, None]
    presses, is_free = may_press, (u > _NEAR_BOUND) & (u < 1 - _NEAR_BOUND)
    for _ in range(_MOST_ROUNDS):
        factors = _least_squares(scaled * is_free[:, None], slack, presses, m)
        signed = np.where(is_signed, factors, 0)
        is_worst = (signed < 0) & (signed == signed.min(axis=1, keepdims=True))
        factors = np.where(signed < 0, 0, factors)
        factors /= factors[:, :m].sum(axis=1, keepdims=True)
        residual = (factors[:, None] @ slopes)[:, 0]
        room = np.where(residual > 0, u, 1 - u)
        gains = np.abs(residual) * room
        is_released = ~is_free & (gains > _NEGLIGIBLE_GAIN)
        is_released &= ~is_worst.any(axis=1, keepdims=True)
        if not is_worst.any() and not is_released.any():
            break
        presses = np.where(is_released.any(axis=1, keepdims=True), may_press, presses & ~is_worst)
        is_free = is_free | is_released
    return Fit(factors, residual, room, gains.sum(axis=1) + np.sum(np.abs(factors) * slack, axis=1))


def _least_squares(
    slopes: np.ndarray, slack: np.ndarray, presses: np.ndarray, m: int
) -> np.ndarray:
    """Minimize the residual and the complementarity, with weights that sum to one."""
    n_points, n_rows, _ = slopes.shape
    index = np.arange(n_rows)
    matrix = np.zeros((n_points, n_rows + 1, n_rows + 1))
    matrix[:, :-1, :-1] = slopes @ slopes.mT * (presses[:, None] & presses[:, :, None])
    matrix[:, index, index] *= 1 + _RIDGE
    matrix[:, index, index] += slack**2 + _RIDGE
    matrix[:, -1, :-1] = matrix[:, :-1, -1] = (index < m) & presses
    return np.linalg.solve(matrix, np.eye(n_rows + 1)[-1])[:, :-1] * presses
