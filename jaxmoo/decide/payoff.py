"""The pay-off table, and the ideal and nadir points that it gives."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmoo.decide.engine import Engine
from jaxmoo.decide.minimax import Minimax
from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method
from jaxmoo.model.checks import warn
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import WeightedSum

if TYPE_CHECKING:
    import pandas as pd

_NUDGE = 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class PayoffTable:
    """Row ``i`` of ``x`` and ``f`` is an efficient point that is best in objective ``i``."""

    _result: Result

    @property
    def x(self) -> Any:
        return self._result.x

    @property
    def f(self) -> np.ndarray:
        return self._result.f

    @property
    def ideal_point(self) -> np.ndarray:
        """The best value of each objective."""
        return np.where(self._result.maximize, self.f.max(axis=0), self.f.min(axis=0))

    @property
    def nadir_point(self) -> np.ndarray:
        """The worst value in each column. Beyond two objectives, the front may hold worse ones."""
        return np.where(self._result.maximize, self.f.min(axis=0), self.f.max(axis=0))

    def to_pandas(self) -> "pd.DataFrame":
        """Return the table, with the ideal and nadir points as its last rows."""
        from jaxmoo.front.tables import to_frame

        names, rows = self._result.names, np.vstack([self.f, self.ideal_point, self.nadir_point])
        labels = np.array([*(f"best {name}" for name in names), "ideal", "nadir"])
        return to_frame(zip(names, rows.T, strict=True), labels)

    def __repr__(self) -> str:
        return repr(self.to_pandas())


def payoff_table(problem: Problem, method: Method | None = None, **options: Any) -> PayoffTable:
    """Optimize each objective alone, which gives the ideal point and an estimate of the nadir.

    Row ``i`` of the table's ``x`` and of its square ``f`` is best in objective ``i``. ``method``
    and ``options`` are those of ``solve_goals``.

    >>> import jaxmoo as jm
    >>> table = payoff_table(jm.Problem(lambda x: [x, 3 - 2 * x], jm.Real(0, 1)))
    >>> table.ideal_point.tolist(), table.nadir_point.tolist()
    ([0.0, 1.0], [1.0, 3.0])
    """
    return PayoffTable(extremes(Engine(problem, method, options)))


def ranges(f: np.ndarray) -> np.ndarray:
    """Return the range of each column of a pay-off table; 0 where only rounding parts the rows."""
    span = np.ptp(f, axis=0)
    return span * (span > 1e-7 * np.abs(f).max(axis=0) + 1e-12 * span.max())


def extremes(engine: Engine, **limits: Any) -> Result:
    """Find the rows of the pay-off table with an engine that may be in use for more."""
    m = engine.problem.n_objectives
    # A sampler's best value may be a matter of rounding, at a point far off in the others. So they
    # weigh a little too, the next one most: the rows then differ more, as with Exact.
    nudged = WeightedSum(np.eye(m) + _NUDGE * (1 + 9 * np.roll(np.eye(m), 1, axis=1)))
    result = engine.solve(Minimax(np.eye(m), 0) if engine.is_exact else nudged, **limits)
    if result.status == "infeasible":
        raise ValueError(f"there is no pay-off table: {result.message}")
    if len(result) < m:
        raise TimeoutError(f"the pay-off table is not finished: {result.message}")
    if result.status == "stopped":
        warn(f"the pay-off table was cut short ({result.message}), so its ideal point may be poor")
    return result
