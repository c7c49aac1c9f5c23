"""The hypervolume, with a standard error."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.indicators.aliases import Maximize, PointsLike, Reference, Scalar
from jaxmoo.indicators.inputs import array_module, as_numbers, seed_array
from jaxmoo.indicators.region import Bounded, bound, without_gradient
from jaxmoo.model.aliases import Seed
from jaxmoo.model.checks import one_of, warn, whole_number
from jaxmoo_kernels.bitsets import BLOCK
from jaxmoo_kernels.faces import area, log_slopes
from jaxmoo_kernels.hypervolume import Volume, estimate_volume
from jaxmoo_kernels.jit import is_traced
from jaxmoo_kernels.replicates import REPLICATES, Effort

METHODS = ("auto", "monte_carlo", "exact")
_EXACT_OBJECTIVES = 31  # the most that moocore takes
# By the number of objectives, the most points whose exact hypervolume takes a moment.
_EXACT_POINTS = {1: np.inf, 2: np.inf, 3: np.inf, 4: 20_000, 5: 1000, 6: 200, 7: 80, 8: 40}
_FEW_POINTS = 12  # the same, for more objectives
_SMALLEST_BLOCK, _LARGEST_BLOCK = 32, 2048  # samples that are drawn at once
_DEFAULT_RTOL = 1e-3
_DEFAULT_SAMPLES = 2**20  # the most, where neither rtol nor n_samples is given
_MOST_SAMPLES = 2**27  # where only rtol is given
_MOST_GIVEN_SAMPLES = 2**30  # samples are counted in int32
_GRADIENT_SAMPLES = 2**18  # over all faces of all boxes, unless n_samples is given
_FACE_SAMPLES = (64, 2**14)  # the fewest and the most for one face


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Hypervolume:
    """A hypervolume and its standard error; an exact one has no error and no samples.

    Attributes:
        value: The volume, in the product of the objectives' units.
        stderr: Its standard error.
        log_value: Its natural logarithm, which stays right beyond the range of a float.
        relative_error: ``stderr / value``, which does too.
        n_samples: How many samples were drawn.
    """

    value: Scalar
    stderr: Scalar
    log_value: Scalar
    relative_error: Scalar
    n_samples: int | jax.Array

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        if not isinstance(self.value, float):
            return f"Hypervolume(value={self.value!r}, stderr={self.stderr!r})"
        return f"Hypervolume(value={self.value:.6g}, stderr={self.stderr:.2g})"


def hypervolume(
    points: PointsLike,
    ref: Reference,
    *,
    maximize: Maximize = False,
    method: str = "auto",
    n_samples: int | None = None,
    rtol: float | None = None,
    seed: Seed = 0,
    mask: ArrayLike | None = None,
) -> Hypervolume:
    """Return the volume that ``points`` dominate and that itself dominates ``ref``.

    It works under ``jit``, ``vmap`` and ``grad``. There the value is exact for two objectives and
    the gradient for three; beyond, they are sampled.

    The indicator is that of Zitzler and Thiele (1999). It is sampled along rays (Deng and Zhang
    2019) or in the points' boxes (Karp and Luby 1983), whichever a pilot run finds better.

    Args:
        points: An ``(n, m)`` array or a ``Result``. Points not better than ``ref`` add nothing.
        ref: A number for every objective, a point, or an ``(r, m)`` reference set.
        maximize: True, a flag for each objective, or indices. A ``Result`` brings its own.
        method: ``"exact"`` calls moocore. ``"auto"`` does so where it takes only a moment.
        n_samples: How many samples to draw, rounded up; with ``rtol``, the most to draw.
        rtol: Sample until ``stderr <= rtol * value``. With neither this nor ``n_samples``,
            sampling ends at 0.001 or at about a million samples.
        seed: An int or a JAX key.
        mask: True for the rows that count. The others may hold anything.

    >>> hypervolume([[1, 2], [2, 1]], [2.5, 2.5])
    Hypervolume(value=1.25, stderr=0)
    >>> estimate = hypervolume([[1, 2], [2, 1]], [2.5, 2.5], method="monte_carlo")
    >>> abs(estimate.value - 1.25) < 4 * estimate.stderr < 0.005
    True
    """
    one_of("method", method, METHODS)
    bounded = bound(points, ref, maximize, mask)
    words = seed_array(seed)
    n, m = bounded.front.f.shape
    block_size, effort = _effort(n_samples, rtol, n)
    has_reference_set = len(bounded.references) > 1
    if not is_traced(bounded) and not bounded.inside.any():
        return _without_error(value=0.0, log_value=-np.inf)
    if is_traced(bounded) and m == 2 and not has_reference_set and method != "monte_carlo":
        return _exact_area(bounded)
    if wants_exact(method, bounded, _EXACT_POINTS.get(m, _FEW_POINTS)):
        return _exact(bounded)

    region, log_cube = bounded.scaled()
    if has_reference_set:
        region = without_gradient("the hypervolume for a set of reference points", region)
    fixed = jax.lax.stop_gradient(region) if is_traced(region) else region
    share = estimate_volume(block_size, fixed, words, effort)
    if is_traced(share, region):
        face_size = _face_size(n_samples, n_faces=n * m)
        log_value = _with_gradient(face_size, share.log_value, region.gains[:n], words) + log_cube
        value = jnp.exp(log_value)
        error = share.relative_error
        return Hypervolume(value, value * error, log_value, error, share.n_samples)
    if rtol is not None and float(share.relative_error) > effort.rtol:
        warn(
            f"rtol={rtol!r} was not reached: the relative error is "
            f"{float(share.relative_error):.2g} after {int(share.n_samples):,} samples; raise "
            "n_samples or rtol"
        )
    return _on_host(share, float(log_cube))


def wants_exact(method: str, bounded: Bounded, most_points: float) -> bool:
    """Decide on the exact method; if it was asked for and cannot run, say why.

    ``"auto"`` takes it for up to ``most_points`` points inside the reference.
    """
    obstacle = ""
    if is_traced(bounded):
        obstacle = "cannot run under jit, vmap or grad, except for a hypervolume in two objectives"
    elif len(bounded.references) > 1:
        obstacle = "takes one reference point, not a set"
    elif bounded.front.f.shape[1] > _EXACT_OBJECTIVES:
        obstacle = f"takes at most {_EXACT_OBJECTIVES} objectives"
    if method == "exact" and obstacle:
        raise ValueError(f'method="exact" {obstacle}; use method="monte_carlo"')
    is_quick = not obstacle and bounded.inside.sum() <= most_points
    return method == "exact" or (method == "auto" and bool(is_quick))


def _effort(n_samples: int | None, rtol: float | None, n_points: int) -> tuple[int, Effort]:
    """Return how many samples to draw at once, and when to stop."""
    target = as_numbers("rtol", _DEFAULT_RTOL if rtol is None else rtol)
    if target.shape or not (is_traced(target) or 0 < target < 1):
        raise ValueError(f"rtol must be a number between 0 and 1, got {rtol!r}")
    if n_samples is None:
        ceiling = _DEFAULT_SAMPLES if rtol is None else _MOST_SAMPLES
        # A sample's cost grows with the points, so beyond one block of them the ceiling falls.
        affordable = ceiling * BLOCK // max(n_points, BLOCK)
        most = max(affordable, REPLICATES * _LARGEST_BLOCK)
    else:
        most = max(whole_number("n_samples", n_samples), REPLICATES * _SMALLEST_BLOCK)
        if most > _MOST_GIVEN_SAMPLES:
            raise ValueError(f"n_samples must be at most 2**30, got {n_samples!r}")
    block_size = min(2 ** int(np.log2(most / REPLICATES)), _LARGEST_BLOCK)
    is_fixed_count = rtol is None and n_samples is not None
    least = most if is_fixed_count else REPLICATES * block_size
    xp = array_module(target)
    return block_size, Effort(xp.int32(least), xp.int32(most), xp.asarray(target, np.float32))


def _face_size(n_samples: int | None, n_faces: int) -> int:
    """Return the gradient's samples for each face of each box, a power of two."""
    for_each_face = (n_samples or _GRADIENT_SAMPLES) / max(n_faces, 1)
    return 2 ** int(np.ceil(np.log2(np.clip(for_each_face, *_FACE_SAMPLES))))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(size: int, log_share: jax.Array, gains: jax.Array, seed: jax.Array) -> jax.Array:
    """Give the estimate of a volume the derivative of the volume itself."""
    return log_share


@_with_gradient.defjvp
def _tangent(size: int, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    log_share, gains, seed = primals
    gains = without_gradient("the gradient of a sampled hypervolume", gains)
    _, change_in_gains, _ = tangents
    log_derivatives = log_slopes(gains, seed, size)
    of_log_share = jnp.where(jnp.isfinite(log_derivatives), jnp.exp(log_derivatives - log_share), 0)
    return log_share, jnp.sum(of_log_share * change_in_gains)


def _exact_area(bounded: Bounded) -> Hypervolume:
    """Measure two traced objectives by a sum that JAX can differentiate."""
    region, log_cube = bounded.scaled(float)
    share = area(region.gains)
    positive_share = jnp.where(share > 0, share, 1)  # the logarithm's slope at 0 would give NaN
    log_value = jnp.where(share > 0, jnp.log(positive_share), -np.inf) + log_cube
    # Scaling keeps the logarithm within range, but would round the value.
    gains = jnp.where(bounded.inside[:, None], bounded.references - bounded.front.f, 0)
    value = jnp.where(jnp.isnan(log_cube), np.nan, area(gains))
    zero = jnp.zeros_like(value)
    return Hypervolume(value, zero, log_value, relative_error=zero, n_samples=jnp.int32(0))


def _exact(bounded: Bounded) -> Hypervolume:
    gains = bounded.references[0] - bounded.front.f[bounded.inside]
    # Scaling by powers of two loses no digit, and keeps the products within range.
    _, exponents = np.frexp(gains.max(axis=0))
    share = moocore.hypervolume(-np.ldexp(gains, -exponents), ref=0)
    with np.errstate(over="ignore", divide="ignore"):
        log_value = float(np.log(share) + np.log(2) * exponents.sum())
        value = float(np.ldexp(share, exponents.sum()))
    _warn_if_out_of_range(value, log_value)
    return _without_error(value, log_value)


def _without_error(value: float, log_value: float) -> Hypervolume:
    return Hypervolume(value, stderr=0.0, log_value=log_value, relative_error=0.0, n_samples=0)


def _on_host(share: Volume, log_cube: float) -> Hypervolume:
    """Turn a share of the cube into a volume, in Python's floats."""
    log_value = float(share.log_value) + log_cube
    with np.errstate(over="ignore"):
        value = float(np.exp(log_value))
    _warn_if_out_of_range(value, log_value)
    error = float(share.relative_error)
    return Hypervolume(value, value * error, log_value, error, int(share.n_samples))


def _warn_if_out_of_range(value: float, log_value: float) -> None:
    if np.isfinite(log_value) and not np.finfo(float).tiny <= value < np.inf:
        warn(
            f"the hypervolume, exp({log_value:.6g}), is beyond the range of a float; use its "
            "log_value, or rescale the objectives"
        )
