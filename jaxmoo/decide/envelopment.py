"""Efficiency scores by data envelopment analysis: equations (13) to (15) of Tsionas's
*Multi-Objective Optimization using Statistical Models*."""

from typing import Any

import moocore
import numpy as np
import pandas as pd

from jaxmoo.decide.alternatives import TIE, minimize_linear, read_alternatives
from jaxmoo.front.thinning import normalize
from jaxmoo.model.checks import one_number

_LEAST_WEIGHT = 1e-6


def dea_scores(table: Any, *, maximize: Any = False) -> pd.DataFrame:
    """Score each row by how far a mix of rows could shrink its minimized columns.

    This is data envelopment analysis, at constant returns to scale. ``table`` is a DataFrame, a
    dict of columns, an array or a ``Result``; ``maximize`` holds names or indices of columns.

    The score is the least ``t`` for which some ``mix >= 0`` has ``mix @ inputs <= t * inputs[row]``
    and ``mix @ outputs >= outputs[row]``. Inputs are the minimized columns and outputs the
    maximized ones; a column of ones stands in where there are none.

    Returns ``score`` (at most 1), ``efficient`` (it scores 1 and no row dominates it) and ``rank``.

    >>> dea_scores([[1, 4], [4, 1], [4, 4]]).score.round(3).to_dict()
    {0: 1.0, 1: 1.0, 2: 0.625}
    """
    alternatives = read_alternatives(table, maximize)
    inputs, outputs = alternatives.inputs_and_outputs()
    is_best = moocore.is_nondominated(np.hstack([inputs, -outputs]), keep_weakly=True)
    peers = inputs[is_best], outputs[is_best]
    score = np.array([_dea_score(*peers, *row) for row in zip(inputs, outputs, strict=True)])
    return alternatives.ranking(score, score=score, efficient=is_best & (score > 1 - TIE))


def _dea_score(
    peer_inputs: np.ndarray, peer_outputs: np.ndarray, inputs: np.ndarray, outputs: np.ndarray
) -> float:
    # The row itself is the unit of each column, and each peer is scaled to the row's size.
    used, made = peer_inputs / inputs, peer_outputs[:, outputs > 0] / outputs[outputs > 0]
    sides = np.hstack([used, -made]) / used.max(axis=1, keepdims=True)
    is_input = np.arange(sides.shape[1]) < len(inputs)
    rows = np.column_stack([-1.0 * is_input, sides.T])
    solution = minimize_linear(np.eye(1, rows.shape[1])[0], A_ub=rows, b_ub=is_input - 1.0)
    return min(solution[0], 1.0)


def gdea_scores(table: Any, *, maximize: Any = False, alpha: float = 0.1) -> pd.DataFrame:
    """Score each row by generalized DEA, which can follow a non-convex front.

    With ``lead[n]`` the row's advantage over row ``n``, in units of each column's range, the score
    is the most that ``min(v[k] * lead[n, k] + alpha * v @ lead[n])`` reaches for weights ``v`` that
    sum to 1, where ``k`` is the column of the largest lead. As ``alpha`` falls every non-dominated
    row scores 0; as it grows only those on the convex hull do.

    Returns ``score`` (at most 0), ``efficient`` (it scores 0 and no row dominates it) and ``rank``.

    >>> gdea_scores([[0, 4], [4, 0], [3, 3], [4, 4]]).efficient.to_dict()
    {0: True, 1: True, 2: True, 3: False}
    """
    alternatives = read_alternatives(table, maximize)
    alpha = one_number("alpha", alpha, 0, exclusive=True)
    costs = normalize(alternatives.costs)
    score = np.array([_gdea_score(costs - row, alpha) for row in costs])
    is_best = moocore.is_nondominated(alternatives.costs, keep_weakly=True)
    merit = score / (1 + alpha)
    return alternatives.ranking(merit, score=score, efficient=is_best & (merit > -TIE))


def _gdea_score(lead: np.ndarray, alpha: float) -> float:
    n_columns = lead.shape[1]
    lead = lead[(lead < 0).any(axis=1)]  # the other rows cannot bring the score below 0
    is_largest = np.arange(n_columns) == lead.argmax(axis=1)[:, None]
    slopes = lead * (is_largest + alpha) / (1 + alpha)
    solution = minimize_linear(
        -np.eye(1, n_columns + 1)[0],
        A_ub=np.column_stack([np.ones(len(lead)), -slopes]),
        b_ub=np.zeros(len(lead)),
        A_eq=[[0] + [1] * n_columns],
        b_eq=[1],
        bounds=[(None, 0)] + [(_LEAST_WEIGHT, 1)] * n_columns,
    )
    return solution[0] * (1 + alpha) + 0.0
