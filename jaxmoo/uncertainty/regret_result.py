"""What ``minimax_regret`` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxmoo.model.checks import one_number
from jaxmoo.model.spaces.base import Space

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Regret:
    """A row for each weight: its minimax solution ``x``, and that solution's ``regret``.

    ``f`` is under the problem's own data. ``regrets``, ``optima`` and ``scenario_x`` have a second
    axis of scenarios: the solution's regret in each, the least value of the scalarization there,
    and the point that reaches it. ``scalarization`` has its ideal point and scale filled in.
    """

    x: Any
    f: np.ndarray
    regret: np.ndarray
    regrets: np.ndarray
    optima: np.ndarray
    scenario_x: Any
    weights: np.ndarray
    scalarization: Any
    kind: str
    names: tuple[str, ...]
    _space: Space

    @property
    def best(self) -> int:
        """The row of least regret."""
        return int(self.regret.argmin())

    @property
    def sensitivity(self) -> np.ndarray:
        """Tsionas's ``Q = (regret - least) / least``; infinite above a least regret of zero."""
        excess = self.regret - self.regret.min()
        with np.errstate(divide="ignore"):
            return np.divide(excess, self.regret.min(), out=0 * excess, where=excess > 0)

    def select(self, threshold: float = 0.005) -> np.ndarray:
        """Return the rows whose sensitivity is at most ``threshold``, the least first."""
        threshold = one_number("threshold", threshold, 0, infinite=True)
        order = np.argsort(self.regret, stable=True)
        return order[self.sensitivity[order] <= threshold]

    def __repr__(self) -> str:
        return (
            f"Regret: {len(self.f)} weights, {self.regrets.shape[1]} scenarios; the least "
            f"{self.kind} regret is {self.regret.min():.4g}, in row {self.best}"
        )

    def to_pandas(self) -> "pd.DataFrame":
        """Return a table of the regret, the sensitivity, the weights, ``f`` and ``x``."""
        from jaxmoo.front.tables import to_frame

        columns = [
            *(("regret", self.regret), ("sensitivity", self.sensitivity)),
            *((f"weight of {n}", w) for n, w in zip(self.names, self.weights.T, strict=True)),
            *zip(self.names, self.f.T, strict=True),
            *self._space.columns(self._space.flatten(self.x)),
        ]
        return to_frame(columns, np.arange(len(self.f)))

    def plot(
        self, kind: str = "weight", *, objective: str | int = -1, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw one of three views.

        ``"weight"`` sets regret against the weight of ``objective``. ``"distribution"`` counts the
        best row's regrets over the scenarios, and ``"sensitivity"`` the rows under each threshold.
        """
        from jaxmoo.uncertainty.plots import plot_regret

        return plot_regret(self, kind, objective, ax)
