"""Discrete distributions of outcomes: stochastic dominance and trade-offs (Nowak 2010)."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmoo.decide.alternatives import labelled
from jaxmoo.model.checks import number_array, true_or_false

# A number, equally likely draws, or a dict from values to probabilities.
Outcome: TypeAlias = ArrayLike | Mapping[float, float]
Outcomes: TypeAlias = Mapping[Any, Outcome] | Iterable[Outcome]  # by any labels, or by position

_ROUNDING = 1e-12  # of probabilities, and of values as a share of the largest
_SUM_TOLERANCE = 1e-6  # by which the user's probabilities may miss a sum of 1
_MOST_TRADE_OFFS = 10**7  # pairs of values, which are all held in memory and sorted


class Distribution(NamedTuple):
    """Ascending values, of which more is better, and their probabilities."""

    values: np.ndarray
    probabilities: np.ndarray


def stochastic_dominance(outcomes: Outcomes, *, maximize: bool = False) -> pd.DataFrame:
    """Tell which uncertain outcomes dominate which, in the first or the second degree.

    For maximized outcomes with the distribution functions ``F`` and ``G``, the first dominates in
    the first degree if ``F <= G`` everywhere, and in the second if that holds for their integrals
    from the left. The two must not be equal. See Nowak, in Jones, Tamiz and Ries (eds.), 2010.

    Args:
        outcomes: A dict or a list with an entry for each alternative: a number, equally likely
            draws, or a dict from values to probabilities. A DataFrame has a column of draws for
            each.
        maximize: Whether more is better.

    Returns:
        A square table. An entry is 1 if everyone prefers its row to its column, 2 if everyone who
            is averse to risk does, and otherwise 0.

    >>> prizes = {"sure": 5, "gamble": [0, 10], "poor": {0: 0.9, 10: 0.1}}
    >>> stochastic_dominance(prizes, maximize=True).to_numpy().tolist()
    [[0, 2, 2], [0, 0, 1], [0, 0, 0]]
    """
    maximize = true_or_false("maximize", maximize)
    labels, entries = read_entries("outcomes", outcomes)
    distributions = [
        read_distribution(f"outcomes[{label!r}]", entry, maximize)
        for label, entry in zip(labels, entries, strict=True)
    ]
    columns = zip(map(str, labels), degrees(distributions).T, strict=True)
    table = labelled(labels, columns)
    return table.set_axis(table.index.rename(None), axis="columns")


def read_entries(argument: str, entries: Any) -> tuple[list[Hashable], list[Any]]:
    """Return the labels and the entries of a dict, or the positions and those of a sequence."""
    try:
        pairs = list(entries.items() if hasattr(entries, "items") else enumerate(entries))
    except TypeError as error:
        raise TypeError(f"{argument} must be a dict or a list, got {entries!r}") from error
    if not pairs:
        raise ValueError(f"{argument} is empty; give at least one entry")
    return [label for label, _ in pairs], [entry for _, entry in pairs]


def read_distribution(argument: str, outcome: Outcome, maximize: bool) -> Distribution:
    """Read a number, equally likely draws, or a dict from values to probabilities."""
    given_values = list(outcome) if isinstance(outcome, Mapping) else outcome
    values = np.atleast_1d(number_array(argument, given_values))
    if values.ndim != 1 or not len(values):
        raise ValueError(
            f"{argument} must be a number, a vector of draws or a dict from values to "
            f"probabilities, got shape {values.shape}"
        )
    mass = np.ones(len(values))
    if isinstance(outcome, Mapping):
        mass = number_array(f"the probabilities of {argument}", list(outcome.values()))
        if mass.shape != values.shape or mass.min() < 0 or abs(mass.sum() - 1) > _SUM_TOLERANCE:
            raise ValueError(
                f"the probabilities of {argument} must be non-negative and sum to 1, got {mass}"
            )
    return _collect(values if maximize else -values, mass / mass.sum())


def _collect(values: np.ndarray, probabilities: np.ndarray) -> Distribution:
    """Sort the values, merge equal ones, and drop those that cannot occur."""
    is_possible = probabilities > 0
    distinct, position = np.unique(values[is_possible], return_inverse=True)
    return Distribution(distinct, np.bincount(position, probabilities[is_possible]))


def degree(first: Distribution, second: Distribution) -> int:
    """Return 1 or 2 if ``first`` dominates in that degree, minus that if ``second`` does, or 0.

    An infinite value stands for a number ``M`` that is as large as it takes to settle the
    comparison. So each width and area has a multiple of ``M`` and a finite part, and the finite
    part decides only where the multiple is 0.
    """
    values = np.concatenate([first.values, second.values])
    signed_mass = np.concatenate([-first.probabilities, second.probabilities])
    order = np.argsort(values, kind="stable")
    values = values[order]
    # How far the second distribution function lies above the first, from each value to the next.
    lead = np.cumsum(signed_mass[order])[:-1]

    is_infinite = np.isinf(values)
    finite_values = np.where(is_infinite, 0, values)
    largest = np.abs(finite_values).max()
    finite_widths = np.diff(finite_values / (largest if largest > 0 else 1))
    widths_in_m = np.diff(np.where(is_infinite, np.sign(values), 0))
    has_width = np.maximum(np.abs(widths_in_m), np.abs(finite_widths)) > _ROUNDING
    lead = lead[has_width]

    if side := _constant_sign(lead):
        return side
    areas_in_m = np.cumsum(lead * widths_in_m[has_width])
    finite_areas = np.cumsum(lead * finite_widths[has_width])
    areas = np.where(np.abs(areas_in_m) > _ROUNDING, areas_in_m, finite_areas)
    return 2 * _constant_sign(areas)


def _constant_sign(differences: np.ndarray) -> int:
    """Return 1 if some entries are positive and none negative, -1 for the reverse, and else 0."""
    has_positive = np.any(differences > _ROUNDING)
    has_negative = np.any(differences < -_ROUNDING)
    if has_positive == has_negative:
        return 0
    return 1 if has_positive else -1


def degrees(distributions: list[Distribution]) -> np.ndarray:
    """Return the degree in which each row's distribution dominates each column's, or 0."""
    n = len(distributions)
    table = np.zeros((n, n), int)
    for row, column in itertools.combinations(range(n), 2):
        signed_degree = degree(distributions[row], distributions[column])
        table[row, column] = max(signed_degree, 0)
        table[column, row] = max(-signed_degree, 0)
    return table


def difference(first: Distribution, second: Distribution) -> Distribution:
    """Return the distribution of ``first - second``, taken as independent."""
    return _combine(np.subtract, first, second)


def trade_off(gain: Distribution, loss: Distribution) -> Distribution:
    """Return the distribution of the gain for each unit of loss, taken as independent.

    It is infinite where a gain costs nothing, 0 without a gain, and minus infinite where the
    gain is negative.
    """
    # All negative gains give one rate, as do all losses of 0 or less. Merging them saves pairs.
    gain = _collect(np.where(gain.values < 0, -1, gain.values), gain.probabilities)
    loss = _collect(np.maximum(loss.values, 0), loss.probabilities)
    return _combine(_rate, gain, loss)


def _rate(gain: np.ndarray, loss: np.ndarray) -> np.ndarray:
    has_loss = loss > 0
    ratio = np.where(has_loss, gain / np.where(has_loss, loss, 1), np.inf)
    without_gain = np.where(gain < 0, -np.inf, 0)
    return np.where(gain > 0, ratio, without_gain)


def _combine(
    operation: Callable[[np.ndarray, np.ndarray], np.ndarray],
    first: Distribution,
    second: Distribution,
) -> Distribution:
    """Return the distribution of an operation on two independent values."""
    n_pairs = len(first.values) * len(second.values)
    if n_pairs > _MOST_TRADE_OFFS:
        raise ValueError(
            f"a trade-off of these outcomes has {n_pairs:,} cases, over the {_MOST_TRADE_OFFS:,} "
            "allowed; round the outcomes, or give some 30 quantiles of each"
        )
    values = operation(first.values[:, None], second.values)
    probabilities = np.outer(first.probabilities, second.probabilities)
    return _collect(values.ravel(), probabilities.ravel())
