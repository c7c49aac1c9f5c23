"""Mistakes that JAX lets pass in silence, found in a function's jaxpr."""

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from jaxmoo.model.checks import warn
from jaxmoo.model.functions.masks import binaries_used_as_masks
from jaxmoo.model.functions.tracing import Traced, bodies
from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.bounded import Categorical

_KEEP_SIZE = (
    *("abs", "broadcast_in_dim", "concatenate", "convert_element_type", "max", "neg"),
    *("reduce_max", "reshape", "round", "slice", "squeeze", "stack", "transpose", "unstack"),
)
_ARITHMETIC = (
    *("add", "broadcast_in_dim", "convert_element_type", "integer_pow", "mul", "neg", "reshape"),
    *("round", "slice", "squeeze", "sub"),
)


def warn_of_mistakes(
    space: Space, functions: Mapping[str, Traced], has_black_box: bool, noisy: bool
) -> None:
    """Warn of what is nearly always a slip in a new problem's functions."""
    for role, function in functions.items():
        for index, length in list(_indices_out_of_range(function.jaxpr))[:1]:
            warn(
                f"{role} reads index {index} of an axis of length {length}, for which JAX gives "
                "the nearest entry; indices start at 0"
            )
        for name in _indices_as_numbers(space, function.jaxpr.jaxpr):
            warn(
                f"{role} computes with the index of {name}'s choice, not with the number chosen; "
                "look that up with jnp.array(choices)[index]"
            )
        for name in binaries_used_as_masks(space, function.jaxpr.jaxpr):
            warn(
                f"{role} uses the Binary {name} as an index, so its 0 and 1 are positions and only "
                "the first two entries are reached. For a mask, write values * mask or "
                "jnp.where(mask, values, 0) in place of values[mask]"
            )
    if has_black_box:
        return
    if noisy and _ignores_key(functions["objectives"].jaxpr.jaxpr):
        warn(
            "no objective depends on key, so there is no noise; draw it with jax.random, since "
            "NumPy's random numbers are drawn once, when the function is traced"
        )
    if names := _unread_labels(space, functions.values()):
        warn(
            f"no output depends on {', '.join(names)}. A categorical arrives as the index of its "
            "choice, so comparing it with a label is always false; compare it with the index"
        )


def _indices_out_of_range(jaxpr: Any) -> Iterator[tuple[int, int]]:
    """Yield each fixed index past an axis, and that axis's length; JAX reads the nearest entry."""
    fixed: dict[Any, int] = {}
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, equation.invars
        if name == "select_n" and isinstance(operands[1], core.Literal):  # wraps a negative index
            if np.ndim(operands[1].val) == 0 and np.asarray(operands[1].val).dtype.kind == "i":
                fixed[equation.outvars[0]] = int(operands[1].val)
        elif name == "dynamic_slice":
            for start, length in zip(operands[1:], operands[0].aval.shape, strict=False):
                index = 0 if isinstance(start, core.Literal) else fixed.get(start, 0)
                if length and not -length <= index < length:
                    yield index, length
        for body in bodies(equation):
            yield from _indices_out_of_range(body)


def _unread_labels(space: Space, functions: Iterable[Traced]) -> list[str]:
    """Name the variables with text choices on which no output depends, as after ``x == "oak"``."""
    unread = {
        where.start: name
        for name, part, where in space.parts()
        if isinstance(part, Categorical) and part.upper[0] and isinstance(part.choices[0], str)
    }
    for jaxpr in (function.jaxpr.jaxpr for function in functions if unread):
        for equation in _readers(jaxpr, jaxpr.invars[0]):
            read = range(space.size)[_part_read(equation)]
            unread = {i: name for i, name in unread.items() if i not in read}
    return list(unread.values())


def _ignores_key(jaxpr: core.Jaxpr) -> bool:
    return not any(_readers(jaxpr, jaxpr.invars[-1]))


def _readers(jaxpr: core.Jaxpr, variable: Any) -> Iterator[core.JaxprEqn]:
    """Yield the operations that read a variable, and on which an output depends."""
    live = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if not live.isdisjoint(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
            if any(operand is variable for operand in equation.invars):
                yield equation


def _indices_as_numbers(space: Space, jaxpr: core.Jaxpr) -> Iterator[str]:
    """Name the variables with numbers as choices whose index, by arithmetic, becomes a float."""
    for name, part, where in space.parts():
        if not isinstance(part, Categorical) or list(part.choices) == [*range(len(part.choices))]:
            continue
        if not all(isinstance(choice, numbers.Real) for choice in part.choices):
            continue
        reached = {id(jaxpr.invars[0])}
        for equation in jaxpr.eqns:
            kind, operands = equation.primitive.name, equation.invars
            if reached.isdisjoint(map(id, operands)):
                continue
            if operands[0] is jaxpr.invars[0] and _part_read(equation) not in (where, slice(None)):
                continue
            if kind in _ARITHMETIC or equation.params.get("name") == "round":
                before, after = (atom.aval.dtype.kind for atom in (operands[0], *equation.outvars))  # type: ignore[attr-defined]
                if (before, after) == ("i", "f"):
                    yield name
                    break
                reached.add(id(equation.outvars[0]))


def _part_read(equation: core.JaxprEqn) -> slice:
    if equation.primitive.name != "slice":
        return slice(None)
    return slice(equation.params["start_indices"][0], equation.params["limit_indices"][0])


def largest_integer(space: Space, function: Traced, data: Sequence[Any]) -> float:
    """Return how large sums and products of integer variables can get in 32-bit arithmetic."""
    sizes = np.where(space.levels > 0, np.maximum(abs(space.lower), abs(space.upper)), 0)
    if not sizes.any():
        return 0.0
    found: list[float] = [0.0]
    unknown = [0.0] * (len(function.jaxpr.in_avals) - 1 - len(data))
    _bound(function.jaxpr, [sizes, *map(_size, data), *unknown], found)
    return max(found)


def _size(array: Any) -> float:
    is_whole = isinstance(getattr(array, "dtype", None), np.dtype) and array.dtype.kind == "i"
    return float(np.abs(np.asarray(array, float)).max(initial=0)) if is_whole else 0.0


def _bound(closed: Any, arguments: list[Any], found: list[float]) -> list[Any]:
    """Follow the largest size of each array; 0 stands for one of which nothing is known."""
    jaxpr = closed.jaxpr
    inputs = (*jaxpr.constvars, *jaxpr.invars), (*map(_size, closed.consts), *arguments)
    known = dict(zip(*inputs, strict=True))

    def read(atom: Any) -> Any:
        is_literal = isinstance(atom, core.Literal)
        return _size(np.asarray(atom.val, atom.aval.dtype)) if is_literal else known[atom]

    for equation in jaxpr.eqns:
        name, sizes = equation.primitive.name, [read(atom) for atom in equation.invars]
        if name == "jit":
            outputs = _bound(equation.params["jaxpr"], sizes, found)
        elif name == "slice" and np.ndim(sizes[0]):
            outputs = [sizes[0][_part_read(equation)]]
        else:
            size = _grow(equation, [float(np.max(size, initial=0)) for size in sizes])
            found.append(0.0 if name in _KEEP_SIZE else size)
            outputs = [size] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _grow(equation: Any, sizes: list[float]) -> float:
    name = equation.primitive.name
    if name in _KEEP_SIZE:
        return max(sizes)
    if not sizes or not equation.outvars or equation.outvars[0].aval.dtype != np.int32:
        return 0.0
    n_terms = equation.invars[0].aval.size // max(equation.outvars[0].aval.size, 1)
    match name:
        case "add" | "sub":
            return sum(sizes)
        case "mul":
            return math.prod(sizes)
        case "reduce_sum":
            return sizes[0] * n_terms
        case "dot_general":
            inner = equation.params["dimension_numbers"][0][0]
            return math.prod([*sizes, *(equation.invars[0].aval.shape[i] for i in inner)])
        case "integer_pow" | "square" | "reduce_prod":
            power = n_terms if name == "reduce_prod" else equation.params.get("y", 2)
            return min(sizes[0], 2.0**31) ** min(power, 32)
    return 0.0
