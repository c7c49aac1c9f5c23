"""A problem's jaxprs as one flat list of operations on numbered arrays.

Calls are inlined, repeated operations are merged and unused ones are dropped. Merging matters to
the proofs: ``(x - a) * (x - a)`` is a square only once both factors are the same array.
"""

import math
import os
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxmoo.model.functions.outputs import ROLES
from jaxmoo.model.functions.tracing import bodies
from jaxmoo.model.problem import Problem

T = TypeVar("T")

_CALLS = ("jit", "closed_call", "call", "remat2")
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
_HINGES = ("relu", "relu6")  # JAX's own derivatives of these differ only at the kinks
_WHOLE_CALLS = ("hypot",)  # written with maxima that cancel, so they are not taken apart
JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep
_MOST_COMPARED_ENTRIES = 100_000  # larger constants are merged only if they are one object


class Node(NamedTuple):
    """One operation. ``name`` is the primitive's, or that of one of JAX's library functions.

    ``function`` runs it in JAX, and ``traceback`` tells where it was traced.
    """

    name: str
    function: Callable[..., Any]
    parameters: Mapping[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple["Graph", ...] = ()
    traceback: Any = None
    has_effects: bool = False

    @property
    def output(self) -> int:
        return self.outputs[0]

    def run(self, *operands: Any) -> list[Any]:
        results = self.function(*operands)
        return list(results) if isinstance(results, list | tuple) else [results]

    def is_made_by(self, functions: Collection[str], folder: str) -> bool:
        """Tell whether it was traced inside one of these functions of the package in a folder."""
        frames = self.traceback.raw_frames()[0] if self.traceback is not None else ()
        return any(f.co_name in functions and f.co_filename.startswith(folder) for f in frames)


@dataclass(eq=False)
class Graph:
    """Operations in the order of evaluation. An array is an index into ``shapes``."""

    shapes: list[tuple[int, ...]] = field(default_factory=list)
    dtypes: list[Any] = field(default_factory=list)
    constants: dict[int, Any] = field(default_factory=dict)
    nodes: list[Node] = field(default_factory=list)
    inputs: tuple[int, ...] = ()
    outputs: tuple[int, ...] = ()
    is_discrete: np.ndarray | None = None  # of the first input, if that holds a problem's values
    changes: tuple[Hashable, ...] = ()  # tells apart the edited copies of one graph

    @property
    def is_body(self) -> bool:
        return self.is_discrete is None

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
    def names(self) -> set[str]:
        return {node.name for node in self.nodes}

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
    graph, traced, simulation = builder.graph, problem.traced, problem.simulation
    graph.inputs = tuple(map(builder.new_array, traced["objectives"].jaxpr.in_avals))
    graph.is_discrete = problem.space.levels > 0
    if simulation is None:
        vectors = {role: builder.inline(traced[role].jaxpr, graph.inputs)[0] for role in traced}
    else:
        outputs = builder.inline(simulation.jaxpr, graph.inputs)
        vectors = dict(zip(simulation.names, outputs, strict=True))
    nothing = builder.constant(np.zeros(0, graph.dtypes[0]), graph.dtypes[0])
    graph.outputs = tuple(vectors.get(role, nothing) for role in ROLES)
    return builder.finish()


def is_plain(dtype: Any) -> bool:
    """Tell real numbers and booleans from keys, complex numbers and JAX's small floats."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def jaxpr_graph(closed: Any) -> Graph:
    """Return the graph of an open or a closed jaxpr."""
    builder = _Builder()
    variables = getattr(closed, "jaxpr", closed).invars
    builder.graph.inputs = tuple(builder.new_array(variable.aval) for variable in variables)
    builder.graph.outputs = tuple(builder.inline(closed, builder.graph.inputs))
    return builder.finish()


def _library_name(body: Any) -> str | None:
    """Return the name of the function that was traced, if it is JAX's own and not the user's."""
    source = getattr(body, "jaxpr", body).debug_info.func_src_info or ""
    name, _, place = source.partition(" at ")
    return name if place.startswith(JAX_SOURCE) else None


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
                return self.constant(atom.val, getattr(atom.aval, "dtype", None))
            return arrays[atom]

        for equation in jaxpr.eqns:
            outputs = self._add_equation(equation, tuple(map(read, equation.invars)))
            arrays.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _add_equation(self, equation: core.JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        name, parameters = equation.primitive.name, equation.params
        inner: list[Any] = []
        if name in _CALLS or name in _CUSTOM_DERIVATIVES:
            body = next(bodies(equation))
            function = _library_name(body)
            if function in _HINGES or (name in _CALLS and function not in _WHOLE_CALLS):
                return self.inline(body, inputs)
            name, inner = (f"library:{function}", []) if function else (name, [body])
        elif name == "while":
            inner = [parameters["body_jaxpr"], parameters["cond_jaxpr"]]
        elif name in ("scan", "cond"):
            inner = list(bodies(equation))
        elif name in _SPELT_OUT and self.graph.dtypes[inputs[0]] in (np.float32, np.float64):
            operands = [atom.aval for atom in equation.invars]
            spelt_out = jax.make_jaxpr(partial(_SPELT_OUT[name], **parameters))(*operands)
            return self.inline(spelt_out, inputs)
        elif name == "convert_element_type":
            converted = self._converted(inputs[0], parameters["new_dtype"])
            if converted is not None:
                return [converted]
        return self._add(name, equation, inputs, inner)

    def _converted(self, array: int, dtype: np.dtype) -> int | None:
        """Convert without an operation: to the same type, or a number such as ``where``'s 0."""
        before = self.graph.dtypes[array]
        if before == dtype:
            return array
        is_number = array in self.graph.constants and not self.graph.shapes[array]
        if is_number and is_plain(before) and dtype in (np.float32, np.float64):
            number = np.asarray(self.graph.constants[array], before)
            return self.constant(number.astype(dtype), dtype)
        return None

    def _add(
        self, name: str, equation: core.JaxprEqn, inputs: tuple[int, ...], inner: Sequence[Any]
    ) -> tuple[int, ...]:
        """Append an operation, unless it is there already."""
        # What a stop_gradient means depends on the function that it was traced in.
        is_unique = bool(equation.effects) or name == "stop_gradient"
        key: Hashable = object() if is_unique else (name, inputs, *equation.params.items())
        try:
            if key in self.known:
                return self.known[key]
        except TypeError:  # a parameter cannot be hashed
            key = object()
        node = Node(
            name=name,
            function=partial(_bind, equation.primitive, equation.params),
            parameters=equation.params,
            inputs=inputs,
            outputs=tuple(self.new_array(variable.aval) for variable in equation.outvars),
            bodies=tuple(map(jaxpr_graph, inner)),
            traceback=equation.source_info.traceback,
            has_effects=bool(equation.effects) or "callback" in name,
        )
        self.graph.nodes.append(node)
        self.known[key] = node.outputs
        return node.outputs


def _bind(primitive: core.Primitive, parameters: dict[str, Any], *operands: Any) -> Any:
    return primitive.bind(*operands, **primitive.get_bind_params(parameters))


def _running(sign: int, array: jax.Array, *, axis: int, reverse: bool) -> jax.Array:
    def step(highest: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        highest = jnp.maximum(highest, sign * row)
        return highest, sign * highest

    rows = jnp.moveaxis(array, axis, 0)
    start = jnp.full(rows.shape[1:], -np.inf, array.dtype)
    return jnp.moveaxis(jax.lax.scan(step, start, rows, reverse=reverse)[1], 0, axis)


# Operations that are read as the maxima that they consist of.
_SPELT_OUT: dict[str, Callable[..., jax.Array]] = {
    "clamp": lambda low, array, high: jnp.minimum(jnp.maximum(array, low), high),
    "cummax": partial(_running, 1),
    "cummin": partial(_running, -1),
}
