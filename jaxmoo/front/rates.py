"""Marginal rates in the user's units, from the multipliers of the first-order conditions.

At a stationary point ``weights @ df + multipliers @ dc = 0``, for the minimized objectives ``f``
and the constraints ``c``. Each rate follows by holding all but two terms of that sum at zero.
"""

import numpy as np


def trade_offs(weights: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Return ``d f_i / d f_j = -weights[j] / weights[i]`` at ``[k, i, j]``, in the user's signs.

    It is infinite where only weight ``i`` is zero, and NaN where both are.
    """
    weights = np.abs(weights)  # a weight of -0.0 would turn an infinite rate around
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = -weights[:, None, :] / weights[:, :, None] * np.outer(signs, signs)
    rates = rates + 0.0  # turns -0.0 into 0.0
    is_diagonal = np.eye(len(signs), dtype=bool)
    return np.where(is_diagonal, 1.0, rates)


def shadow_prices(weights: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """Return ``multipliers[j] / weights[i]`` at ``[k, i, j]``, or 0 where the multiplier is 0.

    That is how much objective ``i`` improves for each unit by which constraint ``j``'s right-hand
    side is raised.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        prices = multipliers[:, None, :] / np.abs(weights)[:, :, None]
    return np.where(multipliers[:, None, :] == 0, 0.0, prices)
