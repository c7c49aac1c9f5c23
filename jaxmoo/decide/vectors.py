"""Reading a number for each objective."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmoo.model.checks import number_array, objective_index, one_number


def by_objective(argument: str, given: Any, names: Sequence[str]) -> dict[int, float]:
    """Read a dict or a Series from the names or indices of some objectives to numbers."""
    if not hasattr(given, "items"):
        raise TypeError(f"{argument} must be a dict from objectives to numbers, got {given!r}")
    numbers = {
        objective_index(argument, key, names): one_number(f"{argument}[{key!r}]", value)
        for key, value in given.items()
    }
    if len(numbers) < len(given):
        raise ValueError(f"{argument} gives one objective twice: {given!r}")
    return numbers


def per_objective(
    argument: str, given: Any, names: Sequence[str], default: Any = None
) -> np.ndarray:
    """Read one number for all, a vector or a dict, which may leave out what has a ``default``."""
    if hasattr(given, "items"):
        numbers = by_objective(argument, given, names)
        vector = np.full(len(names), np.nan if default is None else default, float)
        vector[list(numbers)] = list(numbers.values())
        if missing := [name for name, v in zip(names, vector, strict=True) if np.isnan(v)]:
            raise ValueError(f"{argument} has no value for {missing}")
        return vector
    vector = number_array(argument, default if given is None else given)
    if vector.shape not in ((), (len(names),)):
        raise ValueError(
            f"{argument} needs {len(names)} entries, one for each of {names}, got {given!r}"
        )
    return np.full(len(names), vector)
