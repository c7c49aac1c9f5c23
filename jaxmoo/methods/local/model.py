"""A problem as Newton's method sees it, in float64, with its constant derivatives taken once."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from jaxmoo.methods.local.differentiation import COSTLY, Differentiator
from jaxmoo.methods.local.layout import Layout
from jaxmoo.methods.local.recurrences import as_recurrence
from jaxmoo.model.problem import Problem
from jaxmoo.model.structure.reading import Structure

Operator: TypeAlias = np.ndarray | sparse.csr_array | LinearOperator

_MOST_FIXED_HESSIANS = 8  # with more quadratic rows, summing their Hessians saves nothing
_LARGEST_DENSE = 600  # variables, beyond which Hessian-vector products beat a factorization
_MOST_DENSE_JACOBIAN_ROWS = 64  # with more curved rows, a sparse factorization is dense anyway
_LARGEST_HESSIAN = 5000  # variables, beyond which no Hessian is formed in any case
_LARGEST_INHERITED_HESSIAN = 256  # variables; every solved point keeps one
_SPARSE_SHARE = 0.1  # of non-zero entries, under which a sparse product is the faster
_SPARSE_OVERHEAD = 1000  # entries that cost as much as a call of SciPy's sparse product
_RECURRENCE_OVERHEAD = 30_000  # and as much as following a recurrence
_HESSIAN_BLOCK = 64  # columns that are read before their sparsity is judged
_NESTING = 3  # the depth to which maxima are followed for their scale


class Linearization(NamedTuple):
    """The program at a batch of points."""

    f: np.ndarray  # (batch, objectives), lifted
    c: np.ndarray  # (batch, constraints)
    gradients: np.ndarray  # (batch, objectives, variables)
    slopes: np.ndarray  # (batch, curved constraints, variables before the level)
    values: np.ndarray  # of the space's variables
    exact: np.ndarray  # objectives, inequalities and equalities as the user wrote them
    exact_extras: np.ndarray  # scaled, and in the lifting's order


class Model(Layout):
    """Evaluates and differentiates one problem, with its data, at batches of variables."""

    def __init__(self, problem: Problem, structure: Structure) -> None:
        super().__init__(problem, structure)
        self._derivatives = Differentiator(self)
        jacobian = self._reference_jacobian()
        self.arrange(self._can_be_eliminated(jacobian, structure.is_linear_extra))
        has_dense_jacobian = len(self.curved) > _MOST_DENSE_JACOBIAN_ROWS
        largest = _LARGEST_HESSIAN if has_dense_jacobian else _LARGEST_DENSE
        self.is_hessian_free = self.level > largest
        slope_norms = np.sqrt(jacobian[:, self.free].power(2).sum(axis=1))
        self._derivatives.prepare(slope_norms, self.is_hessian_free)
        self._keep_constant_entries(jacobian)

        count = len(self.curved_outputs)
        self._has_fixed_hessians = self.is_quadratic and count <= _MOST_FIXED_HESSIANS
        self._fixed_hessians = None
        if self._has_fixed_hessians and count and not self.is_hessian_free:
            points = np.repeat(self.reference(), count, axis=0)
            self._fixed_hessians = self._derivatives.hessians(points, np.eye(count))
        self.updates_hessians = (
            not self._has_fixed_hessians
            and self._derivatives.hessian_cost > COSTLY
            and self.level <= _LARGEST_INHERITED_HESSIAN
        )

    def _reference_jacobian(self) -> sparse.csr_array:
        """Return the whole Jacobian at one point, and scale each extra variable by its pieces."""
        n, n_extra = self.problem.space.size, self.lifting.n_extra
        is_all_curved = len(self.curved_outputs) == self.n_outputs
        if is_all_curved and not n_extra and not self._derivatives.wants_working_set:
            return sparse.csr_array((self.n_outputs, n))
        jacobian = self._derivatives.whole_jacobian(self.reference()[0])
        if not n_extra:
            return jacobian
        pieces = jacobian[self.order[self.pieces]]
        direct = np.sqrt(pieces[:, self.free].power(2).sum(axis=1))
        nested, scale = pieces[:, n:].maximum(0), np.zeros(n_extra)
        for _ in range(_NESTING):
            np.maximum.at(scale, self.lifting.owner, direct + nested @ scale)
        scale[:] = np.exp2(np.round(np.log2(np.where(scale > 0, scale, 1))))
        self.chart = self.chart._replace(scale=np.append(self.chart.scale[:n], scale))
        return jacobian @ sparse.diags_array(np.append(np.ones(n), scale))

    def _can_be_eliminated(self, jacobian: sparse.csr_array, is_linear: np.ndarray) -> np.ndarray:
        """Mark the linear extra variables that have a piece which holds no other of them.

        The threshold of a sum of the largest entries has no piece, and is in all of theirs.
        """
        if not self.lifting.n_extra:
            return is_linear
        owner = self.lifting.owner
        is_linear = is_linear & np.isin(np.arange(len(is_linear)), owner)
        pieces = jacobian[self.order[self.pieces]][:, self.problem.space.size :]
        is_alone = (pieces != 0) @ is_linear.astype(int) == 1
        return is_linear & np.isin(np.arange(len(is_linear)), owner[is_alone])

    def _keep_constant_entries(self, jacobian: sparse.csr_array) -> None:
        """Keep the affine rows, and of the curved ones the columns of linear extra variables."""
        m, n = self.problem.n_objectives, self.problem.space.size
        sums = np.pad(self.sums * self.chart.scale[:n], ((0, 0), (0, self.lifting.n_extra)))
        jacobian = sparse.vstack([jacobian, sparse.csr_array(sums)], format="csr")
        affine, linear = jacobian[:, self.columns], jacobian[:, self.linear_columns]
        is_curved = np.isin(np.arange(affine.shape[0]), self.curved_outputs)
        affine.data[np.repeat(is_curved, np.diff(affine.indptr))] = 0
        affine.eliminate_zeros()
        affine.resize(affine.shape[0], self.n_dense)

        self._gradients = sparse.hstack([affine[:m], linear[:m]]).toarray()
        self.affine: sparse.csr_array = affine[self.order]  # along the dense variables
        self.linear: sparse.csr_array = linear[self.order]  # along the linear extra variables
        whole = sparse.hstack([self.affine, self.linear], format="csr")
        self.constant, self.constant_transposed = _quickest_products(whole)
        self.absolute = _quickest(abs(whole[:, : self.n_bounded]))
        self.squared_norms = whole.power(2).sum(axis=1)

    def linearize(self, variables: np.ndarray, held: np.ndarray) -> Linearization:
        """Return values and first derivatives for each row of ``variables``."""
        m, n = self.problem.n_objectives, self.problem.space.size
        found = self._derivatives.evaluate(self.points(variables, held))
        outputs = np.hstack([found.lifted, found.values @ self.sums.T - 1])
        n_curved = len(self.curved_objectives)
        gradients = np.repeat(self._gradients[None], len(variables), axis=0)
        gradients[:, self.curved_objectives, : self.level] = found.jacobian[:, :n_curved]
        return Linearization(
            f=outputs[:, :m],
            c=outputs[:, self.order],
            gradients=gradients,
            slopes=found.jacobian[:, n_curved:],
            values=found.values,
            exact=found.exact,
            exact_extras=found.exact_extras / self.chart.scale[n:],
        )

    def hessians(
        self,
        variables: np.ndarray,
        held: np.ndarray,
        factors: np.ndarray,
        vectors: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the Hessians of the curved outputs, summed by ``factors``, or their products.

        Both are over the variables before the level.
        """
        if self._fixed_hessians is not None:
            return np.tensordot(factors, self._fixed_hessians, axes=1)
        return self._derivatives.hessians(self.points(variables, held), factors, vectors)

    def fixed_hessians(self) -> np.ndarray:
        """Return the Hessian of each curved output of a quadratic model."""
        outputs = range(len(self.curved_outputs))
        return np.array([self._hessian_rows(output, 0, self.level) for output in outputs])

    def sparse_hessians(self) -> list[sparse.csr_array] | None:
        """Return the Hessian of each curved output, if all of them are constant and sparse."""
        if not self._has_fixed_hessians:
            return None
        hessians = []
        for output in range(len(self.curved_outputs)):
            blocks = []
            for start in range(0, self.level, _HESSIAN_BLOCK):
                block = self._hessian_rows(output, start, min(_HESSIAN_BLOCK, self.level - start))
                if np.count_nonzero(block) > _SPARSE_SHARE * block.size:
                    return None
                blocks.append(sparse.csr_array(block))
            hessians.append(sparse.vstack(blocks, format="csr"))
        return hessians

    def _hessian_rows(self, output: int, start: int, count: int) -> np.ndarray:
        if self._fixed_hessians is not None:
            return self._fixed_hessians[output, start : start + count]
        return self.reference_products(output, np.eye(count, self.level, start))

    def reference_products(self, output: int, vectors: np.ndarray) -> np.ndarray:
        """Multiply the Hessian of one curved output, at the reference point, by each vector."""
        points = np.repeat(self.reference(), len(vectors), axis=0)
        factors = np.zeros((len(vectors), len(self.curved_outputs)))
        factors[:, output] = 1
        return self._derivatives.hessians(points, factors, vectors)


def _quickest_products(rows: sparse.csr_array) -> tuple[Operator, Operator]:
    """Return a matrix and its transpose, as a recurrence if that multiplies sooner."""
    if rows.nnz > _RECURRENCE_OVERHEAD:
        recurrence = as_recurrence(rows)
        if recurrence.changes.nnz < _SPARSE_SHARE * rows.nnz:
            operator = recurrence.operator()
            return operator, operator.T
    return _quickest(rows), _quickest(rows.T.tocsr())


def _quickest(matrix: sparse.csr_array) -> sparse.csr_array | np.ndarray:
    """Return a matrix in the form in which it multiplies soonest."""
    is_sparse = matrix.nnz + _SPARSE_OVERHEAD < _SPARSE_SHARE * np.prod(matrix.shape)
    return matrix if is_sparse else matrix.toarray()
