"""The pay-off table, and the ideal and nadir points that it gives."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmoo.decide.engine import Engine
from jaxmoo.decide.minimax import Minimax
from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method
from jaxmoo.model.aliases import PyTree
from jaxmoo.model.checks import warn
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Scalarization, WeightedSum

if TYPE_CHECKING:
    import pandas as pd

# A search may reach an objective's best value, up to rounding, at a point that is needlessly bad in
# the others. So they get a small weight too. The next objective in turn gets more, which makes the
# rows differ as those of Exact do.
_OTHER_WEIGHT = 1e-4
_NEXT_WEIGHT_FACTOR = 10

# A column's range is mere rounding below this share of its own size, plus this share of the widest.
_ROUNDING_OF_SIZE = 1e-7
_ROUNDING_OF_WIDEST = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class PayoffTable:
    """Row ``i`` of ``x`` and ``f`` is an efficient point that is best in objective ``i``."""

    _result: Result

    @property
    def x(self) -> PyTree:
        """The points, shaped like ``Result.x``."""
        return self._result.x

    @property
    def f(self) -> np.ndarray:
        """Their objectives, as a square array in the user's units and signs."""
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

        names = self._result.names
        rows = np.vstack([self.f, self.ideal_point, self.nadir_point])
        labels = [f"best {name}" for name in names] + ["ideal", "nadir"]
        return to_frame(zip(names, rows.T, strict=True), np.array(labels))

    def __repr__(self) -> str:
        return repr(self.to_pandas())


def payoff_table(problem: Problem, method: Method | None = None, **options: Any) -> PayoffTable:
    """Optimize each objective alone, which gives the ideal point and an estimate of the nadir.

    Args:
        problem: The problem whose objectives are optimized.
        method: As in ``solve_goals``.
        **options: As in ``solve_goals``.

    Returns:
        The table. Row ``i`` of its ``x`` and of its square ``f`` is best in objective ``i``.

    >>> import jaxmoo as jm
    >>> table = payoff_table(jm.Problem(lambda x: [x, 3 - 2 * x], jm.Real(0, 1)))
    >>> table.ideal_point.tolist(), table.nadir_point.tolist()
    ([0.0, 1.0], [1.0, 3.0])
    """
    return PayoffTable(extremes(Engine(problem, method, options)))


def ranges(f: np.ndarray) -> np.ndarray:
    """Return the range of each column of a pay-off table, or 0 where it is mere rounding."""
    spans = np.ptp(f, axis=0)
    rounding = _ROUNDING_OF_SIZE * np.abs(f).max(axis=0) + _ROUNDING_OF_WIDEST * spans.max()
    return np.where(spans > rounding, spans, 0)


def extremes(engine: Engine, **budget: Any) -> Result:
    """Find the rows of the pay-off table; they become the starts of the engine's next run."""
    result = engine.solve(_each_objective_alone(engine), **budget)
    if result.status == "infeasible":
        raise ValueError(f"there is no pay-off table: {result.message}")
    if len(result) < engine.problem.n_objectives:
        raise TimeoutError(f"the pay-off table is not finished: {result.message}")
    if result.status == "stopped":
        warn(f"the pay-off table was cut short ({result.message}), so its ideal point may be poor")
    return result


def _each_objective_alone(engine: Engine) -> Scalarization:
    """Return a batch whose member ``i`` minimizes objective ``i``."""
    identity = np.eye(engine.problem.n_objectives)
    if engine.is_exact:
        return Minimax(weights=identity, origin=0)
    is_next = np.roll(identity, 1, axis=1) > 0
    return WeightedSum(identity + _OTHER_WEIGHT * np.where(is_next, _NEXT_WEIGHT_FACTOR, 1))
