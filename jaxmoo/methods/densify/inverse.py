"""The map from a place on the front to the design that lands there."""

import numpy as np
from scipy.spatial import KDTree

from jaxmoo.front import radial_basis
from jaxmoo.front.archive import Points
from jaxmoo.front.focus import objective_rows
from jaxmoo.front.pieces import on_plane
from jaxmoo.front.thinning import spans, spread_out
from jaxmoo.model.aliases import ObjectiveValues, PyTree
from jaxmoo.model.checks import by_name
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.bounded import Categorical

_MOST_CENTRES = 600  # of one piece; the time of a fit grows with their cube


class Fit:
    """The fitted map, from places to rows of the unit cube.

    ``z`` is the normalized objectives, and a *place* is the map's input: ``z`` projected on the
    simplex plane, or a weight vector.

    Args:
        problem: The problem that the points solve.
        front: The points to fit.
        weights: The weight vector of each point, if these are the places.
        labels: The piece of the front that each point lies in. Each piece is fitted apart.
        plain: Whether to fit the published form, as in ``radial_basis.fit``.
    """

    def __init__(
        self,
        problem: Problem,
        front: Points,
        weights: np.ndarray | None,
        labels: np.ndarray,
        plain: bool,
    ) -> None:
        self.problem = problem
        self.labels = labels
        self.u = front.u.astype(float)
        self.ideal_point = front.f.min(axis=0)
        self.scale = spans(front.f).astype(float)
        self.z = self.normalize(front.f)
        self.by_weights = weights is not None
        self.places = on_plane(self.z) if weights is None else weights
        self.tree = KDTree(self.places)

        # The objectives are fitted beside the design, to tell where a prediction should land.
        outputs = np.hstack([self.u, self.z])
        self.pieces: list[radial_basis.RadialBasis] = []
        for piece in range(labels.max() + 1):
            rows = np.flatnonzero(labels == piece)
            rows = rows[spread_out(self.z[rows], _MOST_CENTRES)]
            self.pieces.append(radial_basis.fit(self.places[rows], outputs[rows], plain=plain))

    def normalize(self, f: np.ndarray) -> np.ndarray:
        """Return ``z`` for minimized objectives: the given points span 0 to 1 in each."""
        return (f.astype(float) - self.ideal_point) / self.scale

    def locate(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Turn the user's objective values or weights, from the argument ``name``, into places."""
        if self.by_weights:
            return as_shares(name, rows)
        return on_plane(self.normalize(rows * self.problem.signs))

    def predict(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return rows of ``u``, and the ``z`` that are expected of them.

        A place belongs to the piece of the given point that is nearest to it.
        """
        space = self.problem.space
        _, nearest = self.tree.query(places)
        outputs = np.empty((len(places), space.size + self.problem.n_objectives))
        for piece, function in enumerate(self.pieces):
            is_in_piece = self.labels[nearest] == piece
            outputs[is_in_piece] = function(places[is_in_piece])
        u, z = np.hsplit(outputs, [space.size])
        for _, part, where in space.parts():
            if isinstance(part, Categorical):  # nothing lies between two choices
                u[:, where] = self.u[nearest, where]
        return np.clip(u, 0, 1), z

    def expected_z(self, places: np.ndarray) -> np.ndarray:
        """Return only the ``z`` of ``predict``."""
        _, z = self.predict(places)
        return z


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
        self._fit = fit
        self.n_pieces = len(fit.pieces)
        self.n_evaluations = n_evaluations
        residuals = np.vstack([piece.residuals for piece in fit.pieces])
        of_variables = residuals[:, : fit.problem.space.size]
        known = of_variables[np.isfinite(of_variables)]
        self.error = float(np.mean(known**2)) if known.size else float("nan")

    def __call__(self, target: ObjectiveValues) -> PyTree:
        """Return the design for one row of ``target``, or designs shaped like ``Result.x``."""
        problem = self._fit.problem
        space = problem.space
        in_order = by_name("target", target, problem.names)
        places = self._fit.locate("target", objective_rows("target", in_order, problem))
        u, _ = self._fit.predict(places)
        values = np.clip(space.decode(u), space.lower, space.upper)
        is_one_row = np.ndim(in_order) != 2
        return space.unflatten(values[0] if is_one_row else values)

    def __repr__(self) -> str:
        noun = "piece" if self.n_pieces == 1 else "pieces"
        return f"InverseMap({self.n_pieces} {noun}, leave-one-out error {self.error:.3g})"


def as_shares(name: str, weights: np.ndarray) -> np.ndarray:
    """Check rows of weights from the argument ``name``, and scale each to sum to one."""
    totals = weights.sum(axis=1)
    is_bad = np.any(weights < 0, axis=1) | (totals == 0)
    if is_bad.any():
        raise ValueError(
            f"{name} must be non-negative weights that are not all zero, got {weights[is_bad][0]}"
        )
    return weights / totals[:, None]
