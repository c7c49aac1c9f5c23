"""Reading a table of alternatives, and writing their ranks."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import linprog

from jaxmoo.decide.aliases import Maximize
from jaxmoo.front.result import Result
from jaxmoo.front.tables import to_frame
from jaxmoo.indicators.inputs import maximized
from jaxmoo.model.checks import number_array

TableLike: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | ArrayLike | Result

TIE = 1e-7  # scores near 1 that differ by less count as equal, since HiGHS resolves no more
_NUMERIC_KINDS = "biuf"  # NumPy's codes for booleans, integers, unsigned integers and floats


class Alternatives(NamedTuple):
    """A row for each alternative and a column for each criterion."""

    values: np.ndarray
    labels: list[Hashable]  # of the rows
    names: tuple[str, ...]  # of the columns
    maximize: np.ndarray  # a flag for each column

    @property
    def costs(self) -> np.ndarray:
        """The values with maximized columns negated."""
        return np.where(self.maximize, -self.values, self.values)

    def inputs_and_outputs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the minimized and the maximized columns, for a ratio of outputs to inputs.

        A column of ones stands in for a side that has no columns.
        """
        is_wrong = np.where(self.maximize, self.values < 0, self.values <= 0)
        if is_wrong.any():
            row, column = np.argwhere(is_wrong)[0]
            raise ValueError(
                f"table has {self.values[row, column]:g} for {self.labels[row]!r} in "
                f"{self.names[column]!r}, but a ratio needs positive minimized columns and "
                "non-negative maximized ones; measure from a true zero, or use gdea_scores"
            )
        ones = np.ones((len(self.values), 1))
        inputs = ones if self.maximize.all() else self.values[:, ~self.maximize]
        outputs = self.values[:, self.maximize] if self.maximize.any() else ones
        return inputs, outputs

    def ranking(self, merit: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        """Return a table of the columns and each alternative's rank, the highest merit first."""
        rank = ranks(merit)
        table = labelled(self.labels, [*columns.items(), ("rank", rank)])
        return table.iloc[np.argsort(rank, kind="stable")]


def read_alternatives(table: TableLike, maximize: Maximize) -> Alternatives:
    """Read a DataFrame, a dict of columns, an array or a ``Result``."""
    if isinstance(table, Result):
        if maximize is not False:
            raise ValueError("a Result knows what is maximized; leave out maximize")
        maximize = table.maximize
        table = pd.DataFrame(table.f, columns=list(table.names))
    if isinstance(table, Mapping):
        table = pd.DataFrame(table)
    if isinstance(table, pd.DataFrame):
        _refuse_text_columns(table)

    values = number_array("table", table)
    if values.ndim != 2 or not values.size:
        raise ValueError(
            f"table needs a row for each alternative and a column for each criterion, got shape "
            f"{values.shape}"
        )
    frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(values)
    names = tuple(map(str, frame.columns))
    return Alternatives(values, list(frame.index), names, maximized(maximize, names))


def _refuse_text_columns(table: pd.DataFrame) -> None:
    columns = [name for name, dtype in table.dtypes.items() if dtype.kind not in _NUMERIC_KINDS]
    if columns and len(table):
        raise TypeError(
            f"table has the columns {columns}, which are not numbers; drop them, or make the "
            "labels its index with set_index"
        )


def ranks(merit: np.ndarray) -> np.ndarray:
    """Return one more than the number of higher merits, so that ties share a rank."""
    n_not_higher = np.searchsorted(np.sort(merit), merit + TIE, side="right")
    return 1 + len(merit) - n_not_higher


def labelled(
    labels: Sequence[Hashable],
    columns: Iterable[tuple[str, np.ndarray]],
    title: str = "alternative",
) -> pd.DataFrame:
    """Return a table whose row labels stay text when it is exported."""
    index = np.fromiter(labels, object, len(labels))
    return to_frame([(title, index), *columns], np.arange(len(labels))).set_index(title)


def minimize_linear(costs: np.ndarray, **constraints: Any) -> np.ndarray:
    """Solve a linear program that is known to have a solution; the keywords are ``linprog``'s."""
    solution = linprog(costs, **constraints)
    if not solution.success:
        raise RuntimeError(
            f"HiGHS failed on this table ({solution.message}); look for a column whose values "
            "span many orders of magnitude"
        )
    return solution.x
