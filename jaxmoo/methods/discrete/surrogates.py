"""Separable quadratic models of the outputs that are not affine, so that HiGHS can take them.

A JAX function is measured by finite differences, which need no derivative and so serve integers
too. A black box must see feasible points only, so its model is fitted to those that it has seen.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxmoo.front.archive import Points
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.stage import Frame, Workspace

_STEP = 0.02  # of a variable's range
_MOST_SOFT_ROWS = 64  # nonlinear inequalities that are modelled
_BLOCK = 2**20  # numbers in the probes that are held at once
_RIDGE = 1e-8  # as a share of a term's weight
_CURVATURE_RIDGE = 1e-4  # larger, so that a slope explains what it can
_N_PAIRS = 9  # of steps, that measure an objective's bend
_FEWEST_PAIRS = 4  # with fewer, no bend is sought
_BEND_ITERATIONS = 3
_NEAR = 0.05  # samples this near in the normalized objectives weigh about the same
_SAMPLES_PER_TERM = 8
_SPARE_TERMS = 10  # counted beside the real ones, so that a small model has samples enough
_MOST_SAMPLES = 3000

# From rows of values to their outputs, less those of the base.
Changes = Callable[[np.ndarray], np.ndarray]


class Surrogate(NamedTuple):
    """A model of some outputs ``y``, for a step from ``base``.

    ``y = outputs + s + bends * s**2 / 2``, where ``s = slopes @ step + curvatures @ step**2 / 2``.
    The programs hold only ``s``, since a bend does not change the order of an objective's values.
    """

    base: np.ndarray
    outputs: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray  # not negative
    bends: np.ndarray


class Surrogates:
    """Models the outputs ``rows``, in the variables ``columns`` that a program can change."""

    def __init__(self, constraints: Constraints) -> None:
        self._constraints = constraints
        model = constraints.model
        space = constraints.space
        m = model.n_objectives
        rows = np.flatnonzero(~constraints.is_known[: m + model.n_inequalities])
        self.rows = rows if np.sum(rows >= m) <= _MOST_SOFT_ROWS else rows[rows < m]
        is_unordered = constraints.is_label & ~constraints.is_binary & bool(len(self.rows))
        self.is_held = constraints.is_ordering | is_unordered | (space.lower == space.upper)
        self.columns = np.flatnonzero(~self.is_held)
        self._width = space.upper - space.lower
        self._can_bend = self.columns[space.levels[self.columns] != 2]
        self.n_terms = len(self.columns) + len(self._can_bend)
        self._switches = np.setdiff1d(constraints.switches, [-1])
        self.n_probes = self.n_terms + len(self._switches) + m * _N_PAIRS
        self.n_samples = min(_SAMPLES_PER_TERM * (self.n_terms + _SPARE_TERMS), _MOST_SAMPLES)

    def _flat(self, point: Points) -> Surrogate:
        slopes, curvatures = np.zeros((2, len(self.rows), point.u.shape[1]))
        bends = np.zeros(len(self.rows))
        return Surrogate(point.u[0], self._outputs(point)[0], slopes, curvatures, bends)

    def _outputs(self, points: Points) -> np.ndarray:
        return np.hstack([points.f, points.c])[:, self.rows]

    def measure(self, work: Workspace, point: Points) -> Surrogate:
        """Return the model at one point by finite differences, which may leave the constraints.

        A real variable that is switched off is measured with its switch turned, since its effect
        may be written as a product with that binary.
        """
        model = self._flat(point)
        constraints = self._constraints
        space = self._constraints.space
        if not len(self.rows):
            return model
        base = model.base
        columns = self.columns
        bent = self._can_bend
        lower, upper = (side[0] for side in constraints.bounds(point.u))
        switches = np.where((lower >= upper) & constraints.is_real, constraints.switches, -1)
        steps = np.where(space.levels > 0, np.ceil(_STEP * self._width), _STEP * self._width)
        steps = np.where(base - space.lower > space.upper - base, -steps, steps)
        is_inside = np.abs(base + 2 * steps - (space.lower + space.upper) / 2) <= self._width / 2
        second = np.where(is_inside, 2.0, -1.0)  # the second step, as a multiple of the first

        def changes(values: np.ndarray) -> np.ndarray:
            return self._outputs(work.probe(values)) - model.outputs

        with np.errstate(all="ignore"):
            near = _along_axes(changes, model, columns, steps, switches)
            far = _along_axes(changes, model, bent, second * steps, switches)
            bends = self._bends(changes, base, steps, near * (switches < 0)[:, None])
            near = straightened(near, bends)
            far = straightened(far, bends)

            # The parabola through the origin and the two steps, from the slopes of its chords.
            origin = np.where(switches[:, None] >= 0, near[switches], 0)
            chord = (near - origin).T / steps
            far_chord = (far - origin).T / (second * steps)
            curvatures = 2 * (far_chord - chord) / ((second - 1) * steps)
            model.curvatures[:, bent] = curvatures[:, bent]
            model.slopes[:, columns] = (chord - model.curvatures * steps / 2)[:, columns]
            model = _convex(model._replace(bends=bends))
            return self._with_switches(lambda v: straightened(changes(v), bends), model)

    def _bends(
        self, changes: Changes, base: np.ndarray, steps: np.ndarray, near: np.ndarray
    ) -> np.ndarray:
        """Return ``k`` for each objective that changes by about ``s + k * s**2 / 2``, or else 0.

        Here ``s`` is separable, as when a sum of costs is squared or discounted. Such a bend only
        relabels the objective's values, but it would pass for a curvature in each variable. Pairs
        of steps show it, if all of them agree.
        """
        bends = np.zeros(len(self.rows))
        for row in np.flatnonzero(self.rows < self._constraints.model.n_objectives):
            sizes = np.nan_to_num(np.abs(near[:, row]), posinf=0)
            first = np.argsort(-sizes, kind="stable")[: min(_N_PAIRS, np.count_nonzero(sizes))]
            if len(first) < _FEWEST_PAIRS:
                continue
            second = np.roll(first, 1)
            values = np.tile(base, (len(first), 1))
            for columns in (first, second):
                values[np.arange(len(first)), columns] += steps[columns]
            one = near[first, row]
            other = near[second, row]
            both = changes(values)[:, row]
            fits = (both - one - other) / (one * other)
            for _ in range(_BEND_ITERATIONS):  # the products should be those of the straight parts
                bend = np.median(fits)
                fits = (both - one - other) / (straightened(one, bend) * straightened(other, bend))
            low, bend, high = np.quantile(fits, [0.25, 0.5, 0.75])
            bends[row] = bend if high - low < abs(bend) else 0
        return bends

    def _with_switches(self, changes: Changes, model: Surrogate) -> Surrogate:
        """Set each switch's slope so that the model is right where its reals have followed it."""
        switches, base = self._switches, model.base
        if not len(switches):
            return model
        values = np.tile(base, (len(switches), 1))
        rows = np.arange(len(switches))
        values[rows, switches] = 1 - base[switches]
        is_switched = self._constraints.switches == switches[:, None]
        values = np.where(is_switched, self._constraints.tidy(values), values)
        steps = values - base
        errors = changes(values) - steps @ model.slopes.T - steps**2 @ model.curvatures.T / 2
        errors = np.where(np.isfinite(errors), errors, 0)
        model.slopes[:, switches] += errors.T / steps[rows, switches]
        return model

    def fit(self, point: Points, samples: Points, frame: Frame) -> Surrogate:
        """Return the model at one point by least squares, with most weight on near samples."""
        model = self._flat(point)
        outputs = self._outputs(samples)
        is_finite = np.isfinite(outputs).all(axis=1) & np.isfinite(samples.f).all(axis=1)
        if not len(self.rows) or not is_finite.any():
            return model
        samples = samples.take(is_finite)
        outputs = outputs[is_finite]
        columns = self.columns
        bent = self._can_bend
        width = self._width
        steps = samples.u - model.base
        terms = np.hstack([steps[:, columns] / width[columns], (steps[:, bent] / width[bent]) ** 2])
        distances = np.linalg.norm((samples.f - point.f) / frame.span, axis=1)
        weighted = terms.T / (_NEAR**2 + distances**2) ** 2
        gram = weighted @ terms
        sizes = np.diag(gram)
        ridges = np.repeat([_RIDGE, _CURVATURE_RIDGE], [len(columns), len(bent)])
        gram[np.diag_indices_from(gram)] += ridges * (sizes + (sizes.mean() or 1))
        moments = weighted @ (outputs - model.outputs)
        fitted = linalg.cho_solve(linalg.cho_factor(gram), moments).T
        model.slopes[:, columns] = fitted[:, : len(columns)] / width[columns]
        model.curvatures[:, bent] = 2 * fitted[:, len(columns) :] / width[bent] ** 2
        return _convex(model)


def _along_axes(
    changes: Changes, model: Surrogate, columns: np.ndarray, steps: np.ndarray, switches: np.ndarray
) -> np.ndarray:
    """Return for each variable the outputs' changes by its step, with its switch turned."""
    base = model.base
    found = np.zeros((len(base), len(model.outputs)))
    size = max(_BLOCK // len(base), 1)
    for start in range(0, len(columns), size):
        part = columns[start : start + size]
        values = np.tile(base, (len(part), 1))
        rows = np.arange(len(part))
        is_turned = switches[part] >= 0
        turned = switches[part[is_turned]]
        values[rows[is_turned], turned] = 1 - base[turned]
        values[rows, part] += steps[part]
        found[part] = changes(values)
    return found


def straightened(changes: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """Return the ``s`` for which ``s + bends * s**2 / 2`` is each change."""
    return 2 * changes / (1 + np.sqrt(np.maximum(1 + 2 * bends * changes, 0)))


def _convex(model: Surrogate) -> Surrogate:
    """Drop what is not finite, and the curvature that a linear program cannot hold."""
    slopes = np.nan_to_num(model.slopes, posinf=0, neginf=0)
    curvatures = np.nan_to_num(model.curvatures, posinf=0, neginf=0)
    return model._replace(slopes=slopes, curvatures=np.maximum(curvatures, 0))
