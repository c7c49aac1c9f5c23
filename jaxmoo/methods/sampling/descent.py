"""From many starts to normal approximations of a density's modes, by its slopes.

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
_VALLEY_PLACE = 0.2  # of the way to a known mode: beyond a small basin, and before the next rise
_SIGN_STEPS = 20
DESCENT_STEPS = 1 + _STRAIGHT_STEPS + _SIGN_STEPS  # calls of the slopes
_FIRST_SIGN_STEP, _GROWTH, _SHRINKAGE = 0.1, 1.3, 0.5
_FIRST_SPREAD = 0.03  # of a normal approximation, in logits
_WIDEST = 3.0  # likewise; the uniform distribution has 1.8
_FITTING_STEPS, _MOST_FITTING_STEPS = 14, 40  # the further ones only while the best fit gains
_PATIENCE = 3  # steps in which it must do so
_SPARE_POINTS = 4  # feasible ones that a regression needs, beyond one for each predictor
_CURVATURES = (0.1, 100.0)  # limit the change of a variance in one step
_TRUST_RADIUS = 3.0  # in standard deviations of each entry
_SETBACK = 1.0  # a fall in the bound on the log-mass that undoes a step
_SETTLED = 0.05  # a gain in that bound which is not worth a step


class Normals(NamedTuple):
    """Normal distributions of warped positions, along the axes ``(members, candidates)``."""

    side: np.ndarray
    mean: np.ndarray
    factor: np.ndarray  # of the covariance: (d, d), or (1, d) for a diagonal one
    log_mass: np.ndarray  # a lower bound, for the density around it
    misfit: np.ndarray  # the standard deviation of the log of the density over the normal one
    jumping: np.ndarray | None = None  # (n, size - d): draws of the other entries, at the mean

    @np.errstate(all="ignore")
    def centres(self) -> np.ndarray:
        """Return the positions of the means, shaped ``(members, candidates, d)``."""
        return unwarp(self.side, self.mean)[0][:, :, 0]


@np.errstate(all="ignore")
def descend(
    slopes: Slopes, z: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Lower the energy from each start; return the ends and their log-densities.

    After some straight steps, each logit steps by the sign of its slope (Rprop), which copes with
    kinks and with unequal scales.
    """
    z, height, gradient = _step_straight(slopes, z, random)
    steps = np.full_like(z, _FIRST_SIGN_STEP)
    for _ in range(_SIGN_STEPS):
        trial = z + steps * np.sign(gradient)
        new_height, new_gradient = slopes(trial)
        steps *= _SHRINKAGE + (_GROWTH - _SHRINKAGE) * (new_gradient * gradient > 0)
        is_refused = ~np.isfinite(new_height)
        for old, new in ((z, trial), (height, new_height), (gradient, new_gradient)):
            new[is_refused] = old[is_refused]
        z, height, gradient = trial, new_height, new_gradient
    return z, height


@np.errstate(all="ignore")
def screen(
    slopes: Slopes, z: np.ndarray, centres: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Begin a descent from each start, and tell which have met a mode that is not yet known.

    This is a hill-valley test, at a third of the cost of a whole descent. Each end is
    compared with a point on its way to the known mode that its slope points to best. If that mode
    is the only one, and its level sets are convex, the log-density cannot fall on the way.

    Args:
        centres: Those of the known modes, shaped ``(members, modes, d)``.

    Returns:
        The ends, and for each the fall of the log-density; a positive one shows a valley.
    """
    z, height, gradient = _step_straight(slopes, z, random)
    share, targets = scipy.special.expit(z), scipy.special.expit(centres)
    direction = gradient / (share * (1 - share))
    alignments = []
    for target in targets.swapaxes(0, 1):
        way = target[:, None] - share
        alignments.append(np.vecdot(direction, way) / np.sqrt(np.vecdot(way, way)))
    aimed_at = np.take_along_axis(targets, np.argmax(alignments, axis=0)[..., None], axis=1)
    between = share + _VALLEY_PLACE * (aimed_at - share)
    fall = height - slopes(np.log(between / (1 - between)))[0]
    return z, np.where(np.isfinite(height), fall, -np.inf)


def _step_straight(
    slopes: Slopes, z: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Follow the gradient in the box itself; return the ends, their log-densities and slopes.

    The steps are short, since a path to a wide mode often crosses the small basin of a narrow one.
    """
    z = z.astype(float)
    height, gradient = slopes(z)
    share = scipy.special.expit(z)
    lengths = random.uniform(*_STRAIGHT_LENGTHS, (*height.shape, 1)) * np.sqrt(z.shape[-1])
    for _ in range(_STRAIGHT_STEPS):
        direction = gradient / (share * (1 - share))
        step = direction * (lengths / np.sqrt(np.vecdot(direction, direction))[..., None])
        step[~np.isfinite(step)] = 0
        new_share = _short_of_bounds(share, share + step)
        trial = np.log(new_share / (1 - new_share))
        new_height, new_gradient = slopes(trial)
        is_taken = (new_height > height)[..., None]
        z = np.where(is_taken, trial, z)
        share = np.where(is_taken, new_share, share)
        gradient = np.where(is_taken, new_gradient, gradient)
        height = np.maximum(new_height, height)
        lengths = np.where(is_taken, lengths, _SHRINKAGE * lengths)
    return z, height, gradient


def _short_of_bounds(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Let shares go at most nine tenths of the way to 0 or to 1."""
    return new.clip(old / 10, 1 - (1 - old) / 10)


@np.errstate(all="ignore")
def fit_normals(
    slopes: Slopes,
    centres: np.ndarray,
    n_points: int,
    random: np.random.Generator,
    *,
    is_dense: bool = True,
) -> Normals:
    """Fit the density around ``centres``, shaped ``(members, candidates, d)``.

    This is variational inference by Newton steps. The curvature comes from a regression of the
    gradients at ``n_points`` draws, so unlike a Hessian it is right at a kink too. Unless
    ``is_dense``, only its diagonal is fitted.
    """
    leading, d = centres.shape[:2], centres.shape[2]
    identity = np.eye(d) if is_dense else np.ones((1, d))
    trial = kept = Normals(
        side=np.zeros((*leading, 1, d)),
        mean=centres[:, :, None],
        factor=np.tile(_FIRST_SPREAD * identity, (*leading, 1, 1)),
        log_mass=np.full(leading, -np.inf),
        misfit=np.full(leading, np.inf),
    )
    boldness, best_masses = np.ones(leading), []
    for _ in range(_MOST_FITTING_STEPS):
        noise = random.standard_normal((*leading, n_points, d))
        trial, gradient, curvature = _measure(slopes, _rewarp(trial), noise)
        is_taken = trial.log_mass > kept.log_mass - _SETBACK
        boldness = _next_boldness(boldness, trial.log_mass - kept.log_mass, d)
        kept = _where(is_taken, trial, kept)
        squares = np.sum(gradient**2, axis=(2, 3)) + np.sum((curvature - identity) ** 2, (2, 3)) / 2
        if np.all(is_taken & (squares / 2 < _SETTLED)):
            break
        best_masses.append(kept.log_mass.max(axis=1))
        if len(best_masses) >= _FITTING_STEPS:
            gain = best_masses[-1] - best_masses[-1 - _PATIENCE]
            if not np.any(gain > _SETBACK):
                break
        # A candidate that has had too few feasible draws so far needs narrower ones.
        narrowing = np.where(np.isfinite(kept.log_mass), 1, 0.1)[..., None, None]
        kept = kept._replace(factor=narrowing * kept.factor)
        trial = _where(is_taken, _newton_step(trial, gradient, curvature, boldness), kept)
    return kept._replace(factor=_triangular(kept) if is_dense else kept.factor)


def _next_boldness(boldness: np.ndarray, gain: np.ndarray, d: int) -> np.ndarray:
    """Double it after a step that gained as much as one to the edge of the trust region must.

    Below 1 it damps the steps, and above 1 it widens that region. A setback calls for damping.
    """
    is_far = np.isfinite(gain) & (gain > d * (_TRUST_RADIUS * boldness) ** 2 / 2 + _SETBACK)
    after_success = np.where(is_far, 2 * boldness, boldness)
    return np.where(gain > -_SETBACK, after_success, np.minimum(boldness, 1) / 2)


def _is_diagonal(factor: np.ndarray) -> bool:
    return factor.shape[-2] != factor.shape[-1]


def log_determinant(factor: np.ndarray) -> np.ndarray:
    """Return the log of the absolute determinant of each dense or diagonal factor."""
    if _is_diagonal(factor):
        return np.log(np.abs(factor)).sum(axis=(-2, -1))
    return np.linalg.slogdet(factor).logabsdet


def _stretched(factor: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Return the factor after each entry is multiplied by its ratio, shaped ``(..., 1, d)``."""
    return factor * (ratios if _is_diagonal(factor) else ratios.mT)


def _times(rows: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Multiply each row by the factor."""
    return rows * factor if _is_diagonal(factor) else rows @ factor.mT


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
    factor = _stretched(normals.factor, 1 / warp_slope(normals.side, centre))
    if _is_diagonal(factor):
        spread = np.abs(factor)
    else:
        spread = np.linalg.norm(factor, axis=-1)[..., None, :]
    is_clear = CLEARANCE * spread * (1 - share) < 1
    side = np.where(centre < 0, 1.0, -1.0) * is_clear
    factor = _stretched(factor, np.minimum(_WIDEST / spread, 1) * warp_slope(side, centre))
    return normals._replace(side=side, mean=warp(side, centre)[0], factor=factor)


def _measure(
    slopes: Slopes, normals: Normals, noise: np.ndarray
) -> tuple[Normals, np.ndarray, np.ndarray]:
    """Score the fits, and return the mean gradient and curvature in the units of ``noise``."""
    side, factor, (n_members, n_fits, n_points, d) = normals.side, normals.factor, noise.shape
    warped = normals.mean + _times(noise, factor)
    z, log_jacobian = unwarp(side, warped)
    is_valid = np.isfinite(log_jacobian) & np.isfinite(z).all(axis=-1)
    z[~is_valid] = 0
    height, gradient = slopes(z.reshape(n_members, n_fits * n_points, d))
    height, gradient = height.reshape(is_valid.shape), gradient.reshape(z.shape)
    is_valid &= np.isfinite(height)
    count = is_valid.sum(axis=-1)

    log_normal = -(np.vecdot(noise, noise) + d * np.log(2 * np.pi)) / 2
    log_normal -= log_determinant(factor)[..., None]
    log_ratios = np.where(is_valid, height - log_jacobian - log_normal, 0)
    mean_ratio = log_ratios.sum(axis=-1) / count
    variance = np.sum(is_valid * (log_ratios - mean_ratio[..., None]) ** 2, axis=-1) / count
    log_share = np.log(count / n_points)
    n_predictors = 1 if _is_diagonal(factor) else d
    is_scored = (count >= n_predictors + _SPARE_POINTS) & np.isfinite(mean_ratio)
    normals = normals._replace(
        log_mass=np.where(is_scored, mean_ratio + log_share, -np.inf),
        misfit=np.where(is_scored, np.sqrt(variance) - log_share, np.inf),
    )

    unbent = (side * gradient - (1 - 2 * warped)) / (warped * (1 - warped))
    gradient = np.where(side == 0, gradient, unbent)
    gradient[~is_valid] = 0
    if _is_diagonal(factor):
        return normals, *_regress_each(noise, gradient * factor, is_valid)
    return normals, *_regress_jointly(noise, gradient @ factor, is_valid)


def _regress_jointly(
    noise: np.ndarray, gradient: np.ndarray, is_valid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit ``gradient = intercept - noise @ curvature``, and return these two."""
    ones = np.ones((*is_valid.shape, 1))
    design = np.concatenate([ones, noise], axis=-1) * is_valid[..., None]
    gram = design.mT @ design + 1e-9 * np.eye(design.shape[-1])
    coefficients = np.nan_to_num(np.linalg.solve(gram, design.mT @ gradient), posinf=0, neginf=0)
    hessian = coefficients[..., 1:, :]
    return coefficients[..., :1, :], -(hessian + hessian.mT) / 2


def _regress_each(
    noise: np.ndarray, gradient: np.ndarray, is_valid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit ``gradient = intercept - noise * curvature`` in each entry alone."""
    mean_of = is_valid[..., None, :] / is_valid.sum(axis=-1)[..., None, None]
    centre = mean_of @ noise
    curvature = -(mean_of @ ((noise - centre) * gradient)) / (mean_of @ (noise - centre) ** 2)
    intercept = mean_of @ gradient + curvature * centre
    intercept, curvature = np.nan_to_num([intercept, curvature], posinf=0, neginf=0)
    return intercept, curvature


def _newton_step(
    normals: Normals, gradient: np.ndarray, curvature: np.ndarray, boldness: np.ndarray
) -> Normals:
    """Step in the principal axes of the curvature, within a trust region."""
    factor, boldness = normals.factor, boldness[..., None, None]
    damping = np.minimum(boldness, 1)
    if not _is_diagonal(factor):
        values, axes = np.linalg.eigh(curvature)
        factor, gradient, curvature = factor @ axes, gradient @ axes, values[..., None, :]
    curvature = np.maximum(curvature, _CURVATURES[0])
    step = gradient / curvature
    radius = _TRUST_RADIUS * np.maximum(boldness, 1) * np.sqrt(step.shape[-1])
    step *= damping * radius / np.maximum(np.linalg.norm(step, axis=-1, keepdims=True), radius)
    mean = normals.mean + _times(step, factor)
    return normals._replace(
        mean=np.where(normals.side == 0, mean, _short_of_bounds(normals.mean, mean)),
        factor=factor * np.minimum(curvature, _CURVATURES[1]) ** (-damping / 2),
    )
