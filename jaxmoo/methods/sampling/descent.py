"""From many starts to normal approximations of a density's modes, by its gradients.

The work is on the host, and for all members of a batch at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy  # its submodules load on first use, which spares every solve their time

from jaxmoo.methods.sampling.fitting import CLEARANCE
from jaxmoo_kernels.transport import unwarp, warp, warp_slope

# From positions shaped (members, n, d) to log-densities and their gradients. Where a position is
# infeasible, these are minus infinity and zero.
Slopes = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_STRAIGHT_STEPS = 8
_STRAIGHT_LENGTHS = (0.02, 0.08)  # as shares of the diagonal of the box
_SIGN_STEPS = 20
_FIRST_SIGN_STEP, _GROWTH, _SHRINKAGE = 0.1, 1.3, 0.5
_FIRST_SPREAD = 0.03  # of a normal approximation, in logits
_WIDEST = 3.0  # likewise; the uniform distribution has 1.8
_FITTING_STEPS = 14
_CURVATURES = (0.1, 100.0)  # limit the change of a variance in one step
_TRUST_RADIUS = 3.0  # in standard deviations of each entry
_SETBACK = 1.0  # a fall in the bound on the log-mass that undoes a step
_SETTLED = 0.05  # a gain in that bound which is not worth a step


class Normals(NamedTuple):
    """Normal distributions of warped positions, along the axes ``(members, candidates)``."""

    side: np.ndarray
    mean: np.ndarray
    factor: np.ndarray
    log_mass: np.ndarray  # a lower bound, for the density around it
    misfit: np.ndarray  # the standard deviation of the log of the density over the normal one

    @np.errstate(all="ignore")
    def centres(self) -> np.ndarray:
        """Return the positions of the means, shaped ``(members, candidates, d)``."""
        return unwarp(self.side, self.mean)[0][:, :, 0]


@np.errstate(all="ignore")
def descend(
    slopes: Slopes, z: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Lower the energy from each start; return the ends and their log-densities.

    The first steps follow the gradient in the box itself. They are short, since a path to a wide
    mode often crosses the small basin of a narrow one. Then each logit steps by the sign of its
    slope (Rprop), which copes with kinks and with unequal scales.
    """
    height, gradient = slopes(z)
    lengths = random.uniform(*_STRAIGHT_LENGTHS, (*height.shape, 1)) * np.sqrt(z.shape[-1])
    for _ in range(_STRAIGHT_STEPS):
        share = scipy.special.expit(z)
        direction = gradient / (share * (1 - share))
        direction = np.nan_to_num(direction / np.linalg.norm(direction, axis=-1, keepdims=True))
        trial = scipy.special.logit(_short_of_bounds(share, share + lengths * direction))
        new_height, new_gradient = slopes(trial)
        is_taken = (new_height > height)[..., None]
        z, gradient = np.where(is_taken, trial, z), np.where(is_taken, new_gradient, gradient)
        height = np.maximum(new_height, height)
        lengths = np.where(is_taken, lengths, _SHRINKAGE * lengths)

    steps = np.full_like(z, _FIRST_SIGN_STEP)
    for _ in range(_SIGN_STEPS):
        trial = z + steps * np.sign(gradient)
        new_height, new_gradient = slopes(trial)
        steps *= np.where(new_gradient * gradient > 0, _GROWTH, _SHRINKAGE)
        is_taken = np.isfinite(new_height)[..., None]
        z, gradient = np.where(is_taken, trial, z), np.where(is_taken, new_gradient, gradient)
        height = np.where(is_taken[..., 0], new_height, height)
    return z, height


def _short_of_bounds(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Let shares go at most nine tenths of the way to 0 or to 1."""
    return new.clip(old / 10, 1 - (1 - old) / 10)


@np.errstate(all="ignore")
def fit_normals(
    slopes: Slopes, centres: np.ndarray, n_points: int, random: np.random.Generator
) -> Normals:
    """Fit the density around ``centres``, shaped ``(members, candidates, d)``.

    This is variational inference by Newton steps. The curvature comes from a regression of the
    gradients at ``n_points`` draws, so unlike a Hessian it is right at a kink too.
    """
    leading, d = centres.shape[:2], centres.shape[2]
    trial = kept = Normals(
        side=np.zeros((*leading, 1, d)),
        mean=centres[:, :, None],
        factor=np.tile(_FIRST_SPREAD * np.eye(d), (*leading, 1, 1)),
        log_mass=np.full(leading, -np.inf),
        misfit=np.full(leading, np.inf),
    )
    damping = np.ones(leading)
    for _ in range(_FITTING_STEPS):
        noise = random.standard_normal((*leading, n_points, d))
        trial, gradient, curvature = _measure(slopes, _rewarp(trial), noise)
        is_taken = trial.log_mass > kept.log_mass - _SETBACK
        kept = _where(is_taken, trial, kept)
        gain = np.sum(gradient**2, axis=(2, 3)) + np.sum((curvature - np.eye(d)) ** 2, (2, 3)) / 2
        if np.all(is_taken & (gain / 2 < _SETTLED)):
            break
        damping = np.where(is_taken, damping, damping / 2)
        # A candidate that has had too few feasible draws so far needs narrower ones.
        narrowing = np.where(np.isfinite(kept.log_mass), 1, 0.1)[..., None, None]
        kept = kept._replace(factor=narrowing * kept.factor)
        trial = _where(is_taken, _newton_step(trial, gradient, curvature, damping), kept)
    return kept._replace(factor=_triangular(kept))


def _triangular(normals: Normals) -> np.ndarray:
    """Return the Cholesky factors, so that like latents mean like places in fits of like shape."""
    signs = np.where(normals.side < 0, -1, 1).mT
    lower = np.linalg.qr((signs * normals.factor).mT).R.mT
    return signs * lower * np.where(np.linalg.diagonal(lower) < 0, -1, 1)[..., None, :]


def _where(condition: np.ndarray, first: Normals, second: Normals) -> Normals:
    return jax.tree.map(lambda a, b: np.where(condition.T, a.T, b.T).T, first, second)


def _rewarp(normals: Normals) -> Normals:
    """Unbend just the entries that keep clear of their bounds, to first order."""
    centre = unwarp(normals.side, normals.mean)[0]
    share = scipy.special.expit(-np.abs(centre))  # from the nearer bound
    factor = normals.factor / warp_slope(normals.side, centre).mT
    spread = np.linalg.norm(factor, axis=-1)[..., None, :]
    is_clear = CLEARANCE * spread * (1 - share) < 1
    side = np.where(centre < 0, 1.0, -1.0) * is_clear
    factor = factor * np.minimum(_WIDEST / spread, 1).mT * warp_slope(side, centre).mT
    return normals._replace(side=side, mean=warp(side, centre)[0], factor=factor)


def _measure(
    slopes: Slopes, normals: Normals, noise: np.ndarray
) -> tuple[Normals, np.ndarray, np.ndarray]:
    """Score the fits, and return the mean gradient and curvature in the units of ``noise``."""
    side, (n_members, _, n_points, d) = normals.side, noise.shape
    warped = normals.mean + noise @ normals.factor.mT
    z, log_jacobian = unwarp(side, warped)
    is_valid = np.isfinite(log_jacobian)
    height, gradient = slopes(np.where(is_valid[..., None], z, 0).reshape(n_members, -1, d))
    height, gradient = height.reshape(is_valid.shape), gradient.reshape(z.shape)
    is_valid &= np.isfinite(height)
    count = is_valid.sum(axis=-1)

    log_normal = -(np.sum(noise**2, axis=-1) + d * np.log(2 * np.pi)) / 2
    log_normal -= np.linalg.slogdet(normals.factor).logabsdet[..., None]
    log_ratios = np.where(is_valid, height - log_jacobian - log_normal, 0)
    mean_ratio = log_ratios.sum(axis=-1) / count
    variance = np.sum(is_valid * (log_ratios - mean_ratio[..., None]) ** 2, axis=-1) / count
    log_share = np.log(count / n_points)
    is_scored = (count >= d + 4) & np.isfinite(mean_ratio)
    normals = normals._replace(
        log_mass=np.where(is_scored, mean_ratio + log_share, -np.inf),
        misfit=np.where(is_scored, np.sqrt(variance) - log_share, np.inf),
    )

    unbent = (side * gradient - (1 - 2 * warped)) / (warped * (1 - warped))
    gradient = np.where(is_valid[..., None], np.where(side == 0, gradient, unbent), 0)
    design = np.concatenate([np.ones_like(noise[..., :1]), noise], axis=-1) * is_valid[..., None]
    gram = design.mT @ design + 1e-9 * np.eye(d + 1)
    coefficients = np.linalg.solve(gram, design.mT @ gradient @ normals.factor)
    coefficients = np.nan_to_num(coefficients, posinf=0, neginf=0)
    hessian = coefficients[..., 1:, :]
    return normals, coefficients[..., :1, :], -(hessian + hessian.mT) / 2


def _newton_step(
    normals: Normals, gradient: np.ndarray, curvature: np.ndarray, damping: np.ndarray
) -> Normals:
    values, vectors = np.linalg.eigh(curvature)
    values, damping = np.maximum(values, _CURVATURES[0])[..., None, :], damping[..., None, None]
    step = (gradient @ vectors / values) @ vectors.mT
    radius = _TRUST_RADIUS * np.sqrt(step.shape[-1])
    step *= damping * radius / np.maximum(np.linalg.norm(step, axis=-1, keepdims=True), radius)
    mean = normals.mean + step @ normals.factor.mT
    return normals._replace(
        mean=np.where(normals.side == 0, mean, _short_of_bounds(normals.mean, mean)),
        factor=normals.factor @ vectors * np.minimum(values, _CURVATURES[1]) ** (-damping / 2),
    )
