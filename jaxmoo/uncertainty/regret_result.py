"""What ``minimax_regret`` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxmoo.decide.aliases import Objective
from jaxmoo.model.aliases import PyTree
from jaxmoo.model.checks import one_number
from jaxmoo.model.scalarizations import Tchebycheff, WeightedSum
from jaxmoo.model.spaces.base import Space

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Regret:
    """The answer of ``minimax_regret``, with a row for each weight.

    Attributes:
        x: The weight's minimax solution.
        f: Its objectives under the problem's own data.
        regret: Its largest regret or, with a ``level``, the mean of its worst ones.
        regrets: Its regret in each scenario.
        optima: The scalarization's least value in each scenario.
        scenario_x: The point that reaches that value.
        weights: The weights themselves.
        scalarization: The batch of all weights, with its ideal point and scale filled in.
        kind: ``"absolute"``, ``"relative"`` or ``"range"``.
        names: The objectives' names.
    """

    x: PyTree
    f: np.ndarray
    regret: np.ndarray
    regrets: np.ndarray
    optima: np.ndarray
    scenario_x: PyTree
    weights: np.ndarray
    scalarization: WeightedSum | Tchebycheff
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
        least = self.regret.min()
        excess = self.regret - least
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(excess == 0, 0, excess / least)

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

        columns = [("regret", self.regret), ("sensitivity", self.sensitivity)]
        columns += [(f"weight of {name}", self.weights[:, j]) for j, name in enumerate(self.names)]
        columns += [(name, self.f[:, j]) for j, name in enumerate(self.names)]
        columns += self._space.columns(self._space.flatten(self.x))
        return to_frame(columns, np.arange(len(self.f)))

    def plot(
        self, kind: str = "weight", *, objective: Objective = -1, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw one of three views.

        Args:
            kind: ``"weight"`` sets regret against one objective's weight. ``"distribution"`` counts
                the best row's regrets over the scenarios, and ``"sensitivity"`` the rows under each
                threshold.
            objective: The objective whose weight is shown; by default the last.
            ax: The axes to draw on; by default new ones.
        """
        from jaxmoo.uncertainty.plots import plot_regret

        return plot_regret(self, kind, objective, ax)
