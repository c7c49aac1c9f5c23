"""Reading a table of alternatives, and writing their ranks."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from jaxmoo.front.result import Result
from jaxmoo.front.tables import to_frame
from jaxmoo.indicators.inputs import maximized
from jaxmoo.model.checks import number_array

TIE = 1e-7  # scores of order one that differ by less are equal: HiGHS resolves no more


class Alternatives(NamedTuple):
    """A row for each alternative and a column for each criterion."""

    values: np.ndarray
    labels: list[Any]
    names: tuple[str, ...]
    maximize: np.ndarray

    @property
    def costs(self) -> np.ndarray:
        """The values with maximized columns negated."""
        return np.where(self.maximize, -self.values, self.values)

    def inputs_and_outputs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the minimized and the maximized columns, or ones in place of none."""
        wrong = np.where(self.maximize, self.values < 0, self.values <= 0)
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise ValueError(
                f"table has {self.values[row, column]:g} for {self.labels[row]!r} in "
                f"{self.names[column]!r}, but a ratio needs positive minimized columns and "
                "non-negative maximized ones; measure from a true zero, or use gdea_scores"
            )
        ones = np.ones((len(self.values), 1))
        inputs, outputs = self.values[:, ~self.maximize], self.values[:, self.maximize]
        return inputs if inputs.size else ones, outputs if outputs.size else ones

    def ranking(self, merit: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        """Return the columns and each alternative's rank, the highest merit first."""
        rank = ranks(merit)
        table = labelled(self.labels, [*columns.items(), ("rank", rank)])
        return table.iloc[np.argsort(rank, kind="stable")]


def read_alternatives(table: Any, maximize: Any) -> Alternatives:
    """Read a DataFrame, a dict of columns, an array or a ``Result``."""
    if isinstance(table, Result):
        if maximize is not False:
            raise ValueError("a Result knows what is maximized; leave out maximize")
        maximize = table.maximize
        table = pd.DataFrame(table.f, columns=list(table.names))
    if isinstance(table, Mapping):
        table = pd.DataFrame(table)
    if isinstance(table, pd.DataFrame):
        words = [name for name, dtype in table.dtypes.items() if dtype.kind not in "biuf"]
        if words and len(table):
            raise TypeError(
                f"table has the columns {words}, which are not numbers; drop them, or make the "
                "labels its index with set_index"
            )
    values = number_array("table", table)
    if values.ndim != 2 or not values.size:
        raise ValueError(
            f"table needs a row for each alternative and a column for each criterion, got shape "
            f"{values.shape}"
        )
    frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(values)
    names = tuple(map(str, frame.columns))
    return Alternatives(values, list(frame.index), names, maximized(maximize, names))


def ranks(merit: np.ndarray) -> np.ndarray:
    """Return one more than the number of higher merits, so that ties share a rank."""
    return 1 + len(merit) - np.searchsorted(np.sort(merit), merit + TIE, side="right")


def labelled(
    labels: Sequence[Any], columns: Iterable[tuple[str, np.ndarray]], title: str = "alternative"
) -> pd.DataFrame:
    """Return a table whose row labels stay text when it is exported."""
    index = np.fromiter(labels, object, len(labels))
    return to_frame([(title, index), *columns], np.arange(len(labels))).set_index(title)


def minimize_linear(costs: np.ndarray, **program: Any) -> np.ndarray:
    """Return the solution of a linear program that is known to have one."""
    solution = linprog(costs, **program)
    if not solution.success:
        raise RuntimeError(
            f"HiGHS failed on this table ({solution.message}); look for a column whose values "
            "span many orders of magnitude"
        )
    return solution.x
