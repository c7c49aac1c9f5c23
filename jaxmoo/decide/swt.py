"""The surrogate worth trade-off method of Haimes and Hall (1974)."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmoo.decide.aliases import ByObjective, Objective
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

# A rate is a finite difference over this share of a limit's distance from the ideal value.
_RATE_STEP = 0.01
# That distance counts as at least this share of the range, lest the solver's error swamp the step.
_LEAST_EXACT_DISTANCE = 1e-3
_LEAST_SEARCH_DISTANCE = 0.2

_START_SLACK = 0.01  # the first limits leave this share of each range around a feasible point
_MOST_WORTH = 10
_WORTH_OFFSET = 0.1  # keeps the regression's weight finite for a solution whose worths are all 0
_RANK_TOLERANCE = 1e-6  # of the regression's least-squares problems
_LEAST_VARIATION = 1e-6  # fitted worths that vary less are constant


class SWT(Dialogue):
    """Judge the trade-off rates at efficient points, until one is reached where none tempts.

    This is the surrogate worth trade-off method of Haimes and Hall (1974), as Jones, Tamiz and Ries
    (eds., 2010) give it. Each point optimizes the primary objective within limits on the others;
    the first sets them halfway from the ideal to the nadir point.

    Args:
        problem: A problem with two or more conflicting objectives.
        primary: The name or the index of the objective in which the rates are measured.
        method: As in ``solve_goals``.
        **options: As in ``solve_goals``; a budget applies to each step.

    >>> import jaxmoo as jm
    >>> swt = SWT(jm.Problem(lambda x: {"cost": 3 * x, "risk": 4 - x}, jm.Real(0, 4)), "cost")
    >>> _ = swt.assess({"risk": 4}), swt.explore({"risk": 0.5}), swt.assess({"risk": -2})
    >>> swt.rates[:, 1].round(6).tolist(), swt.propose().f.round(6).tolist()
    ([3.0, 3.0], [[9.0, 1.0]])
    """

    _kind = "SWT dialogue"

    def __init__(
        self, problem: Problem, primary: Objective = 0, method: Method | None = None, **options: Any
    ) -> None:
        super().__init__(problem, method, options)
        primary = objective_index("primary", primary, problem.names)
        self._solve_payoff_table()
        limits = (self._ideal + self._nadir) / 2
        # Halfway limits may be too tight together; those of the nearest efficient point are not.
        if problem.n_objectives > 2:
            limits = np.maximum(limits, self._nearest(limits) + _START_SLACK * self._ranges)
        self._explore("start", limits, primary)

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
        is_indifferent = np.all(self.worths[:, self._is_other] == 0, axis=1)
        return self._result(np.flatnonzero(is_indifferent))

    @property
    def _primary(self) -> int:
        return self._memory["primary"]

    @property
    def _is_other(self) -> np.ndarray:
        """A mask of the objectives other than the primary one."""
        return np.arange(self.problem.n_objectives) != self._primary

    def explore(self, limits: ByObjective) -> Result:
        """Optimize the primary objective within limits on the others.

        Args:
            limits: The worst acceptable value of some other objectives. The rest are free.

        Returns:
            The solution, which becomes the current one. ``rates`` gains its row.
        """
        names = self.problem.names
        given = self._read_for_others("limits", limits)
        minimized_limits = np.full(len(names), np.inf)
        for j, limit in given.items():
            minimized_limits[j] = limit * self.problem.signs[j]
            if minimized_limits[j] < self._ideal[j] - self._resolution[j]:
                raise ValueError(
                    f"{names[j]!r} cannot reach {limit:.7g}: its best is "
                    f"{self._as_text(j, self._ideal[j])}; loosen that limit"
                )
        parts = [f"{names[j]} to {limit:.7g}" for j, limit in given.items()]
        return self._explore(f"limit {', '.join(parts)}", minimized_limits, self._primary)

    def assess(self, worths: ByObjective, number: int | None = None) -> Result:
        """Judge the trade-offs at a solution, and return that solution.

        Args:
            worths: From -10 to 10, for some objectives other than the primary one. A positive
                worth says that improving the objective is worth its rate in the primary one, a
                negative one that the opposite trade is, and 0 that neither is.
            number: The solution; by default the current one.
        """
        number = self._current_number if number is None else self._checked_number(number)
        given = self._read_for_others("worths", worths)
        if any(abs(worth) > _MOST_WORTH for worth in given.values()):
            raise ValueError(f"worths must lie from -10 to 10, got {worths!r}")
        table = self.worths
        for j, worth in given.items():
            table[number, j] = worth
        return self._end_step(f"assess {number}", [number], worths=table)

    def propose(self) -> Result:
        """Fit the worths by regression, and explore where they are all expected to be 0.

        It needs as many fully assessed solutions as there are objectives.

        Returns:
            The solution there, which becomes the current one.
        """
        is_other = self._is_other
        n_needed = self.problem.n_objectives
        worths = self.worths[:, is_other]
        is_assessed = np.isfinite(worths).all(axis=1)
        if is_assessed.sum() < n_needed:
            raise ValueError(
                f"the regression needs {n_needed} solutions with all worths, and has "
                f"{is_assessed.sum()}; explore and assess more"
            )
        f = self._found.f[is_assessed][:, is_other]
        limits = self._nadir.copy()
        limits[is_other] = _indifference_point(f, worths[is_assessed], self._ranges[is_other])
        limits = np.clip(limits, self._ideal, self._nadir)
        return self._explore("propose", limits, self._primary, may_loosen=True)

    def to_pandas(self) -> "pd.DataFrame":
        """Return each solution's objectives, request, trade-off rates and worths."""
        table = super().to_pandas()
        for kind, values in (("rate", self.rates), ("worth", self.worths)):
            for j in np.flatnonzero(self._is_other):
                table[f"{kind} of {self.problem.names[j]}"] = values[:, j]
        return table

    def _read_for_others(self, argument: str, values: ByObjective) -> dict[int, float]:
        given = by_objective(argument, values, self.problem.names)
        if not given or self._primary in given:
            raise ValueError(
                f"{argument} must name objectives other than the primary "
                f"{self.problem.names[self._primary]!r}, got {values!r}"
            )
        return given

    def _nearest(self, limits: np.ndarray) -> np.ndarray:
        """Return the efficient point that misses the limits by the least share of any range."""
        is_limited = np.isfinite(limits)
        # A search gets a batch of the same size as in every other step, so that nothing compiles.
        n_copies = 1 if self._engine.is_exact else len(limits)
        weights = np.tile(is_limited / self._ranges, (n_copies, 1))
        run = self._solve(Minimax(weights, origin=np.where(is_limited, limits, 0)))
        return Rows.of(run).f[0]

    def _explore(
        self, request: str, limits: np.ndarray, primary: int, may_loosen: bool = False
    ) -> Result:
        """Solve within the limits and, for the rates, again with each of them a little looser."""
        n_objectives = len(limits)
        limits = np.maximum(limits, self._ideal)
        limits[primary] = np.inf
        steps = self._difference_steps(limits)

        # Member k of the batch loosens the limit of objective loosened[k]. The first is the
        # primary, whose step is 0, so that member is the requested subproblem itself.
        loosened = np.append(primary, np.delete(np.arange(n_objectives), primary))
        batch = Minimax(
            weights=np.eye(n_objectives)[primary],
            origin=self._ideal,
            limits=limits + np.diag(steps)[loosened],
        )
        run = self._solve(batch)

        if 0 not in run.index:
            nearest = self._nearest(limits)
            if may_loosen:
                return self._explore(request, np.maximum(limits, nearest + steps), primary)
            names = self.problem.names
            shown = [f"{names[j]} = {self._as_text(j, nearest[j])}" for j in np.flatnonzero(steps)]
            raise ValueError(
                f"these limits cannot be met together; the nearest is {', '.join(shown)}"
            )

        rows = Rows.of(run)
        rates = _rates(rows.f[:, primary], loosened[run.index], steps)
        (number,) = self._add_solutions(rows.take([0]))
        all_rates = self._memory.get("rates", np.zeros((0, n_objectives)))
        all_worths = self._memory.get("worths", np.zeros((0, n_objectives)))
        is_new = number == len(all_rates)
        if is_new:
            all_rates = np.vstack([all_rates, rates])
            all_worths = np.vstack([all_worths, np.full(n_objectives, np.nan)])
        return self._end_step(
            request,
            [number],
            current=number,
            run=run,
            primary=primary,
            rates=all_rates,
            worths=all_worths,
        )

    def _difference_steps(self, limits: np.ndarray) -> np.ndarray:
        """Return by how much each limit is loosened to measure its rate; 0 where there is none."""
        least_share = _LEAST_EXACT_DISTANCE if self._engine.is_exact else _LEAST_SEARCH_DISTANCE
        distance = np.maximum(limits - self._ideal, least_share * self._ranges)
        return np.where(np.isfinite(limits), _RATE_STEP * distance, 0)


def _rates(primary_optima: np.ndarray, loosened: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return for each objective the primary's gain over the step by which its limit was loosened.

    ``primary_optima[0]`` is within the limits themselves, and each later entry ``k`` is with the
    limit of objective ``loosened[k]`` loosened. An objective without a limit has the rate 0.
    """
    gains = np.maximum(primary_optima[0] - primary_optima[1:], 0)
    others = loosened[1:]
    rates = np.full(len(steps), np.nan)
    rates[others] = gains / np.where(steps > 0, steps, np.inf)[others]
    return rates


def _indifference_point(f: np.ndarray, worths: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Fit ``worths = mean_worth + z @ slopes``, and return the objectives at which that is 0.

    ``f`` and ``worths`` are solutions by objectives, and ``z = (f - mean_f) / ranges``.
    """
    # The solutions nearest to indifference count most, so that repeated proposals home in.
    weights = 1 / (_WORTH_OFFSET + np.abs(worths).max(axis=1)) ** 2
    mean_f = np.average(f, axis=0, weights=weights)
    mean_worth = np.average(worths, axis=0, weights=weights)
    z = (f - mean_f) / ranges

    root_weights = np.sqrt(weights)[:, None]
    slopes = _least_squares(root_weights * z, root_weights * (worths - mean_worth))
    if np.abs(z @ slopes).max() < _LEAST_VARIATION:
        raise ValueError(
            "the worths do not vary, so they point nowhere; explore farther in the direction "
            "that they favour"
        )
    return mean_f - _least_squares(slopes.T, mean_worth) * ranges


def _least_squares(matrix: np.ndarray, targets: np.ndarray) -> np.ndarray:
    solution, *_ = np.linalg.lstsq(matrix, targets, rcond=_RANK_TOLERANCE)
    return solution
