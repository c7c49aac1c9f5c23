"""Ranking a table of alternatives under one set of weights."""

from typing import NamedTuple

import moocore
import numpy as np
import pandas as pd

from jaxmoo.decide.aliases import Maximize, PerObjective
from jaxmoo.decide.alternatives import (
    TIE,
    Alternatives,
    TableLike,
    labelled,
    minimize_linear,
    ranks,
    read_alternatives,
)
from jaxmoo.decide.vectors import per_objective
from jaxmoo.front.thinning import spans
from jaxmoo.model.checks import one_number, warn

_ZERO_WEIGHT = 1e-12  # a smaller weight from the linear program is rounding


def rank_by_goals(
    table: TableLike,
    targets: PerObjective | None = None,
    *,
    maximize: Maximize = False,
    weights: PerObjective = 1,
    surplus_weights: PerObjective = 0,
    blend: float = 0.5,
) -> pd.DataFrame:
    """Rank rows by extended binary goal programming (Voces, Diaz-Balteiro and Romero 2010).

    In units of its column's range, a value deviates by ``weights`` times what it falls short of
    the target, plus ``surplus_weights`` times what it does better. The achievement, lower for a
    better row, is ``(1 - blend) * max(deviation) + blend * sum(deviation)``. Targets and weights
    are one number, one for each column, or a dict by name.

    Args:
        table: A DataFrame, a dict of columns, an array or a ``Result``, with a row for each
            alternative.
        targets: The value that each column should reach; by default its best one.
        maximize: The names or indices of the maximized columns, or ``True`` for all.
        weights: The cost of falling short of each target.
        surplus_weights: The cost of doing better than it.
        blend: From 0, which ranks by the worst deviation, to 1, which ranks by the total.

    Returns:
        A table, best row first, of the ``achievement``, the ``total`` and the ``worst`` deviation,
            and the ``rank``.

    >>> rank_by_goals([[0, 10], [10, 0], [6, 6]], blend=0).index.tolist()[0]
    2
    """
    alternatives = read_alternatives(table, maximize)
    blend = one_number("blend", blend, 0, 1)
    names = alternatives.names
    costs = alternatives.costs
    signs = np.where(alternatives.maximize, -1, 1)
    best_values = signs * costs.min(axis=0)
    goals = signs * per_objective("targets", targets, names, default=best_values)

    per_shortfall = per_objective("weights", weights, names, default=1)
    per_surplus = per_objective("surplus_weights", surplus_weights, names, default=0)
    all_weights = np.concatenate([per_shortfall, per_surplus])
    if all_weights.min() < 0 or not all_weights.any():
        raise ValueError(
            "weights and surplus_weights must be non-negative and not all zero, got "
            f"{weights!r} and {surplus_weights!r}"
        )

    # A constant column has no range to measure in, and cannot tell rows apart.
    varies = np.ptp(costs, axis=0) > 0
    shortfall = np.where(varies, (costs - goals) / spans(costs), 0)  # negative for a surplus
    deviation = np.maximum(per_shortfall * shortfall, -per_surplus * shortfall)
    deviation += 0.0  # turns -0.0 into 0.0
    total = deviation.sum(axis=1)
    worst = deviation.max(axis=1)
    achievement = (1 - blend) * worst + blend * total
    merit = -achievement / all_weights.max()  # so that ties do not depend on the weights' scale
    return alternatives.ranking(merit, achievement=achievement, total=total, worst=worst)


class CommonWeights(NamedTuple):
    """The answer of ``maximin_weights``.

    Attributes:
        weights: A weight for each column, in its own units.
        ranking: Each row's ``score`` and ``rank``, best row first.
    """

    weights: pd.Series
    ranking: pd.DataFrame


class _Maximin(NamedTuple):
    input_weights: np.ndarray
    output_weights: np.ndarray
    score: np.ndarray  # of each row; the highest is 1


def maximin_weights(table: TableLike, *, maximize: Maximize = False) -> CommonWeights:
    """Find the common weights that make the lowest score as high as possible, with none above 1.

    A score is the weighted sum of the maximized columns over that of the minimized ones, with 1
    in place of an empty sum. The worst rows decide these weights (Tofallis 2010), so this warns
    when a column gets none, and when leaving out the lowest-scoring or the dominated rows would
    reorder the others.

    Args:
        table: A DataFrame, a dict of columns, an array or a ``Result``, with a row for each
            alternative. Minimized columns must be positive, and maximized ones non-negative.
        maximize: The names or indices of the maximized columns, or ``True`` for all.

    Returns:
        The weights, and the ranking under them.

    >>> maximin_weights([[1, 4], [4, 1], [2, 2]], maximize=True).weights.round(3).tolist()
    [0.2, 0.2]
    """
    alternatives = read_alternatives(table, maximize)
    inputs, outputs = alternatives.inputs_and_outputs()
    has_output = outputs.any(axis=1)
    if not has_output.all():
        label = alternatives.labels[has_output.argmin()]
        raise ValueError(
            f"table has only zeros in the maximized columns of {label!r}, so the lowest score is 0 "
            "under any weights; leave that row out"
        )
    solution = _maximin(inputs, outputs)

    is_output = alternatives.maximize
    weights = np.zeros(len(alternatives.names))
    if is_output.any():
        weights[~is_output] = solution.input_weights
        weights[is_output] = solution.output_weights
    else:  # scaled so that the column of ones, which stands in for the outputs, weighs 1
        weights[:] = solution.input_weights / solution.output_weights[0]

    if not weights.all():
        ignored = [alternatives.names[j] for j in np.flatnonzero(weights == 0)]
        warn(
            f"the maximin weights are zero for {ignored}, which play no part in the ranking; "
            "rank_by_goals counts every column"
        )
    _warn_if_irrelevant_rows_matter(alternatives, solution.score)
    series = labelled(alternatives.names, [("weight", weights)], "criterion").weight
    return CommonWeights(series, alternatives.ranking(solution.score, score=solution.score))


def _maximin(inputs: np.ndarray, outputs: np.ndarray) -> _Maximin:
    """Maximize the lowest ratio of outputs to inputs, by Dinkelbach's iteration for many ratios."""
    n_inputs = inputs.shape[1]
    columns = np.hstack([inputs, outputs])
    units = np.where(columns.any(axis=0), columns.max(axis=0), 1)
    inputs, outputs = np.split(columns / units, [n_inputs], axis=1)

    denominators = inputs.mean(axis=1)
    lowest = 0.0
    while True:  # the lowest score rises by more than TIE or the loop ends, and it is at most 1
        input_weights, output_weights = _dinkelbach_step(inputs, outputs, denominators, lowest)
        denominators = inputs @ input_weights
        ratios = outputs @ output_weights / denominators
        score = ratios / ratios.max()
        if score.min() <= lowest + TIE:
            break
        lowest = score.min()

    return _Maximin(
        input_weights=input_weights / units[:n_inputs],
        output_weights=output_weights / ratios.max() / units[n_inputs:],
        score=score,
    )


def _dinkelbach_step(
    inputs: np.ndarray, outputs: np.ndarray, denominators: np.ndarray, lowest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights ``v`` of the inputs and ``u`` of the outputs that beat ``lowest`` most.

    The linear program maximizes ``t`` over ``(v, u, t)`` with ``sum(v) = 1`` and, in each row,
    ``outputs @ u - lowest * inputs @ v >= t * denominators`` and ``outputs @ u <= inputs @ v``.
    """
    n_rows, n_inputs = inputs.shape
    n_outputs = outputs.shape[1]
    beats_lowest = np.column_stack([lowest * inputs, -outputs, denominators])
    at_most_one = np.column_stack([-inputs, outputs, np.zeros(n_rows)])
    constraints = np.vstack([beats_lowest, at_most_one]) / np.tile(denominators, 2)[:, None]
    is_used = np.hstack([inputs, outputs]).max(axis=0) > 0
    weight_bounds = [(0, None) if used else (0, 0) for used in is_used]

    costs = np.append(np.zeros(n_inputs + n_outputs), -1.0)
    solution = minimize_linear(
        costs,
        A_ub=constraints,
        b_ub=np.zeros(len(constraints)),
        A_eq=[[1] * n_inputs + [0] * n_outputs + [0]],
        b_eq=[1],
        bounds=[*weight_bounds, (None, None)],
    )
    weights = np.where(solution[:-1] > _ZERO_WEIGHT, solution[:-1], 0)
    return weights[:n_inputs], weights[n_inputs:]


def _warn_if_irrelevant_rows_matter(alternatives: Alternatives, score: np.ndarray) -> None:
    """Warn if the others change places without the lowest-scoring or the dominated rows."""
    inputs, outputs = alternatives.inputs_and_outputs()
    is_lowest = score <= score.min() + TIE
    is_dominated = ~moocore.is_nondominated(alternatives.costs, keep_weakly=True)
    for kind, is_left_out in (("lowest-scoring", is_lowest), ("dominated", is_dominated)):
        if is_left_out.all() or not is_left_out.any():
            continue
        kept = np.flatnonzero(~is_left_out)
        before = ranks(score[kept])
        after = ranks(_maximin(inputs[kept], outputs[kept]).score)
        if np.any(before != after):
            moved = np.abs(after - before).argmax()
            warn(
                f"the maximin ranking depends on irrelevant alternatives: without the {kind} rows, "
                f"such as {alternatives.labels[is_left_out.argmax()]!r}, the rank of "
                f"{alternatives.labels[kept[moved]]!r} among the others goes from {before[moved]} "
                f"to {after[moved]}; do not choose by this ranking alone"
            )
            return
