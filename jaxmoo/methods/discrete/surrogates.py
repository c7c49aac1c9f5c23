"""Separable quadratic models of the outputs that are not affine, so that HiGHS can take them.

A JAX function is measured by finite differences, which need no derivative and so serve integers
too. A black box must see feasible points only, so its model is fitted to those that it has seen.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxmoo.front.archive import Points
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.stage import Frame, Workspace

_STEP = 0.02  # of a variable's range
_MOST_SOFT_ROWS = 64  # nonlinear inequalities that are modelled
_BLOCK = 2**20  # numbers in the probes that are held at once
_RIDGE, _CURVATURE_RIDGE = 1e-8, 1e-4  # shares of a term's weight; a slope should explain more
_NEAR = 0.05  # samples this near in the normalized objectives weigh about the same
_SAMPLES_PER_TERM, _MOST_SAMPLES = 8, 3000


class Surrogate(NamedTuple):
    """``y = outputs + slopes @ step + curvatures @ step**2 / 2``, for a step from ``base``."""

    base: np.ndarray
    outputs: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray  # not negative


class Surrogates:
    """Models the outputs ``rows``, in the variables ``columns`` that a program can change."""

    def __init__(self, constraints: Constraints) -> None:
        self._constraints, model, space = constraints, constraints.model, constraints.space
        m = model.n_objectives
        rows = np.flatnonzero(~constraints.is_known[: m + model.n_inequalities])
        self.rows = rows if np.sum(rows >= m) <= _MOST_SOFT_ROWS else rows[rows < m]
        is_unordered = constraints.is_label & ~constraints.is_binary & bool(len(self.rows))
        self.is_held = constraints.is_ordering | is_unordered | (space.lower == space.upper)
        self.columns = np.flatnonzero(~self.is_held)
        self._width = space.upper - space.lower
        self._can_bend = self.columns[space.levels[self.columns] != 2]
        self.n_terms = len(self.columns) + len(self._can_bend)
        self.n_samples = min(_SAMPLES_PER_TERM * (self.n_terms + 10), _MOST_SAMPLES)

    def _flat(self, point: Points) -> Surrogate:
        slopes, curvatures = np.zeros((2, len(self.rows), point.u.shape[1]))
        return Surrogate(point.u[0], self._outputs(point)[0], slopes, curvatures)

    def _outputs(self, points: Points) -> np.ndarray:
        return np.hstack([points.f, points.c])[:, self.rows]

    def measure(self, work: Workspace, point: Points) -> Surrogate:
        """Return the model at one point by finite differences, which may leave the constraints.

        A real variable that is switched off is measured with its switch turned, since its effect
        may be written as a product with that binary.
        """
        model, constraints, space = self._flat(point), self._constraints, self._constraints.space
        if not len(self.rows):
            return model
        base, columns = model.base, self.columns
        lower, upper = (side[0] for side in constraints.bounds(point.u))
        switches = np.where((lower >= upper) & constraints.is_real, constraints.switches, -1)
        steps = np.where(space.levels > 0, np.ceil(_STEP * self._width), _STEP * self._width)
        steps = np.where(base - space.lower > space.upper - base, -steps, steps)

        def probe(columns: np.ndarray, multiples: np.ndarray) -> np.ndarray:
            values, rows = np.tile(base, (len(columns), 1)), np.arange(len(columns))
            is_turned = switches[columns] >= 0
            turned = switches[columns[is_turned]]
            values[rows[is_turned], turned] = 1 - base[turned]
            values[rows, columns] += multiples * steps[columns]
            return self._outputs(work.probe(values))

        def probe_all(columns: np.ndarray, multiples: np.ndarray) -> np.ndarray:
            outputs, size = np.zeros((space.size, len(self.rows))), max(_BLOCK // space.size, 1)
            for start in range(0, len(columns), size):
                part = slice(start, start + size)
                outputs[columns[part]] = probe(columns[part], multiples[part])
            return outputs

        bent = self._can_bend
        is_inside = np.abs(base + 2 * steps - (space.lower + space.upper) / 2) <= self._width / 2
        second = np.where(is_inside, 2.0, -1.0)  # the multiple of the second step
        near, far = probe_all(columns, np.ones(len(columns))), probe_all(bent, second[bent])
        origin = np.where(switches[:, None] >= 0, near[switches], model.outputs)
        with np.errstate(all="ignore"):
            chord, far_chord = (near - origin).T / steps, (far - origin).T / (second * steps)
            model.curvatures[:, bent] = (2 * (far_chord - chord) / ((second - 1) * steps))[:, bent]
            model.slopes[:, columns] = (chord - model.curvatures * steps / 2)[:, columns]
        return _convex(model)

    def fit(self, point: Points, samples: Points, frame: Frame) -> Surrogate:
        """Return the model at one point by least squares, with most weight on near samples."""
        model, outputs = self._flat(point), self._outputs(samples)
        is_finite = np.isfinite(outputs).all(axis=1) & np.isfinite(samples.f).all(axis=1)
        if not len(self.rows) or not is_finite.any():
            return model
        samples, outputs = samples.take(is_finite), outputs[is_finite]
        columns, bent, width = self.columns, self._can_bend, self._width
        steps = samples.u - model.base
        terms = np.hstack([steps[:, columns] / width[columns], (steps[:, bent] / width[bent]) ** 2])
        distances = np.linalg.norm((samples.f - point.f) / frame.span, axis=1)
        weighted = terms.T / (_NEAR**2 + distances**2) ** 2
        gram = weighted @ terms
        sizes = np.diag(gram)
        ridges = np.repeat([_RIDGE, _CURVATURE_RIDGE], [len(columns), len(bent)])
        gram[np.diag_indices_from(gram)] += ridges * (sizes + (sizes.mean() or 1))
        fitted = linalg.cho_solve(linalg.cho_factor(gram), weighted @ (outputs - model.outputs)).T
        model.slopes[:, columns] = fitted[:, : len(columns)] / width[columns]
        model.curvatures[:, bent] = 2 * fitted[:, len(columns) :] / width[bent] ** 2
        return _convex(model)


def _convex(model: Surrogate) -> Surrogate:
    """Drop what is not finite, and the curvature that a linear program cannot hold."""
    slopes, curvatures = (np.nan_to_num(part, posinf=0, neginf=0) for part in model[2:])
    return model._replace(slopes=slopes, curvatures=np.maximum(curvatures, 0))
