"""Nowak's interactive choice among alternatives with uncertain outcomes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmoo.decide.alternatives import labelled
from jaxmoo.decide.stochastic import (
    Distribution,
    degree,
    degrees,
    difference,
    read_distribution,
    read_entries,
    trade_off,
)
from jaxmoo.decide.vectors import by_objective
from jaxmoo.front import storage
from jaxmoo.indicators.inputs import maximized
from jaxmoo.model.checks import as_list, objective_index, true_or_false

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAVED = ("labels", "names", "maximize", "columns", "stages")


class _Stage(NamedTuple):
    proposal: int
    remaining: list[int]


class StochasticTradeOffs:
    """Step through alternatives with uncertain, independent attributes (Nowak 2010).

    ``outcomes`` is a dict or a list of alternatives, each a dict or a list of attributes. An
    attribute is a number, equally likely draws, or a dict from values to probabilities. The first
    proposal is dominated by the fewest others in its weakest attribute; ``improve`` finds the next.

    >>> plants = {
    ...     "small": {"profit": [1, 2], "waste": 1},
    ...     "medium": {"profit": [3, 5], "waste": [2, 3]},
    ...     "large": {"profit": {4: 0.5, 9: 0.5}, "waste": 8},
    ... }
    >>> choice = StochasticTradeOffs(plants, maximize="profit")
    >>> choice.proposal, choice.improve("waste")
    ('medium', 'small')
    """

    def __init__(self, outcomes: Any, *, maximize: Any = False) -> None:
        if isinstance(outcomes, pd.DataFrame):
            outcomes = dict(outcomes.iterrows())
        self._labels, entries = read_entries("outcomes", outcomes)
        rows = []
        for label, entry in zip(self._labels, entries, strict=True):
            names, cells = read_entries(f"outcomes[{label!r}]", entry)
            rows.append(dict(zip(map(str, names), cells, strict=True)))
            if rows[-1].keys() != rows[0].keys():
                raise ValueError(
                    f"outcomes[{label!r}] has the attributes {list(rows[-1])}, but the first "
                    f"alternative has {list(rows[0])}; give each the same ones"
                )
        self._names = tuple(rows[0])
        self._maximize = maximized(maximize, self._names)
        self._columns = [
            [
                read_distribution(f"outcomes[{label!r}][{name!r}]", row[name], up)
                for label, row in zip(self._labels, rows, strict=True)
            ]
            for name, up in zip(self._names, self._maximize, strict=True)
        ]
        beaten = np.array([(degrees(column) > 0).sum(axis=0) for column in self._columns])
        first = np.lexsort([beaten.sum(axis=0), beaten.max(axis=0)])[0]
        self._stages = [_Stage(int(first), list(range(len(rows))))]

    @property
    def proposal(self) -> Any:
        """The label of the alternative on offer."""
        return self.history[-1]

    @property
    def history(self) -> list[Any]:
        """Every proposal so far, the present one last."""
        return [self._labels[stage.proposal] for stage in self._stages]

    @property
    def remaining(self) -> list[Any]:
        """The alternatives that no request has ruled out."""
        return [self._labels[row] for row in self._stages[-1].remaining]

    def improve(self, attribute: str | int, give_up: Any = (), *, relax: bool = False) -> Any:
        """Propose, and return, the alternative with the best trade-offs in favour of ``attribute``.

        ``give_up`` lists other attributes, the most expendable first; those left out follow in
        their own order. ``relax`` brings back the alternatives that earlier requests ruled out.
        """
        wanted = objective_index("attribute", attribute, self._names)
        order = [objective_index("give_up", name, self._names) for name in as_list(give_up)]
        if len({wanted, *order}) <= len(order):
            raise ValueError(f"give_up must list other attributes once each, got {give_up!r}")
        order += [i for i in range(len(self._names)) if i != wanted and i not in order]
        remaining = best = self._no_worse(wanted, true_or_false("relax", relax))
        for distributions in self._comparisons(wanted, order):
            if len(best) > 1:
                best = _undominated(best, distributions)
        self._stages.append(_Stage(best[0], remaining))
        return self.proposal

    def _no_worse(self, wanted: int, relax: bool) -> list[int]:
        """Return the other alternatives that the proposal does not dominate in one attribute."""
        (present, remaining), column = self._stages[-1], self._columns[wanted]
        others = [row for row in range(len(column)) if row != present]
        everywhere = [row for row in others if degree(column[present], column[row]) <= 0]
        allowed = [row for row in everywhere if relax or row in remaining]
        if not allowed:
            advice = (
                f"relax=True brings back {[self._labels[row] for row in everywhere]}"
                if everywhere
                else "accept it or improve another attribute"
            )
            raise ValueError(
                f"{self.proposal!r} dominates every remaining alternative in "
                f"{self._names[wanted]!r}; {advice}"
            )
        return allowed

    def _comparisons(
        self, wanted: int, order: list[int]
    ) -> Iterator[Callable[[int], Distribution]]:
        """Yield each test in turn: the trade-offs, then the attributes by importance."""
        present = self._stages[-1].proposal
        for other in order:
            yield partial(self._trade_off, wanted, other, present)
        for attribute in [wanted, *reversed(order)]:
            yield self._columns[attribute].__getitem__

    def _trade_off(self, wanted: int, other: int, old: int, new: int) -> Distribution:
        gains, losses = self._columns[wanted], self._columns[other]
        return trade_off(difference(gains[new], gains[old]), difference(losses[old], losses[new]))

    def trade_off(self, old: Any, new: Any, attribute: str | int, give_up: str | int) -> pd.Series:
        """Return the probability of each gain in ``attribute`` for a unit of ``give_up``.

        The rate of going from ``old`` to ``new`` is infinite where the gain costs nothing, and
        minus infinite where ``attribute`` gets worse.
        """
        for argument, label in (("old", old), ("new", new)):
            if label not in self._labels:
                raise ValueError(f"{argument} is {label!r}, but there are only {self._labels}")
        wanted = objective_index("attribute", attribute, self._names)
        other = objective_index("give_up", give_up, self._names)
        if wanted == other or old == new:
            raise ValueError("a trade-off needs two different alternatives and attributes")
        rates, mass = self._trade_off(wanted, other, *map(self._labels.index, (old, new)))
        return pd.Series(mass, pd.Index(rates, name="rate"), name="probability")

    def summary(self, targets: Mapping[str | int, float] | None = None) -> pd.DataFrame:
        """Return measures of the proposal's attributes, beside the best among those remaining.

        The semideviation counts outcomes worse than the mean. ``targets`` adds, for the attributes
        that it names, the probability of doing at least that well.
        """
        levels = by_objective("targets", {} if targets is None else targets, self._names)
        (present, remaining), parts = self._stages[-1], []
        for i, (column, up) in enumerate(zip(self._columns, self._maximize, strict=True)):
            sign = 1 if up else -1
            level = sign * levels[i] if i in levels else None
            merits = pd.DataFrame([_merits(column[row], level) for row in remaining], remaining)
            signs = np.array([sign, sign, sign, -1, -1, 1])[: merits.shape[1]]
            shown = {"proposal": merits.loc[present] * signs, "best": merits.max() * signs}
            parts.append(pd.DataFrame(shown) + 0.0)
        names = labelled(self._names, []).index
        return pd.concat(parts, keys=names, names=["attribute", "measure"])

    def undo(self) -> Any:
        """Take back the last request, and return the proposal before it."""
        if len(self._stages) == 1:
            raise ValueError("there is no request to undo")
        self._stages.pop()
        return self.proposal

    def plot(self) -> "Figure":
        """Draw each attribute's distribution function for the proposals so far."""
        from jaxmoo.decide.plots import plot_outcomes
        from jaxmoo.front.plot_parts import with_senses

        rows = list(dict.fromkeys(stage.proposal for stage in self._stages))
        outcomes = [
            [(column[row][0] * (1 if up else -1), column[row][1]) for row in rows]
            for column, up in zip(self._columns, self._maximize, strict=True)
        ]
        labels, current = [self._labels[row] for row in rows], rows.index(self._stages[-1].proposal)
        return plot_outcomes(with_senses(self._names, self._maximize), outcomes, labels, current)

    def save(self, path: storage.PathLike) -> None:
        """Write the outcomes and the history to one file, which ``jaxmoo.load`` reads."""
        content = {name: getattr(self, f"_{name}") for name in _SAVED}
        storage.write(path, *LAYOUT.holding(content))

    def __repr__(self) -> str:
        return (
            f"StochasticTradeOffs: {self.proposal!r} proposed, {len(self.remaining)} of "
            f"{len(self._labels)} alternatives remain"
        )


def _rebuild(content: Any, path: storage.PathLike) -> StochasticTradeOffs:
    self = object.__new__(StochasticTradeOffs)
    self._labels, self._names = content["labels"], content["names"]
    self._maximize = content["maximize"]
    self._columns = [[Distribution(**d) for d in column] for column in content["columns"]]
    self._stages = [_Stage(**stage) for stage in content["stages"]]
    return self


LAYOUT = storage.Layout("stochastic trade-offs", 1, _rebuild)


def _undominated(rows: Sequence[int], distribution: Callable[[int], Distribution]) -> list[int]:
    kept: dict[int, Distribution] = {}
    for row in rows:
        new = distribution(row)
        leads = {other: degree(new, old) for other, old in kept.items()}
        if min(leads.values(), default=0) >= 0:
            kept = {other: old for other, old in kept.items() if not leads[other]} | {row: new}
    return list(kept)


def _merits(distribution: Distribution, level: float | None) -> dict[str, float]:
    """Return the measures of a distribution, each signed so that more is better."""
    values, mass = distribution
    mean, below = mass @ values, np.cumsum(mass)
    middle = np.searchsorted(below, [0.5 - 1e-12, 0.5 + 1e-12])
    merits = {
        "mean": mean,
        "median": values[middle].mean(),
        "mode": values[mass.argmax()],
        "standard deviation": -np.sqrt(mass @ (values - mean) ** 2),
        "semideviation": -np.sqrt(mass @ np.minimum(values - mean, 0) ** 2),
    }
    return merits if level is None else merits | {"meets target": mass[values >= level].sum()}
