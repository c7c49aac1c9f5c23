"""What ``sweep`` returns."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np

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
_REF = 1.1  # in units of the joint front's range, from its ideal point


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
        self._results, self.labels = list(results), list(labels)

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
        return f"Sweep: {len(self)} run{'s' * (len(self) != 1)} by {methods}; {counts}"

    def to_pandas(self, *, ref: Any = None, reference: Any = None) -> "pd.DataFrame":
        """Return a row for each run: its label, status, size and indicators."""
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
        ref: Any = None,
        reference: Any = None,
    ) -> "pd.DataFrame":
        """Return each method's performance ``score`` on each item of ``data``; 0 is the best.

        The score counts the methods that are better at the level ``significance``, by
        Kruskal-Wallis and then Conover-Iman (Bader and Zitzler's comparison of HypE).
        ``indicator`` is a column of ``to_pandas``, or a function of a result that is small when
        the result is good.
        """
        from jaxmoo.run.sweep.comparison import scores

        significance = one_number("significance", significance, 0, 1, exclusive=True)
        if not self._is_comparable():
            raise ValueError(
                "compare needs two methods or more, with two seeds or more each; call "
                "sweep(problem, [one, another], seeds=range(30))"
            )
        table = self._table(value=self._measure(indicator, ref, reference))
        return scores(table, indicator == "hypervolume", significance)

    def plot(
        self,
        indicator: Indicator = "hypervolume",
        *,
        ref: Any = None,
        reference: Any = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each method's indicator as a box, labelled with its performance score at 5%."""
        from jaxmoo.run.sweep.comparison import scores
        from jaxmoo.run.sweep.plots import box_plots

        table = self._table(value=self._measure(indicator, ref, reference))
        is_volume = indicator == "hypervolume"
        scored = scores(table, is_volume, 0.05) if self._is_comparable() else None
        name = getattr(indicator, "__name__", indicator)
        label = f"{name} ({'larger' if is_volume else 'smaller'} is better)"
        return box_plots(table, scored, label, ax)

    def save(self, path: storage.PathLike) -> None:
        """Write all runs to one file, which ``load`` reads."""
        storage.write(path, *self._stored())

    def _stored(self) -> storage.Stored:
        contents = [result._stored().content for result in self]
        return LAYOUT.holding(
            {"labels": self.labels, "result_version": results.LAYOUT.version, "results": contents}
        )

    def _is_comparable(self) -> bool:
        sizes = Counter(label[:2] for label in self.labels)
        methods = Counter(data for _, data in sizes)
        return min([*sizes.values(), *methods.values()], default=0) >= 2

    def _table(self, **columns: np.ndarray) -> "pd.DataFrame":
        from jaxmoo.front.tables import to_frame

        labels = np.array(self.labels, object).reshape(-1, len(Label._fields)).T
        named = [*zip(Label._fields, labels, strict=True), *columns.items()]
        return to_frame(named, np.arange(len(self)))

    def _measure(self, indicator: Indicator, ref: Any, reference: Any) -> np.ndarray:
        if callable(indicator):
            return number_array("indicator", [indicator(r) for r in self], infinite=True)
        if indicator not in _INDICATORS:
            raise ValueError(f"indicator must be a function or in {_INDICATORS}, got {indicator!r}")
        if indicator == "n_evaluations":
            return np.array([result.n_evaluations for result in self])
        cases, values = np.array([label.data for label in self.labels]), np.empty(len(self))
        for case in np.unique(cases):
            rows = np.flatnonzero(cases == case)
            given = ref if indicator == "hypervolume" else reference
            values[rows] = _quality(indicator, [self._results[row] for row in rows], given)
        return values


def _quality(indicator: str, runs: list[Result], given: Any) -> list[float]:
    """Measure runs on the same data against the ``given`` reference, or their joint front."""
    fronts, maximize = [run.f for run in runs], np.array(runs[0].maximize)
    if given is None and any(map(len, fronts)):
        fronts = [np.where(maximize, -f, f) for f in fronts]
        joint = np.vstack(fronts)
        joint = joint[nondominated(joint)]
        ideal_point, scale = joint.min(axis=0), spans(joint)
        joint, *fronts = ((f - ideal_point) / scale for f in (joint, *fronts))
        given, maximize = joint, np.zeros_like(maximize)
        if indicator == "hypervolume":
            given, fronts = np.full(len(scale), _REF), [f[f.max(axis=1) < _REF] for f in fronts]
    if indicator == "hypervolume":
        volume = indicators.hypervolume
        return [volume(f, given, maximize=maximize).value if len(f) else 0.0 for f in fronts]
    signs = {"maximize": maximize} if indicator == "igd_plus" else {}
    return [getattr(indicators, indicator)(f, given, **signs) if len(f) else np.inf for f in fronts]


def _from_content(content: Any, path: storage.PathLike) -> Sweep:
    layout, version = results.LAYOUT, content["result_version"]
    stored = (storage.Stored(layout.kind, version, one) for one in content["results"])
    runs = [layout.rebuild(one, path) for one in stored]
    return Sweep(runs, [Label(**label) for label in content["labels"]])


LAYOUT = storage.Layout("sweep", 1, _from_content)
