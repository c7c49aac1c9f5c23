"""Which outputs of a problem are affine, proved by following its jaxpr entry by entry.

No point is evaluated. An output counts as affine only if every operation that leads to it keeps it
so; one that is affine by an accident of algebra, such as ``x**2 - x**2``, is not recognized.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxmoo.model.problem import Problem
from jaxmoo.model.structure import forms, indexing
from jaxmoo.model.structure.forms import Form, Place, as_form, join, take, unknown
from jaxmoo.model.structure.forward import Reading
from jaxmoo.model.structure.graph import Graph, Loop, Node, is_plain, jaxpr_graph, problem_graph
from jaxmoo.model.structure.indexing import positions
from jaxmoo.model.structure.search import Request, best_lifting

_MOST_OPERATIONS = 200_000
_ROUNDINGS = ("round", "floor", "ceil")
_IN_NUMPY = {"add": np.add, "sub": np.subtract, "lt": np.less}  # the arithmetic of loop counters


class Affine(NamedTuple):
    """Outputs equal ``matrix @ values + offset`` where ``is_affine``; the other rows are zero."""

    is_affine: np.ndarray
    matrix: sparse.csr_array
    offset: np.ndarray


def affine_form(problem: Problem, role: str, max_operations: int = _MOST_OPERATIONS) -> Affine:
    """Read off the affine ``"objectives"``, ``"inequalities"`` or ``"equalities"`` in float64.

    The columns are the space's flat values, and maximized objectives are negated. The function's
    constants have the present precision, so call this under ``jax.enable_x64()`` for all their
    digits. Loops are unrolled, and whatever lies beyond ``max_operations`` counts as not affine,
    like the outputs of a black box and those that depend on noise.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x: [2 * x[0] - x[1] + 3, x[0] * x[1]], jm.Real(0, 1, 2))
    >>> is_affine, matrix, offset = affine_form(problem, "objectives")
    >>> is_affine.tolist(), matrix.toarray()[0].tolist(), float(offset[0])
    ([True, False], [2.0, -1.0], 3.0)
    """
    n_rows, n = getattr(problem, f"n_{role}"), problem.space.size
    form = unknown((0,), n)
    if role in problem.traced:
        graph = jaxpr_graph(problem.traced[role].jaxpr)
        (form,) = _Prover(problem.space.levels > 0, 0, max_operations).outputs(graph, problem, None)
    signs = problem.signs if role == "objectives" else 1.0
    return _as_affine(join([unknown((n_rows - form.offset.size,), n), form]), signs)


def affine_map(graph: Graph) -> Affine:
    """Read off a graph's one output, flattened, over the joined entries of all its inputs."""
    n = sum(map(graph.size, graph.inputs))
    (form,) = _Prover(np.zeros(n, bool), 0, _MOST_OPERATIONS).over_inputs(graph)
    return _as_affine(join([form]), 1.0)


class LiftedAffine(NamedTuple):
    """Rows over ``[*values, *extra]``, whose least values over the extras are the original ones.

    The extras are free, except that ``pieces <= 0``; piece ``i`` bounds the extra ``owner[i]``.
    """

    rows: Affine
    pieces: Affine
    owner: np.ndarray


def lifted_form(problem: Problem, is_wanted: np.ndarray) -> LiftedAffine:
    """Read off some of the rows ``(f, g, h)``, with extra variables for their convex maxima.

    The result holds on the box of the space only. A row is affine only if its pieces are too.

    >>> import jaxmoo as jm
    >>> form = lifted_form(jm.Problem(lambda x: abs(x - 1), jm.Real(0, 3)), np.array([True]))
    >>> form.rows.matrix.toarray().tolist(), form.pieces.matrix.toarray().tolist()
    ([[0.0, 1.0]], [[1.0, -1.0], [-1.0, -1.0]])
    """
    n = problem.space.size
    request = Request(problem, is_wanted, is_real=np.ones(n, bool))
    with np.errstate(all="ignore"):
        reading, _ = best_lifting(request, request.read(problem_graph(problem)))
    prover = _Prover(problem.space.levels > 0, reading.plan.n_extra, _MOST_OPERATIONS)
    rows = join(prover.outputs(reading.known.graph, problem, reading))
    pieces = join([unknown((0,), prover.n), *prover.pieces])
    owner = np.concatenate([np.zeros(0, int), *prover.owners])
    # An extra is of no use if one of its pieces is not affine, or holds such an extra.
    is_lost = np.zeros(prover.n, bool)
    is_spoilt = ~_as_affine(pieces, 1.0).is_affine
    while not is_lost[owner[is_spoilt]].all():
        is_lost[owner[is_spoilt]] = True
        is_spoilt |= abs(pieces.matrix) @ is_lost > 0
    is_kept = is_wanted & (abs(rows.matrix) @ is_lost == 0)
    signs = np.append(problem.signs, np.ones(len(is_wanted) - problem.n_objectives))
    return LiftedAffine(
        rows=_as_affine(rows._replace(offset=np.where(is_kept, rows.offset, np.nan)), signs),
        pieces=_as_affine(take(pieces, np.flatnonzero(~is_spoilt)), 1.0),
        owner=owner[~is_spoilt] - n,
    )


def _as_affine(form: Form, signs: np.ndarray | float) -> Affine:
    offset, matrix = form
    is_affine = np.isfinite(offset) & np.isfinite(abs(matrix).sum(axis=1))
    factors = is_affine * signs
    matrix = sparse.csr_array(sparse.diags_array(factors, dtype=float) @ matrix)
    matrix.data[~np.isfinite(matrix.data)] = 0
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return Affine(is_affine, matrix, np.where(is_affine, offset, 0) * factors)


class _Prover:
    """Runs a graph on constants and forms.

    Given a ``Reading`` of the graph, it takes the branches that the box decides, puts extras in
    the place of lifted maxima, and collects their pieces with the columns that own them.
    """

    def __init__(self, is_integer: np.ndarray, n_extra: int, max_operations: int) -> None:
        self.remaining = max_operations
        self.is_integer = np.append(is_integer, np.zeros(n_extra, bool))
        self.n, self.next_column = len(self.is_integer), len(is_integer)
        self.pieces: list[Form] = []
        self.owners: list[np.ndarray] = []

    def outputs(self, graph: Graph, problem: Problem, reading: Reading | None) -> list[Form]:
        """Run a problem's graph on its variables and its data."""
        data = zip(jax.tree.leaves(problem.data), graph.inputs[1:], strict=False)
        known = [np.asarray(leaf, graph.dtypes[array]) for leaf, array in data]
        noise = [unknown((), self.n)] * (len(graph.inputs) - 1 - len(known))
        variables = self._variables(np.arange(problem.space.size))
        return self._forms(graph, [variables, *known, *noise], reading)

    def over_inputs(self, graph: Graph) -> list[Form]:
        """Run a graph with a variable for each entry of each of its inputs."""
        arguments, start = [], 0
        for array in graph.inputs:
            variables = self._variables(start + np.arange(graph.size(array)))
            arguments.append(take(variables, positions(graph.shapes[array])))
            start += graph.size(array)
        return self._forms(graph, arguments, None)

    def _forms(self, graph: Graph, arguments: Sequence[Any], reading: Reading | None) -> list[Form]:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            outputs = self._run(graph, arguments, reading)
        return [as_form(output, self.n) for output in outputs]

    def _variables(self, columns: np.ndarray) -> Form:
        count = len(columns)
        parts = (np.ones(count), columns, np.arange(count + 1))
        return Form(np.zeros(count), sparse.csr_array(parts, (count, self.n)))

    def _run(
        self, graph: Graph, arguments: Sequence[Any], reading: Reading | None = None
    ) -> list[Any]:
        known = dict(zip(graph.inputs, arguments, strict=True))
        for array, value in graph.constants.items():
            dtype = graph.dtypes[array]
            known[array] = np.asarray(value, dtype) if is_plain(dtype) else value
        sites = {} if reading is None else reading.plan.sites
        columns = {array: self._new_columns(len(site.entries)) for array, site in sites.items()}
        for node in graph.nodes:
            self.remaining -= 1
            at, values = Place(graph, node, self.n), [known[array] for array in node.inputs]
            outputs = None
            if reading is not None and self.remaining >= 0:
                outputs = self._apply_on_box(at, values, reading, columns.get(node.output))
            if outputs is None and self.remaining >= 0:
                outputs = self._apply(at, values)
            if outputs is None:
                outputs = self._unknown(at)
            outputs = outputs if isinstance(outputs, list) else [outputs]
            known.update(zip(node.outputs, outputs, strict=True))
        for array, site in sites.items():
            for pieces in site.pieces:
                argument = take(as_form(known[pieces.array], self.n), pieces.positions)
                self._add_pieces(forms.signed(pieces.sign, argument), columns[array][pieces.owners])
        return [known[array] for array in graph.outputs]

    def _unknown(self, at: Place) -> list[Form]:
        return [unknown(at.graph.shapes[array], self.n) for array in at.node.outputs]

    def _new_columns(self, count: int) -> np.ndarray:
        self.next_column += count
        return np.arange(self.next_column - count, self.next_column)

    def _add_pieces(self, arguments: Form, owners: np.ndarray) -> None:
        rows = Form(arguments.offset, arguments.matrix - self._variables(owners).matrix)
        kept = np.flatnonzero(rows.offset != -np.inf)  # the start of a running maximum
        self.pieces.append(take(rows, kept))
        self.owners.append(owners[kept])

    def _apply_on_box(
        self, at: Place, values: list[Any], reading: Reading, columns: np.ndarray | None
    ) -> Any:
        key = at.node.output
        is_planned = columns is not None or key in reading.plan.loops
        if not is_planned and not any(isinstance(value, Form) for value in values):
            return None
        if key in reading.loops:
            return self._scan(at.node, values, reading.loops[key]) or self._unknown(at)
        if at.node.name == "threshold" and columns is not None:
            return take(self._variables(columns), np.zeros((), int))
        if key in reading.contests:
            entries = np.zeros(0, int) if columns is None else reading.plan.sites[key].entries
            extras = self._variables(entries if columns is None else columns)
            return forms.maximum(at, values, reading.contests[key].winner, entries, extras)
        facts = reading.known.facts[key]
        is_decided = at.graph.dtypes[key] == np.bool_ and facts.is_exact
        return facts.low.astype(bool) if is_decided and len(at.node.outputs) == 1 else None

    def _apply(self, at: Place, values: list[Any]) -> Any:
        node = at.node
        if node.name in ("custom_jvp_call", "custom_vjp_call"):
            return self._run(node.bodies[0], values)
        if node.name == "cond" and not isinstance(values[0], Form):
            return self._run(node.bodies[int(values[0])], values[1:])
        if not node.has_effects and not any(isinstance(value, Form) for value in values):
            return _constant(at, values)
        if node.name == "scan":
            return self._scan(node, values, None)
        if node.name == "while":
            return self._while(node, values)
        kinds = [_kind(at.graph.dtypes[array]) for array in (*node.inputs, *node.outputs)]
        if None in kinds or kinds[-1] == "narrow":
            return None
        is_conversion = node.name == "convert_element_type"
        if node.name in _ROUNDINGS or (is_conversion and kinds == ["real", "whole"]):
            return self._where_whole(values[0])
        if is_conversion:
            return values[0]
        return forms.RULES[node.name](at, *values) if node.name in forms.RULES else None

    def _where_whole(self, form: Form) -> Form:
        """Rounding changes nothing in a sum of whole multiples of integer variables."""
        broken = form.matrix.copy()
        broken.data = 1.0 * ((broken.data % 1 != 0) | ~self.is_integer[broken.indices])
        is_whole = (broken.sum(axis=1) == 0).reshape(form.offset.shape) & (form.offset % 1 == 0)
        return form._replace(offset=np.where(is_whole, form.offset, np.nan))

    def _scan(self, node: Node, values: list[Any], reading: Reading | None) -> list[Any] | None:
        loop, rows = Loop.of(node), []
        constants, carry, scanned = loop.split(values)
        direction = -1 if node.parameters["reverse"] else 1
        for i in range(loop.length)[::direction]:
            sliced = [_row(value, i) for value in scanned]
            outputs = self._run(node.bodies[0], [*constants, *carry, *sliced], reading)
            if self.remaining < 0 or _is_lost(outputs):
                return None
            carry = outputs[: loop.n_carried]
            rows.append(outputs[loop.n_carried :])
        columns = zip(*rows[::direction], strict=True)
        return [*carry, *map(self._stack, columns)] if loop.length else None

    def _stack(self, rows: Sequence[Any]) -> Any:
        if not any(isinstance(row, Form) for row in rows):
            return jax.numpy.stack(rows)
        parts = [as_form(row, self.n) for row in rows]
        return take(join(parts), positions((len(rows), *parts[0].offset.shape)))

    def _while(self, node: Node, values: list[Any]) -> list[Any] | None:
        body, condition = node.bodies
        split = node.parameters["cond_nconsts"]
        end = split + node.parameters["body_nconsts"]
        carry = values[end:]
        while self.remaining >= 0:
            (goes_on,) = self._run(condition, [*values[:split], *carry])
            if isinstance(goes_on, Form) or np.ndim(goes_on) or _is_lost(carry):
                return None
            if not goes_on:
                return carry
            carry = self._run(body, [*values[split:end], *carry])
            self.remaining -= 1
        return None


def _constant(at: Place, values: list[Any]) -> Any:
    """Apply an operation to arrays; NumPy spares the common ones a compilation."""
    node = at.node
    if all(is_plain(at.graph.dtypes[array]) for array in (*node.inputs, *node.outputs)):
        if node.name in indexing.MOVES and node.name != "gather":  # which may have to fill
            return indexing.move(node, *map(np.asarray, values))
        if node.name in _IN_NUMPY:
            return np.asarray(_IN_NUMPY[node.name](*map(np.asarray, values)))
        if node.name == "convert_element_type":
            return np.asarray(values[0]).astype(node.parameters["new_dtype"])
    return node.run(*values)


def _kind(dtype: Any) -> str | None:
    """Narrow types round or wrap what is put in them; keys and complex numbers have no form."""
    if not isinstance(dtype, np.dtype) or dtype.kind == "c":
        return None
    if dtype.itemsize < 4 or dtype.kind == "u":
        return "narrow"
    return "real" if dtype.kind == "f" else "whole"


def _row(value: Any, i: int) -> Any:
    if not isinstance(value, Form):
        return value[i]
    shape = value.offset.shape[1:]
    return take(value, positions(shape) + i * int(np.prod(shape)))


def _is_lost(values: Sequence[Any]) -> bool:
    """Tell whether a loop has nothing affine left, so that unrolling it further is futile."""
    found = [value for value in values if isinstance(value, Form)]
    varying = (~form.is_constant & ~np.isnan(form.offset.ravel()) for form in found)
    return any(np.isnan(form.offset).any() for form in found) and not any(map(np.any, varying))
