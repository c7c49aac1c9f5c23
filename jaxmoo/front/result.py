"""What ``solve`` returns."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmoo.front import storage
from jaxmoo.front.goal_report import GoalReport
from jaxmoo.front.record import EvaluationRecord
from jaxmoo.model.aliases import PyTree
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
    "f",
    "g",
    "h",
    "index",
    "stderr",
    "gap",
    "stationarity",
    "trade_offs",
    "shadow_prices",
)
_NOTABLE_GAP = 1e-4  # a smaller one would print as 0.00% or 0.01%, and is left out of the summary


class Archive(NamedTuple):
    """The larger non-dominated set from which the front was chosen.

    Attributes:
        x: The designs, as in ``Result.x``.
        f: Their objectives.
    """

    x: PyTree
    f: np.ndarray


class History(NamedTuple):
    """One entry for each round of a run.

    Attributes:
        n_evaluations: The evaluations so far.
        archive_size: The number of points in the archive.
        distance: The IGD+ from the final front to the front of that round, with each objective's
            final range as its unit. It is infinite until a feasible point is found.
    """

    n_evaluations: np.ndarray
    archive_size: np.ndarray
    distance: np.ndarray


class Violation(NamedTuple):
    """The least violating point of an infeasible problem.

    Attributes:
        x: Its design.
        f: Its objectives.
        constraints: The value of each constraint that it violates, by name.
    """

    x: PyTree
    f: np.ndarray
    constraints: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A front, or a scalarization's optima: a row for each point, in the user's units and signs.

    ``stationarity``, ``trade_offs`` and ``shadow_prices`` are ``None`` unless the method knows the
    first-order conditions. They hold NaN for a point at which it does not.

    Attributes:
        x: The designs: like the ``x`` of the problem's functions, with a leading axis of points.
        f: The objectives, with a column for each of ``names``.
        g: The inequalities.
        h: The equalities.
        index: For a batch of scalarizations, which of them each row solves.
        archive: The larger non-dominated set from which the points were chosen.
        history: How the front developed, round by round.
        least_violating: If nothing is feasible, the point that came closest.
        status: ``"ok"``, ``"stopped"`` or ``"infeasible"``.
        message: Why the run has that status.
        method: The name of the method that ran.
        n_evaluations: The evaluations of the problem.
        n_gradients: The evaluations of its gradient.
        n_invalid: The evaluations that gave a NaN or an infinite output, and were rejected.
        names: Those of the objectives.
        constraint_names: Those of the inequalities, and then of the equalities.
        maximize: For each objective, whether it is maximized.
        space: The problem's space.
        stderr: The standard errors of ``f`` for a noisy problem, and else ``None``.
        gap: Each row's relative gap to the bound that ``Exact`` proved, or ``None``.
        goals: The report of ``solve_goals``, or ``None``.
        converged: Whether the run passed its method's tests of convergence. Unless ``Exact`` proved
            the front, this means locally: a better front may lie where the search never went. It is
            ``None`` in a file of jaxmoo 0.1.
        reason: Which test the run passed, or what ended it first.
        stationarity: For each point, the scaled residual of the first-order conditions.
        trade_offs: ``trade_offs[k, i, j]`` is ``d f_i / d f_j`` along the front at point ``k``,
            with the other objectives held.
        shadow_prices: ``shadow_prices[k, i, j]`` is how much objective ``i`` improves at point
            ``k`` for each unit by which the right-hand side, 0, of constraint ``j`` is raised,
            with the other objectives held.
    """

    x: PyTree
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
        points = "1 point" if len(self) == 1 else f"{len(self)} points"
        heading = (
            f"Result: {points} by {self.method}, status {self.status!r}, "
            f"{self.n_evaluations:,} evaluations"
        )
        return "\n  ".join([heading, *self._range_lines(), *self._remark_lines()])

    def _range_lines(self) -> list[str]:
        """Return a line of the summary for each objective, with its range."""
        if not len(self):
            return []
        width = max(map(len, self.names))
        lines = []
        for name, is_maximized, column in zip(self.names, self.maximize, self.f.T, strict=True):
            sense = "max" if is_maximized else "min"
            lines.append(f"{sense} {name:{width}}  {column.min():.6g} to {column.max():.6g}")
        return lines

    def _remark_lines(self) -> list[str]:
        """Return the lines of the summary that say how far the result can be trusted."""
        lines = []
        if self.stderr is not None and np.isfinite(self.stderr).any():
            lines.append(f"standard errors up to {np.nanmax(self.stderr):.2g}")
        if self.gap is not None and np.any(self.gap > _NOTABLE_GAP):
            lines.append(f"largest gap {np.nanmax(self.gap):.2%}")
        if self.converged is not None:
            verdict = "converged" if self.converged else "not converged"
            lines.append(f"{verdict}: {self.reason}")
        if self.message:
            lines.append(self.message)
        return lines

    def to_pandas(self, *, optimality: bool = False) -> "pd.DataFrame":
        """Return a table of the objectives, the variables and the constraints, a row a point.

        Args:
            optimality: Add the stationarity, and the first objective's trade-offs and shadow
                prices.
        """
        from jaxmoo.front.tables import to_frame

        columns = list(zip(self.names, self.f.T, strict=True))
        if self.stderr is not None:
            labels = [f"{name} stderr" for name in self.names]
            columns += zip(labels, self.stderr.T, strict=True)
        columns += self.space.columns(self.space.flatten(self.x))
        constraints = np.hstack([self.g, self.h])
        columns += zip(self.constraint_names, constraints.T, strict=True)
        if true_or_false("optimality", optimality):
            columns += self._optimality_columns()
        return to_frame(columns, self.index)

    def _optimality_columns(self) -> list[tuple[str, np.ndarray]]:
        if self.stationarity is None or self.trade_offs is None or self.shadow_prices is None:
            raise ValueError(
                f"optimality=True needs the multipliers at each point, and this result by "
                f"{self.method} has none; they come from the derivatives of a differentiable "
                "problem, so leave out optimality"
            )
        first, *others = self.names
        slope_labels = [f"d {first} / d {other}" for other in others]
        price_labels = [f"{name} shadow price" for name in self.constraint_names]
        return [
            ("stationarity", self.stationarity),
            *zip(slope_labels, self.trade_offs[:, 0, 1:].T, strict=True),
            *zip(price_labels, self.shadow_prices[:, 0].T, strict=True),
        ]

    def plot(self, kind: str | None = None, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the front.

        Args:
            kind: ``"2d"`` for two objectives, ``"3d"`` for three, or ``"parallel"`` coordinates for
                any number. By default it follows from their number.
            ax: The axes to draw on, such as those of another front; by default new ones.
            **style: Keywords for Matplotlib's ``scatter``, or for the lines of ``"parallel"``.

        Returns:
            The axes.
        """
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
        """Write everything to one file, which ``load`` reads.

        Args:
            path: The file. One that exists is replaced only once the new one is whole.
        """
        storage.write(path, *self._stored())

    def _stored(self) -> storage.Stored:
        """Return the fields as arrays and plain containers, which are all that a file holds."""
        plain = _with_designs(self, as_plain)
        content = {field.name: getattr(plain, field.name) for field in fields(plain)}
        content["space"] = self.space.describe()
        if self._record is not None:
            content["_record"] = vars(self._record)
        return LAYOUT.holding(content)


def _with_designs(result: Result, convert: Callable[[PyTree], PyTree]) -> Result:
    """Return a copy in which ``convert`` has been applied to every ``x``."""
    x = convert(result.x)
    archive = result.archive._replace(x=convert(result.archive.x))
    violation = result.least_violating
    if violation is not None:
        violation = violation._replace(x=convert(violation.x))
    return replace(result, x=x, archive=archive, least_violating=violation)


def in_space(result: Result, space: Space) -> Result:
    """Return a loaded result with its designs in the form that ``space`` gives them.

    A file holds no classes, so it has nested dicts where ``Parameters`` have a model.
    """

    def convert(x: PyTree) -> PyTree:
        try:
            return space.unflatten(space.flatten(x))
        except ValueError as error:
            raise ValueError(f"the saved points do not fit the problem's space: {error}") from error

    return replace(_with_designs(result, convert), space=space)


def _from_content(content: dict[str, Any], _: storage.PathLike) -> Result:
    """Undo ``Result._stored``.

    Version 1 lacks the fields from ``converged`` on, which then take their defaults.
    """
    arguments = {**content}
    arguments["archive"] = Archive(**content["archive"])
    arguments["history"] = History(**content["history"])
    arguments["space"] = rebuild_space(content["space"])
    if content["least_violating"]:
        arguments["least_violating"] = Violation(**content["least_violating"])
    if content.get("goals"):
        arguments["goals"] = GoalReport(**content["goals"])
    if content.get("_record"):
        arguments["_record"] = EvaluationRecord(**content["_record"])
    return Result(**arguments)


LAYOUT = storage.Layout(kind="result", version=2, build=_from_content)
