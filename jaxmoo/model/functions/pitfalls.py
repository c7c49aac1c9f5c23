"""Mistakes that JAX lets pass in silence, found in a function's jaxpr.

The first input of each jaxpr is the flat vector of all variables. The data follows, and then the
key of a noisy function.
"""

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from jax.extend import core

from jaxmoo.model.checks import warn
from jaxmoo.model.functions.masks import binaries_used_as_masks
from jaxmoo.model.functions.tracing import AnyJaxpr, Traced, bodies, contracted_lengths, shape_of
from jaxmoo.model.spaces.base import Array, Space
from jaxmoo.model.spaces.bounded import Categorical

# A bound on the absolute values in an array: one for all its entries, or one for each entry of the
# vector of variables. It is 0 where nothing is known.
_Magnitude = float | np.ndarray

# The operations whose outputs are no larger in magnitude than their inputs.
_KEEP_MAGNITUDE = {
    "abs",
    "broadcast_in_dim",
    "concatenate",
    "convert_element_type",
    "max",
    "neg",
    "reduce_max",
    "reshape",
    "round",
    "slice",
    "squeeze",
    "stack",
    "transpose",
    "unstack",
}
# The operations through which a categorical's index is followed. Look-ups and comparisons, which
# are the proper uses of an index, are not among them.
_ARITHMETIC = {
    "add",
    "broadcast_in_dim",
    "convert_element_type",
    "integer_pow",
    "mul",
    "neg",
    "reshape",
    "round",
    "slice",
    "squeeze",
    "sub",
}
# With a base or an exponent beyond these, a power has long overflowed 32 bits. They are clipped so
# that it does not overflow a float as well.
_LARGEST_BASE = 2.0**31
_LARGEST_EXPONENT = 32


def warn_of_mistakes(
    space: Space, functions: Mapping[str, Traced], has_black_box: bool, noisy: bool
) -> None:
    """Warn of what is nearly always a slip in a new problem's functions, given by role."""
    for role, function in functions.items():
        _warn_of_wrong_indices(space, role, function.jaxpr.jaxpr)
    if has_black_box:  # which may read the key, and any variable
        return
    if noisy and _ignores_key(functions["objectives"].jaxpr.jaxpr):
        warn(
            "no objective depends on key, so there is no noise; draw it with jax.random, since "
            "NumPy's random numbers are drawn once, when the function is traced"
        )
    if names := _unread_text_categoricals(space, functions.values()):
        warn(
            f"no output depends on {', '.join(names)}. A categorical arrives as the index of its "
            "choice, so comparing it with a label is always false; compare it with the index"
        )


def _warn_of_wrong_indices(space: Space, role: str, jaxpr: core.Jaxpr) -> None:
    if out_of_range := list(_indices_out_of_range(jaxpr)):
        index, length = out_of_range[0]
        warn(
            f"{role} reads index {index} of an axis of length {length}, for which JAX gives "
            "the nearest entry; indices start at 0"
        )
    for name, part, where in space.parts():
        if _has_numbers_as_choices(part) and _index_becomes_float(jaxpr, where):
            warn(
                f"{role} computes with the index of {name}'s choice, not with the number chosen; "
                "look that up with jnp.array(choices)[index]"
            )
    for name in binaries_used_as_masks(space, jaxpr):
        warn(
            f"{role} uses the Binary {name} as an index, so its 0 and 1 are positions and only "
            "the first two entries are reached. For a mask, write values * mask or "
            "jnp.where(mask, values, 0) in place of values[mask]"
        )


def _indices_out_of_range(jaxpr: AnyJaxpr) -> Iterator[tuple[int, int]]:
    """Yield each constant index that lies beyond its axis, and the length of that axis.

    JAX traces such an index as a ``select_n``, which wraps a negative index around, and a
    ``dynamic_slice`` that starts at the selected value.
    """
    constant_indices: dict[core.Var, int] = {}
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "select_n" and _is_integer_literal(equation.invars[1]):
            constant_indices[equation.outvars[0]] = int(equation.invars[1].val)
        elif name == "dynamic_slice":
            array, *starts = equation.invars
            for start, length in zip(starts, shape_of(array), strict=False):
                if isinstance(start, core.Literal) or start not in constant_indices:
                    continue
                index = constant_indices[start]
                if length and not -length <= index < length:
                    yield index, length
        for body in bodies(equation):
            yield from _indices_out_of_range(body)


def _is_integer_literal(atom: core.Var | core.Literal) -> bool:
    if not isinstance(atom, core.Literal):
        return False
    return np.ndim(atom.val) == 0 and np.asarray(atom.val).dtype.kind == "i"


def _unread_text_categoricals(space: Space, functions: Iterable[Traced]) -> list[str]:
    """Name the variables with text choices on which no output depends, as after ``x == "oak"``."""
    unread = {where.start: name for name, part, where in space.parts() if _has_text_choices(part)}
    for function in functions:
        if not unread:
            break
        jaxpr = function.jaxpr.jaxpr
        for equation in _readers(jaxpr, jaxpr.invars[0]):
            read = range(space.size)[_part_read(equation)]
            unread = {position: name for position, name in unread.items() if position not in read}
    return list(unread.values())


def _has_text_choices(part: Space) -> bool:
    if not isinstance(part, Categorical):
        return False
    return len(part.choices) > 1 and isinstance(part.choices[0], str)


def _ignores_key(jaxpr: core.Jaxpr) -> bool:
    key = jaxpr.invars[-1]
    return next(_readers(jaxpr, key), None) is None


def _readers(jaxpr: core.Jaxpr, variable: core.Var) -> Iterator[core.JaxprEqn]:
    """Yield the operations that read a variable, and on which an output depends."""
    live = set(map(id, jaxpr.outvars))  # by id, since a literal cannot be hashed
    for equation in reversed(jaxpr.eqns):
        if live.isdisjoint(map(id, equation.outvars)):
            continue
        live.update(map(id, equation.invars))
        if any(operand is variable for operand in equation.invars):
            yield equation


def _has_numbers_as_choices(part: Space) -> bool:
    """Tell whether this is a categorical whose choices are numbers other than their indices."""
    if not isinstance(part, Categorical):
        return False
    if list(part.choices) == list(range(len(part.choices))):
        return False
    return all(isinstance(choice, numbers.Real) for choice in part.choices)


def _index_becomes_float(jaxpr: core.Jaxpr, where: slice) -> bool:
    """Tell whether arithmetic turns the integer variable at ``where`` into a float."""
    values = jaxpr.invars[0]
    derived = {id(values)}  # the arrays that arithmetic has made of the variable
    for equation in jaxpr.eqns:
        if derived.isdisjoint(map(id, equation.invars)):
            continue
        operand = equation.invars[0]
        if operand is values and _part_read(equation) not in (where, slice(None)):
            continue  # it reads another variable
        is_rounding = equation.params.get("name") == "round"  # ``jnp.round`` is a jitted call
        if equation.primitive.name in _ARITHMETIC or is_rounding:
            (output,) = equation.outvars
            if _dtype(operand).kind == "i" and _dtype(output).kind == "f":
                return True
            derived.add(id(output))
    return False


def _part_read(equation: core.JaxprEqn) -> slice:
    """Return the part of a vector that an operation reads: all of it, unless it is a slice."""
    if equation.primitive.name != "slice":
        return slice(None)
    return slice(equation.params["start_indices"][0], equation.params["limit_indices"][0])


def _dtype(atom: core.Var | core.Literal) -> np.dtype:
    return atom.aval.dtype  # type: ignore[attr-defined]


def largest_integer(space: Space, function: Traced, data: Sequence[Array]) -> float:
    """Return how large sums and products of integer variables can get in 32-bit arithmetic.

    ``data`` holds the leaves of the problem's data.
    """
    largest_bound = np.maximum(abs(space.lower), abs(space.upper))
    of_variables = np.where(space.levels > 0, largest_bound, 0)
    if not of_variables.any():
        return 0.0
    arguments: list[_Magnitude] = [of_variables, *map(_magnitude, data)]
    n_others = len(function.jaxpr.in_avals) - len(arguments)  # the key, if there is one
    arguments += [0.0] * n_others

    computed = [0.0]
    _propagate(function.jaxpr, arguments, computed)
    return max(computed)


def _magnitude(array: Array) -> float:
    """Return the largest absolute value in an array of integers, and 0 for anything else."""
    dtype = getattr(array, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype.kind != "i":
        return 0.0
    return float(np.abs(np.asarray(array, float)).max(initial=0))


def _propagate(
    closed: core.ClosedJaxpr, arguments: list[_Magnitude], computed: list[float]
) -> list[_Magnitude]:
    """Return the magnitudes of a jaxpr's outputs, given those of its arguments.

    The magnitude of each sum or product on the way is appended to ``computed``.
    """
    jaxpr = closed.jaxpr
    known: dict[core.Var, _Magnitude] = {}
    known.update(zip(jaxpr.constvars, map(_magnitude, closed.consts), strict=True))
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: core.Var | core.Literal) -> _Magnitude:
        if isinstance(atom, core.Literal):
            return _magnitude(np.asarray(atom.val, _dtype(atom)))
        return known[atom]

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inputs = [read(atom) for atom in equation.invars]
        if name == "jit":
            outputs = _propagate(equation.params["jaxpr"], inputs, computed)
        elif name == "slice" and isinstance(inputs[0], np.ndarray):  # some of the variables
            outputs = [inputs[0][_part_read(equation)]]
        else:
            largest_inputs = [float(np.max(magnitude, initial=0)) for magnitude in inputs]
            if name in _KEEP_MAGNITUDE:
                magnitude = max(largest_inputs)
            else:
                magnitude = _magnitude_of_result(equation, largest_inputs)
                computed.append(magnitude)
            outputs = [magnitude] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _magnitude_of_result(equation: core.JaxprEqn, inputs: list[float]) -> float:
    """Bound the result of a sum or a product of int32 arrays; 0 for any other operation."""
    if not inputs or not equation.outvars or _dtype(equation.outvars[0]) != np.int32:
        return 0.0
    input_size = math.prod(shape_of(equation.invars[0]))
    output_size = math.prod(shape_of(equation.outvars[0]))
    n_reduced = input_size // max(output_size, 1)  # entries that a reduction combines into one
    match equation.primitive.name:
        case "add" | "sub":
            return sum(inputs)
        case "mul":
            return math.prod(inputs)
        case "reduce_sum":
            return inputs[0] * n_reduced
        case "dot_general":
            return math.prod([*inputs, *contracted_lengths(equation)])
        case "square":
            return _clipped_power(inputs[0], 2)
        case "integer_pow":
            return _clipped_power(inputs[0], equation.params["y"])
        case "reduce_prod":
            return _clipped_power(inputs[0], n_reduced)
    return 0.0


def _clipped_power(base: float, exponent: int) -> float:
    return min(base, _LARGEST_BASE) ** min(exponent, _LARGEST_EXPONENT)
