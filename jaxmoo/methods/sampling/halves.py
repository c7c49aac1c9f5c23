"""What the host does with groups of particles between two compiled stages.

Each half of a group moves by a frozen fit to the other half. Relatives lie in the same half, so a
particle's proposal does not depend on the particle.
"""

import jax
import numpy as np
import scipy  # its submodules load on first use, which spares every solve their time

from jaxmoo.methods.sampling import bookkeeping, programs
from jaxmoo.methods.sampling.fitting import fit_transport
from jaxmoo.methods.sampling.marginals import Marginals
from jaxmoo.methods.sampling.mixture import Mixture, bridge
from jaxmoo.methods.sampling.programs import Path
from jaxmoo.model.densities.chart import Chart
from jaxmoo_kernels.metropolis import Point, Tally
from jaxmoo_kernels.sequential import Group
from jaxmoo_kernels.transport import Transport

_LEAST_OVERLAP = 25  # particles in a group, for a bridge with an error under 0.2
_FADING = 1e-3  # of a group's variances in a stage, at most


def split(array: np.ndarray) -> np.ndarray:
    """Cut each group of rows in two, which become neighbours along the first axis."""
    return array.reshape(2 * len(array), array.shape[1] // 2, *array.shape[2:])


def swapped(halves: np.ndarray) -> np.ndarray:
    """Give each half the rows of the other half of its group."""
    return halves[np.arange(len(halves)) ^ 1]


def fit(chart: Chart, groups: Group, is_normal: bool = False) -> tuple[Group, Transport]:
    """Return the groups with their latest variances, and a fit for each half."""
    smooth = groups.points.position[..., : chart.n_smooth]
    fits = fit_transport(
        swapped(split(smooth)),
        np.repeat(groups.variance, 2, axis=0),
        is_dense=programs.is_dense(chart),
        is_normal=is_normal,
    )
    return groups._replace(variance=smooth.var(axis=1) + _FADING * groups.variance), fits


def as_mixture(chart: Chart, positions: np.ndarray, fits: Transport) -> Mixture:
    """Return each half's fit as a mixture, with marginals for the entries that are not smooth."""
    mixture = Mixture.of(fits)
    if not chart.jumping:
        return mixture
    others = swapped(split(positions[..., chart.n_smooth :]))
    return mixture._replace(marginals=(Marginals(chart, others),))


def proposals(chart: Chart, mixture: Mixture) -> list[Mixture]:
    """Return the mixture and, in a mixed space, also one that moves the smooth entries alone.

    The second is accepted where the marginals are too poor a fit to the other entries.
    """
    if chart.jumping and chart.n_smooth:
        return [mixture, mixture._replace(marginals=())]
    return [mixture]


def for_device(fits: Transport, dtype: np.dtype) -> Transport:
    """Give the fits the axes ``(groups, 2)``, and the run's precision."""
    paired = jax.tree.map(lambda a: a.reshape(len(a) // 2, 2, *a.shape[1:]).astype(dtype), fits)
    return paired._replace(n_drivers=paired.n_drivers.astype(np.int32))


def _evaluate(path: Path, positions: np.ndarray, like: Point) -> Point:
    positions = positions.reshape(like.position.shape).astype(like.position.dtype)
    return jax.device_get(programs.evaluate(path, positions))


@np.errstate(invalid="ignore", over="ignore")
def jump(
    path: Path, groups: Group, mixture: Mixture, random: np.random.Generator
) -> tuple[Group, Tally]:
    """Make one Metropolis-Hastings move of every particle by the mixture's proposal."""
    old, level = groups.points, groups.level
    positions = split(old.position).astype(float)
    positions, log_ratio = mixture.propose(positions, random, path.chart.n_smooth)
    new = _evaluate(path, positions, old)
    gain = (new.base - old.base) + level.power[:, None] * (new.tilt - old.tilt)
    gain = gain + log_ratio.reshape(gain.shape)
    is_taken = gain > -random.standard_exponential(gain.shape)
    is_taken &= new.violation <= level.threshold[:, None]
    points = jax.tree.map(
        lambda a, b: np.where(is_taken if a.ndim == 2 else is_taken[..., None], a, b), new, old
    )
    return groups._replace(points=points), bookkeeping.first_tally(new)


def _log_ratios(points: Point, log_mixture: np.ndarray) -> np.ndarray:
    """Return the log of the final density over a mixture's."""
    log_target = np.where(points.violation == 0, points.base + points.tilt, -np.inf)
    return log_target - log_mixture.reshape(log_target.shape)


def draw_anew(
    path: Path, groups: Group, mixture: Mixture, random: np.random.Generator
) -> tuple[Group, Tally]:
    """Replace the particles by ones of the last level, by importance resampling of a mixture."""
    n_groups, n, _ = groups.points.position.shape
    old = split(groups.points.position)
    proposed, log_proposal = mixture.place(random.standard_normal(old.shape), random, old)
    new = _evaluate(path, proposed, groups.points)
    log_weights = _log_ratios(new, log_proposal)
    counts = random.multinomial(n, scipy.special.softmax(log_weights, axis=1))
    ancestors = np.repeat(np.arange(counts.size), counts.ravel()).reshape(n_groups, n)
    groups = groups._replace(
        points=jax.tree.map(lambda a: a.reshape(counts.size, *a.shape[2:])[ancestors], new),
        level=groups.level._replace(power=np.ones_like(groups.level.power)),
        log_normalizer=(scipy.special.logsumexp(log_weights, axis=1) - np.log(n)).astype(
            groups.step.dtype
        ),
        step=np.ones_like(groups.step),
    )
    return groups, bookkeeping.first_tally(new)


@np.errstate(invalid="ignore", over="ignore")
def renormalize(
    path: Path, groups: Group, mixture: Mixture, n_chains: int, random: np.random.Generator
) -> tuple[Group, Tally]:
    """Estimate the normalizing constants anew, for the members whose fits are close enough.

    Tempering's own estimate lacks whatever mass the particles reached only at the end.
    """
    old, d = groups.points, path.chart.n_smooth
    positions = split(old.position).astype(float)
    latents = random.standard_normal((*positions.shape[:2], d))
    proposed, log_proposal = mixture.place(latents, random, positions)
    new = _evaluate(path, proposed, old)
    at_draws = _log_ratios(old, mixture.weigh(positions, d)[0])
    estimate, overlap = bridge(at_draws, _log_ratios(new, log_proposal))
    is_close = np.repeat(overlap.reshape(-1, n_chains).min(axis=1) >= _LEAST_OVERLAP, n_chains)
    log_normalizer = np.where(is_close, estimate, groups.log_normalizer)
    return groups._replace(log_normalizer=log_normalizer), bookkeeping.first_tally(new)
