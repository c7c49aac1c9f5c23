"""Moving many points at once towards targets for their objectives, on a model.

Each point takes Levenberg-Marquardt steps within a box, on the sum of the squares by which it
misses its targets and the constraints. The nearest point to a target that cannot be reached is
Pareto optimal, so one rule serves both to reach the front and to move along it.
"""

from typing import NamedTuple

import numpy as np

from jaxmoo.methods.surrogate.regression import Model

_N_STEPS = 5
_N_CORRECTIONS = 3  # further steps, for the constraints alone
_MOST_CURVED = 4  # constraints whose curvature a step allows for; each costs an eigendecomposition
_FIRST_DAMPING = 0.03  # as a share of the damping under which a gradient step fills the box
_AFTER_SUCCESS, _AFTER_FAILURE = 0.3, 8.0  # factors on the damping
_LEAST_DAMPING = 1e-10  # as a share of the largest curvature, which keeps a system regular
_TINY = 1e-100


class Goals(NamedTuple):
    """What each point is to reach: a row for each point, and a column for each output."""

    targets: np.ndarray  # an output below its target is content, unless it is an equality
    weights: np.ndarray  # 0 for an output that does not count
    is_equality: np.ndarray  # one row for all
    n_objectives: int


class _Trial(NamedTuple):
    z: np.ndarray
    cost: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray


def descend(
    model: Model, z: np.ndarray, lower: np.ndarray, upper: np.ndarray, goals: Goals
) -> np.ndarray:
    """Return the rows of ``z`` after their steps; each stays between its rows of the bounds."""
    m = goals.n_objectives
    curvatures = model.curvatures(m + _MOST_CURVED)
    z = _minimize(model, z, lower, upper, goals, curvatures, _N_STEPS)
    if goals.targets.shape[1] == m:
        return z
    # A penalty leaves a small violation.
    goals = goals._replace(weights=goals.weights * (np.arange(goals.weights.shape[1]) >= m))
    return _minimize(model, z, lower, upper, goals, None, _N_CORRECTIONS)


def _minimize(
    model: Model,
    z: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    goals: Goals,
    curvatures: np.ndarray | None,
    n_steps: int,
) -> np.ndarray:
    best = _try(model, z, goals, curvatures)
    width = np.linalg.norm(upper - lower, axis=1) + _TINY
    damping = _FIRST_DAMPING * np.linalg.norm(best.gradient, axis=1) / width
    for _ in range(n_steps):
        if not best.cost.any():
            break
        moved = np.clip(best.z + _step(best, lower, upper, damping), lower, upper)
        trial = _try(model, moved, goals, curvatures)
        is_better = trial.cost < best.cost
        for kept, new in zip(best, trial, strict=True):
            kept[is_better] = new[is_better]
        damping *= np.where(is_better, _AFTER_SUCCESS, _AFTER_FAILURE)
    return best.z


def _try(model: Model, z: np.ndarray, goals: Goals, curvatures: np.ndarray | None) -> _Trial:
    outputs, jacobians, slopes = model.linearize(z)
    missed = outputs - goals.targets
    weights = goals.weights * ((missed > 0) | goals.is_equality)
    residuals, jacobians = weights * missed, weights[:, :, None] * jacobians
    hessian = jacobians.mT @ jacobians
    if curvatures is not None:
        factors = np.maximum(residuals * weights * slopes, 0)[:, : len(curvatures)]
        hessian += np.tensordot(factors, curvatures, axes=1)
    gradient = np.einsum("ck,ckd->cd", residuals, jacobians)
    return _Trial(z.copy(), np.sum(residuals**2, axis=1), gradient, hessian)


def _step(at: _Trial, lower: np.ndarray, upper: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Solve the damped equations, without the coordinates that press against a bound."""
    is_held = ((at.z <= lower) & (at.gradient >= 0)) | ((at.z >= upper) & (at.gradient <= 0))
    is_free = ~is_held
    system = at.hessian * (is_free[:, None] & is_free[:, :, None])
    diagonal = np.einsum("cii->ci", system)  # a view
    diagonal += (damping + _LEAST_DAMPING * diagonal.max(axis=1) + _TINY)[:, None]
    step = -np.linalg.solve(system, (at.gradient * is_free)[:, :, None])[:, :, 0]
    return np.where(np.isfinite(step), step, 0)
