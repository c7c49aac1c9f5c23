"""The reasons not to trust a posterior. Each names its cause and a remedy."""

from collections.abc import Iterator

import numpy as np

from jaxmoo.front.posterior import Posterior
from jaxmoo.methods.sampling.base import Request, Sampler
from jaxmoo.methods.sampling.chains import ChainSampler
from jaxmoo.methods.sampling.particles import ParticleSampler
from jaxmoo.model.scalarizations import WeightedSum

_LARGEST_R_HAT = 1.05
# Under so many effective draws for each chain, R-hat and stderr are themselves unreliable (Vehtari
# et al. 2021). A short run, which cannot have so many, must reach this share of its draws.
_FEWEST_EFFECTIVE, _LEAST_EFFICIENCY = 100, 0.1
_MOST_SATURATED = 0.5  # of the trajectories, before their limit is blamed for poor mixing
_STALLED = 0.9  # of the effective share that a stage aims at; rounding alone stays above it
_COARSEST_LOG_DENSITY = 0.05  # a rounding error that changes a move's odds by 5%
_FEWEST_LEVELS = 10  # of the floating-point grid in a standard deviation
_UNEQUAL_UNITS = 100.0  # a ratio of two objectives' sizes at which the smaller has no say


def doubts(posterior: Posterior, sampler: Sampler, request: Request) -> Iterator[str]:
    """Yield a message for each check that fails."""
    labels, columns = zip(*posterior._columns(), strict=True)
    yield from _poor_mixing(posterior, sampler, labels, np.stack(columns, axis=-1))
    yield from _shared_bias(posterior, [*labels, "the log-density"])
    shares = posterior.statistics.get("stage_effective_share", 1.0)
    if isinstance(sampler, ParticleSampler) and np.min(shares) < _STALLED * sampler.effective_share:
        yield (
            "tempering stalled: even its least step lost effective sample size, as the "
            "scalarization spans too many orders of magnitude; narrow the bounds"
        )
    if posterior.n_divergences:
        yield (
            f"{posterior.n_divergences:,} trajectories diverged, so the draws may be biased; raise "
            "NUTS's target_acceptance, give a maximum a smoothing, or use SMC()"
        )
    if posterior.n_invalid:
        yield (
            f"{posterior.n_invalid:,} of {posterior.n_evaluations:,} evaluations were NaN or "
            "infinite, and were rejected"
        )
    if request.dtype == np.float32 and _is_coarse(posterior):
        yield (
            "resolution is lost: float32 is too coarse for so narrow a density, or so large a "
            'scalarization; pass dtype="float64", or set ideal_point near the objectives\' values'
        )
    if sampler.needs_density:
        yield from _unequal_units(posterior, request)


def _in(member: list[np.intp]) -> str:
    return "".join(f" in member {index} of the batch" for index in member)


def _poor_mixing(
    posterior: Posterior, sampler: Sampler, labels: tuple[str, ...], draws: np.ndarray
) -> Iterator[str]:
    """Report chains that disagree, or that agree but seldom reach a tail, such as a funnel's neck.

    The labels are those of the last axis of ``draws``.
    """
    r_hat = np.nan_to_num(posterior.r_hat(draws), posinf=np.inf)
    if r_hat.max() > _LARGEST_R_HAT:
        *member, row = np.unravel_index(r_hat.argmax(), r_hat.shape)
        yield (
            f"the chains have not mixed: R-hat is {r_hat.max():.3g} for {labels[row]}"
            f"{_in(member)}; {_mixing_advice(posterior, sampler, member)}"
        )
    elif isinstance(sampler, ChainSampler):
        n_chains, n_draws = posterior.f.shape[-3:-1]
        sizes = np.nan_to_num(posterior.effective_sample_size(draws, "tail"), nan=np.inf)
        if sizes.min() < n_chains * min(_FEWEST_EFFECTIVE, _LEAST_EFFICIENCY * n_draws):
            *member, row = np.unravel_index(sizes.argmin(), sizes.shape)
            yield (
                f"the chains have not mixed in the tails: {labels[row]}{_in(member)} has only "
                f"{sizes.min():.0f} effective draws there, too few to trust R-hat and stderr; "
                f"{_mixing_advice(posterior, sampler, member)}"
            )


def _mixing_advice(posterior: Posterior, sampler: Sampler, member: list[np.intp]) -> str:
    if not sampler.needs_density:
        return "raise n_warmup or noise_scale, or give a prior"
    if posterior._are_particles:
        return "raise n_draws or SMC's n_moves"
    if "saturated" in posterior.statistics:
        share = posterior.statistics["saturated"][tuple(member)].mean()
        if share > _MOST_SATURATED:
            return f"max_depth cut {share:.0%} of the trajectories short, so raise NUTS's max_depth"
    return "raise n_warmup and n_draws, or use SMC()"


def _shared_bias(posterior: Posterior, labels: list[str]) -> Iterator[str]:
    """Report the faults that all chains have in common, and that R-hat therefore misses."""
    drift = posterior.statistics.get("drift", np.zeros(1))
    if drift.any():
        *member, _ = where = np.unravel_index(drift.argmax(), drift.shape)
        yield (
            f"the draws have not settled: {labels[posterior.statistics['drifting_row'][where]]}"
            f"{_in(member)} still drifted by {drift.max():.2g} standard deviations under the last "
            "moves, so tempering has left a bias that R-hat and stderr do not show; raise SMC's "
            "n_moves, or leave it and move at their defaults"
        )
    missed = posterior.statistics.get("missed_mass", np.zeros(1))
    if missed.any():
        *member, _ = np.unravel_index(missed.argmax(), missed.shape)
        if posterior._are_particles:
            remedy = (
                'SMC cannot jump there, to the point in statistics["missed_mode"], so sample each '
                "mode within bounds of its own, and weigh the runs by their log_normalizer"
            )
        else:
            remedy = "use SMC(), which jumps between modes"
        yield (
            f"the chains have missed a mode{_in(member)}: a descent found one that holds about "
            f"{missed.max():.0%} of the mass or more, and few of the draws; {remedy}"
        )


def _is_coarse(posterior: Posterior) -> bool:
    """Tell whether float32 rounds away the spread of a real, or changes of the log-density."""
    space, eps = posterior.space, np.finfo(np.float32).eps
    if posterior.log_density is None or posterior.f.shape[-2] < _FEWEST_LEVELS:
        return False
    values = space.flatten(posterior.x)
    mean, spread = posterior.mean(values), posterior.std(values)
    to_bound = np.minimum(mean - space.lower, space.upper - mean)
    is_free = (space.levels == 0) & (to_bound > 0) & (spread > 1e-12 * np.abs(mean))
    is_narrow = is_free & (spread < _FEWEST_LEVELS * eps * np.maximum(np.abs(mean), to_bound))
    return bool(
        is_narrow.any() or eps * np.abs(posterior.log_density).max() > _COARSEST_LOG_DENSITY
    )


def _unequal_units(posterior: Posterior, request: Request) -> Iterator[str]:
    """Report an unset scale under which one objective dwarfs another, despite their weights."""
    fields = vars(request.scalarization)
    if "weights" not in fields or fields.get("scale", 1) is not None:
        return
    f = posterior.f * request.problem.signs
    origin = fields.get("reference_point", fields.get("ideal_point"))
    if isinstance(request.scalarization, WeightedSum):  # to which an offset does not matter
        origin = posterior.mean(f)
    if origin is not None:
        f = f - origin[..., None, None, :]
    sizes = np.sqrt(posterior.mean(f**2))
    weights = fields["weights"] if posterior.weights is None else posterior.mean("weights")

    def dwarfs(size: np.ndarray) -> np.ndarray:
        large, small = size[..., :, None], size[..., None, :]
        return (large > _UNEQUAL_UNITS * small) & (small > 0)

    is_varied = posterior.std(f - f[..., :1, :1, :]) > 0
    pairs = np.argwhere(dwarfs(sizes) & dwarfs(sizes * weights * is_varied))
    if len(pairs):
        *member, large, small = pairs[0]
        ratio = sizes[(*member, large)] / sizes[(*member, small)]
        yield (
            f"the weight of {posterior.names[small]} has almost no effect: without a scale the "
            f"objectives count in their own units, where {posterior.names[large]} is {ratio:.2g} "
            "times as large; pass scalarization.scaled_to(result) with a result of solve, or "
            "scale=1 if the units are meant"
        )
