"""The surrogate worth trade-off method of Haimes and Hall (1974)."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmoo.decide.dialogue import Dialogue
from jaxmoo.decide.minimax import Minimax
from jaxmoo.decide.rows import Rows
from jaxmoo.decide.vectors import by_objective
from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method
from jaxmoo.model.checks import objective_index
from jaxmoo.model.problem import Problem

if TYPE_CHECKING:
    import pandas as pd

_RATE_STEP = 0.01  # of the way from the ideal point to a limit
_LEAST_REACH = {True: 1e-3, False: 0.2}  # exact or not; that way counts as this share of the range
_MOST_WORTH = 10


class SWT(Dialogue):
    """Judge the trade-off rates at efficient points, until one is reached where none tempts.

    This is the surrogate worth trade-off method of Haimes and Hall (1974). Each point optimizes the
    ``primary`` objective within limits on the others; the first sets them halfway from the ideal to
    the nadir point. ``method`` and ``options`` are those of ``solve_goals``; a budget applies to
    each step.

    >>> import jaxmoo as jm
    >>> swt = SWT(jm.Problem(lambda x: {"cost": 3 * x, "risk": 4 - x}, jm.Real(0, 4)), "cost")
    >>> _ = swt.assess({"risk": 4}), swt.explore({"risk": 0.5}), swt.assess({"risk": -2})
    >>> swt.rates[:, 1].round(6).tolist(), swt.propose().f.round(6).tolist()
    ([3.0, 3.0], [[9.0, 1.0]])
    """

    _kind = "SWT dialogue"

    def __init__(
        self, problem: Problem, primary: str | int = 0, method: Method | None = None, **options: Any
    ) -> None:
        super().__init__(problem, method, options)
        primary = objective_index("primary", primary, problem.names)
        self._begin()
        middle = (self._ideal + self._nadir) / 2
        # Halfway limits may be too tight together; those of the nearest efficient point are not.
        if problem.n_objectives > 2:
            middle = np.maximum(middle, self._nearest(middle) + 0.01 * self._ranges)
        self._explore("start", middle, primary)

    @property
    def rates(self) -> np.ndarray:
        """For each solution and objective, the primary's gain for each unit that it may worsen.

        It is the multiplier of that objective's limit, taken by a small difference: 0 where the
        limit does not bind, and NaN for the primary itself.
        """
        return self._memory["rates"].copy()

    @property
    def worths(self) -> np.ndarray:
        """What ``assess`` was told for each solution and objective; NaN where nothing."""
        return self._memory["worths"].copy()

    @property
    def preferred(self) -> Result:
        """The solutions at which every trade-off was judged with a worth of 0."""
        return self._result(np.flatnonzero(np.all(self.worths[:, self._others] == 0, axis=1)))

    @property
    def _others(self) -> np.ndarray:
        return np.arange(self.problem.n_objectives) != self._memory["primary"]

    def explore(self, limits: Mapping[Any, float]) -> Result:
        """Optimize the primary objective within ``limits``; that solution becomes current."""
        given, bounds = self._for_others("limits", limits), np.full(len(self._ideal), np.inf)
        for j, limit in given.items():
            bounds[j] = limit * self.problem.signs[j]
            if bounds[j] < self._ideal[j] - self._resolution[j]:
                raise ValueError(
                    f"{self.problem.names[j]!r} cannot reach {limit:.7g}: its best is "
                    f"{self._show(j, self._ideal[j])}; loosen that limit"
                )
        request = ", ".join(f"{self.problem.names[j]} to {v:.7g}" for j, v in given.items())
        return self._explore(f"limit {request}", bounds, self._memory["primary"])

    def assess(self, worths: Mapping[Any, float], number: int | None = None) -> Result:
        """Judge each trade-off at a solution, by default the current one, from -10 to 10.

        A positive worth says that improving the objective is worth its rate in the primary one, a
        negative one that the opposite trade is, and 0 that neither is.
        """
        number = self._steps[-1].current if number is None else self._number(number)
        given, table = self._for_others("worths", worths), self.worths
        if any(abs(worth) > _MOST_WORTH for worth in given.values()):
            raise ValueError(f"worths must lie from -10 to 10, got {worths!r}")
        table[number, list(given)] = list(given.values())
        return self._log(f"assess {number}", [number], worths=table)

    def propose(self) -> Result:
        """Fit the worths by regression, and explore where they are all expected to be 0."""
        others, ranges = self._others, self._ranges
        worths = self.worths[:, others]
        is_assessed = np.isfinite(worths).all(axis=1)
        if is_assessed.sum() < len(ranges):
            raise ValueError(
                f"the regression needs {len(ranges)} solutions with all worths, and has "
                f"{is_assessed.sum()}; explore and assess more"
            )
        worths, f = worths[is_assessed], self._found.f[is_assessed][:, others]
        # The solutions nearest to indifference count most, so that repeated proposals home in.
        weights = 1 / (0.1 + np.abs(worths).max(axis=1, keepdims=True)) ** 2
        centre, mean = (np.average(a, 0, weights.ravel()) for a in (f, worths))
        z = (f - centre) / ranges[others]
        slopes = np.linalg.lstsq(np.sqrt(weights) * z, np.sqrt(weights) * (worths - mean), 1e-6)[0]
        if np.abs(z @ slopes).max() < 1e-6:
            raise ValueError(
                "the worths do not vary, so they point nowhere; explore farther in the direction "
                "that they favour"
            )
        limits = self._nadir.copy()
        limits[others] = centre - np.linalg.lstsq(slopes.T, mean, 1e-6)[0] * ranges[others]
        limits = np.clip(limits, self._ideal, self._nadir)
        return self._explore("propose", limits, self._memory["primary"], may_loosen=True)

    def to_pandas(self) -> "pd.DataFrame":
        """Return each solution's objectives, request, trade-off rates and worths."""
        table = super().to_pandas()
        for kind, values in (("rate", self.rates), ("worth", self.worths)):
            for j in np.flatnonzero(self._others):
                table[f"{kind} of {self.problem.names[j]}"] = values[:, j]
        return table

    def _for_others(self, argument: str, values: Any) -> dict[int, float]:
        given, primary = by_objective(argument, values, self.problem.names), self._memory["primary"]
        if not given or primary in given:
            raise ValueError(
                f"{argument} must name objectives other than the primary "
                f"{self.problem.names[primary]!r}, got {values!r}"
            )
        return given

    def _nearest(self, limits: np.ndarray, primary: int | None = None) -> np.ndarray:
        """Return the efficient point that misses the limits by the least share of any range."""
        is_limited = np.isfinite(limits) & (np.arange(len(limits)) != primary)
        weights = np.tile(
            is_limited / self._ranges, (1 if self._engine.is_exact else len(limits), 1)
        )
        return Rows.of(self._solve(Minimax(weights, np.where(is_limited, limits, 0)))).f[0]

    def _explore(
        self, request: str, limits: np.ndarray, primary: int, may_loosen: bool = False
    ) -> Result:
        """Solve within the limits, and again with each of them a little looser."""
        m, ranges = len(limits), self._ranges
        limits = np.where(np.arange(m) == primary, np.inf, np.maximum(limits, self._ideal))
        reach = np.maximum(limits - self._ideal, _LEAST_REACH[self._engine.is_exact] * ranges)
        steps = np.where(np.isfinite(limits), _RATE_STEP * reach, 0)
        order = np.append(primary, np.delete(np.arange(m), primary))  # the primary's step is 0
        solved = self._solve(
            Minimax(np.eye(m)[primary], self._ideal, limits + np.diag(steps)[order])
        )
        if 0 not in solved.index:
            nearest = self._nearest(limits, primary)
            if may_loosen:
                return self._explore(request, np.maximum(limits, nearest + steps), primary)
            names = self.problem.names
            shown = [f"{names[j]} = {self._show(j, nearest[j])}" for j in np.flatnonzero(steps)]
            raise ValueError(
                f"these limits cannot be met together; the nearest is {', '.join(shown)}"
            )
        rows, rates = Rows.of(solved), np.full(m, np.nan)
        gains = np.maximum(rows.f[0, primary] - rows.f[1:, primary], 0)
        loosened = order[solved.index[1:]]
        rates[loosened] = gains / np.where(steps > 0, steps, np.inf)[loosened]
        (number,) = self._add(rows.take([0]))
        tables = {name: self._memory.get(name, np.zeros((0, m))) for name in ("rates", "worths")}
        if number == len(tables["rates"]):
            tables["rates"] = np.vstack([tables["rates"], rates])
            tables["worths"] = np.vstack([tables["worths"], np.full(m, np.nan)])
        return self._log(request, [number], number, solved, primary=primary, **tables)
