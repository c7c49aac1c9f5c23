"""What a model needs beyond its two statements to be raced against local solvers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bench.models.model import Model


class SmoothForm(NamedTuple):
    """A model prepared by hand for SLSQP: without kinks, and scaled.

    `outputs(z)` returns the two objectives, the inequalities (at most zero) and the equalities.
    `to_x(z)` returns the flat point of the model's space.
    """

    outputs: Callable
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    to_x: Callable = np.asarray
    objective_size: float = 1.0  # SLSQP's first step suits an objective of about this size


@dataclass(frozen=True, kw_only=True)
class RacedModel(Model):
    """With `needs_exact_zero`, the second objective is a sum of shortages that must vanish."""

    smooth: SmoothForm
    needs_exact_zero: bool = False
