"""A problem's jaxprs as one flat list of operations on numbered arrays.

Calls are inlined, repeated operations are merged and unused ones are dropped. Merging matters to
the proofs: ``(x - a) * (x - a)`` is a square only once both factors are the same array.
"""

import math
import os
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend import core

from jaxmoo.model.problem import Problem
from jaxmoo.model.tracing import bodies

T = TypeVar("T")

_CALLS = ("jit", "closed_call", "call", "remat2")
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_HINGES = ("relu", "relu6")  # JAX's own derivatives of these differ only at the kinks
_WHOLE_CALLS = ("hypot",)  # written with maxima that cancel, so they are not taken apart
_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep
_MOST_COMPARED_ENTRIES = 100_000  # larger constants are merged only if they are one object


class Node(NamedTuple):
    """One operation. ``name`` is the primitive's, or that of one of JAX's library functions."""

    name: str
    primitive: core.Primitive
    parameters: Mapping[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple["Graph", ...] = ()

    @property
    def output(self) -> int:
        return self.outputs[0]

    def bind(self, *operands: Any) -> list[Any]:
        """Run the operation in JAX."""
        parameters = self.primitive.get_bind_params(dict(self.parameters))
        results = self.primitive.bind(*operands, **parameters)
        return list(results) if self.primitive.multiple_results else [results]


@dataclass(eq=False)
class Graph:
    """Operations in the order of evaluation. An array is an index into ``shapes``."""

    shapes: list[tuple[int, ...]] = field(default_factory=list)
    dtypes: list[Any] = field(default_factory=list)
    constants: dict[int, Any] = field(default_factory=dict)
    nodes: list[Node] = field(default_factory=list)
    inputs: tuple[int, ...] = ()
    outputs: tuple[int, ...] = ()
    variables: int | None = None  # the input that holds the values, except in the body of a loop

    def size(self, array: int) -> int:
        return math.prod(self.shapes[array])

    def new_array(self, shape: tuple[int, ...], dtype: Any) -> int:
        self.shapes.append(shape)
        self.dtypes.append(dtype)
        return len(self.shapes) - 1

    def drop_unused(self) -> None:
        needed, kept = set(self.outputs), []
        for node in reversed(self.nodes):
            if not needed.isdisjoint(node.outputs):
                needed.update(node.inputs)
                kept.append(node)
        self.nodes = kept[::-1]
        self.constants = {a: value for a, value in self.constants.items() if a in needed}

    @cached_property
    def producers(self) -> dict[int, Node]:
        return {array: node for node in self.nodes for array in node.outputs}

    @cached_property
    def n_uses(self) -> Counter[int]:
        used = [array for node in self.nodes for array in set(node.inputs)]
        return Counter([*used, *self.outputs])


class Loop(NamedTuple):
    """How a scan's operands divide into constants, the carry and the scanned arrays."""

    n_constants: int
    n_carried: int
    length: int

    @classmethod
    def of(cls, node: Node) -> "Loop":
        parameters = node.parameters
        if "ft_in" in parameters:  # from JAX 0.11
            n_constants, n_carried, _ = map(len, parameters["ft_in"].unpack())
        else:
            n_constants, n_carried = parameters["num_consts"], parameters["num_carry"]
        return cls(n_constants, n_carried, parameters["length"])

    def split(self, operands: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
        end = self.n_constants + self.n_carried
        operands = list(operands)
        return operands[: self.n_constants], operands[self.n_constants : end], operands[end:]


def problem_graph(problem: Problem) -> Graph:
    """Return the graph from ``(values, *data)`` to ``(f, g, h)``, in the user's signs."""
    builder = _Builder()
    graph, traced = builder.graph, problem.traced
    graph.inputs = tuple(map(builder.new_array, traced["objectives"].jaxpr.in_avals))
    graph.variables = graph.inputs[0]
    nothing = builder.constant(np.zeros(0, graph.dtypes[0]), graph.dtypes[0])
    graph.outputs = tuple(
        builder.inline(traced[role].jaxpr, graph.inputs)[0] if role in traced else nothing
        for role in ("objectives", "inequalities", "equalities")
    )
    return builder.finish()


def is_plain(dtype: Any) -> bool:
    """Tell real numbers and booleans from keys, complex numbers and JAX's small floats."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _body_graph(closed: Any) -> Graph:
    builder = _Builder()
    variables = getattr(closed, "jaxpr", closed).invars
    builder.graph.inputs = tuple(builder.new_array(variable.aval) for variable in variables)
    builder.graph.outputs = tuple(builder.inline(closed, builder.graph.inputs))
    return builder.finish()


def _library_name(body: Any) -> str | None:
    """Return the name of the function that was traced, if it is JAX's own and not the user's."""
    source = getattr(body, "jaxpr", body).debug_info.func_src_info or ""
    name, _, place = source.partition(" at ")
    return name if place.startswith(_JAX_SOURCE) else None


class _Builder:
    def __init__(self) -> None:
        self.graph = Graph()
        self.known: dict[Hashable, tuple[int, ...]] = {}

    def finish(self) -> Graph:
        self.graph.drop_unused()
        return self.graph

    def new_array(self, aval: Any) -> int:
        return self.graph.new_array(getattr(aval, "shape", ()), getattr(aval, "dtype", None))

    def constant(self, value: Any, dtype: Any) -> int:
        shape = getattr(value, "shape", ())
        key: Hashable = id(value)
        if is_plain(dtype) and math.prod(shape) <= _MOST_COMPARED_ENTRIES:
            key = (dtype, shape, np.asarray(value, dtype).tobytes())
        if key not in self.known:
            array = self.graph.new_array(shape, dtype)
            self.graph.constants[array] = value
            self.known[key] = (array,)
        return self.known[key][0]

    def inline(self, closed: Any, arguments: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        arrays = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            arrays[variable] = self.constant(value, variable.aval.dtype)

        def read(atom: Any) -> int:
            if isinstance(atom, core.Literal):
                return self.constant(atom.val, atom.aval.dtype)
            return arrays[atom]

        for equation in jaxpr.eqns:
            outputs = self._add_equation(equation, tuple(map(read, equation.invars)))
            arrays.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _add_equation(self, equation: core.JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        name = equation.primitive.name
        inner: list[Any] = []
        if name in _CALLS or name in _CUSTOM_DERIVATIVES:
            body = next(bodies(equation))
            function = _library_name(body)
            if function in _HINGES or (name in _CALLS and function not in _WHOLE_CALLS):
                return self.inline(body, inputs)
            name, inner = (f"library:{function}", []) if function else (name, [body])
        elif name == "while":
            inner = [equation.params["body_jaxpr"]]
        elif name in ("scan", "cond"):
            inner = list(bodies(equation))
        elif name == "clamp":
            (raised,) = self._add("max", jax.lax.max_p, {}, (inputs[1], inputs[0]), equation)
            return self._add("min", jax.lax.min_p, {}, (raised, inputs[2]), equation)
        elif name == "convert_element_type" and self._keeps_type(equation):
            return inputs
        return self._add(name, equation.primitive, equation.params, inputs, equation, inner)

    @staticmethod
    def _keeps_type(equation: core.JaxprEqn) -> bool:
        return equation.invars[0].aval.dtype == equation.params["new_dtype"]

    def _add(
        self,
        name: str,
        primitive: core.Primitive,
        parameters: Mapping[str, Any],
        inputs: tuple[int, ...],
        equation: core.JaxprEqn,
        inner: Sequence[Any] = (),
    ) -> tuple[int, ...]:
        """Append an operation with the equation's output types, unless it is there already."""
        key: Hashable = object() if equation.effects else (name, inputs, *parameters.items())
        try:
            if key in self.known:
                return self.known[key]
        except TypeError:  # a parameter cannot be hashed
            key = object()
        outputs = tuple(self.new_array(variable.aval) for variable in equation.outvars)
        graphs = tuple(map(_body_graph, inner))
        self.graph.nodes.append(Node(name, primitive, parameters, inputs, outputs, graphs))
        self.known[key] = outputs
        return outputs
