"""Efficiency scores by data envelopment analysis (DEA), and by its generalized form.

These are equations (13) to (15) of Tsionas, *Multi-Objective Optimization using Statistical
Models*. Each row of a table is scored by one linear program.
"""

import moocore
import numpy as np
import pandas as pd

from jaxmoo.decide.aliases import Maximize
from jaxmoo.decide.alternatives import TIE, TableLike, minimize_linear, read_alternatives
from jaxmoo.front.thinning import normalize
from jaxmoo.model.checks import one_number

_LEAST_WEIGHT = 1e-6  # of a column in GDEA, so that none can be ignored altogether


def dea_scores(table: TableLike, *, maximize: Maximize = False) -> pd.DataFrame:
    """Score each row by how far a mix of rows could shrink its minimized columns.

    This is data envelopment analysis at constant returns to scale: equation (13) of Tsionas,
    *Multi-Objective Optimization using Statistical Models*, with the outputs' constraint added.

    The score is the least ``t`` for which some ``mix >= 0`` has ``mix @ inputs <= t * inputs[row]``
    and ``mix @ outputs >= outputs[row]``. Inputs are the minimized columns and outputs the
    maximized ones; a column of ones stands in where there are none.

    Args:
        table: A DataFrame, a dict of columns, an array or a ``Result``, with a row for each
            alternative. Inputs must be positive, and outputs non-negative.
        maximize: The names or indices of the maximized columns, or ``True`` for all.

    Returns:
        A table, best row first, of the ``score`` (at most 1), ``efficient`` (the row scores 1 and
            no row dominates it) and the ``rank``.

    >>> dea_scores([[1, 4], [4, 1], [4, 4]]).score.round(3).to_dict()
    {0: 1.0, 1: 1.0, 2: 0.625}
    """
    alternatives = read_alternatives(table, maximize)
    inputs, outputs = alternatives.inputs_and_outputs()
    is_nondominated = moocore.is_nondominated(np.hstack([inputs, -outputs]), keep_weakly=True)
    # A dominated row is never needed in a mix.
    peer_inputs = inputs[is_nondominated]
    peer_outputs = outputs[is_nondominated]
    score = np.array(
        [
            _dea_score(peer_inputs, peer_outputs, row_inputs, row_outputs)
            for row_inputs, row_outputs in zip(inputs, outputs, strict=True)
        ]
    )
    is_efficient = is_nondominated & (score > 1 - TIE)
    return alternatives.ranking(score, score=score, efficient=is_efficient)


def _dea_score(
    peer_inputs: np.ndarray, peer_outputs: np.ndarray, inputs: np.ndarray, outputs: np.ndarray
) -> float:
    """Minimize ``t`` over ``(t, mix)`` with ``mix @ used <= t`` and ``mix @ made >= 1``."""
    # To keep the program well scaled, each column is measured in the row's own value, and each
    # peer is divided by its largest input.
    is_made = outputs > 0
    used = peer_inputs / inputs
    made = peer_outputs[:, is_made] / outputs[is_made]
    peers = np.hstack([used, -made]) / used.max(axis=1, keepdims=True)

    is_input = np.arange(peers.shape[1]) < len(inputs)
    t_coefficients = np.where(is_input, -1.0, 0.0)
    costs = np.append(1.0, np.zeros(len(peers)))
    solution = minimize_linear(
        costs,
        A_ub=np.column_stack([t_coefficients, peers.T]),
        b_ub=np.where(is_input, 0.0, -1.0),
    )
    return min(solution[0], 1.0)


def gdea_scores(
    table: TableLike, *, maximize: Maximize = False, alpha: float = 0.1
) -> pd.DataFrame:
    """Score each row by generalized DEA, which can follow a non-convex front.

    These are equations (14) and (15) of Tsionas, *Multi-Objective Optimization using Statistical
    Models*. With ``lead[n]`` the row's advantage over row ``n``, in units of each column's range,
    the score is the most that ``min(v[k] * lead[n, k] + alpha * v @ lead[n])`` reaches for weights
    ``v`` that sum to 1, where ``k`` is the column of the largest lead.

    Args:
        table: A DataFrame, a dict of columns, an array or a ``Result``, with a row for each
            alternative.
        maximize: The names or indices of the maximized columns, or ``True`` for all.
        alpha: A positive number. As it falls, every non-dominated row scores 0; as it grows, only
            those on the convex hull do.

    Returns:
        A table, best row first, of the ``score`` (at most 0), ``efficient`` (the row scores 0 and
            no row dominates it) and the ``rank``.

    >>> gdea_scores([[0, 4], [4, 0], [3, 3], [4, 4]]).efficient.to_dict()
    {0: True, 1: True, 2: True, 3: False}
    """
    alternatives = read_alternatives(table, maximize)
    alpha = one_number("alpha", alpha, 0, exclusive=True)
    costs = normalize(alternatives.costs)
    score = np.array([_gdea_score(costs - row, alpha) for row in costs])
    merit = score / (1 + alpha)  # at most 1 in size, as the tolerance for ties assumes
    is_nondominated = moocore.is_nondominated(alternatives.costs, keep_weakly=True)
    is_efficient = is_nondominated & (merit > -TIE)
    return alternatives.ranking(merit, score=score, efficient=is_efficient)


def _gdea_score(lead: np.ndarray, alpha: float) -> float:
    """Maximize ``t <= 0`` over ``(t, v)`` with ``t <= slopes @ v`` and ``sum(v) = 1``."""
    n_columns = lead.shape[1]
    lead = lead[(lead < 0).any(axis=1)]  # the other rows cannot bring the score below 0
    is_largest = np.arange(n_columns) == lead.argmax(axis=1)[:, None]
    slopes = lead * (is_largest + alpha) / (1 + alpha)  # divided so as to stay within [-1, 1]

    costs = np.append(-1.0, np.zeros(n_columns))
    solution = minimize_linear(
        costs,
        A_ub=np.column_stack([np.ones(len(lead)), -slopes]),
        b_ub=np.zeros(len(lead)),
        A_eq=[[0] + [1] * n_columns],
        b_eq=[1],
        bounds=[(None, 0)] + [(_LEAST_WEIGHT, 1)] * n_columns,
    )
    return solution[0] * (1 + alpha) + 0.0  # adding 0.0 turns -0.0 into 0.0
