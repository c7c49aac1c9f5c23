"""Tables whose labels stay text wherever they are exported."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd


def to_frame(columns: Iterable[tuple[str, np.ndarray]], index: np.ndarray) -> pd.DataFrame:
    """Make a table of labelled columns; a repeated label gets a number."""
    table: dict[str, Any] = {}
    for name, values in columns:
        label, count = _as_text(name), 1
        while label in table:
            count += 1
            label = f"{_as_text(name)} ({count})"
        table[label] = [_as_text(value) for value in values] if values.dtype == object else values
    return pd.DataFrame(table, index=index)


def _as_text(label: Any) -> Any:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    is_formula = isinstance(label, str) and label.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{label}" if is_formula else label
