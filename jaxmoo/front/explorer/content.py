"""A result as the plain lists and dicts that the page's script reads."""

import numbers
from typing import TYPE_CHECKING

import numpy as np

from jaxmoo.front.tables import as_text, column_labels

if TYPE_CHECKING:
    from jaxmoo.front.result import Result

# At up to 20 characters for each, a larger page nears the longest script that browsers read.
_MOST_NUMBERS = 20_000_000


def page_content(result: "Result") -> dict[str, object]:
    """Return the columns of ``result.to_pandas()`` with their roles, and the marginal rates."""
    columns = _columns(result)
    rates = [array for array in (result.trade_offs, result.shadow_prices) if array is not None]
    n_numbers = len(result) * len(columns) + sum(array.size for array in rates)
    if n_numbers > _MOST_NUMBERS:
        raise ValueError(
            f"this result holds {n_numbers:,} numbers, and a page can hold {_MOST_NUMBERS:,}; "
            "solve with a smaller n_points, or use plot() and to_pandas()"
        )
    headers = column_labels(name for _, name, _ in columns)
    return {
        "summary": _summary(result),
        "index": result.index.tolist(),
        "maximize": [bool(flag) for flag in result.maximize],
        "columns": [
            {"role": role, "name": str(name), "header": header, **_entries(values)}
            for (role, name, values), header in zip(columns, headers, strict=True)
        ],
        "tradeOffs": None if result.trade_offs is None else result.trade_offs.tolist(),
        "shadowPrices": None if result.shadow_prices is None else result.shadow_prices.tolist(),
    }


def _columns(result: "Result") -> list[tuple[str, str, np.ndarray]]:
    """Return each column's role, name and values. The objectives come first."""
    errors = [] if result.stderr is None else zip(result.names, result.stderr.T, strict=True)
    constraints = np.hstack([result.g, result.h]).T
    by_role = {
        "objective": zip(result.names, result.f.T, strict=True),
        "error": [(f"{name} stderr", values) for name, values in errors],
        "variable": result.space.columns(result.space.flatten(result.x)),
        "constraint": zip(result.constraint_names, constraints, strict=True),
    }
    return [(role, name, values) for role, named in by_role.items() for name, values in named]


def _entries(values: np.ndarray) -> dict[str, object]:
    """Return a column's numbers. Those of a categorical are positions in its list of choices."""
    if values.dtype == np.float32:  # by way of the shortest decimal, so that 0.1 stays 0.1
        return {"values": values.astype(str).astype(float).tolist()}
    if values.dtype != object:
        return {"values": values.astype(float).tolist()}
    choices = {str(choice): choice for choice in values}
    is_numeric = all(isinstance(choice, numbers.Real) for choice in choices.values())
    labels = sorted(choices, key=choices.__getitem__) if is_numeric else sorted(choices)
    position = {label: number for number, label in enumerate(labels)}
    return {
        "values": [position[str(choice)] for choice in values],
        "choices": labels,
        "cells": [
            label if isinstance(choices[label], numbers.Real) else as_text(label)
            for label in labels
        ],
    }


def _summary(result: "Result") -> list[str]:
    """Say how far the result can be trusted, since the page's reader has not seen the run."""
    lines = [f"Found by {result.method} in {result.n_evaluations:,} evaluations."]
    if result.status != "ok":
        lines.append(f"Status: {result.status}.")
    if result.converged is not None:
        lines.append(f"{'Converged' if result.converged else 'Not converged'}: {result.reason}.")
    if result.message:
        lines.append(result.message)
    return lines
