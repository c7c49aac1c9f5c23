"""Tracing the user's functions once, to learn their outputs and their cost before compiling.

A function's *role* is the argument that it came in, such as ``"objectives"``; messages name it.
"""

import hashlib
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxmoo.model.aliases import PyTree
from jaxmoo.model.checks import within_limit
from jaxmoo.model.functions.constants import detach, release_other_precision
from jaxmoo.model.functions.outputs import Outputs
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.footprint import estimate_bytes

Function = Callable[..., Any]
AnyJaxpr = Any  # a ``core.Jaxpr`` or a ``core.ClosedJaxpr``; from JAX 0.11 the two are one class

# What JAX raises when Python or NumPy asks for the value of a traced array.
_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
# Assigning to a traced array, or using it as a dict's key, raises a plain TypeError with this text.
_NOT_TRACEABLE_TEXT = r"immutable|unhashable type: '\w*Tracer"
_WRONG_ARGUMENTS_TEXT = r"positional argument|keyword-only argument"
_MEMORY_ADDRESS = r" at 0x[0-9a-f]+"  # in the text of a jaxpr; it differs between processes

_ASSUMED_WHILE_TRIPS = 30  # a jaxpr does not tell how often a while loop runs
_MULTIPLY_ADDS_PER_OPERATION = 8  # matrix products run that much faster than other operations
_SORT_OPERATIONS = 20  # for each entry; it stands for the logarithm of the length
_FACTORIZATIONS = ("lu", "cholesky", "eigh", "svd", "qr")


@dataclass(frozen=True)
class Traced:
    """A function of ``(values, data)`` that returns a flat vector, frozen as a jaxpr."""

    jaxpr: core.ClosedJaxpr
    names: tuple[str, ...]  # of the vector's entries
    takes_key: bool = False  # a noisy function gets two words of a random key after the data

    def __call__(self, *arguments: PyTree) -> jax.Array:
        (vector,) = core.jaxpr_as_fun(self.jaxpr)(*jax.tree.leaves(arguments))
        return vector

    @cached_property
    def digest(self) -> str:
        """A hash of what the function computes, the same in every process."""
        text = re.sub(_MEMORY_ADDRESS, "", str(self.jaxpr))
        digest = hashlib.sha256(text.encode())
        for constant in _constants(self.jaxpr):
            if jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
                constant = jax.random.key_data(constant)
            digest.update(np.asarray(constant).tobytes())
        return digest.hexdigest()

    @cached_property
    def cost(self) -> float:
        """A rough count of the elementwise operations in one evaluation."""
        return count_operations(self.jaxpr.jaxpr)

    @property
    def differentiable(self) -> bool:
        """Whether JAX can differentiate the function in reverse."""
        return self._gradient_bytes is not None

    @cached_property
    def estimated_bytes(self) -> int:
        """A quick estimate of the memory of one evaluation, with its gradient if it has one."""
        return self._gradient_bytes or estimate_bytes(self.jaxpr.jaxpr)

    @cached_property
    def _gradient_bytes(self) -> int | None:
        """The memory of a gradient, or None if tracing one fails."""
        gradient = jax.grad(lambda *arguments: self(*arguments).sum())
        try:
            return estimate_bytes(jax.make_jaxpr(gradient)(*self.jaxpr.in_avals).jaxpr)
        except (TypeError, ValueError, NotImplementedError):
            return None


def trace(role: str, prefix: str, function: Function, *shapes: PyTree) -> Traced:
    """Trace ``function(values, ...)`` for arguments of the given shapes.

    Unnamed outputs are numbered after ``prefix``, as in ``g0``, ``g1``.
    """
    names: tuple[str, ...] = ()

    def flat(values: jax.Array, *rest: PyTree) -> jax.Array:
        nonlocal names
        vector, names = as_vector(role, prefix, function(values, *rest), values)
        return vector

    jaxpr = make_jaxpr(role, flat, *shapes)
    return Traced(jaxpr, names)


def as_vector(
    role: str, prefix: str, outputs: object, values: jax.Array
) -> tuple[jax.Array, tuple[str, ...]]:
    """Check what a function returned at ``values``; return it as a vector, with its names."""
    _refuse_nested_outputs(role, outputs)
    if hasattr(outputs, "_asdict"):  # a named tuple names its entries as a dict does
        outputs = outputs._asdict()
    if role == "objectives":
        _refuse_tuple_with_constraints(outputs)

    pieces = [_as_array(role, entry) for entry in _entries(outputs)]
    count = sum(piece.size for piece in pieces)
    if role != "scalarization":
        within_limit(role, count)
    if role == "objectives":
        _refuse_matrices(pieces)
    else:
        _refuse_booleans(role, pieces)

    if isinstance(outputs, Mapping):
        names = _names_from_keys(outputs, pieces)
    else:
        names = tuple(f"{prefix}{index}" for index in range(count))
    if not pieces:
        return values[:0], names
    return jnp.concatenate([piece.ravel().astype(values.dtype) for piece in pieces]), names


def _entries(outputs: object) -> Iterable[object]:
    if isinstance(outputs, Mapping):
        return outputs.values()
    if isinstance(outputs, list | tuple):
        return outputs
    return [outputs]


def _as_array(role: str, output: Any) -> jax.Array:
    """Return one entry of what a function returned as an array of real numbers or booleans."""
    _refuse_nested_outputs(role, output)
    if output is None or isinstance(output, str | Mapping):
        raise TypeError(f"{role} must return numbers, a vector or a dict of them, got {output!r}")
    if role != "objectives" and isinstance(output, list | tuple):  # its entries may differ in shape
        pieces = [_as_array(role, entry).ravel() for entry in output]
        if not pieces:
            return jnp.zeros(0)
        # Beside numbers, booleans would become numbers too. Alone, they get refused by the caller.
        booleans = [piece for piece in pieces if piece.dtype == bool]
        return jnp.concatenate(booleans or pieces)
    array = jnp.asarray(output)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{role} returned complex numbers; return their real part or modulus")
    return array


def _names_from_keys(keys: Iterable[object], pieces: Sequence[jax.Array]) -> tuple[str, ...]:
    """Name a number by its key, and the entries of an array ``key[0]``, ``key[1]``, ..."""
    names = []
    for key, piece in zip(keys, pieces, strict=True):
        if piece.size == 1:
            names.append(str(key))
        else:
            names.extend(f"{key}[{index}]" for index in range(piece.size))
    return tuple(names)


def _refuse_nested_outputs(role: str, output: object) -> None:
    if isinstance(output, Outputs):
        raise TypeError(
            f"{role} holds an Outputs, which can only be the whole of what objectives returns; "
            "take its part f, g or h"
        )


def _refuse_tuple_with_constraints(objectives: object) -> None:
    if type(objectives) is not tuple:
        return
    if any(part is None or isinstance(part, list | Mapping) for part in objectives[1:]):
        raise TypeError(
            "objectives returned a tuple that looks like the (f, g, h) of a black_box; return "
            "jaxmoo.Outputs(f, g=g, h=h), or give the constraints as inequalities= and equalities="
        )


def _refuse_matrices(objectives: Sequence[jax.Array]) -> None:
    shapes = [piece.shape for piece in objectives]
    for shape in shapes:
        long_axes = [length for length in shape if length > 1]
        if len(long_axes) > 1:
            raise ValueError(
                "objectives must return a vector or a dict of numbers for one point, got shapes "
                f"{shapes}"
            )


def _refuse_booleans(role: str, pieces: Sequence[jax.Array]) -> None:
    if any(piece.dtype == bool for piece in pieces):
        raise TypeError(
            f"{role} returned booleans; return numbers instead, such as x[0] - 1 to compare "
            "x[0] with 1"
        )


def make_jaxpr(role: str, function: Function, *shapes: PyTree) -> core.ClosedJaxpr:
    """Freeze a function of the user's, or say why JAX cannot trace it."""
    release_other_precision()
    # A jaxpr fixes the precision of its matrix products. By default a GPU would round their factors
    # to three digits, so the highest is asked for unless the user has set one.
    precision = jax.default_matmul_precision.value or "highest"
    try:
        with jax.default_matmul_precision(precision):
            jaxpr = jax.make_jaxpr(function)(*shapes)
    except (*_NOT_TRACEABLE, TypeError, ValueError) as error:
        if role != "scalarization" and re.search(_WRONG_ARGUMENTS_TEXT, str(error)):
            error.add_note(
                f"{role} gets x; then data, if the Problem has data=...; and objectives get the "
                "keyword key if it has noisy=True."
            )
        if not _is_due_to_tracing(error):
            raise
        first_line = str(error).splitlines()[0]
        raise TypeError(
            f"JAX cannot trace {role}: {first_line}\nWrite it with jax.numpy, "
            "using jnp.where in place of a Python `if` and jnp.array([...])[i] to look up a value, "
            "or wrap NumPy or simulator code in jaxmoo.black_box."
        ) from error
    return detach(jaxpr)


def _is_due_to_tracing(error: Exception) -> bool:
    """Tell whether the function failed for being given traced arrays in place of NumPy's."""
    if isinstance(error, _NOT_TRACEABLE) or isinstance(error.__cause__, _NOT_TRACEABLE):
        return True
    return re.search(_NOT_TRACEABLE_TEXT, str(error)) is not None


def _constants(jaxpr: AnyJaxpr) -> Iterator[Array]:
    """Yield the constants of a jaxpr, and of the functions and loops inside it."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        for body in bodies(equation):
            yield from _constants(body)


def bodies(equation: core.JaxprEqn) -> Iterator[AnyJaxpr]:
    """Yield the jaxprs inside an operation, such as a call's function or a loop's body."""
    for parameter in equation.params.values():
        items = parameter if isinstance(parameter, tuple) else (parameter,)
        for item in items:
            if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
                yield item


def shape_of(atom: core.Var | core.Literal) -> tuple[int, ...]:
    """Return the shape of an operation's input or output; ``()`` if it is not an array."""
    return getattr(atom.aval, "shape", ())


def count_operations(jaxpr: core.Jaxpr) -> float:
    """Return a rough count of the elementwise operations in a jaxpr.

    XLA's own estimate does not serve: it counts a loop's body once, and depends on the device.
    """
    total = 0.0
    for equation in jaxpr.eqns:
        total += _operations_in(equation)
    return total


def _operations_in(equation: core.JaxprEqn) -> float:
    name = equation.primitive.name
    in_bodies = sum(count_operations(body) for body in bodies(equation))
    if in_bodies:
        n_trips = _ASSUMED_WHILE_TRIPS if name == "while" else equation.params.get("length", 1)
        return in_bodies * n_trips
    if name == "dot_general":
        n_products = math.prod(contracted_lengths(equation))  # in each entry of the output
        n_entries = math.prod(shape_of(equation.outvars[0]))
        return n_entries * (1 + n_products / _MULTIPLY_ADDS_PER_OPERATION)
    sizes = [math.prod(shape_of(atom)) for atom in (*equation.invars, *equation.outvars)]
    size = max(sizes, default=1)
    if name in _FACTORIZATIONS:
        return size**1.5  # n**3 operations for n**2 entries
    if name == "sort":
        return size * _SORT_OPERATIONS
    return size


def contracted_lengths(dot_general: core.JaxprEqn) -> list[int]:
    """Return the lengths of the axes over which a matrix product sums."""
    (left_axes, _), _ = dot_general.params["dimension_numbers"]
    left_shape = shape_of(dot_general.invars[0])
    return [left_shape[axis] for axis in left_axes]
