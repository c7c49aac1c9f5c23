"""What ``solve`` returns."""

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmoo.front import storage
from jaxmoo.front.goal_report import GoalReport
from jaxmoo.front.record import EvaluationRecord
from jaxmoo.model.checks import true_or_false
from jaxmoo.model.spaces.base import Space, rebuild_space
from jaxmoo.model.spaces.parameters import as_plain

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from jaxmoo.front.explorer.view import Explorer

STOPPED = "the run was stopped"  # the ``reason`` that goes with that status
# The arrays of a ``Result``, beside ``x``, that have a row for each point unless they are ``None``.
ROW_FIELDS = (
    *("f", "g", "h", "index", "stderr", "gap"),
    *("stationarity", "trade_offs", "shadow_prices"),
)


class Archive(NamedTuple):
    """The larger non-dominated set from which the front was chosen."""

    x: Any
    f: np.ndarray


class History(NamedTuple):
    """One entry for each round of a run.

    ``distance`` is the IGD+ from the final front to the front of that round, with each objective's
    final range as its unit. It is infinite until a feasible point is found.
    """

    n_evaluations: np.ndarray
    archive_size: np.ndarray
    distance: np.ndarray


class Violation(NamedTuple):
    """The least violating point of an infeasible problem, and its violated constraints by name."""

    x: Any
    f: np.ndarray
    constraints: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A front, or a scalarization's optima: a row for each point, in the user's units and signs.

    ``status`` is ``"ok"``, ``"stopped"`` or ``"infeasible"``, and ``message`` says why. For a batch
    of scalarizations, ``index`` tells which of them each row solves. ``stderr`` holds the standard
    errors of ``f`` for a noisy problem, ``gap`` each row's relative gap to the bound that ``Exact``
    proved, and ``goals`` the report of ``solve_goals``; otherwise they are ``None``.

    ``converged`` tells whether the run passed its method's tests of convergence, and ``reason``
    says which, or what ended it first. Unless ``Exact`` proved the front, converged means locally:
    a better front may lie where the search never went. It is ``None`` in a file of jaxmoo 0.1.

    Where the method knows the first-order conditions, there are three more arrays, with NaN for a
    point at which it does not. Otherwise they are ``None``.

    - ``stationarity[k]`` is the scaled residual of those conditions at point ``k``.
    - ``trade_offs[k, i, j]`` is ``d f_i / d f_j`` along the front, with the other objectives held.
    - ``shadow_prices[k, i, j]`` is how much objective ``i`` improves for each unit by which the
      right-hand side, 0, of constraint ``j`` is raised, with the other objectives held.
    """

    x: Any
    f: np.ndarray
    g: np.ndarray
    h: np.ndarray
    index: np.ndarray
    archive: Archive
    history: History
    least_violating: Violation | None
    status: str
    message: str
    method: str
    n_evaluations: int
    n_gradients: int
    n_invalid: int
    names: tuple[str, ...]
    constraint_names: tuple[str, ...]
    maximize: tuple[bool, ...]
    space: Space
    stderr: np.ndarray | None = None
    gap: np.ndarray | None = None
    goals: GoalReport | None = None
    converged: bool | None = None
    reason: str = ""
    stationarity: np.ndarray | None = None
    trade_offs: np.ndarray | None = None
    shadow_prices: np.ndarray | None = None
    _record: EvaluationRecord | None = None  # of a black box, for ``initial``

    @property
    def deviations(self) -> np.ndarray | None:
        """By how much each goal of ``solve_goals`` is missed."""
        return None if self.goals is None else self.goals.deviations

    def __len__(self) -> int:
        return len(self.f)

    def __repr__(self) -> str:
        lines = [
            f"Result: {len(self)} point{'s' * (len(self) != 1)} by {self.method}, status "
            f"{self.status!r}, {self.n_evaluations:,} evaluations"
        ]
        width = max(map(len, self.names))
        for name, up, column in zip(self.names, self.maximize, self.f.T, strict=True):
            if len(column):
                extent = f"{column.min():.6g} to {column.max():.6g}"
                lines.append(f"  {'max' if up else 'min'} {name:{width}}  {extent}")
        if self.stderr is not None and np.isfinite(self.stderr).any():
            lines.append(f"  standard errors up to {np.nanmax(self.stderr):.2g}")
        if self.gap is not None and np.any(self.gap > 1e-4):
            lines.append(f"  largest gap {np.nanmax(self.gap):.2%}")
        if self.converged is not None:
            lines.append(f"  {'converged' if self.converged else 'not converged'}: {self.reason}")
        return "\n".join([*lines, f"  {self.message}"] if self.message else lines)

    def to_pandas(self, *, optimality: bool = False) -> "pd.DataFrame":
        """Return a table of the objectives, the variables and the constraints.

        ``optimality=True`` adds the stationarity, and the first objective's trade-offs and shadow
        prices.
        """
        from jaxmoo.front.tables import to_frame

        constraints = zip(self.constraint_names, np.hstack([self.g, self.h]).T, strict=True)
        variables = self.space.columns(self.space.flatten(self.x))
        columns = list(zip(self.names, self.f.T, strict=True))
        if self.stderr is not None:
            columns += zip((f"{name} stderr" for name in self.names), self.stderr.T, strict=True)
        rates = self._optimality_columns() if true_or_false("optimality", optimality) else []
        return to_frame([*columns, *variables, *constraints, *rates], self.index)

    def _optimality_columns(self) -> list[tuple[str, np.ndarray]]:
        if self.stationarity is None or self.trade_offs is None or self.shadow_prices is None:
            raise ValueError(
                f"optimality=True needs the multipliers at each point, and this result by "
                f"{self.method} has none; they come from the derivatives of a differentiable "
                "problem, so leave out optimality"
            )
        first, *others = self.names
        slopes = (f"d {first} / d {other}" for other in others)
        prices = (f"{name} shadow price" for name in self.constraint_names)
        return [
            ("stationarity", self.stationarity),
            *zip(slopes, self.trade_offs[:, 0, 1:].T, strict=True),
            *zip(prices, self.shadow_prices[:, 0].T, strict=True),
        ]

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the front as ``"2d"``, ``"3d"`` or ``"parallel"``; ``style`` goes to Matplotlib."""
        from jaxmoo.front.plot_parts import with_senses
        from jaxmoo.front.plots import plot_front

        labels = with_senses(self.names, self.maximize)
        return plot_front(self.f, labels, kind, ax, style, self.stderr)

    def explore(self) -> "Explorer":
        """Return an interactive view: the objectives beside parallel coordinates of the variables.

        A notebook shows it, and its ``save(path)`` writes one HTML file that works offline. It
        needs plotly, which the ``explore`` extra installs.
        """
        from jaxmoo.front.explorer.content import page_content
        from jaxmoo.front.explorer.view import Explorer

        return Explorer(page_content(self))

    def save(self, path: storage.PathLike) -> None:
        """Write everything to one file, which ``load`` reads."""
        storage.write(path, *self._stored())

    def _stored(self) -> storage.Stored:
        content = {field.name: getattr(self, field.name) for field in fields(self)}
        violation = self.least_violating
        without_classes = {
            "x": as_plain(self.x),
            "archive": self.archive._replace(x=as_plain(self.archive.x)),
            "least_violating": violation and violation._replace(x=as_plain(violation.x)),
            "space": self.space.describe(),
            "_record": self._record and vars(self._record),
        }
        return LAYOUT.holding(content | without_classes)


def in_space(result: Result, space: Space) -> Result:
    """Return a loaded result with its points as those of ``space``, whose classes no file holds."""

    def convert(x: Any) -> Any:
        try:
            return space.unflatten(space.flatten(x))
        except ValueError as error:
            raise ValueError(f"the saved points do not fit the problem's space: {error}") from error

    violation = result.least_violating
    return replace(
        result,
        x=convert(result.x),
        archive=result.archive._replace(x=convert(result.archive.x)),
        least_violating=violation and violation._replace(x=convert(violation.x)),
        space=space,
    )


def _from_content(content: Any, _: storage.PathLike) -> Result:
    """Version 1 lacks the fields from ``converged`` on, which then take their defaults."""
    violation, goals = content["least_violating"], content.get("goals")
    parts = {
        "archive": Archive(**content["archive"]),
        "history": History(**content["history"]),
        "least_violating": violation and Violation(**violation),
        "goals": goals and GoalReport(**goals),
        "space": rebuild_space(content["space"]),
        "_record": content.get("_record") and EvaluationRecord(**content["_record"]),
    }
    return Result(**content | parts)


LAYOUT = storage.Layout("result", 2, _from_content)
