"""Tracing the user's functions once, to learn their outputs and their cost before compiling."""

import hashlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxmoo.model.checks import within_limit
from jaxmoo.model.functions.constants import detach, release_other_precision
from jaxmoo.model.functions.outputs import Outputs
from jaxmoo_kernels.footprint import estimate_bytes

Function = Callable[..., Any]

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_ASSUMED_WHILE_TRIPS = 30
_MULTIPLY_ADDS_PER_OPERATION = 8  # matrix products run that much faster than other operations


@dataclass(frozen=True)
class Traced:
    """A function of ``(values, data)`` that returns a flat vector, frozen as a jaxpr."""

    jaxpr: core.ClosedJaxpr
    names: tuple[str, ...]
    takes_key: bool = False  # a noisy function gets two words of a random key after the data

    def __call__(self, *arguments: Any) -> jax.Array:
        return core.jaxpr_as_fun(self.jaxpr)(*jax.tree.leaves(arguments))[0]

    @cached_property
    def digest(self) -> str:
        """A hash of what the function computes, the same in every process."""
        digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(self.jaxpr)).encode())
        for constant in _constants(self.jaxpr):
            is_key = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
            digest.update(
                np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes()
            )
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
        gradient = jax.grad(lambda *arguments: self(*arguments).sum())
        try:
            return estimate_bytes(jax.make_jaxpr(gradient)(*self.jaxpr.in_avals).jaxpr)
        except (TypeError, ValueError, NotImplementedError):
            return None


def trace(role: str, prefix: str, function: Function, *shapes: Any) -> Traced:
    """Trace ``function(values, data)``; unnamed outputs are called ``prefix`` 0, 1, ..."""
    names: list[str] = []

    def flat(values: jax.Array, *rest: Any) -> jax.Array:
        vector, names[:] = as_vector(role, prefix, function(values, *rest), values)
        return vector

    return Traced(make_jaxpr(role, flat, *shapes), tuple(names))


def as_vector(
    role: str, prefix: str, outputs: Any, values: jax.Array
) -> tuple[jax.Array, tuple[str, ...]]:
    """Check what a function returned at ``values``; return it as a vector, with its names."""
    _refuse_outputs(role, outputs)
    if hasattr(outputs, "_asdict"):
        outputs = outputs._asdict()
    is_tuple = role == "objectives" and type(outputs) is tuple
    if is_tuple and any(part is None or isinstance(part, list | Mapping) for part in outputs[1:]):
        raise TypeError(
            "objectives returned a tuple that looks like the (f, g, h) of a black_box; return "
            "jaxmoo.Outputs(f, g=g, h=h), or give the constraints as inequalities= and equalities="
        )
    pieces = [_numbers(role, piece) for piece in _entries(outputs)]
    count = sum(piece.size for piece in pieces)
    if role != "scalarization":
        within_limit(role, count)
    names: list[str] = []
    if isinstance(outputs, Mapping):
        for name, piece in zip(outputs, pieces, strict=True):
            many = [f"{name}[{i}]" for i in range(piece.size)]
            names.extend([str(name)] if piece.size == 1 else many)
    else:
        names.extend(f"{prefix}{i}" for i in range(count))
    if role == "objectives" and any(np.sum(np.array(p.shape) > 1) > 1 for p in pieces):
        raise ValueError(
            f"objectives must return a vector or a dict of numbers for one point, got shapes "
            f"{[piece.shape for piece in pieces]}"
        )
    if role != "objectives" and any(piece.dtype == bool for piece in pieces):
        raise TypeError(
            f"{role} returned booleans; return numbers instead, such as x[0] - 1 to compare "
            "x[0] with 1"
        )
    vectors = [piece.ravel().astype(values.dtype) for piece in pieces]
    return jnp.concatenate(vectors) if vectors else values[:0], tuple(names)


def make_jaxpr(role: str, function: Function, *shapes: Any) -> core.ClosedJaxpr:
    """Freeze a function of the user's, or say why JAX cannot trace it."""
    release_other_precision()
    try:
        # A jaxpr fixes this, and by default a GPU rounds a product's factors to three digits.
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            jaxpr = jax.make_jaxpr(function)(*shapes)
    except (*_NOT_TRACEABLE, TypeError, ValueError) as error:
        is_miscalled = re.search("positional argument|keyword-only argument", str(error))
        if is_miscalled and role != "scalarization":
            error.add_note(
                f"{role} gets x; then data, if the Problem has data=...; and objectives get the "
                "keyword key if it has noisy=True."
            )
        causes = (error, error.__cause__)
        is_known = re.search("immutable|unhashable type: '\\w*Tracer", str(error))
        if not is_known and not any(isinstance(e, _NOT_TRACEABLE) for e in causes):
            raise
        raise TypeError(
            f"JAX cannot trace {role}: {str(error).splitlines()[0]}\nWrite it with jax.numpy, "
            "using jnp.where in place of a Python `if` and jnp.array([...])[i] to look up a value, "
            "or wrap NumPy or simulator code in jaxmoo.black_box."
        ) from error
    return detach(jaxpr)


def _constants(jaxpr: Any) -> Iterator[Any]:
    """Yield the constants of a jaxpr, and of the functions and loops inside it."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        for body in bodies(equation):
            yield from _constants(body)


def bodies(equation: core.JaxprEqn) -> Iterator[Any]:
    """Yield an operation's own jaxprs, open or closed; from JAX 0.11 the two are one class."""
    for value in equation.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
                yield item


def _entries(outputs: Any) -> Any:
    if isinstance(outputs, Mapping):
        return outputs.values()
    return outputs if isinstance(outputs, list | tuple) else [outputs]


def _refuse_outputs(role: str, output: Any) -> None:
    if isinstance(output, Outputs):
        raise TypeError(
            f"{role} holds an Outputs, which can only be the whole of what objectives returns; "
            "take its part f, g or h"
        )


def _numbers(role: str, output: Any) -> jax.Array:
    _refuse_outputs(role, output)
    if output is None or isinstance(output, str | Mapping):
        raise TypeError(f"{role} must return numbers, a vector or a dict of them, got {output!r}")
    if role != "objectives" and isinstance(output, list | tuple):  # of any shapes
        pieces = [_numbers(role, entry).ravel() for entry in output]
        booleans = [piece for piece in pieces if piece.dtype == bool]
        return jnp.concatenate(booleans or pieces or [jnp.zeros(0)])  # the caller refuses booleans
    array = jnp.asarray(output)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{role} returned complex numbers; return their real part or modulus")
    return array


def count_operations(jaxpr: core.Jaxpr) -> float:
    """Count roughly; XLA's own estimate counts a loop's body once, and depends on the device."""
    total = 0.0
    for equation in jaxpr.eqns:
        name, parameters = equation.primitive.name, equation.params
        inner = sum(count_operations(body) for body in bodies(equation))
        shapes = [getattr(v.aval, "shape", ()) for v in (*equation.invars, *equation.outvars)]
        if inner:
            trips = _ASSUMED_WHILE_TRIPS if name == "while" else parameters.get("length", 1)
            total += inner * trips
        elif name == "dot_general":
            contracted = math.prod(shapes[0][i] for i in parameters["dimension_numbers"][0][0])
            total += math.prod(shapes[-1]) * (1 + contracted / _MULTIPLY_ADDS_PER_OPERATION)
        else:
            size = max(map(math.prod, shapes), default=1)
            factorizes = name in ("lu", "cholesky", "eigh", "svd", "qr")
            total += size**1.5 if factorizes else size * (20 if name == "sort" else 1)
    return total
