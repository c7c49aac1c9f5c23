"""Discrete distributions of outcomes: stochastic dominance and trade-offs (Nowak 2010)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmoo.decide.alternatives import labelled
from jaxmoo.model.checks import number_array, true_or_false

_ROUNDING = 1e-12
_MOST_TRADE_OFFS = 10**7


class Distribution(NamedTuple):
    """Ascending values, of which more is better, and their probabilities."""

    values: np.ndarray
    probabilities: np.ndarray


def read_distribution(argument: str, outcomes: Any, maximize: bool) -> Distribution:
    """Read a number, equally likely draws, or a dict from values to probabilities."""
    is_weighted = isinstance(outcomes, Mapping)
    values = np.atleast_1d(number_array(argument, list(outcomes) if is_weighted else outcomes))
    if values.ndim != 1 or not len(values):
        raise ValueError(
            f"{argument} must be a number, a vector of draws or a dict from values to "
            f"probabilities, got shape {values.shape}"
        )
    mass = np.ones(len(values))
    if is_weighted:
        mass = number_array(f"the probabilities of {argument}", list(outcomes.values()))
        if mass.shape != values.shape or mass.min() < 0 or abs(mass.sum() - 1) > 1e-6:
            raise ValueError(
                f"the probabilities of {argument} must be non-negative and sum to 1, got {mass}"
            )
    return _collect(values if maximize else -values, mass / mass.sum())


def _collect(values: np.ndarray, mass: np.ndarray) -> Distribution:
    distinct, position = np.unique(values[mass > 0], return_inverse=True)
    return Distribution(distinct, np.bincount(position, mass[mass > 0]))


def degree(first: Distribution, second: Distribution) -> int:
    """Return 1 or 2 if ``first`` dominates in that degree, minus that if ``second`` does, or 0.

    An infinite value stands for one big number, as big as it takes to settle the comparison.
    """
    values = np.concatenate([first.values, second.values])
    order = np.argsort(values, kind="stable")
    mass = np.concatenate([-first.probabilities, second.probabilities])[order]
    values, is_big = values[order], np.isinf(values[order])
    finite = np.where(is_big, 0, values)
    widths = np.diff([np.sign(values) * is_big, finite / (np.abs(finite).max() or 1)], axis=1)
    is_step = np.abs(widths).max(axis=0) > _ROUNDING
    lead = np.cumsum(mass)[:-1][is_step]  # how far the second distribution function lies above
    big_area, area = np.cumsum(lead * widths[:, is_step], axis=1)
    is_settled: np.ndarray = np.abs(big_area) > _ROUNDING
    areas = np.where(is_settled, np.asarray(big_area), np.asarray(area))
    for number, difference in ((1, lead), (2, areas)):
        is_ahead, is_behind = np.any(difference > _ROUNDING), np.any(difference < -_ROUNDING)
        if is_ahead != is_behind:
            return number if is_ahead else -number
    return 0


def degrees(distributions: list[Distribution]) -> np.ndarray:
    """Return the degree in which each row's distribution dominates each column's, or 0."""
    table = np.zeros((len(distributions),) * 2, int)
    for row, column in zip(*np.triu_indices(len(table), 1), strict=True):
        table[row, column] = degree(distributions[row], distributions[column])
    return np.maximum(table - table.T, 0)


def stochastic_dominance(outcomes: Any, *, maximize: bool = False) -> pd.DataFrame:
    """Tell which uncertain outcomes dominate which, in the first or the second degree.

    ``outcomes`` is a dict or a list with an entry for each alternative: a number, equally likely
    draws, or a dict from values to probabilities. A DataFrame has a column of draws for each.
    An entry of the answer is 1 if everyone prefers its row to its column, 2 if everyone who is
    averse to risk does, and otherwise 0.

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
    table = labelled(labels, zip(map(str, labels), degrees(distributions).T, strict=True))
    return table.set_axis(table.index.rename(None), axis="columns")


def read_entries(argument: str, entries: Any) -> tuple[list[Any], list[Any]]:
    """Return the labels and the entries of a dict or a sequence."""
    try:
        pairs = list(entries.items() if hasattr(entries, "items") else enumerate(entries))
    except TypeError as error:
        raise TypeError(f"{argument} must be a dict or a list, got {entries!r}") from error
    if not pairs:
        raise ValueError(f"{argument} is empty; give at least one entry")
    return [label for label, _ in pairs], [entry for _, entry in pairs]


def difference(first: Distribution, second: Distribution) -> Distribution:
    """Return the distribution of ``first - second``, taken as independent."""
    return _pairs(np.subtract, first, second)


def trade_off(gain: Distribution, loss: Distribution) -> Distribution:
    """Return the distribution of the gain for each unit of loss.

    It is infinite where a gain costs nothing, 0 without a gain, and minus infinite where the
    gain is negative.
    """

    def ratio(gain: np.ndarray, loss: np.ndarray) -> np.ndarray:
        rate = np.where(loss > 0, gain / np.where(loss > 0, loss, 1), np.inf)
        return np.where(gain > 0, rate, np.where(gain < 0, -np.inf, 0))

    gain = _collect(np.where(gain.values < 0, -1, gain.values), gain.probabilities)
    return _pairs(ratio, gain, _collect(np.maximum(loss.values, 0), loss.probabilities))


def _pairs(combine: Any, first: Distribution, second: Distribution) -> Distribution:
    size = len(first.values) * len(second.values)
    if size > _MOST_TRADE_OFFS:
        raise ValueError(
            f"a trade-off of these outcomes has {size:,} cases, over the {_MOST_TRADE_OFFS:,} "
            "allowed; round the outcomes, or give some 30 quantiles of each"
        )
    values = combine(first.values[:, None], second.values)
    return _collect(values.ravel(), np.outer(first.probabilities, second.probabilities).ravel())
