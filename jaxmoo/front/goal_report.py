"""How one point fares against the goals of ``solve_goals``."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


_NUMERIC_COLUMNS = ("priority", "value", "at_least", "at_most", "under", "over", "membership")


class GoalReport(NamedTuple):
    """One entry for each goal, and for each element of a vector-valued one, in the given order.

    Attributes:
        names: The objective that each goal is about.
        value: That objective at the point.
        at_least: The goal's lower target.
        at_most: The goal's upper target.
        under: The unwanted deviation below ``at_least``, in the objective's units.
        over: The unwanted deviation above ``at_most``.
        membership: How far a fuzzy goal is met, from 0 to 1; NaN where a goal is not fuzzy.
        priority: The goal's level.
        achievement: The value of the achievement function, with an entry for each priority level.
        restored: Whether a point that dominates the first optimum was found and taken. It is
            ``None`` if that check was not made or not finished.
    """

    names: tuple[str, ...]
    value: np.ndarray
    at_least: np.ndarray
    at_most: np.ndarray
    under: np.ndarray
    over: np.ndarray
    membership: np.ndarray
    priority: np.ndarray
    achievement: np.ndarray
    restored: bool | None

    @property
    def deviations(self) -> np.ndarray:
        """By how much each goal is missed; 0 where it is met."""
        return self.under + self.over

    def to_pandas(self) -> "pd.DataFrame":
        """Return a table with a row for each goal."""
        from jaxmoo.front.tables import to_frame

        columns = [("goal", np.array(self.names, object))]
        columns += [(name, getattr(self, name)) for name in _NUMERIC_COLUMNS]
        return to_frame(columns, index=np.arange(len(self.names)))
