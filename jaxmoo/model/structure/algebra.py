"""Entrywise arithmetic as polynomials in a graph's arrays, and editing a graph with them."""

from collections.abc import Callable, Collection, Hashable, Mapping
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmoo.model.structure.graph import Graph, Node

Monomial = tuple[tuple[int, int], ...]  # arrays with their exponents, sorted

_MOST_LEVELS = 8  # an expansion stops this far below its start
_MOST_TERMS = 16
_ROUNDING = 8  # coefficients that differ by this many units in the last place are equal
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": jnp.add,
    "mul": jnp.multiply,
    "div": jnp.divide,
    "max": jnp.maximum,
    "min": jnp.minimum,
    "sqrt": jnp.sqrt,
    "copy": lambda array: array,
}


class Polynomial:
    """A sum of products of arrays, with numbers for coefficients."""

    def __init__(self, terms: Mapping[Monomial, float]) -> None:
        self.terms = {monomial: factor for monomial, factor in terms.items() if factor != 0}

    @classmethod
    def of(cls, array: int) -> "Polynomial":
        return cls({((array, 1),): 1.0})

    @classmethod
    def number(cls, value: float) -> "Polynomial":
        return cls({(): value})

    @property
    def arrays(self) -> set[int]:
        return {array for monomial in self.terms for array, _ in monomial}

    def __add__(self, other: "Polynomial") -> "Polynomial":
        summed = {m: self.terms.get(m, 0.0) + factor for m, factor in other.terms.items()}
        return Polynomial(self.terms | summed)

    def __neg__(self) -> "Polynomial":
        return self * Polynomial.number(-1.0)

    def __sub__(self, other: "Polynomial") -> "Polynomial":
        return self + -other

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        terms: dict[Monomial, float] = {}
        for first, first_factor in self.terms.items():
            for second, second_factor in other.terms.items():
                exponents = dict(first)
                for array, exponent in second:
                    exponents[array] = exponents.get(array, 0) + exponent
                monomial = tuple(sorted(item for item in exponents.items() if item[1]))
                terms[monomial] = terms.get(monomial, 0.0) + first_factor * second_factor
        return Polynomial(terms)

    def reciprocal(self) -> "Polynomial":
        """Return one over a single term."""
        ((monomial, factor),) = self.terms.items()
        return Polynomial({tuple((array, -power) for array, power in monomial): 1 / factor})

    def by_power(self, array: int) -> dict[int, "Polynomial"]:
        """Return the coefficient of each power of an array."""
        groups: dict[int, dict[Monomial, float]] = {}
        for monomial, factor in self.terms.items():
            others = tuple(item for item in monomial if item[0] != array)
            groups.setdefault(dict(monomial).get(array, 0), {})[others] = factor
        return {power: Polynomial(terms) for power, terms in groups.items()}

    def equals(self, other: "Polynomial", dtype: np.dtype) -> bool:
        tolerance = _ROUNDING * float(np.finfo(dtype).eps)
        return self.terms.keys() == other.terms.keys() and all(
            abs(factor - other.terms[monomial]) <= tolerance * abs(factor)
            for monomial, factor in self.terms.items()
        )


def expand(graph: Graph, array: int, whole: Collection[int] = (), level: int = 0) -> Polynomial:
    """Multiply out the arithmetic that leads to an array, except that behind those in ``whole``."""
    if array in graph.constants and not graph.shapes[array]:
        value = float(np.asarray(graph.constants[array], graph.dtypes[array]))
        return Polynomial.number(value) if np.isfinite(value) else Polynomial.of(array)
    node, itself = graph.producers.get(array), Polynomial.of(array)
    if node is None:
        return itself
    if node.name == "broadcast_in_dim" and not graph.shapes[node.inputs[0]]:
        return expand(graph, node.inputs[0], whole, level)
    is_square = node.name == "square" or (node.name, node.parameters.get("y")) == ("integer_pow", 2)
    is_arithmetic = is_square or node.name in ("add", "sub", "neg", "mul", "div", "copy")
    if array in whole or level == _MOST_LEVELS or not is_arithmetic:
        return itself
    operands = [expand(graph, operand, whole, level + 1) for operand in node.inputs]
    a, b = operands[0], operands[-1]
    if node.name == "div":
        result = a * b.reciprocal() if len(b.terms) == 1 else itself
    elif is_square or node.name == "mul":
        result = a * b
    else:
        result = {"add": a + b, "sub": a - b, "neg": -a, "copy": a}[node.name]
    return result if len(result.terms) <= _MOST_TERMS else itself


class Editor:
    """Builds a copy of a graph in which some arrays are computed in another way."""

    def __init__(self, old: Graph) -> None:
        self.old = old
        self.new = Graph(
            shapes=list(old.shapes),
            dtypes=list(old.dtypes),
            constants=dict(old.constants),
            inputs=old.inputs,
            outputs=old.outputs,
            is_discrete=old.is_discrete,
        )
        self.changes: list[Hashable] = []

    def keep(self, node: Node) -> None:
        self.new.nodes.append(node)

    def replace(self, node: Node, array: int) -> None:
        """Let an array stand for a node's output."""
        shape = self.new.shapes[node.output]
        if self.new.shapes[array] != shape:
            zeros = self.constant(np.zeros(shape), self.new.dtypes[array])
            array = self.emit("add", array, zeros)
        self.keep(Node("copy", _FUNCTIONS["copy"], {}, (array,), node.outputs))
        self.changes.append(node.output)

    def finish(self) -> Graph:
        if not self.changes:
            return self.old
        self.new.changes = (*self.old.changes, tuple(self.changes))
        self.new.drop_unused()
        return self.new

    def constant(self, value: float | np.ndarray, dtype: np.dtype) -> int:
        array = self.new.new_array(np.shape(value), dtype)
        self.new.constants[array] = np.asarray(value, dtype)
        return array

    def emit(
        self,
        name: str,
        *inputs: int,
        function: Callable[..., Any] | None = None,
        shape: tuple[int, ...] | None = None,
        **parameters: Any,
    ) -> int:
        """Append an operation; it is entrywise unless it has a ``shape``."""
        if shape is None:
            shape = np.broadcast_shapes(*(self.new.shapes[array] for array in inputs))
        output = self.new.new_array(shape, self.new.dtypes[inputs[0]])
        self.keep(Node(name, function or _FUNCTIONS[name], parameters, inputs, (output,)))
        return output

    def polynomial(self, polynomial: Polynomial, dtype: np.dtype) -> int:
        terms = []
        for monomial, factor in polynomial.terms.items():
            term = self.constant(factor, dtype)
            for array, exponent in monomial:
                for _ in range(abs(exponent)):
                    term = self.emit("mul" if exponent > 0 else "div", term, array)
            terms.append(term)
        if not terms:
            return self.constant(0.0, dtype)
        return reduce(lambda a, b: self.emit("add", a, b), terms)


# A rule returns the array that takes the place of a node's output, or None.
Rule = Callable[[Editor, Node], int | None]
Path = tuple[int, ...]  # the first outputs of the loops around a graph or an operation


def edit(graph: Graph, rule_at: Callable[[Path], Rule], path: Path = ()) -> Graph:
    """Apply a rule to every real-valued node, also inside scans."""
    editor, rule = Editor(graph), rule_at(path)
    for node in graph.nodes:
        dtype = graph.dtypes[node.output]
        if node.name == "scan" and node.parameters["length"]:
            body = edit(node.bodies[0], rule_at, (*path, node.output))
            editor.keep(node._replace(bodies=(body,)))
            if body is not node.bodies[0]:
                editor.changes.append((node.output, body.changes))
        elif dtype in (np.float32, np.float64) and (array := rule(editor, node)) is not None:
            editor.replace(node, array)
        else:
            editor.keep(node)
    return editor.finish()
