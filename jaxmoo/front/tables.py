"""Tables whose labels stay text wherever they are exported."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np
import pandas as pd

Cell = TypeVar("Cell")

_FORMULA_STARTS = ("=", "+", "-", "@")


def to_frame(columns: Iterable[tuple[str, np.ndarray]], index: np.ndarray) -> pd.DataFrame:
    """Make a table of labelled columns; a repeated label gets a number."""
    columns = list(columns)
    labels = column_labels(name for name, _ in columns)
    table: dict[str, list | np.ndarray] = {}
    for label, (_, values) in zip(labels, columns, strict=True):
        may_hold_text = values.dtype == object
        table[label] = [as_text(value) for value in values] if may_hold_text else values
    return pd.DataFrame(table, index=index)


def column_labels(names: Iterable[str]) -> list[str]:
    """Return the names as distinct labels that a spreadsheet reads as text."""
    labels: dict[str, None] = {}  # an ordered set
    for name in names:
        label = as_text(name)
        count = 1
        while label in labels:
            count += 1
            label = f"{as_text(name)} ({count})"
        labels[label] = None
    return list(labels)


def as_text(label: Cell) -> Cell | str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    is_formula = isinstance(label, str) and label.lstrip().startswith(_FORMULA_STARTS)
    return f"'{label}" if is_formula else label
