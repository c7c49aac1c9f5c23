"""The hypervolume, with a standard error."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from jax.typing import ArrayLike

from jaxmoo.indicators.inputs import array_module, as_numbers, seed_array
from jaxmoo.indicators.region import Bounded, bound, without_gradient
from jaxmoo.model.checks import one_of, warn, whole_number
from jaxmoo_kernels.bitsets import BLOCK
from jaxmoo_kernels.faces import area, log_slopes
from jaxmoo_kernels.hypervolume import estimate_volume
from jaxmoo_kernels.jit import is_traced
from jaxmoo_kernels.replicates import REPLICATES, Effort

METHODS = ("auto", "monte_carlo", "exact")
_EXACT_OBJECTIVES = 31  # the most that moocore takes
# By the number of objectives, the most points whose exact hypervolume takes a moment.
_EXACT_POINTS = {1: np.inf, 2: np.inf, 3: np.inf, 4: 20_000, 5: 1000, 6: 200, 7: 80, 8: 40}
_FEW_POINTS = 12  # the same, for more objectives
_SMALLEST_BLOCK, _LARGEST_BLOCK = 32, 2048  # samples that are drawn at once
_DEFAULT_RTOL = 1e-3
_DEFAULT_SAMPLES = 2**20
_MOST_SAMPLES = 2**27  # where only rtol is given
_GRADIENT_SAMPLES = 2**18  # over all faces of all boxes, unless n_samples is given
_FACE_SAMPLES = (64, 2**14)  # the fewest and the most for one face


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Hypervolume:
    """A hypervolume and its standard error; an exact one has no error and no samples.

    ``log_value`` and ``relative_error`` stay right where ``value`` is beyond the range of a float.
    """

    value: Any
    stderr: Any
    log_value: Any
    relative_error: Any
    n_samples: Any

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        if not isinstance(self.value, float):
            return f"Hypervolume(value={self.value!r}, stderr={self.stderr!r})"
        return f"Hypervolume(value={self.value:.6g}, stderr={self.stderr:.2g})"


def hypervolume(
    points: Any,
    ref: Any,
    *,
    maximize: Any = False,
    method: str = "auto",
    n_samples: int | None = None,
    rtol: float | None = None,
    seed: Any = 0,
    mask: Any = None,
) -> Hypervolume:
    """Return the volume that ``points`` dominate and that itself dominates ``ref``.

    It works under ``jit``, ``vmap`` and ``grad``. There the value is exact for two objectives and
    the gradient for three; beyond, they are sampled.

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
    bounded, words = bound(points, ref, maximize, mask), seed_array(seed)
    n, m = bounded.front.f.shape
    size, effort = _effort(n_samples, rtol, n)
    if not is_traced(bounded) and not bounded.inside.any():
        return Hypervolume(0.0, 0.0, -np.inf, 0.0, 0)
    if is_traced(bounded) and m == 2 and len(bounded.references) == 1 and method != "monte_carlo":
        return _exact_area(bounded)
    if wants_exact(method, bounded, _EXACT_POINTS.get(m, _FEW_POINTS)):
        return _exact(bounded)
    region, log_cube = bounded.scaled()
    if len(bounded.references) > 1:
        region = without_gradient("the hypervolume for a set of reference points", region)
    fixed = jax.lax.stop_gradient(region) if is_traced(region) else region
    log_share, error, count = estimate_volume(size, fixed, words, effort)
    if is_traced(log_share, region):
        face_size = _face_size(n_samples, n * m)
        log_share = _with_gradient(face_size, log_share, region.gains[:n], words)
        value: Any = jnp.exp(log_share + log_cube)
        return Hypervolume(value, value * error, log_share + log_cube, error, count)
    if rtol is not None and float(error) > effort.rtol:
        warn(
            f"rtol={rtol!r} was not reached: the relative error is {float(error):.2g} after "
            f"{int(count):,} samples; raise n_samples or rtol"
        )
    log_value = float(log_share) + float(log_cube)
    value = _representable(log_value)
    return Hypervolume(value, value * float(error), log_value, float(error), int(count))


def wants_exact(method: str, bounded: Bounded, most_points: float) -> bool:
    """Decide on the exact method; if it was asked for and cannot run, say why."""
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


def _effort(n_samples: int | None, rtol: ArrayLike | None, n_points: int) -> tuple[int, Effort]:
    """Return how many samples to draw at once, and when to stop."""
    target = as_numbers("rtol", _DEFAULT_RTOL if rtol is None else rtol)
    if target.shape or not (is_traced(target) or 0 < target < 1):
        raise ValueError(f"rtol must be a number between 0 and 1, got {rtol!r}")
    if n_samples is None:
        ceiling = _DEFAULT_SAMPLES if rtol is None else _MOST_SAMPLES
        most = max(ceiling * BLOCK // max(n_points, BLOCK), REPLICATES * _LARGEST_BLOCK)
    elif (most := whole_number("n_samples", n_samples)) > 2**30:
        raise ValueError(f"n_samples must be at most 2**30, got {n_samples!r}")
    most = max(most, REPLICATES * _SMALLEST_BLOCK)
    size = min(2 ** int(np.log2(most / REPLICATES)), _LARGEST_BLOCK)
    least = most if rtol is None and n_samples is not None else REPLICATES * size
    xp = array_module(target)
    return size, Effort(xp.int32(least), xp.int32(most), xp.asarray(target, np.float32))


def _face_size(n_samples: int | None, n_faces: int) -> int:
    share = np.clip((n_samples or _GRADIENT_SAMPLES) / max(n_faces, 1), *_FACE_SAMPLES)
    return 2 ** int(np.ceil(np.log2(share)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(size: int, log_share: jax.Array, gains: jax.Array, seed: jax.Array) -> jax.Array:
    """Give the estimate of a volume the derivative of the volume itself."""
    return log_share


@_with_gradient.defjvp
def _tangent(size: int, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    log_share, gains, seed = primals
    gains = without_gradient("the gradient of a sampled hypervolume", gains)
    slopes = log_slopes(gains, seed, size)
    relative = jnp.where(jnp.isfinite(slopes), jnp.exp(slopes - log_share), 0)
    return log_share, jnp.sum(relative * tangents[1])


def _exact_area(bounded: Bounded) -> Hypervolume:
    region, log_cube = bounded.scaled(float)
    share = area(region.gains)
    log_value = jnp.where(share > 0, jnp.log(jnp.where(share > 0, share, 1)), -np.inf) + log_cube
    # Scaling keeps the logarithm within range, but would round the value.
    gains = jnp.where(bounded.inside[:, None], bounded.references - bounded.front.f, 0)
    value = jnp.where(jnp.isnan(log_cube), np.nan, area(gains))
    return Hypervolume(value, jnp.zeros_like(value), log_value, jnp.zeros_like(value), jnp.int32(0))


def _exact(bounded: Bounded) -> Hypervolume:
    gains = bounded.references[0] - bounded.front.f[bounded.inside]
    # Scaling by powers of two loses no digit, and keeps the products within range.
    exponents = np.frexp(gains.max(axis=0))[1]
    share = moocore.hypervolume(-np.ldexp(gains, -exponents), ref=0)
    with np.errstate(over="ignore", divide="ignore"):
        log_value = float(np.log(share) + np.log(2) * exponents.sum())
        value = _representable(log_value, float(np.ldexp(share, exponents.sum())))
    return Hypervolume(value, 0.0, log_value, 0.0, 0)


def _representable(log_value: float, value: float | None = None) -> float:
    with np.errstate(over="ignore"):
        value = float(np.exp(log_value)) if value is None else value
    if np.isfinite(log_value) and not np.finfo(float).tiny <= value < np.inf:
        warn(
            f"the hypervolume, exp({log_value:.6g}), is beyond the range of a float; use its "
            "log_value, or rescale the objectives"
        )
    return value
