"""The region between a front and its reference, scaled into the unit cube."""

from functools import partial
from typing import NamedTuple, NoReturn, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jaxmoo.indicators.aliases import Maximize, PointsLike, Reference
from jaxmoo.indicators.inputs import Front, array_module, as_front, as_numbers, in_order_of
from jaxmoo.model.checks import warn
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.bitsets import padded_size
from jaxmoo_kernels.hypervolume import Region
from jaxmoo_kernels.jit import is_traced

T = TypeVar("T")


class Bounded(NamedTuple):
    """A front and its reference points, minimized."""

    front: Front
    references: Array  # (r, m)
    inside: Array  # (n,), true for the unmasked points strictly better than a reference point

    def scaled(self, dtype: DTypeLike = np.float32) -> tuple[Region, Array]:
        """Return the padded region in the unit cube, and the log volume of that cube.

        The cube counts as fixed, so that all derivatives go through the region.
        """
        f = self.front.f
        xp = array_module(f, self.references, self.inside)
        corner = self.references.max(axis=0)
        gains = xp.where(self.inside[:, None], corner - f, 0)
        sides = gains.max(axis=0, initial=0)
        sides = xp.where(sides > 0, sides, 1)
        if xp is not np:
            sides = jax.lax.stop_gradient(sides)
        n_padding = padded_size(len(f)) - len(f)
        padded = xp.pad(gains / sides, ((0, n_padding), (0, 0)))
        floors = xp.minimum((corner - self.references) / sides, 1)
        log_volume = xp.log(sides).sum()
        if xp is not np:  # a traced NaN cannot be refused, so it spoils the answer
            has_nan = xp.isnan(f).any(axis=1) & self.front.mask
            is_bad = has_nan.any() | ~xp.isfinite(self.references).all()
            log_volume = xp.where(is_bad, np.nan, log_volume)
        return Region(padded.astype(dtype), floors.astype(dtype)), log_volume


def bound(
    points: PointsLike, ref: Reference, maximize: Maximize, mask: ArrayLike | None
) -> Bounded:
    """Check a front and its reference: a number, a point, or rows of points."""
    references = as_numbers("ref", in_order_of(points, ref, "ref"))
    width = references.shape[-1] if references.ndim else 1
    front = as_front(points, maximize, mask, width=width)
    m = front.f.shape[1]
    is_number = references.ndim == 0
    is_rows = references.ndim <= 2 and width == m and references.size > 0
    if not (is_number or is_rows):
        raise ValueError(
            f"ref must be a number, a point of {m} objectives or rows of such points, got shape "
            f"{references.shape}"
        )
    if not is_traced(references) and not np.isfinite(references).all():
        raise ValueError(f"ref must be finite, got {ref!r}")
    references = (references * front.signs).reshape(-1, m)
    if is_traced(front.f, front.mask, references):
        inside = (front.f[:, None] < references).all(axis=2).any(axis=1)
        return Bounded(front, references, front.mask & inside)
    inside = np.zeros(len(front.f), bool)
    for reference in references:  # one at a time, to bound the memory
        inside |= (front.f < reference).all(axis=1)
    bounded = Bounded(front, references, front.mask & inside)
    _check(bounded, ref)
    return bounded


def _check(bounded: Bounded, ref: Reference) -> None:
    """Refuse an infinite volume, and warn of an empty one."""
    front, inside = bounded.front, bounded.inside
    if np.isinf(front.f[inside]).any():
        row = np.flatnonzero(np.isinf(front.f).any(axis=1) & inside)[0]
        raise ValueError(
            f"row {row} of points, {front.f[row] * front.signs}, has an infinite hypervolume; "
            "leave it out"
        )
    if front.mask.any() and not inside.any():
        warn(
            f"no point is better than ref={ref!r:.200} in every objective, so the hypervolume is "
            "0; choose a reference a little worse than the worst point, and check maximize"
        )


def without_gradient(subject: str, arrays: T) -> T:
    """Return the arrays, and raise an error if JAX is asked for a derivative through them."""
    return _undifferentiated(subject, arrays) if is_traced(arrays) else arrays


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _undifferentiated(subject: str, arrays: T) -> T:
    return arrays


@_undifferentiated.defjvp
def _refuse_gradient(subject: str, primals: tuple, tangents: tuple) -> NoReturn:
    raise TypeError(f"{subject} has no gradient; wrap points in jax.lax.stop_gradient")
