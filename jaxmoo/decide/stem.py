"""The step method of Benayoun, de Montgolfier, Tergny and Laritchev (1971)."""

from typing import Any

import numpy as np

from jaxmoo.decide.aliases import ByObjective, PerObjective
from jaxmoo.decide.dialogue import Dialogue
from jaxmoo.decide.minimax import Minimax
from jaxmoo.decide.payoff import ranges
from jaxmoo.decide.rows import Rows
from jaxmoo.decide.vectors import by_objective, per_objective
from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method
from jaxmoo.model.problem import Problem


class STEM(Dialogue):
    """Start nearest to the ideal point; then give up some of what is satisfactory, in cycles.

    This is the step method of Benayoun et al. (1971), as Jones, Tamiz and Ries (eds., 2010) give
    it. A cycle minimizes the largest ``weights * (f - ideal_point) / scale``. An objective's weight
    is its range in the pay-off table over its largest size there.

    Args:
        problem: A problem with two or more conflicting objectives.
        method: As in ``solve_goals``.
        scale: One positive number, or one for each objective; by default the ranges in the pay-off
            table, so that units do not matter. ``scale=1`` gives the book's weights.
        **options: As in ``solve_goals``; a budget applies to each step.

    >>> import jaxmoo as jm
    >>> stem = STEM(jm.Problem(lambda x: {"cost": x, "risk": 4 - x}, jm.Real(0, 4)))
    >>> stem.current.f.round(6).tolist(), stem.relax({"cost": 1}).f.round(6).tolist()
    ([[2.0, 2.0]], [[3.0, 1.0]])
    """

    _kind = "STEM dialogue"

    def __init__(
        self,
        problem: Problem,
        method: Method | None = None,
        *,
        scale: PerObjective | None = None,
        **options: Any,
    ) -> None:
        super().__init__(problem, method, options)
        units = None if scale is None else per_objective("scale", scale, problem.names)
        if units is not None and np.any(units <= 0):
            raise ValueError(f"scale must be positive, got {units}")
        self._solve_payoff_table()

        weights = self._relative_ranges() / (self._ranges if units is None else units)
        run = self._solve(Minimax(weights, origin=self._ideal))
        numbers = self._add_solutions(Rows.of(run))
        self._end_step("start", numbers, current=0, run=run, weights=weights)

    def relax(self, by: ByObjective | None = None, *, to: ByObjective | None = None) -> Result:
        """Let satisfactory objectives worsen, so that the others can improve.

        The relaxed objectives lose their weight for good, and no other objective may worsen.

        Args:
            by: For some objectives, the amount by which each may worsen.
            to: For some objectives, the value to which each may worsen.

        Returns:
            The new solution, which becomes the current one.
        """
        names = self.problem.names
        current = self._current_f
        relaxed = self._read_limits(by or {}, to or {})
        limits = current.copy()
        weights = self._memory["weights"].copy()
        for j, limit in relaxed.items():
            if limit < current[j]:
                raise ValueError(
                    f"{names[j]!r} is {self._as_text(j, current[j])} now, so "
                    f"{self._as_text(j, limit)} would be an improvement; relax the other "
                    "objectives to improve it"
                )
            limits[j] = limit
            weights[j] = 0
        if not weights.any():
            raise ValueError(
                "every objective would count as satisfactory, which leaves none to improve; keep "
                "the current solution, or undo() an earlier relaxation"
            )

        run = self._solve(Minimax(weights, self._ideal, limits))
        numbers = self._add_solutions(Rows.of(run))
        number = numbers[0] if numbers else self._current_number

        note = ""
        is_better = current - self._found.f[number] > self._resolution
        if not np.any(is_better & (weights != 0)):
            note = "nothing unsatisfactory improves within this relaxation; relax more"
        parts = [f"{names[j]} to {self._as_text(j, limit)}" for j, limit in relaxed.items()]
        request = f"relax {', '.join(parts)}"
        return self._end_step(
            request, [number], current=number, run=run, note=note, weights=weights
        )

    def _relative_ranges(self) -> np.ndarray:
        """Return each objective's range over its largest size, normalized to sum to 1."""
        sizes = np.maximum(np.abs(self._ideal), np.abs(self._nadir))
        relative = ranges(self._extremes.f) / np.where(sizes > 0, sizes, 1)
        return relative / relative.sum()

    def _read_limits(self, by: ByObjective, to: ByObjective) -> dict[int, float]:
        """Return the new limit of each relaxed objective."""
        names = self.problem.names
        amounts = by_objective("by", by, names)
        limits = {j: self._current_f[j] + amount for j, amount in amounts.items()}
        for j, value in by_objective("to", to, names).items():
            if j in limits:
                raise ValueError(f"{names[j]!r} is in both by and to; give it once")
            limits[j] = value * self.problem.signs[j]
        if not limits:
            raise ValueError(
                "the current solution is efficient, so something must worsen before anything can "
                f"improve; name it, as in relax({{{names[0]!r}: amount}})"
            )
        return limits
