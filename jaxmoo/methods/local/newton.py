"""The primal-dual Newton equations at a batch of iterates.

With rows ``r``, slacks ``s`` and multipliers ``y``, a solution has::

    gradient + J' y = 0,    r + s = 0,    s * y = target  (r = 0 for an equality)

Eliminating the changes of ``s`` and ``y`` leaves ``(H + J' D J) step = right``, with ``D = y / s``.
An equality would be infinitely stiff, and an active inequality soon too stiff for float64. So
``D`` is limited, and iterative refinement removes what the rows then give.
"""

import functools
from typing import NamedTuple, Protocol

import numpy as np

from jaxmoo.methods.local.banded_system import BandedSystem, band_of
from jaxmoo.methods.local.dense_system import DenseSystem
from jaxmoo.methods.local.iterates import Evaluator, Iterates, objective_weights
from jaxmoo.methods.local.jacobian import Jacobian, dot, row_values
from jaxmoo.methods.local.model import Model
from jaxmoo.methods.local.sparse_system import SparseSystem

_MOST_REFINEMENTS = 3
_HARMLESS_SHIFT = 1e-7  # a shift this small changes the level by no more, across the whole space
_REFINED = 1e-3  # the share of a residual that a step may leave


class System(Protocol):
    """The factorized matrices ``H + shift + J' D J`` of a batch."""

    stiffness: np.ndarray  # the diagonal of D
    shift: np.ndarray

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return the step for each row of right-hand sides."""

    def curvature(self, step: np.ndarray) -> np.ndarray:
        """Return ``(H + shift) @ step``."""


class Direction(NamedTuple):
    variables: np.ndarray
    slacks: np.ndarray
    multipliers: np.ndarray


class Residuals(NamedTuple):
    dual: np.ndarray  # the gradient of the Lagrangian
    primal: np.ndarray  # of every row


def residuals(model: Model, iterates: Iterates, jacobian: Jacobian) -> Residuals:
    """Return by how much the iterates miss the linear conditions of a solution."""
    primal = row_values(model, iterates.subproblems, iterates.variables, iterates.local)
    primal[:, model.n_equalities :] += iterates.slacks
    primal[:, model.n_constraints : model.n_constraints + 2 * model.n_bounded] = 0
    return Residuals(jacobian.objective + jacobian.transposed_times(iterates.multipliers), primal)


class Newton:
    """One factorization, and the directions that it gives for several targets."""

    def __init__(self, evaluate: Evaluator, iterates: Iterates) -> None:
        model = evaluate.model
        self._evaluate, self.model, self.iterates = evaluate, model, iterates
        self.jacobian = Jacobian(model, iterates.subproblems, iterates.local)
        self.residuals = residuals(model, iterates, self.jacobian)
        self.paired = iterates.multipliers[:, model.n_equalities :]  # each with a slack
        self._compliance = np.zeros(iterates.multipliers.shape)
        self._compliance[:, model.n_equalities :] = iterates.slacks / self.paired
        self.system = self._factorize()

    def _factorize(self) -> System:
        """Choose the linear algebra that suits the model's size and sparsity."""
        model, iterates = self.model, self.iterates
        weights = objective_weights(iterates.subproblems, iterates.multipliers)
        factors = model.curved_factors(weights, iterates.multipliers)
        compliance = self._compliance
        if (band := band_of(model)) is not None:
            return BandedSystem(band, self.jacobian, factors, compliance)
        if model.updates_hessians:
            return DenseSystem(self.jacobian, iterates.hessians, compliance, iterates.shift)
        hessians = functools.partial(model.hessians, iterates.variables, iterates.held, factors)
        if not model.is_hessian_free:
            matrices = None if model.is_linear else hessians()
            return DenseSystem(self.jacobian, matrices, compliance, iterates.shift)

        def products(vectors: np.ndarray) -> np.ndarray:
            self._evaluate.charge(len(vectors))  # there may be hundreds for each step
            return hessians(vectors)

        known = None if model.is_linear else products
        return SparseSystem(self.jacobian, known, factors, compliance, iterates.shift)

    def direction(self, target: np.ndarray | float, negligible: float | None) -> Direction:
        """Aim at products ``s * y`` of ``target``.

        The step is refined until it misses no row by more than a small part of the row's residual,
        or a ``negligible`` share of its range. With None it is not refined.
        """
        split, (dual, primal) = self.model.n_equalities, self.residuals
        wanted_slacks = target / self.paired - self.iterates.slacks
        offset = primal.copy()
        offset[:, split:] += wanted_slacks
        step, multipliers = self._solve(dual, offset)
        if negligible is not None:
            step, multipliers = self._refine(step, multipliers, offset, negligible)
        return Direction(
            step, wanted_slacks - (self._compliance * multipliers)[:, split:], multipliers
        )

    def _solve(self, dual: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the changes of the variables and of the multipliers that cancel these errors."""
        stiffness = self.system.stiffness
        step = self.system.solve(-dual - self.jacobian.transposed_times(stiffness * offset))
        return step, stiffness * (self.jacobian.times(step) + offset)

    def _refine(
        self, step: np.ndarray, multipliers: np.ndarray, offset: np.ndarray, negligible: float
    ) -> tuple[np.ndarray, np.ndarray]:
        jacobian, (dual, primal) = self.jacobian, self.residuals
        allowed_dual = _REFINED * np.abs(dual).sum(axis=1) + 0.1 * self.iterates.tolerance
        before = np.abs(primal / jacobian.norms).max(axis=1, keepdims=True)
        allowed_primal = (_REFINED * before + negligible) * jacobian.norms

        def errors(step: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, ...]:
            left = dual + self.system.curvature(step) + jacobian.transposed_times(multipliers)
            missed = jacobian.times(step) + offset - self._compliance * multipliers
            excess = np.abs(left).sum(axis=1) / allowed_dual
            return left, missed, np.maximum(excess, np.abs(missed / allowed_primal).max(axis=1))

        left, missed, excess = errors(step, multipliers)
        for _ in range(_MOST_REFINEMENTS):
            if not np.any(excess > 1):
                break
            correction, more = self._solve(left, missed)
            left, missed, new_excess = errors(step + correction, multipliers + more)
            # Where a factorization is too rough to improve on its own step, that step stands.
            is_better = new_excess < excess
            step = np.where(is_better[:, None], step + correction, step)
            multipliers = np.where(is_better[:, None], multipliers + more, multipliers)
            excess = np.where(is_better, new_excess, 0)
        return step, multipliers

    def correction(self, rows: np.ndarray, found: Residuals) -> Direction:
        """Return Newton's step for the residuals of some rows at points near the iterates."""
        dual, primal = (np.zeros(part.shape) for part in self.residuals)
        dual[rows], primal[rows] = found
        step, multipliers = self._solve(dual, primal)
        slacks = -(self._compliance * multipliers)[:, self.model.n_equalities :]
        return Direction(step, slacks, multipliers)

    def gain(self, direction: Direction, paired: np.ndarray) -> np.ndarray:
        """Estimate how far the level could still fall, from a Newton step and these multipliers.

        It is the curvature along the step, and what the rows would yield whose multipliers the
        step turns negative. It holds only where the Hessian is positive definite.
        """
        split = self.model.n_equalities
        bend = np.abs(dot(direction.variables, self.system.curvature(direction.variables)))
        negative = np.maximum(-paired - direction.multipliers[:, split:], 0)
        gain = bend + dot(negative, self.jacobian.norms[:, split:])
        return np.where(self.system.shift > _HARMLESS_SHIFT, np.inf, gain)


def longest_steps(iterates: Iterates, direction: Direction) -> tuple[np.ndarray, np.ndarray]:
    """Return the lengths at which the first slack and the first multiplier reach zero."""
    n_pairs = iterates.slacks.shape[1]
    changes = direction.multipliers[:, -n_pairs:] / iterates.multipliers[:, -n_pairs:]
    ratios = (-direction.slacks / iterates.slacks, -changes)
    primal, dual = (1 / np.maximum(ratio.max(axis=1), np.finfo(float).tiny) for ratio in ratios)
    return primal, dual
