"""Newton's equations for a convex quadratic program whose variables each meet only a few others.

Models over time are like that: each constraint ties a step to the next. In the order of Cuthill and
McKee (1969), the Hessian and the *short* rows then make a banded matrix, and one call of LAPACK
factorizes the whole batch. The few *long* rows, the caps among them, enter by a Schur complement.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxmoo.methods.local import regularization
from jaxmoo.methods.local.jacobian import Jacobian, times, transposed_times
from jaxmoo.methods.local.model import Model

_FEWEST_VARIABLES = 64  # under which a dense factorization is as quick
_LONGEST_SHORT_ROW = 32  # variables
_MOST_LONG_ROWS = 16
_MOST_PIECES = 4  # of an extra variable; eliminating it ties all of their variables together
_WIDEST_BAND = 0.2  # as a share of the variables


class Band(NamedTuple):
    """What is the same in every factorization for one model."""

    order: np.ndarray  # of the variables in the band
    width: int  # the number of diagonals in its lower half
    short: np.ndarray  # constraints
    long: np.ndarray
    rows: sparse.csr_array  # the short ones, over the variables in the band
    extras: sparse.csr_array  # the short ones, over the linear extra variables
    pairs: np.ndarray  # (2, pairs) of short rows that share an extra; each row with itself first
    pair_extras: sparse.csr_array  # (pairs, extras): the product of the two rows' coefficients
    entries: sparse.csr_array  # (entries of the band, pairs and then Hessians)
    long_rows: np.ndarray  # over all variables; zero where they are curved
    hessians: list[sparse.csr_array]


@functools.lru_cache(maxsize=4)
def band_of(model: Model) -> Band | None:
    """Return the model's band, or None if it has no narrow one."""
    n = model.level
    if not model.is_convex or n < _FEWEST_VARIABLES or n > model.n_bounded:
        return None
    is_long = (np.diff(model.affine.indptr) > _LONGEST_SHORT_ROW) | (
        np.diff(model.linear.indptr) > 1
    )
    is_long[model.curved] = True
    short, long = np.flatnonzero(~is_long), np.flatnonzero(is_long)
    rows, extras = model.affine[short][:, :n], model.linear[short]
    n_pieces = np.bincount(extras.indices, minlength=extras.shape[1])
    if len(long) > _MOST_LONG_ROWS or np.any((n_pieces == 0) | (n_pieces > _MOST_PIECES)):
        return None
    hessians = model.sparse_hessians()
    if hessians is None:
        return None

    shared = sparse.coo_array(abs(extras) @ abs(extras).T)
    others = np.stack([shared.row, shared.col])[:, shared.row != shared.col]
    pairs = np.hstack([np.tile(np.arange(len(short)), (2, 1)), others])
    terms = [_outer_products(rows[pairs[0]], rows[pairs[1]])]
    for number, hessian in enumerate(map(sparse.coo_array, hessians), start=pairs.shape[1]):
        terms.append((hessian.row, hessian.col, np.full(hessian.nnz, number), hessian.data))
    i, j, source, value = map(np.concatenate, zip(*terms, strict=True))
    graph = sparse.csr_array((np.ones(len(i)), (i, j)), (n, n))
    order = reverse_cuthill_mckee(graph, symmetric_mode=False)
    i, j = np.argsort(order)[[i, j]]
    width = 1 + int(np.max(i - j, initial=0))
    if width > _WIDEST_BAND * n:
        return None
    # LAPACK keeps the entry (i, j) of the lower half at place i - j of column j.
    places, is_lower = j * width + (i - j), i >= j
    shape = (n * width, pairs.shape[1] + len(hessians))
    return Band(
        order=order,
        width=width,
        short=short,
        long=long,
        rows=rows,
        extras=extras,
        pairs=pairs,
        pair_extras=sparse.csr_array(extras[pairs[0]].multiply(extras[pairs[1]])),
        entries=sparse.csr_array((value[is_lower], (places[is_lower], source[is_lower])), shape),
        long_rows=sparse.hstack([model.affine[long], model.linear[long]]).toarray(),
        hessians=hessians,
    )


def _outer_products(first: sparse.csr_array, second: sparse.csr_array) -> tuple[np.ndarray, ...]:
    """Return the entries of each pair of rows' outer product: i, j, the pair and the value."""
    left, right = np.diff(first.indptr), np.diff(second.indptr)
    pair = np.repeat(np.arange(len(left)), left * right)
    rank = np.arange(len(pair)) - (np.cumsum(left * right) - left * right)[pair]
    a, b = first.indptr[pair] + rank // right[pair], second.indptr[pair] + rank % right[pair]
    return first.indices[a], second.indices[b], pair, first.data[a] * second.data[b]


class BandedSystem:
    """The factorization of a batch, as one band."""

    def __init__(
        self, band: Band, jacobian: Jacobian, factors: np.ndarray, compliance: np.ndarray
    ) -> None:
        """Take the ``factors`` of the fixed Hessians in each subproblem's Lagrangian."""
        model, size = jacobian.model, len(factors)
        self._model, self._band, self._factors = model, band, factors
        sizes = [np.abs(hessian.diagonal()).mean() for hessian in band.hessians]
        self.stiffness = jacobian.stiffness(jacobian.steepness + factors @ sizes, compliance)
        constraints, lower, upper, caps = jacobian.split(self.stiffness)

        # Eliminating an extra variable ties its pieces together, and softens each of them.
        self._short = short = constraints[:, band.short].T
        self._diagonal = band.pair_extras[: len(short)].T @ short
        weights = (
            -short[band.pairs[0]] * short[band.pairs[1]] * (band.pair_extras @ (1 / self._diagonal))
        )
        weights[: len(short)] += short
        entries = (band.entries @ np.vstack([weights, factors.T])).T.reshape(size, -1, band.width)
        entries[:, :, 0] += (lower + upper)[:, band.order]
        self._factor, shift = _factorize(entries.reshape(-1, band.width).T)
        self.shift = np.full(size, shift)

        fixed = np.broadcast_to(band.long_rows, (size, *band.long_rows.shape))
        self._long = long = np.hstack([fixed, jacobian.caps])
        long[:, np.searchsorted(band.long, model.curved), : model.level] = jacobian.slopes
        self._responses = np.stack([self._solve_band(row) for row in long.swapaxes(0, 1)], axis=1)
        # The unknowns are the long rows' forces, and the level, which only the caps hold.
        index = np.arange(long.shape[1])
        schur = np.zeros((size, len(index) + 1, len(index) + 1))
        schur[:, :-1, :-1] = long @ self._responses.mT
        schur[:, index, index] *= 1 + regularization.ROUNDING
        schur[:, index, index] += 1 / np.hstack([constraints[:, band.long], caps])
        schur[:, :-1, -1] = schur[:, -1, :-1] = -long[:, :, model.level]
        self._schur = schur

    def _solve_band(self, right: np.ndarray) -> np.ndarray:
        """Solve without the long rows, and with the level held at zero."""
        model, band, step = self._model, self._band, np.zeros(right.shape)
        inner, has_extras = right[:, : model.level], model.n_variables > model.n_dense
        if has_extras:
            alone = right[:, model.n_dense :].T / self._diagonal
            inner = inner - (band.rows.T @ (self._short * (band.extras @ alone))).T
        solved = lapack.dpbtrs(self._factor, inner[:, band.order].ravel(), lower=True)[0]
        step[:, band.order] = solved.reshape(len(right), -1)
        if has_extras:
            pull = band.extras.T @ (self._short * (band.rows @ step[:, : model.level].T))
            step[:, model.n_dense :] = (alone - pull / self._diagonal).T
        return step

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return the step for each row of right-hand sides."""
        level, step = self._model.level, self._solve_band(right)
        border = np.hstack([times(self._long, step), -right[:, [level]]])
        unknowns = regularization.solve_each(self._schur, border[:, :, None])[:, :, 0]
        step -= transposed_times(self._responses, unknowns[:, :-1])
        step[:, level] = unknowns[:, -1]
        return step

    def curvature(self, step: np.ndarray) -> np.ndarray:
        """Return ``(H + shift) @ step``."""
        level, product = self._model.level, np.zeros(step.shape)
        product[:, :level] = self.shift[:, None] * step[:, :level]
        for hessian, factor in zip(self._band.hessians, self._factors.T, strict=True):
            product[:, :level] += (factor * (hessian @ step[:, :level].T)).T
        return product


def _factorize(band: np.ndarray) -> tuple[np.ndarray, float]:
    """Return a Cholesky factor and the shift that it needed, which only rounding can call for."""
    diagonal = band[0] * (1 + regularization.ROUNDING)
    for shift in regularization.shifts(regularization.SMALLEST_SHIFT):
        band[0] = diagonal + shift
        factor, failure = lapack.dpbtrf(band, lower=True)
        if not failure:
            return factor, shift
    return np.full(band.shape, np.nan), 0.0
