"""Reading a number for each objective."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.decide.aliases import PerObjective
from jaxmoo.model.checks import number_array, objective_index, one_number


def by_objective(argument: str, given: object, names: Sequence[str]) -> dict[int, float]:
    """Read a dict or a Series of numbers for some objectives, and key it by their indices.

    ``argument`` is what an error calls the value, and ``names`` are the objectives' names.
    """
    if not hasattr(given, "items"):
        raise TypeError(f"{argument} must be a dict from objectives to numbers, got {given!r}")
    items = list(given.items())
    numbers = {
        objective_index(argument, key, names): one_number(f"{argument}[{key!r}]", value)
        for key, value in items
    }
    if len(numbers) < len(items):
        raise ValueError(f"{argument} gives one objective twice: {given!r}")
    return numbers


def per_objective(
    argument: str,
    given: PerObjective | None,
    names: Sequence[str],
    default: ArrayLike | None = None,
) -> np.ndarray:
    """Read one number for all objectives, a vector or a dict, and return a vector.

    ``default`` stands in for ``None``, and for the objectives that a dict leaves out.
    """
    if hasattr(given, "items"):
        vector = np.full(len(names), np.nan if default is None else default, float)
        for index, number in by_objective(argument, given, names).items():
            vector[index] = number
        missing = [name for name, value in zip(names, vector, strict=True) if np.isnan(value)]
        if missing:
            raise ValueError(f"{argument} has no value for {missing}")
        return vector

    vector = number_array(argument, default if given is None else given)
    if vector.shape not in ((), (len(names),)):
        raise ValueError(
            f"{argument} needs {len(names)} entries, one for each of {names}, got {given!r}"
        )
    return np.full(len(names), vector)
