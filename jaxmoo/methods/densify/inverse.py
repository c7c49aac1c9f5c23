"""The map from a place on the front to the design that lands there."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxmoo.front import radial_basis
from jaxmoo.front.archive import Points
from jaxmoo.front.focus import objective_rows
from jaxmoo.front.pieces import on_plane
from jaxmoo.front.thinning import spans, spread_out
from jaxmoo.model.checks import by_name
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.bounded import Categorical

_MOST_CENTRES = 600  # of one piece; a fit takes their cube in time


class Fit:
    """The fitted map, in the engine's terms.

    ``z`` is the normalized objectives, and a *place* is the map's input: ``z`` projected on the
    simplex plane, or a weight vector.
    """

    def __init__(
        self,
        problem: Problem,
        front: Points,
        weights: np.ndarray | None,
        labels: np.ndarray,
        plain: bool,
    ) -> None:
        self.problem, self.u, self.labels = problem, front.u.astype(float), labels
        self.ideal_point, self.scale = front.f.min(axis=0), spans(front.f).astype(float)
        self.by_weights = weights is not None
        self.z = self.normalize(front.f)
        self.places = on_plane(self.z) if weights is None else weights
        self.tree = KDTree(self.places)
        # The objectives are fitted beside the design, to tell where a prediction should land.
        y, self.pieces = np.hstack([self.u, self.z]), []
        for piece in range(labels.max() + 1):
            rows = np.flatnonzero(labels == piece)
            rows = rows[spread_out(self.z[rows], _MOST_CENTRES)]
            self.pieces.append(radial_basis.fit(self.places[rows], y[rows], plain=plain))

    def normalize(self, f: np.ndarray) -> np.ndarray:
        return (f.astype(float) - self.ideal_point) / self.scale

    def locate(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Turn the user's objective values or weights into places."""
        if self.by_weights:
            return as_shares(name, rows)
        return on_plane(self.normalize(rows * self.problem.signs))

    def predict(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return rows of ``u``, and the ``z`` that are expected of them."""
        space, nearest = self.problem.space, self.tree.query(places)[1]
        y = np.empty((len(places), space.size + self.problem.n_objectives))
        for piece, function in enumerate(self.pieces):
            rows = self.labels[nearest] == piece
            y[rows] = function(places[rows])
        for _, part, where in space.parts():
            if isinstance(part, Categorical):  # nothing lies between two choices
                y[:, where] = self.u[nearest, where]
        return np.clip(y[:, : space.size], 0, 1), y[:, space.size :]


class InverseMap:
    """Predicts the design at a place on a front; made by ``inverse_map``.

    Call it with objective values, or with weights if it was fitted to weights: one row, or several.
    It returns ``x`` without evaluating it.

    Attributes:
        error: The leave-one-out mean squared error, with each variable's range as its unit.
            NaN if no piece has enough points to leave one out.
        n_pieces: The number of pieces, each fitted apart.
        n_evaluations: The evaluations that the fit took.
    """

    def __init__(self, fit: Fit, n_evaluations: int) -> None:
        residuals = np.vstack([piece.residuals for piece in fit.pieces])[:, : fit.u.shape[1]]
        known = residuals[np.isfinite(residuals)]
        self.error = float(np.mean(known**2)) if known.size else float("nan")
        self._fit, self.n_pieces, self.n_evaluations = fit, len(fit.pieces), n_evaluations

    def __call__(self, target: Any) -> Any:
        fit, space = self._fit, self._fit.problem.space
        target = by_name("target", target, fit.problem.names)
        rows = objective_rows("target", target, fit.problem)
        values = space.decode(fit.predict(fit.locate("target", rows))[0])
        values = np.clip(values, space.lower, space.upper)
        return space.unflatten(values if np.ndim(target) == 2 else values[0])

    def __repr__(self) -> str:
        pieces = f"{self.n_pieces} piece{'s' * (self.n_pieces != 1)}"
        return f"InverseMap({pieces}, leave-one-out error {self.error:.3g})"


def as_shares(name: str, weights: np.ndarray) -> np.ndarray:
    """Scale rows of weights to sum to one."""
    total = weights.sum(axis=1, keepdims=True)
    is_bad = np.any(weights < 0, axis=1) | (total[:, 0] == 0)
    if is_bad.any():
        raise ValueError(
            f"{name} must be non-negative weights that are not all zero, got {weights[is_bad][0]}"
        )
    return weights / total
