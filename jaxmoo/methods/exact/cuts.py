"""Tangent planes of the convex functions, each of which lies below its function."""

from typing import NamedTuple

import numpy as np

from jaxmoo.methods.exact.model import Model

TANGENT_ROUNDING = 1e-7  # of a tangent's terms: by this much it may pass above its function
VALUE_ROUNDING = 1e-12  # of a convex function's value, as a share of its size


class Cuts(NamedTuple):
    """Output ``rows[i]`` is at least ``planes[i] @ [*x, 1]``."""

    rows: np.ndarray
    planes: np.ndarray

    def take(self, which: np.ndarray | slice) -> "Cuts":
        return Cuts(self.rows[which], self.planes[which])

    def join(self, other: "Cuts") -> "Cuts":
        return Cuts(*map(np.concatenate, zip(self, other, strict=True)))

    def check(self, model: Model, x: np.ndarray, y: np.ndarray) -> None:
        """Refuse a function that passes below one of its own tangents."""
        heights = self.planes @ np.append(x, 1)
        rounding = TANGENT_ROUNDING * (np.abs(self.planes) @ np.append(np.abs(x), 1))
        is_above = heights > y[self.rows] + rounding + VALUE_ROUNDING * model.units[self.rows]
        if is_above.any():
            row = self.rows[is_above.argmax()]
            is_maximized = row < model.problem.n_objectives and model.problem.maximize[row]
            shape = "concave, as a maximized objective must be" if is_maximized else "convex"
            raise ValueError(
                f"convex names {model.names[row]!r}, but it crosses one of its tangents, so it is "
                f"not {shape}; leave out method"
            )


def no_cuts(model: Model) -> Cuts:
    return Cuts(model.convex[:0], np.zeros((0, model.n_variables + 1)))


def tangents(model: Model, x: np.ndarray, y: np.ndarray, gradients: np.ndarray) -> Cuts:
    """Return the cuts at one evaluated point, where its numbers are finite."""
    with np.errstate(invalid="ignore", over="ignore"):
        planes = np.column_stack([gradients, y[model.convex] - gradients @ x])
    return Cuts(model.convex, planes).take(np.isfinite(planes).all(axis=1))
