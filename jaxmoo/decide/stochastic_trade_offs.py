"""Nowak's interactive choice among alternatives with uncertain outcomes."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxmoo.decide.aliases import ByObjective, Maximize, Objective, Objectives
from jaxmoo.decide.alternatives import labelled
from jaxmoo.decide.stochastic import (
    Distribution,
    Outcome,
    Outcomes,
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

# From an alternative's position to the distribution by which it is compared with the others.
_Criterion: TypeAlias = Callable[[int], Distribution]

_MEDIAN_ROUNDING = 1e-12  # a cumulative probability this near to one half is one half


class _Stage(NamedTuple):
    """The state after a request, by the alternatives' positions. The names are part of the file."""

    proposal: int
    remaining: list[int]


class StochasticTradeOffs:
    """Step through alternatives with uncertain, independent attributes.

    This is Nowak's procedure, in Jones, Tamiz and Ries (eds.), 2010. The first proposal is
    dominated by the fewest others in its weakest attribute; ``improve`` finds the next.

    Args:
        outcomes: A dict or a list of alternatives, each a dict or a list of attributes. An
            attribute is a number, equally likely draws, or a dict from values to probabilities.
            A DataFrame has a row for each alternative.
        maximize: The names or indices of the maximized attributes, or ``True`` for all.

    >>> plants = {
    ...     "small": {"profit": [1, 2], "waste": 1},
    ...     "medium": {"profit": [3, 5], "waste": [2, 3]},
    ...     "large": {"profit": {4: 0.5, 9: 0.5}, "waste": 8},
    ... }
    >>> choice = StochasticTradeOffs(plants, maximize="profit")
    >>> choice.proposal, choice.improve("waste")
    ('medium', 'small')
    """

    _labels: list[Hashable]  # of the alternatives
    _names: tuple[str, ...]  # of the attributes
    _maximize: np.ndarray
    _columns: list[list[Distribution]]  # by attribute, then by alternative; more is better
    _stages: list[_Stage]

    def __init__(
        self,
        outcomes: Mapping[Any, Outcomes] | Iterable[Outcomes],
        *,
        maximize: Maximize = False,
    ) -> None:
        self._labels, rows = _read_rows(outcomes)
        self._names = tuple(rows[0])
        self._maximize = maximized(maximize, self._names)
        self._columns = []
        for name, is_maximized in zip(self._names, self._maximize, strict=True):
            column = [
                read_distribution(f"outcomes[{label!r}][{name!r}]", row[name], is_maximized)
                for label, row in zip(self._labels, rows, strict=True)
            ]
            self._columns.append(column)
        self._stages = [_Stage(_first_proposal(self._columns), list(range(len(rows))))]

    @property
    def proposal(self) -> Hashable:
        """The label of the alternative on offer."""
        return self.history[-1]

    @property
    def history(self) -> list[Hashable]:
        """Every proposal so far, the present one last."""
        return [self._labels[stage.proposal] for stage in self._stages]

    @property
    def remaining(self) -> list[Hashable]:
        """The alternatives that no request has ruled out."""
        return [self._labels[row] for row in self._stages[-1].remaining]

    def improve(
        self, attribute: Objective, give_up: Objectives = (), *, relax: bool = False
    ) -> Hashable:
        """Propose the alternative with the best trade-offs in favour of one attribute.

        The alternatives that the present proposal dominates in that attribute are ruled out.

        Args:
            attribute: The name or the index of the attribute to improve.
            give_up: Other attributes, the most expendable first. Those left out follow in their
                own order.
            relax: Whether to bring back the alternatives that earlier requests ruled out.

        Returns:
            The label of the new proposal.
        """
        wanted = objective_index("attribute", attribute, self._names)
        expendable = [objective_index("give_up", name, self._names) for name in as_list(give_up)]
        named = [wanted, *expendable]
        if len(set(named)) < len(named):
            raise ValueError(f"give_up must list other attributes once each, got {give_up!r}")
        expendable += [i for i in range(len(self._names)) if i not in named]

        remaining = self._no_worse(wanted, true_or_false("relax", relax))
        best = remaining
        for criterion in self._criteria(wanted, expendable):
            if len(best) > 1:
                best = _nondominated(best, criterion)
        self._stages.append(_Stage(best[0], remaining))
        return self.proposal

    def trade_off(
        self, old: Hashable, new: Hashable, attribute: Objective, give_up: Objective
    ) -> pd.Series:
        """Return the distribution of the gain in one attribute for each unit lost in another.

        Args:
            old: The label of the alternative that is left.
            new: The label of the one that is taken.
            attribute: The attribute that should gain.
            give_up: The attribute that pays for it.

        Returns:
            The probability of each rate. A rate is infinite where the gain costs nothing, and
                minus infinite where ``attribute`` gets worse.
        """
        for argument, label in (("old", old), ("new", new)):
            if label not in self._labels:
                raise ValueError(f"{argument} is {label!r}, but there are only {self._labels}")
        wanted = objective_index("attribute", attribute, self._names)
        other = objective_index("give_up", give_up, self._names)
        if wanted == other or old == new:
            raise ValueError("a trade-off needs two different alternatives and attributes")
        rates = self._trade_off(wanted, other, self._labels.index(old), self._labels.index(new))
        index = pd.Index(rates.values, name="rate")
        return pd.Series(rates.probabilities, index, name="probability")

    def summary(self, targets: ByObjective | None = None) -> pd.DataFrame:
        """Return measures of the proposal's attributes, beside the best among those remaining.

        The measures are the mean, the median, the mode, the standard deviation, and the
        semideviation, which counts only outcomes worse than the mean.

        Args:
            targets: A value for some attributes; adds the probability of doing at least that well.
        """
        levels = by_objective("targets", {} if targets is None else targets, self._names)
        parts = [self._summary_of(i, levels.get(i)) for i in range(len(self._names))]
        names = labelled(self._names, []).index
        return pd.concat(parts, keys=names, names=["attribute", "measure"])

    def undo(self) -> Hashable:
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
            [(self._sign(i) * column[row].values, column[row].probabilities) for row in rows]
            for i, column in enumerate(self._columns)
        ]
        labels = [self._labels[row] for row in rows]
        current = rows.index(self._stages[-1].proposal)
        return plot_outcomes(with_senses(self._names, self._maximize), outcomes, labels, current)

    def save(self, path: storage.PathLike) -> None:
        """Write the outcomes and the history to ``path``, which ``jaxmoo.load`` reads."""
        content = {
            "labels": self._labels,
            "names": self._names,
            "maximize": self._maximize,
            "columns": self._columns,
            "stages": self._stages,
        }
        storage.write(path, *LAYOUT.holding(content))

    def __repr__(self) -> str:
        return (
            f"StochasticTradeOffs: {self.proposal!r} proposed, {len(self.remaining)} of "
            f"{len(self._labels)} alternatives remain"
        )

    def _sign(self, attribute: int) -> int:
        """Return the factor between an attribute's stored values and the user's."""
        return 1 if self._maximize[attribute] else -1

    def _no_worse(self, wanted: int, relax: bool) -> list[int]:
        """Return the other alternatives that the proposal does not dominate in one attribute."""
        present, remaining = self._stages[-1]
        column = self._columns[wanted]
        others = [row for row in range(len(column)) if row != present]
        no_worse = [row for row in others if degree(column[present], column[row]) <= 0]
        allowed = [row for row in no_worse if relax or row in remaining]
        if allowed:
            return allowed

        advice = "accept it or improve another attribute"
        if no_worse:
            advice = f"relax=True brings back {[self._labels[row] for row in no_worse]}"
        raise ValueError(
            f"{self.proposal!r} dominates every remaining alternative in "
            f"{self._names[wanted]!r}; {advice}"
        )

    def _criteria(self, wanted: int, expendable: list[int]) -> Iterator[_Criterion]:
        """Yield what the candidates are compared by: each trade-off, then each attribute itself."""
        present = self._stages[-1].proposal
        for other in expendable:
            yield partial(self._trade_off, wanted, other, present)
        most_important_first = [wanted, *reversed(expendable)]
        for attribute in most_important_first:
            yield partial(self._outcome, attribute)

    def _outcome(self, attribute: int, row: int) -> Distribution:
        return self._columns[attribute][row]

    def _trade_off(self, wanted: int, other: int, old: int, new: int) -> Distribution:
        gain = difference(self._outcome(wanted, new), self._outcome(wanted, old))
        loss = difference(self._outcome(other, old), self._outcome(other, new))
        return trade_off(gain, loss)

    def _summary_of(self, attribute: int, target: float | None) -> pd.DataFrame:
        """Return one attribute's rows of ``summary``."""
        present, remaining = self._stages[-1]
        sign = self._sign(attribute)
        level = None if target is None else sign * target
        merits = pd.DataFrame(
            [_merits(self._outcome(attribute, row), level) for row in remaining], index=remaining
        )
        to_users_sign = {
            "mean": sign,
            "median": sign,
            "mode": sign,
            "standard deviation": -1,
            "semideviation": -1,
            "meets target": 1,
        }
        signs = np.array([to_users_sign[measure] for measure in merits.columns])
        shown = {"proposal": merits.loc[present] * signs, "best": merits.max() * signs}
        return pd.DataFrame(shown) + 0.0  # adding 0.0 turns -0.0 into 0.0


def _rebuild(content: dict[str, Any], path: storage.PathLike) -> StochasticTradeOffs:
    choice = object.__new__(StochasticTradeOffs)
    choice._labels = content["labels"]
    choice._names = content["names"]
    choice._maximize = content["maximize"]
    choice._columns = [[Distribution(**saved) for saved in column] for column in content["columns"]]
    choice._stages = [_Stage(**saved) for saved in content["stages"]]
    return choice


LAYOUT = storage.Layout("stochastic trade-offs", version=1, build=_rebuild)


def _read_rows(outcomes: object) -> tuple[list[Hashable], list[dict[str, Outcome]]]:
    """Return the alternatives' labels, and each one's outcomes by the attributes' names."""
    if isinstance(outcomes, pd.DataFrame):
        outcomes = dict(outcomes.iterrows())
    labels, entries = read_entries("outcomes", outcomes)
    rows: list[dict[str, Outcome]] = []
    for label, entry in zip(labels, entries, strict=True):
        names, cells = read_entries(f"outcomes[{label!r}]", entry)
        row = dict(zip(map(str, names), cells, strict=True))
        if rows and row.keys() != rows[0].keys():
            raise ValueError(
                f"outcomes[{label!r}] has the attributes {list(row)}, but the first "
                f"alternative has {list(rows[0])}; give each the same ones"
            )
        rows.append(row)
    return labels, rows


def _first_proposal(columns: list[list[Distribution]]) -> int:
    """Return the alternative that the fewest dominate in its weakest attribute, then in all."""
    n_dominating = np.array([(degrees(column) > 0).sum(axis=0) for column in columns])
    in_weakest = n_dominating.max(axis=0)
    in_all = n_dominating.sum(axis=0)
    return int(np.lexsort([in_all, in_weakest])[0])  # NumPy sorts by the last key first


def _nondominated(rows: Sequence[int], criterion: _Criterion) -> list[int]:
    """Return the rows whose distribution under the criterion no other row's dominates."""
    kept: dict[int, Distribution] = {}
    for row in rows:
        distribution = criterion(row)
        degree_over = {other: degree(distribution, kept[other]) for other in kept}
        if any(value < 0 for value in degree_over.values()):
            continue
        kept = {other: kept[other] for other in kept if degree_over[other] == 0}
        kept[row] = distribution
    return list(kept)


def _merits(distribution: Distribution, level: float | None) -> dict[str, float]:
    """Return the measures of a distribution, each signed so that more is better."""
    values, probabilities = distribution
    mean = probabilities @ values
    # Where the distribution function stays at one half, the median is midway between two values.
    around_half = [0.5 - _MEDIAN_ROUNDING, 0.5 + _MEDIAN_ROUNDING]
    middle = np.searchsorted(np.cumsum(probabilities), around_half)
    merits = {
        "mean": mean,
        "median": values[middle].mean(),
        "mode": values[probabilities.argmax()],
        "standard deviation": -np.sqrt(probabilities @ (values - mean) ** 2),
        "semideviation": -np.sqrt(probabilities @ np.minimum(values - mean, 0) ** 2),
    }
    if level is not None:
        merits["meets target"] = probabilities[values >= level].sum()
    return merits
