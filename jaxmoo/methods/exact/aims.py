"""A scalarization as the rows of a linear program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxmoo.model.deviations import Deviations
from jaxmoo.model.scalarizations import Compromise, Custom, Scalarization
from jaxmoo_kernels.lapack import serial_lapack


class Aim(NamedTuple):
    """Minimize the largest of ``terms @ w`` with ``limits @ w <= 0``, for ``w = [*f, *extra, 1]``.

    The extra variables are not negative; ``extra(f)`` gives their least values, and
    ``extra_units(units)`` their units from those of the objectives. A curved scalarization has no
    terms of its own, but ``tangents(f)``.
    """

    terms: sparse.csr_array
    limits: sparse.csr_array
    extra: Callable[[np.ndarray], np.ndarray] = lambda f: f[:0]
    extra_units: Callable[[np.ndarray], np.ndarray] = lambda units: units[:0]
    tangents: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None

    def lift(self, f: np.ndarray) -> np.ndarray:
        """Return ``w``."""
        return np.concatenate([f, self.extra(f), [1]])

    def value(self, f: np.ndarray) -> float:
        return np.max(self.terms @ self.lift(f) if self.tangents is None else self.tangents(f)[0])


def within(weights: np.ndarray, origin: Any, upper: np.ndarray) -> Aim:
    """Minimize ``weights @ (f - origin)`` with ``f <= upper``."""
    terms = np.append(weights, -np.sum(weights * origin))[None]
    return Aim(sparse.csr_array(terms), _finite(sparse.eye_array(len(upper)), -upper))


def as_aim(scalarization: Scalarization, n_objectives: int) -> Aim:
    """Return the rows of one bound scalarization whose ideal point and scale are set."""
    if isinstance(scalarization, Deviations):
        return _deviations(scalarization, n_objectives)
    origin = np.zeros(n_objectives)
    terms, term_slopes, excess, excess_slopes = jax.device_get(_linearize(scalarization, origin))
    limits = _finite(excess_slopes, np.where(excess_slopes.any(axis=1), excess, -np.inf))
    is_smoothed = getattr(scalarization, "smoothing", None) is not None
    if not (is_smoothed or isinstance(scalarization, Compromise | Custom)):
        return Aim(_finite(term_slopes, terms), limits)
    return Aim(
        sparse.csr_array((0, n_objectives + 1)),
        limits,
        tangents=lambda f: jax.device_get(_linearize(scalarization, f)[:2]),
    )


@serial_lapack()
@jax.jit
def _linearize(scalarization: Scalarization, f: jax.Array) -> tuple[jax.Array, ...]:
    terms, excess = scalarization.terms, scalarization.excess
    return terms(f), jax.jacfwd(terms)(f), excess(f), jax.jacfwd(excess)(f)


def _finite(slopes: Any, offsets: np.ndarray) -> sparse.csr_array:
    """Join slopes and offsets, without the rows that an offset of minus infinity switches off."""
    rows = np.flatnonzero(offsets > -np.inf)
    parts = [sparse.csr_array(slopes)[rows], sparse.csr_array(offsets[rows, None])]
    return sparse.hstack(parts, format="csr")


def _deviations(goals: Deviations, m: int) -> Aim:
    """The extra variables are the deviations in use, then each level's largest weighted one."""
    is_held = np.isfinite(goals.held_values)
    weights = np.vstack([goals.weights, goals.held_weights[is_held]])
    used = np.flatnonzero(weights.any(axis=0))
    weights, columns = weights[:, used], goals.columns[used].astype(int)
    n_levels, k = weights.shape
    f, d, largest = (
        sparse.eye_array(size, m + k + n_levels, k=start, format="csr")
        for size, start in ((m, 0), (k, m), (n_levels, m + k))
    )
    worth = (1 - goals.blend) * largest + goals.blend * (sparse.csr_array(weights) @ d)
    level, goal = np.nonzero(weights * (goals.blend < 1))
    sides = goals.sides[used]
    limits = [
        (sparse.diags_array(sides) @ f[columns] - d, -sides * goals.targets[used]),
        (sparse.diags_array(weights[level, goal]) @ d[goal] - largest[level], 0.0 * level),
        (worth[1:], -goals.held_values[is_held]),
        (-f, goals.lower),
        (f, -goals.upper),
    ]

    def with_largest(deviations: np.ndarray) -> np.ndarray:
        return np.append(deviations, np.max(weights * deviations, axis=1, initial=0))

    return Aim(
        _finite(worth[:1] + sparse.csr_array(goals.slopes[None]) @ f, np.zeros(1)),
        sparse.vstack([_finite(*rows) for rows in limits], format="csr"),
        lambda f: with_largest(goals.deviations(f)[used]),
        lambda units: np.where((both := with_largest(units[columns])) > 0, both, 1),
    )
