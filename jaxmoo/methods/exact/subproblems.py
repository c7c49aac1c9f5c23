"""A scalarization as the rows of a linear program."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxmoo.model.deviations import Deviations
from jaxmoo.model.scalarizations import Compromise, Custom, Scalarization
from jaxmoo_kernels.lapack import serial_lapack


def _no_extras(vector: np.ndarray) -> np.ndarray:
    return vector[:0]


class Subproblem(NamedTuple):
    """Minimize the largest of ``terms @ w`` with ``limits @ w <= 0``, for ``w = [*f, *extra, 1]``.

    Attributes:
        terms: Rows over ``w``. A curved scalarization has none, and gives ``tangents`` instead.
        limits: Rows over ``w``.
        extra: From ``f`` to the least values of the extra variables, which are not negative.
        extra_units: From the units of the objectives to those of the extra variables.
        tangents: From ``f`` to the values and the slopes of a curved scalarization's terms.
    """

    terms: sparse.csr_array
    limits: sparse.csr_array
    extra: Callable[[np.ndarray], np.ndarray] = _no_extras
    extra_units: Callable[[np.ndarray], np.ndarray] = _no_extras
    tangents: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None

    @property
    def is_curved(self) -> bool:
        return self.tangents is not None

    def lift(self, f: np.ndarray) -> np.ndarray:
        """Return the ``w`` of some objectives."""
        return np.concatenate([f, self.extra(f), [1]])

    def value(self, f: np.ndarray) -> float:
        """Return what is minimized, whether or not ``f`` is within the limits."""
        if self.tangents is None:
            return np.max(self.terms @ self.lift(f))
        values, _ = self.tangents(f)
        return np.max(values)


def weighted_sum(weights: np.ndarray, origin: np.ndarray | float, upper: np.ndarray) -> Subproblem:
    """Minimize ``weights @ (f - origin)`` with ``f <= upper``."""
    term = np.append(weights, -np.sum(weights * origin))
    limits = _finite_rows(sparse.eye_array(len(upper)), -upper)
    return Subproblem(sparse.csr_array(term[None]), limits)


def as_subproblem(scalarization: Scalarization, n_objectives: int) -> Subproblem:
    """Return the rows of one bound scalarization whose ideal point and scale are set."""
    if isinstance(scalarization, Deviations):
        return _goal_program(scalarization, n_objectives)
    origin = np.zeros(n_objectives)
    terms, term_slopes, excess, excess_slopes = jax.device_get(_linearize(scalarization, origin))
    is_limit = excess_slopes.any(axis=1)
    limits = _finite_rows(excess_slopes, np.where(is_limit, excess, -np.inf))
    is_smoothed = getattr(scalarization, "smoothing", None) is not None
    if not (is_smoothed or isinstance(scalarization, Compromise | Custom)):
        return Subproblem(_finite_rows(term_slopes, terms), limits)

    def tangents(f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(_linearize(scalarization, f)[:2])

    no_terms = sparse.csr_array((0, n_objectives + 1))
    return Subproblem(no_terms, limits, tangents=tangents)


@serial_lapack()
@jax.jit
def _linearize(scalarization: Scalarization, f: jax.Array) -> tuple[jax.Array, ...]:
    """Return the terms and their slopes, then the excesses and theirs."""
    terms, excess = scalarization.terms, scalarization.excess
    return terms(f), jax.jacfwd(terms)(f), excess(f), jax.jacfwd(excess)(f)


def _finite_rows(slopes: np.ndarray | sparse.sparray, offsets: np.ndarray) -> sparse.csr_array:
    """Join slopes and offsets, without the rows that an offset of minus infinity switches off."""
    rows = np.flatnonzero(offsets > -np.inf)
    parts = [sparse.csr_array(slopes)[rows], sparse.csr_array(offsets[rows, None])]
    return sparse.hstack(parts, format="csr")


def _goal_program(goals: Deviations, n_objectives: int) -> Subproblem:
    """The extra variables are the deviations in use, then each level's largest weighted one.

    Level 0 is the one that is minimized. The others are held at the values that they have reached.
    """
    is_held = np.isfinite(goals.held_values)
    weights = np.vstack([goals.weights, goals.held_weights[is_held]])
    used = np.flatnonzero(weights.any(axis=0))
    weights = weights[:, used]
    objectives = goals.columns[used].astype(int)
    sides = goals.sides[used]
    n_levels, n_goals = weights.shape

    # Each of these three matrices picks its variables out of ``[*f, *extra]``.
    width = n_objectives + n_goals + n_levels
    f = sparse.eye_array(n_objectives, width, format="csr")
    deviations = sparse.eye_array(n_goals, width, k=n_objectives, format="csr")
    largest = sparse.eye_array(n_levels, width, k=n_objectives + n_goals, format="csr")

    sums = sparse.csr_array(weights) @ deviations
    level_values = (1 - goals.blend) * largest + goals.blend * sums
    level, goal = np.nonzero(weights * (goals.blend < 1))  # a plain sum needs no largest
    weighted = sparse.diags_array(weights[level, goal]) @ deviations[goal]
    signed_f = sparse.diags_array(sides) @ f[objectives]
    limits = [
        _finite_rows(signed_f - deviations, -sides * goals.targets[used]),
        _finite_rows(weighted - largest[level], np.zeros(len(level))),
        _finite_rows(level_values[1:], -goals.held_values[is_held]),
        _finite_rows(-f, goals.lower),
        _finite_rows(f, -goals.upper),
    ]
    term = level_values[:1] + sparse.csr_array(goals.slopes[None]) @ f

    def with_largest(by_goal: np.ndarray) -> np.ndarray:
        return np.append(by_goal, np.max(weights * by_goal, axis=1, initial=0))

    def extra(point: np.ndarray) -> np.ndarray:
        return with_largest(goals.deviations(point)[used])

    def extra_units(units: np.ndarray) -> np.ndarray:
        sizes = with_largest(units[objectives])
        return np.where(sizes > 0, sizes, 1)

    return Subproblem(
        terms=_finite_rows(term, np.zeros(1)),
        limits=sparse.vstack(limits, format="csr"),
        extra=extra,
        extra_units=extra_units,
    )
