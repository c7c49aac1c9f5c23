"""Turning what a black box returns, or an ``AskTell`` is told, into checked rows of numbers."""

import contextlib
import numbers
from collections.abc import Mapping, Sequence

import numpy as np

from jaxmoo.model.aliases import PyTree
from jaxmoo.model.checks import by_name
from jaxmoo.model.functions.outputs import Outputs

OutputNames = tuple[tuple[str, ...], ...]  # of the objectives, the inequalities and the equalities


def as_outputs(returned: PyTree, names: OutputNames, is_batch: bool) -> Outputs:
    """Tell ``f``, ``g`` and ``h`` apart in what a black box's function has returned."""
    if returned is None:
        raise ValueError("the black_box returned None; return numbers, or NaN if it fails")
    if isinstance(returned, Outputs):
        return Outputs(returned.f, _joined(returned.g, is_batch), _joined(returned.h, is_batch))
    objective_names, *constraint_names = names
    is_listed = isinstance(returned, tuple | list) and len(returned) in (2, 3)
    if not any(constraint_names):
        if is_listed and len({_shape_of(part) for part in returned}) > 1:
            raise ValueError(
                f"the black_box returned {returned!r:.200}; if that is (f, g, h), give "
                "black_box its n_inequalities and n_equalities"
            )
        return Outputs(returned)
    if not is_listed or (len(objective_names) > 1 and isinstance(returned[0], numbers.Number)):
        raise ValueError(
            "a constrained black_box must return (f, g, h) or jaxmoo.Outputs(f, g=g, h=h), "
            f"got {returned!r}"
        )
    return Outputs(*returned)


def as_rows(outputs: Outputs, output_names: OutputNames, n: int | None, source: str) -> np.ndarray:
    """Check ``f``, ``g`` and ``h``, and join them in a row for each point.

    Args:
        outputs: Of one point, or of a batch.
        output_names: Those that were declared, which give the lengths.
        n: The size of the batch, or None for one point.
        source: How a message begins, such as ``"tell got"``.
    """
    columns = []
    for letter, part, names in zip("fgh", outputs, output_names, strict=True):
        if isinstance(part, Mapping) and set(part) != set(names):
            raise ValueError(
                f"{source} the keys {list(part)} for {letter}; list the objectives' keys in "
                "names=..., and give constraints as vectors"
            )
        part = by_name(f"what {source} for {letter}", part, names)
        array = _real_numbers(() if part is None else part, f"{source} {letter}")
        shape = (len(names),) if n is None else (n, len(names))
        lacks_only_last_axis = len(names) <= 1 and array.size == np.prod(shape)
        if array.shape != shape and not lacks_only_last_axis:
            raise ValueError(
                f"{source} {letter} of shape {array.shape}, but n_objectives, n_inequalities "
                f"and n_equalities call for shape {shape}"
            )
        if letter != "f" and array.size and np.asarray(part).dtype == bool:
            raise TypeError(
                f"{source} booleans for {letter}; give numbers instead, such as x[0] - 1 to "
                "compare x[0] with 1"
            )
        columns.append(array.reshape(n or 1, len(names)))
    return np.concatenate(columns, axis=1)


def _joined(constraints: PyTree, is_batch: bool) -> PyTree:
    """Join the numbers and vectors of a dict, or of one point's list, in their order."""
    if isinstance(constraints, Mapping):
        pieces = list(constraints.values())
    elif isinstance(constraints, list | tuple) and not is_batch:
        pieces = list(constraints)
    else:
        return constraints
    if not pieces:
        return None
    has_booleans = any(np.asarray(piece).dtype == bool for piece in pieces)
    if has_booleans:  # which ``as_rows`` refuses, and joining would turn into numbers
        pieces = [np.zeros(np.shape(piece), bool) for piece in pieces]
    if is_batch:
        return np.column_stack(pieces)
    return np.concatenate([np.ravel(piece) for piece in pieces])


def _shape_of(part: object) -> Sequence[int] | None:
    if isinstance(part, tuple | list):
        return (len(part),)
    return None if part is None else getattr(part, "shape", ())


def _real_numbers(part: PyTree, source: str) -> np.ndarray:
    with contextlib.suppress(TypeError, ValueError):
        if not np.iscomplexobj(part):
            return np.asarray(part, dtype=np.float64)
    raise TypeError(f"{source} = {part!r}, which is not an array of real numbers")
