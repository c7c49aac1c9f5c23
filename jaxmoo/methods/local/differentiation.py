"""Calling the compiled programs: in which mode, how many points at a time, and for which rows."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from scipy import sparse

from jaxmoo.methods.local import derivatives
from jaxmoo.methods.local.derivatives import DIFFERENCE_STEP, Curvature, Evaluation, Mode, Ranking
from jaxmoo.methods.local.layout import Layout
from jaxmoo.model.chunks import in_chunks

Choice = TypeVar("Choice")

_CALL_OPERATIONS = {"cpu": 5e5, "accelerator": 2e9}  # that outweigh the cost of a call
_WIDEST_CALL = {"cpu": 16, "accelerator": 128}  # points
_BASIS_BLOCK = 256  # vectors for each call that reads a whole Jacobian
_REVERSE_OVERHEAD = 2  # a row in reverse mode costs about as much as this many columns forward
COSTLY = 1e7  # operations in a Jacobian or a Hessian, from which parts or estimates of it pay
_ROW_BLOCK = 8  # rows of a costly Jacobian that are taken at a time
_NEAR_ACTIVE = 0.08  # of a row's typical size; the slope of a row with more slack is left out
_ASYMMETRY = 1e-5  # relative, beyond which a Hessian is wrong and not just rounded
_REFUSALS = (TypeError, ValueError, NotImplementedError, MemoryError)  # of a way to differentiate


class Differentiator:
    """Takes the derivatives of one problem, each in the cheapest way that JAX allows."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._cost = layout.problem.cost  # of one pass, forward or in reverse
        if layout.lifting.has_sparse_solves and layout.problem.differentiable:
            self._cost = derivatives.count_tangent_operations(
                layout.problem, layout.lifting, layout.chart, layout.reference()[0]
            )
        self._row_sizes: np.ndarray | None = None

    def prepare(self, slope_norms: np.ndarray, is_hessian_free: bool) -> None:
        """Choose the modes by trying them; ``slope_norms`` are the outputs' at the reference."""
        layout, point = self._layout, self._layout.reference()
        n_rows = len(layout.curved_outputs)
        if self.wants_working_set and layout.problem.differentiable:
            self._mode, self._row_sizes = Mode.REVERSE, np.ones(n_rows)
            values = self.evaluate(point).lifted[0] * (np.arange(layout.n_outputs) < self._n_own)
            sizes = (slope_norms + np.abs(_finite(values)))[layout.curved_outputs]
            self._row_sizes = np.where(sizes > 0, sizes, 1)
        else:
            is_tall = _REVERSE_OVERHEAD * n_rows > layout.level
            self._mode = _first_that_works(_modes(is_tall), lambda m: self._linearize(point, m))
        ways = [Curvature(mode, rough) for mode in _modes(False) for rough in (False, True)]
        self._curvature = ways[0]
        if not layout.is_linear:
            test = functools.partial(self._test_curvature, point, is_hessian_free)
            self._curvature = _first_that_works(ways, test)

    def _test_curvature(self, point: np.ndarray, is_hessian_free: bool, way: Curvature) -> None:
        """Raise if JAX refuses this way, or if it gives a Hessian that is not symmetric.

        A custom rule may be right only once: differentiating diffrax's default adjoint again also
        differentiates its choice of steps.
        """
        random, n_rows = np.random.default_rng(0), len(self._layout.curved_outputs)
        factors = random.uniform(0.5, 1, (1, n_rows))
        if is_hessian_free:
            vectors = random.normal(size=(2, self._layout.level))
            points, factors = np.repeat(point, 2, axis=0), np.repeat(factors, 2, axis=0)
            matrix = self._second_order(points, factors, vectors, way) @ vectors.T
        else:
            matrix = self._second_order(point, factors, None, way)[0]
        if (
            np.abs(matrix - matrix.T).max() > _ASYMMETRY * np.abs(matrix).max()
            and not way.by_differences
        ):
            raise ValueError("the Hessian is not symmetric")

    @property
    def _n_own(self) -> int:
        """The number of outputs before the pieces."""
        return self._layout.n_outputs - self._layout.lifting.n_pieces

    @property
    def wants_working_set(self) -> bool:
        """Whether the Jacobian is costly, and most of its rows are inequalities."""
        layout = self._layout
        n_always = len(layout.curved_objectives) + int(np.sum(layout.curved < layout.n_equalities))
        passes = min(len(layout.curved_outputs), layout.level)
        return self._cost * passes > COSTLY / 2 and passes > 4 * max(n_always, _ROW_BLOCK)

    @property
    def hessian_cost(self) -> float:
        """A rough count of the operations in one Hessian."""
        passes = self._layout.level ** (2 if self._curvature.mode is Mode.FORWARD else 1)
        return self._cost * passes

    def _width(self, operations: float) -> int:
        """Return how many points a call takes, if each needs so many operations."""
        device = "cpu" if jax.default_backend() == "cpu" else "accelerator"
        fitting = _CALL_OPERATIONS[device] / max(operations, 1)
        return int(2 ** np.floor(np.log2(np.clip(fitting, 1, _WIDEST_CALL[device]))))

    def _bound(self, program: Callable[..., object], **static: object) -> Callable[..., object]:
        layout = self._layout
        rows, columns = tuple(layout.curved_outputs.tolist()), tuple(layout.columns.tolist())
        arguments = (layout.problem, layout.chart, rows, columns)
        return functools.partial(program, *arguments, lifting=layout.lifting, **static)

    def evaluate(self, points: np.ndarray) -> Evaluation:
        """Return the outputs, and the Jacobian of the curved ones.

        Of a costly Jacobian, the rows of inequalities that are far from active are zero.
        """
        if self._row_sizes is None:
            return self._linearize(points, self._mode)
        return self._linearize_working_set(points, self._row_sizes)

    def _linearize(self, points: np.ndarray, mode: Mode) -> Evaluation:
        passes = self._layout.level if mode is Mode.FORWARD else len(self._layout.curved_outputs)
        call = self._bound(derivatives.linearize, mode=mode)
        return in_chunks(call, self._width(self._cost * passes), points)

    def _linearize_working_set(self, points: np.ndarray, sizes: np.ndarray) -> Evaluation:
        layout, n_rows = self._layout, len(sizes)
        is_inequality = np.arange(n_rows) >= n_rows - np.sum(layout.curved >= layout.n_equalities)
        call = self._bound(derivatives.linearize_tightest, n_rows=_ROW_BLOCK)
        width = self._width(self._cost * _ROW_BLOCK)
        jacobian, waiting = np.zeros((len(points), n_rows, layout.level)), np.arange(len(points))
        for rank in range(0, n_rows, _ROW_BLOCK):
            ranking = Ranking(sizes, is_inequality, np.int32(min(rank, n_rows - _ROW_BLOCK)))
            block, rows = in_chunks(functools.partial(call, ranking), width, points[waiting])
            jacobian[waiting[:, None], rows] = block.jacobian
            if not rank:
                found = block
                is_near = found.lifted[:, layout.curved_outputs] > -_NEAR_ACTIVE * sizes
                n_needed = np.sum(is_near | ~is_inequality, axis=1)
            waiting = np.flatnonzero(n_needed > rank + _ROW_BLOCK)
            if not len(waiting):
                break
        return found._replace(jacobian=jacobian)

    def whole_jacobian(self, point: np.ndarray) -> sparse.csr_array:
        """Return the Jacobian of all outputs along all entries of one point."""
        layout, jacobians = self._layout, []

        def read(mode: Mode) -> None:
            size = len(point) if mode is Mode.FORWARD else layout.n_outputs
            block, blocks = min(size, _BASIS_BLOCK), []
            for start in range(0, size, block):
                basis = np.eye(block, size, start)
                products = derivatives.jacobian_products(
                    layout.problem, layout.chart, point, basis, lifting=layout.lifting, mode=mode
                )
                blocks.append(sparse.csr_array(_finite(np.asarray(products)[: size - start])))
            matrix = sparse.vstack(blocks)
            jacobians.append(sparse.csr_array(matrix.T if mode is Mode.FORWARD else matrix))

        _first_that_works(_modes(is_tall=layout.n_outputs > len(point)), read)
        return jacobians[0]

    def hessians(
        self, points: np.ndarray, factors: np.ndarray, vectors: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the Hessian of ``factors @ curved outputs`` at each point, or times its vector."""
        return self._second_order(points, factors, vectors, self._curvature)

    def _second_order(
        self, points: np.ndarray, factors: np.ndarray, vectors: np.ndarray | None, way: Curvature
    ) -> np.ndarray:
        call, n = self._bound(derivatives.hessian_products, curvature=way), self._layout.level
        if way.by_differences:  # the user's functions are never called outside their bounds
            layout, points = self._layout, points.copy()
            inside = layout.lower + DIFFERENCE_STEP, layout.upper - DIFFERENCE_STEP
            points[:, layout.free] = np.clip(points[:, layout.free], *inside)
        operations = self._cost * (n if way.mode is Mode.FORWARD else 1)
        if vectors is not None:
            return _finite(in_chunks(call, self._width(operations), points, factors, vectors))
        whole = functools.partial(call, vectors=None)
        return _finite(in_chunks(whole, self._width(operations * n), points, factors))


def _modes(is_tall: bool) -> tuple[Mode, Mode]:
    """Return the modes in the order of their cost for a Jacobian of this shape."""
    return (Mode.FORWARD, Mode.REVERSE) if is_tall else (Mode.REVERSE, Mode.FORWARD)


def _finite(array: np.ndarray) -> np.ndarray:
    return array if np.isfinite(array).all() else np.where(np.isfinite(array), array, 0)


def _first_that_works(choices: Sequence[Choice], use: Callable[[Choice], object]) -> Choice:
    """Return the first way of differentiating that JAX does not refuse."""
    for choice in choices[:-1]:
        try:
            use(choice)
        except _REFUSALS:
            continue
        return choice
    use(choices[-1])
    return choices[-1]
