"""The scales that all particles share, and how a point is scored in them."""

from types import ModuleType
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.acceptance import Score
from jaxmoo_kernels.descent import Model
from jaxmoo_kernels.objectives import are_finite, total
from jaxmoo_kernels.violation import total_violation

_SATURATION = 0.1  # the tie-break levels off at the inverse of this, in ranges


class Frame(NamedTuple):
    """Objectives are normalized as ``z = (f - ideal_point) / scale``."""

    ideal_point: Array
    scale: Array
    tie_break: Array  # the weight of the normalized objectives' sum
    tolerance: Array = None  # of each constraint
    constraint_scale: Array = None
    relaxation: Array = None  # a total violation up to this counts as none
    penalties: Array = None  # on each constraint, for a search that crosses them

    @property
    def n_objectives(self) -> int:
        return self.scale.shape[-1]

    @property
    def namespace(self) -> ModuleType:
        """NumPy or ``jax.numpy``, as the frame's arrays are."""
        return self.scale.__array_namespace__()

    def normalize(self, y: Array) -> Array:
        """Return ``z`` for rows of outputs, or of objectives alone."""
        return (y[..., : self.n_objectives] - self.ideal_point) / self.scale

    def tie_break_at(self, z: Array) -> Array:
        """It is bounded, or it would keep a front that has shrunk to a point from growing."""
        return self.tie_break * total(z / (1 + _SATURATION * abs(z)))

    def violation(self, y: Array, n_inequalities: int) -> Array:
        """Return the scaled total by which each row misses; infinite where an output is."""
        xp, c = y.__array_namespace__(), y[..., self.n_objectives :]
        missed = np.zeros((), y.dtype)
        if c.shape[-1]:
            missed = total_violation(c, n_inequalities, self.tolerance, self.constraint_scale)
        return xp.where(are_finite(y), missed, np.inf)

    def fitted(self, low: Array, high: Array) -> "Frame":
        """Normalize by the range from ``low`` to ``high``; keep the old scale where it is empty."""
        xp = high.__array_namespace__()
        return self._replace(ideal_point=low, scale=xp.where(high > low, high - low, self.scale))


class Aim(Protocol):
    """One particle's subproblem: minimize the largest term, where no limit is positive."""

    def terms(self, frame: Frame, f: Array) -> Array: ...

    def limits(self, frame: Frame, f: Array) -> Array: ...


class Given(NamedTuple):
    """The user's scalarizations as aims; every leaf has the particles as its first axis."""

    scalarization: Scalarization
    unit: Array  # the scalarization's typical range

    def terms(self, frame: Frame, f: Array) -> Array:
        return self.scalarization.terms(f) / self.unit + frame.tie_break_at(frame.normalize(f))

    def limits(self, frame: Frame, f: Array) -> Array:
        return self.scalarization.excess(f) / self.scalarization.excess_unit(frame.scale)


def assess(n_inequalities: int, frame: Frame, aim: Aim, y: jax.Array) -> tuple[Model, Score]:
    """Return what a descent sees at one point with outputs ``y``, and the point's score."""
    f, c = y[: frame.n_objectives], y[frame.n_objectives :]
    terms, limits = aim.terms(frame, f), aim.limits(frame, f)
    scaled = c / frame.constraint_scale
    inequalities, equalities = scaled[:n_inequalities], scaled[n_inequalities:]
    missed = jnp.maximum(limits, 0).sum() if limits.size else 0
    if c.size:
        missed += total_violation(c, n_inequalities, frame.tolerance, frame.constraint_scale)
    energy = terms.max()
    if frame.penalties is not None:
        # An inequality presses from one unit inside, so that its slope is even across the border.
        pressure = jnp.concatenate([jnp.maximum(inequalities + 1, 0), equalities])
        energy += jnp.sum(frame.penalties * pressure**2) / 2
    is_valid = jnp.isfinite(y.sum() + 0 * energy)
    violation = jnp.where(is_valid, jnp.maximum(missed - frame.relaxation, 0), jnp.inf)
    model = Model(terms, jnp.concatenate([inequalities, limits]), equalities)
    return model, Score(violation, jnp.where(is_valid, energy, 0))


def score_rows(n_inequalities: int, frame: Frame, aims: Aim, y: jax.Array) -> Score:
    """Score each row of outputs by the aim of the particle in that row."""
    return jax.vmap(lambda aim, y: assess(n_inequalities, frame, aim, y)[1])(aims, y)
