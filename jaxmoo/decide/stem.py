"""The step method of Benayoun, de Montgolfier, Tergny and Laritchev (1971)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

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

    This is the step method of Benayoun et al. (1971). A cycle minimizes the largest
    ``weights * (f - ideal_point) / scale``. An objective's weight is its range in the pay-off table
    over its largest size there, and ``scale`` is by default that range. ``method`` and ``options``
    are those of ``solve_goals``; a budget applies to each step.

    >>> import jaxmoo as jm
    >>> stem = STEM(jm.Problem(lambda x: {"cost": x, "risk": 4 - x}, jm.Real(0, 4)))
    >>> stem.current.f.round(6).tolist(), stem.relax({"cost": 1}).f.round(6).tolist()
    ([[2.0, 2.0]], [[3.0, 1.0]])
    """

    _kind = "STEM dialogue"

    def __init__(
        self, problem: Problem, method: Method | None = None, *, scale: Any = None, **options: Any
    ) -> None:
        super().__init__(problem, method, options)
        if scale is not None:
            scale = per_objective("scale", scale, problem.names)
            if np.any(scale <= 0):
                raise ValueError(f"scale must be positive, got {scale}")
        self._begin()
        sizes = np.maximum(np.abs(self._ideal), np.abs(self._nadir))
        weights = ranges(self._extremes.f) / np.where(sizes > 0, sizes, 1)
        weights = weights / weights.sum() / (self._ranges if scale is None else scale)
        solved = self._solve(Minimax(weights, self._ideal))
        self._log("start", self._add(Rows.of(solved)), 0, solved, weights=weights)

    def relax(
        self, by: Mapping[Any, float] | None = None, *, to: Mapping[Any, float] | None = None
    ) -> Result:
        """Let satisfactory objectives worsen ``by`` an amount, or ``to`` a value.

        They lose their weight for good, no other objective may worsen, and the new solution
        becomes the current one.
        """
        here, names, signs = self._here, self.problem.names, self.problem.signs
        given = {j: here[j] + amount for j, amount in by_objective("by", by or {}, names).items()}
        for j, value in by_objective("to", to or {}, names).items():
            if j in given:
                raise ValueError(f"{names[j]!r} is in both by and to; give it once")
            given[j] = value * signs[j]
        if not given:
            raise ValueError(
                "the current solution is efficient, so something must worsen before anything can "
                f"improve; name it, as in relax({{{names[0]!r}: amount}})"
            )
        limits, weights = here.copy(), self._memory["weights"].copy()
        for j, limit in given.items():
            if limit < here[j]:
                raise ValueError(
                    f"{names[j]!r} is {self._show(j, here[j])} now, so {self._show(j, limit)} "
                    "would be an improvement; relax the other objectives to improve it"
                )
            limits[j], weights[j] = limit, 0
        if not weights.any():
            raise ValueError(
                "every objective would count as satisfactory, which leaves none to improve; keep "
                "the current solution, or undo() an earlier relaxation"
            )
        solved = self._solve(Minimax(weights, self._ideal, limits))
        (number,) = self._add(Rows.of(solved)) or [self._steps[-1].current]
        is_stuck = np.all((here - self._found.f[number] <= self._resolution) | (weights == 0))
        note = "nothing unsatisfactory improves within this relaxation; relax more" * int(is_stuck)
        request = ", ".join(f"{names[j]} to {self._show(j, limit)}" for j, limit in given.items())
        return self._log(f"relax {request}", [number], number, solved, note, weights=weights)
