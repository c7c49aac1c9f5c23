"""The coordinates ``z`` in which the optimizer steps.

They are the variables themselves, so that a learning rate means what its user expects. Only a
``Simplex`` and a logarithmic ``Real`` keep their coordinates in the unit cube.
"""

from typing import NamedTuple

import numpy as np

from jaxmoo.methods.base import Task
from jaxmoo.model.spaces.base import Array, Space
from jaxmoo.model.spaces.bounded import Real
from jaxmoo.model.spaces.parameters import Parameters

_UNITS_IN_RANGE = 4  # so that a variable in (-2, 2) moves as an unbounded one does
_INSET = 1e-9  # of a range: on the bound itself, the slope of a root or a logarithm is infinite
_JITTER = 0.02  # units around the centre of a box, where a network's units would all be alike


class Box(NamedTuple):
    """Each is a vector over the coordinates."""

    lower: np.ndarray
    upper: np.ndarray
    unit: np.ndarray  # the typical size of a long move


def _is_in_cube(part: Space) -> bool:
    return not isinstance(part, Parameters) and (not isinstance(part, Real) or part.log)


def _convert(space: Space, method: str, array: Array) -> Array:
    if not any(_is_in_cube(part) for _, part, _ in space.parts()):
        return array
    pieces = [
        getattr(part, method)(array[..., where]) if _is_in_cube(part) else array[..., where]
        for _, part, where in space.parts()
    ]
    return array.__array_namespace__().concatenate(pieces, axis=-1)


def to_values(space: Space, z: Array) -> Array:
    return _convert(space, "decode", z)


def has_bounds(space: Space) -> bool:
    return bool(np.isfinite(space.lower).any() or np.isfinite(space.upper).any())


def given_points(task: Task) -> np.ndarray:
    """Return the rows of ``initial`` as coordinates."""
    space = task.problem.space
    values = space.decode(task.initial) if task.in_cube else task.initial
    return _convert(space, "encode", values).astype(task.dtype)


def check_start(task: Task) -> None:
    """Refuse a variable that has neither a start nor a centre."""
    for name, part, _ in task.problem.space.parts():
        is_open = not np.isfinite(part.upper - part.lower).all()
        if is_open and getattr(part, "log", False):
            raise ValueError(f"{name} has log=True, which needs a finite upper bound")
        if is_open and not len(task.initial) and np.isnan(part.start).any():
            raise ValueError(
                f"{name} has an infinite lower or upper bound, so there is no telling where to "
                "start; pass initial=..., or write the space as Parameters(start)"
            )


def box_around(space: Space, start: np.ndarray) -> Box:
    """Return the bounds, and units: a share of each range, or else the start's size from 1 up."""
    lower, upper, size = space.lower.copy(), space.upper.copy(), np.abs(start, dtype=float)
    for _, part, where in space.parts():
        if _is_in_cube(part):
            lower[where], upper[where] = 0, 1
        elif isinstance(part, Parameters):  # the entries of one array are of one kind
            arrays = np.split(size[where], np.cumsum(part.array_sizes)[:-1])
            typical = [np.sqrt(array @ array / max(array.size, 1)) for array in arrays]
            size[where] = np.repeat(typical, part.array_sizes)
    width = upper - lower
    unit = np.where(np.isfinite(width), width / _UNITS_IN_RANGE, np.maximum(size, 1))
    inset = _INSET * _UNITS_IN_RANGE * unit
    return Box(*(array.astype(start.dtype) for array in (lower + inset, upper - inset, unit)))


def starting_points(task: Task) -> np.ndarray:
    """Return the rows of ``initial``, or else the space's own start or a point near its centre."""
    if len(task.initial):
        return given_points(task)
    space = task.problem.space
    if not np.isnan(space.start).any():
        return space.start[None].astype(task.dtype)
    box = box_around(space, np.nan_to_num(space.start))
    with np.errstate(invalid="ignore"):  # between infinite bounds, where there is a start
        centre = (box.lower + box.upper) / 2
    centre += _JITTER * box.unit * task.random(0).standard_normal(space.size)
    return np.where(np.isnan(space.start), centre, space.start)[None].astype(task.dtype)
