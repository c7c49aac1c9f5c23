"""What ``sweep`` returns."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from jaxmoo import indicators
from jaxmoo.front import result as results
from jaxmoo.front import storage
from jaxmoo.front.archive import nondominated
from jaxmoo.front.result import Result
from jaxmoo.front.thinning import spans
from jaxmoo.model.checks import number_array, one_number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

Indicator = str | Callable[[Result], float]
_INDICATORS = ("hypervolume", "igd", "igd_plus", "n_evaluations")
_DEFAULT_REF = 1.1  # in units of the joint front's range, from its ideal point
_PLOT_SIGNIFICANCE = 0.05


class Label(NamedTuple):
    """Which run a result is: the method's name, the position in the list ``data``, the seed."""

    method: str
    data: int
    seed: int


class Sweep(Sequence[Result]):
    """The results of a sweep, with ``labels`` that say which run each is.

    The indicators take ``ref``, the hypervolume's reference point, and ``reference``, the IGD's
    reference set, both in the user's units and signs. In place of either, the runs on one item of
    ``data`` are measured against their joint front: its range is each objective's unit, and the
    reference point lies a tenth of that beyond it.
    """

    def __init__(self, results: Sequence[Result], labels: Sequence[Label]) -> None:
        self._results = list(results)
        self.labels = list(labels)

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> "Sweep": ...
    def __getitem__(self, index: int | slice) -> "Result | Sweep":
        if isinstance(index, slice):
            return Sweep(self._results[index], self.labels[index])
        return self._results[index]

    def __repr__(self) -> str:
        methods = ", ".join(dict.fromkeys(label.method for label in self.labels))
        statuses = Counter(result.status for result in self)
        counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
        noun = "run" if len(self) == 1 else "runs"
        return f"Sweep: {len(self)} {noun} by {methods}; {counts}"

    def to_pandas(
        self, *, ref: ArrayLike | None = None, reference: ArrayLike | None = None
    ) -> "pd.DataFrame":
        """Return a row for each run: its label, status, size and indicators.

        Args:
            ref: The hypervolume's reference point; by default it comes from the joint front.
            reference: The reference set of IGD and IGD+; by default the joint front.
        """
        return self._table(
            status=np.array([result.status for result in self], object),
            n_points=np.array([len(result) for result in self]),
            **{name: self._measure(name, ref, reference) for name in _INDICATORS},
        )

    def compare(
        self,
        indicator: Indicator = "hypervolume",
        *,
        significance: float = 0.05,
        ref: ArrayLike | None = None,
        reference: ArrayLike | None = None,
    ) -> "pd.DataFrame":
        """Return each method's performance ``score`` on each item of ``data``; 0 is the best.

        The score counts the methods that are significantly better, by the Kruskal-Wallis test and
        then the Conover-Iman test. Bader and Zitzler compare HypE with other methods in this way.

        Args:
            indicator: ``"hypervolume"``, ``"igd"``, ``"igd_plus"``, ``"n_evaluations"``, or a
                function of a result that is small when the result is good.
            significance: The level of both tests.
            ref: The hypervolume's reference point; by default it comes from the joint front.
            reference: The reference set of IGD and IGD+; by default the joint front.
        """
        from jaxmoo.run.sweep.comparison import scores

        significance = one_number("significance", significance, 0, 1, exclusive=True)
        if not self._is_comparable():
            raise ValueError(
                "compare needs two methods or more, with two seeds or more each; call "
                "sweep(problem, [one, another], seeds=range(30))"
            )
        table = self._table(value=self._measure(indicator, ref, reference))
        return scores(table, is_larger_better=indicator == "hypervolume", significance=significance)

    def plot(
        self,
        indicator: Indicator = "hypervolume",
        *,
        ref: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each method's indicator as a box, labelled with its performance score at 5%.

        Args:
            indicator: As in ``compare``.
            ref: The hypervolume's reference point; by default it comes from the joint front.
            reference: The reference set of IGD and IGD+; by default the joint front.
            ax: The axes to draw on; by default those of a new figure.
        """
        from jaxmoo.run.sweep.comparison import scores
        from jaxmoo.run.sweep.plots import box_plots

        table = self._table(value=self._measure(indicator, ref, reference))
        is_volume = indicator == "hypervolume"
        scored = scores(table, is_volume, _PLOT_SIGNIFICANCE) if self._is_comparable() else None
        name = getattr(indicator, "__name__", indicator)
        label = f"{name} ({'larger' if is_volume else 'smaller'} is better)"
        return box_plots(table, scored, label, ax)

    def save(self, path: storage.PathLike) -> None:
        """Write all runs to the one file ``path``, which ``load`` reads."""
        storage.write(path, *self._stored())

    def _stored(self) -> storage.Stored:
        contents = [result._stored().content for result in self]
        return LAYOUT.holding(
            {"labels": self.labels, "result_version": results.LAYOUT.version, "results": contents}
        )

    def _is_comparable(self) -> bool:
        """Tell whether every item of data has two methods or more, with two seeds or more each."""
        n_seeds = Counter((label.method, label.data) for label in self.labels)
        n_methods = Counter(data for _, data in n_seeds)
        return min([*n_seeds.values(), *n_methods.values()], default=0) >= 2

    def _table(self, **columns: np.ndarray) -> "pd.DataFrame":
        """Return a row for each run: the fields of its label, and then ``columns``."""
        from jaxmoo.front.tables import to_frame

        labels = np.array(self.labels, object).reshape(-1, len(Label._fields)).T
        named = [*zip(Label._fields, labels, strict=True), *columns.items()]
        return to_frame(named, np.arange(len(self)))

    def _measure(
        self, indicator: Indicator, ref: ArrayLike | None, reference: ArrayLike | None
    ) -> np.ndarray:
        """Return the indicator's value for each run."""
        if callable(indicator):
            return number_array("indicator", [indicator(result) for result in self], infinite=True)
        if indicator not in _INDICATORS:
            raise ValueError(f"indicator must be a function or in {_INDICATORS}, got {indicator!r}")
        if indicator == "n_evaluations":
            return np.array([result.n_evaluations for result in self])
        given = ref if indicator == "hypervolume" else reference
        cases = np.array([label.data for label in self.labels])
        values = np.empty(len(self))
        for case in np.unique(cases):
            rows = np.flatnonzero(cases == case)
            values[rows] = _quality(indicator, [self._results[row] for row in rows], given)
        return values


def _quality(indicator: str, runs: list[Result], given: ArrayLike | None) -> list[float]:
    """Measure runs on the same data against the ``given`` reference, or their joint front."""
    fronts = [run.f for run in runs]
    maximize = np.array(runs[0].maximize)
    if given is None and any(len(f) for f in fronts):
        joint, fronts = _normalized_by_joint_front(fronts, maximize)
        maximize = np.zeros_like(maximize)
        if indicator == "hypervolume":
            given = np.full(joint.shape[1], _DEFAULT_REF)
            fronts = [f[f.max(axis=1) < _DEFAULT_REF] for f in fronts]
        else:
            given = joint
    return [_quality_of_front(indicator, f, given, maximize) for f in fronts]


def _normalized_by_joint_front(
    fronts: list[np.ndarray], maximize: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the joint front and each front, minimized, with the joint one spanning [0, 1]."""
    minimized = [np.where(maximize, -f, f) for f in fronts]
    joint = np.vstack(minimized)
    joint = joint[nondominated(joint)]
    ideal_point = joint.min(axis=0)
    scale = spans(joint)
    return (joint - ideal_point) / scale, [(f - ideal_point) / scale for f in minimized]


def _quality_of_front(
    indicator: str, f: np.ndarray, given: ArrayLike | None, maximize: np.ndarray
) -> float:
    """Return one indicator of one front; an empty front gets the worst value."""
    if not len(f):
        return 0.0 if indicator == "hypervolume" else np.inf
    assert given is not None  # a front with points makes a joint front
    if indicator == "hypervolume":
        return float(indicators.hypervolume(f, given, maximize=maximize).value)
    if indicator == "igd_plus":
        return float(indicators.igd_plus(f, given, maximize=maximize))
    return float(indicators.igd(f, given))


def _from_content(content: dict[str, Any], path: storage.PathLike) -> Sweep:
    """Rebuild a sweep from what ``Sweep._stored`` has written."""
    version = content["result_version"]
    runs = []
    for result_content in content["results"]:
        stored = storage.Stored(results.LAYOUT.kind, version, result_content)
        runs.append(results.LAYOUT.rebuild(stored, path))
    return Sweep(runs, [Label(**label) for label in content["labels"]])


LAYOUT = storage.Layout("sweep", 1, _from_content)
