"""Ranking a table of alternatives under one set of weights."""

from typing import Any, NamedTuple

import moocore
import numpy as np
import pandas as pd

from jaxmoo.decide.alternatives import (
    TIE,
    Alternatives,
    labelled,
    minimize_linear,
    ranks,
    read_alternatives,
)
from jaxmoo.decide.vectors import per_objective
from jaxmoo.front.thinning import spans
from jaxmoo.model.checks import one_number, warn


def rank_by_goals(
    table: Any,
    targets: Any = None,
    *,
    maximize: Any = False,
    weights: Any = 1,
    surplus_weights: Any = 0,
    blend: float = 0.5,
) -> pd.DataFrame:
    """Rank rows by extended binary goal programming (Voces, Diaz-Balteiro and Romero 2010).

    In units of its column's range, a value deviates by ``weights`` times what it falls short of
    the target, plus ``surplus_weights`` times what it does better. The achievement, lower for a
    better row, is ``(1 - blend) * max(deviation) + blend * sum(deviation)``. Targets and weights
    are one number, one for each column, or a dict; a missing target is the column's best value.

    Returns ``achievement``, the ``total`` and the ``worst`` deviation, and ``rank``.

    >>> rank_by_goals([[0, 10], [10, 0], [6, 6]], blend=0).index.tolist()[0]
    2
    """
    alternatives = read_alternatives(table, maximize)
    blend, names = one_number("blend", blend, 0, 1), alternatives.names
    signs, costs = np.where(alternatives.maximize, -1, 1), alternatives.costs
    goals = signs * per_objective("targets", targets, names, signs * costs.min(axis=0))
    short = per_objective("weights", weights, names, 1)
    surplus = per_objective("surplus_weights", surplus_weights, names, 0)
    both = np.concatenate([short, surplus])
    if both.min() < 0 or not both.any():
        raise ValueError(
            "weights and surplus_weights must be non-negative and not all zero, got "
            f"{weights!r} and {surplus_weights!r}"
        )
    # A constant column has no range to measure in, and cannot tell rows apart.
    miss = np.where(np.ptp(costs, axis=0) > 0, (costs - goals) / spans(costs), 0)
    deviation = np.maximum(short * miss, -surplus * miss) + 0.0
    total, worst = deviation.sum(axis=1), deviation.max(axis=1)
    achievement = (1 - blend) * worst + blend * total
    merit = -achievement / both.max()
    return alternatives.ranking(merit, achievement=achievement, total=total, worst=worst)


class CommonWeights(NamedTuple):
    """A weight for each column, in its own units, and each row's ``score`` and ``rank``."""

    weights: pd.Series
    ranking: pd.DataFrame


def maximin_weights(table: Any, *, maximize: Any = False) -> CommonWeights:
    """Find the common weights that make the lowest score as high as possible, with none above 1.

    A score is the weighted sum of the maximized columns over that of the minimized ones, with 1
    in place of an empty sum. The worst rows decide these weights (Tofallis 2010), so this warns
    when a column gets none, and when leaving out the lowest-scoring or the dominated rows would
    reorder the others.

    >>> maximin_weights([[1, 4], [4, 1], [2, 2]], maximize=True).weights.round(3).tolist()
    [0.2, 0.2]
    """
    alternatives = read_alternatives(table, maximize)
    inputs, outputs = alternatives.inputs_and_outputs()
    if not outputs.any(axis=1).all():
        label = alternatives.labels[outputs.any(axis=1).argmin()]
        raise ValueError(
            f"table has only zeros in the maximized columns of {label!r}, so the lowest score is 0 "
            "under any weights; leave that row out"
        )
    input_weights, output_weights, score = _maximin(inputs, outputs)
    weights, is_output = np.zeros(len(alternatives.names)), alternatives.maximize
    unit = output_weights[0] if not is_output.any() else 1  # the stand-in for outputs weighs 1
    weights[~is_output], weights[is_output] = input_weights / unit, output_weights
    if not weights.all():
        ignored = [name for name, w in zip(alternatives.names, weights, strict=True) if not w]
        warn(
            f"the maximin weights are zero for {ignored}, which play no part in the ranking; "
            "rank_by_goals counts every column"
        )
    _warn_if_irrelevant_rows_matter(alternatives, score)
    series = labelled(alternatives.names, [("weight", weights)], "criterion").weight
    return CommonWeights(series, alternatives.ranking(score, score=score))


def _maximin(inputs: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return both sets of weights and the scores, by Dinkelbach's iteration for many ratios."""
    both, n_inputs = np.hstack([inputs, outputs]), inputs.shape[1]
    units = np.where(both.any(axis=0), both.max(axis=0), 1)
    inputs, outputs = np.split(both / units, [n_inputs], axis=1)
    is_input = np.arange(len(units)) < n_inputs
    size, lowest = inputs.mean(axis=1), 0.0
    while True:  # the lowest score rises by more than TIE or the loop ends, and it is at most 1
        rows = np.block(
            [
                [lowest * inputs, -outputs, size[:, None]],
                [-inputs, outputs, np.zeros((len(size), 1))],
            ]
        )
        solution = minimize_linear(
            -np.eye(len(units) + 1)[-1],
            A_ub=rows / np.tile(size, 2)[:, None],
            b_ub=np.zeros(len(rows)),
            A_eq=[[*is_input, 0]],
            b_eq=[1],
            bounds=[(0, None if used else 0) for used in both.max(axis=0)] + [(None, None)],
        )
        weights = np.where(solution[:-1] > 1e-12, solution[:-1], 0)
        size = inputs @ weights[is_input]
        score = outputs @ weights[~is_input] / size
        weights[~is_input] /= score.max()
        score /= score.max()
        if score.min() <= lowest + TIE:
            return (weights / units)[is_input], (weights / units)[~is_input], score
        lowest = score.min()


def _warn_if_irrelevant_rows_matter(alternatives: Alternatives, score: np.ndarray) -> None:
    inputs, outputs = alternatives.inputs_and_outputs()
    is_lowest = score <= score.min() + TIE
    is_dominated = ~moocore.is_nondominated(alternatives.costs, keep_weakly=True)
    for kind, is_left_out in (("lowest-scoring", is_lowest), ("dominated", is_dominated)):
        kept = np.flatnonzero(~is_left_out)
        if len(kept) in (0, len(score)):
            continue
        before, after = ranks(score[kept]), ranks(_maximin(inputs[kept], outputs[kept])[2])
        if np.any(before != after):
            moved = np.abs(after - before).argmax()
            warn(
                f"the maximin ranking depends on irrelevant alternatives: without the {kind} rows, "
                f"such as {alternatives.labels[is_left_out.argmax()]!r}, the rank of "
                f"{alternatives.labels[kept[moved]]!r} among the others goes from {before[moved]} "
                f"to {after[moved]}; do not choose by this ranking alone"
            )
            return
