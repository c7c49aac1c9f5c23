"""Diagnostics of draws shaped ``(chains, draws, ...)``.

R-hat and the effective sample sizes are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner
(2021), and equal ArviZ's.
"""

import numpy as np
import scipy  # its submodules load on first use, which spares every solve their time

_FEWEST_DRAWS = 4
_TAILS = (0.05, 0.95)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Return the rank-normalized split R-hat: the larger of those for location and for spread.

    It is NaN for a constant quantity.
    """
    if draws.shape[1] < _FEWEST_DRAWS:
        return np.full(draws.shape[2:], np.nan)
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    return np.fmax(_scale_reduction(normal_scores(halves)), _scale_reduction(normal_scores(folded)))


def _scale_reduction(draws: np.ndarray) -> np.ndarray:
    n_draws = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    between = draws.mean(axis=1).var(axis=0, ddof=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.sqrt(between / within + (n_draws - 1) / n_draws)


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace draws by the normal quantiles of their ranks in all chains; ties share a rank."""
    total = draws.shape[0] * draws.shape[1]
    rows = np.ascontiguousarray(draws.reshape(total, -1).T)
    order = rows.argsort(axis=1)
    ordered = np.take_along_axis(rows, order, axis=1)
    is_edge = np.ones((len(rows), total + 1), bool)
    is_edge[:, 1:-1] = ordered[:, 1:] != ordered[:, :-1]
    places = np.arange(total)
    first = np.maximum.accumulate(np.where(is_edge[:, :-1], places, 0), axis=1)
    last = np.minimum.accumulate(np.where(is_edge[:, 1:], places, total)[:, ::-1], axis=1)[:, ::-1]
    ranks = 1 + np.arange(2 * total - 1) / 2  # all that there can be, which is quicker
    quantiles = scipy.special.ndtri((ranks - 3 / 8) / (total + 1 / 4))  # Blom's
    scores = np.empty(rows.shape)
    np.put_along_axis(scores, order, quantiles[first + last], axis=1)
    return np.where(np.isnan(rows), np.nan, scores).T.reshape(draws.shape)


def bulk_effective_size(draws: np.ndarray) -> np.ndarray:
    """Return the effective sample size of the ranks."""
    if draws.shape[1] < _FEWEST_DRAWS:
        return np.full(draws.shape[2:], np.nan)
    return _geyer_size(normal_scores(_split(draws)))


def tail_effective_size(draws: np.ndarray) -> np.ndarray:
    """Return the lower of the effective sample sizes of the 5% and the 95% quantile."""
    if draws.shape[1] < _FEWEST_DRAWS:
        return np.full(draws.shape[2:], np.nan)
    quantiles = np.quantile(draws, _TAILS, axis=(0, 1))
    return np.minimum(*(_geyer_size(_split(draws <= q).astype(float)) for q in quantiles))


def effective_size(draws: np.ndarray, are_particles: bool) -> np.ndarray:
    """Return the number of independent draws that would give the mean as precisely.

    Relatives lie side by side in a group of particles, so autocorrelation sees their likeness. An
    error that a whole group shares shows in the spread of the groups' means. The size is NaN for a
    constant quantity.
    """
    n_chains, n_draws = draws.shape[:2]
    if n_draws < _FEWEST_DRAWS:
        return np.full(draws.shape[2:], np.nan)
    draws = _from_first(draws)
    size = np.where(draws.any(axis=(0, 1)), _geyer_size(_split(draws)), np.nan)
    if not are_particles:
        return size
    size = np.minimum(size, n_chains * n_draws)
    if n_chains > 1:
        between = draws.mean(axis=1).var(axis=0, ddof=1) / n_chains
        with np.errstate(invalid="ignore", divide="ignore"):
            size = np.minimum(size, draws.var(axis=(0, 1), ddof=1) / between)
    return size


def _geyer_size(draws: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations in pairs while those are positive, and make the pairs decrease."""
    n_chains, n_draws = draws.shape[:2]
    total, draws = n_chains * n_draws, _from_first(draws)
    covariance = _autocovariance(draws)
    within = covariance[0] * n_draws / (n_draws - 1)
    variance = covariance[0] + draws.mean(axis=1).var(axis=0, ddof=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = 1 - (within - covariance) / variance
    correlation[0] = 1

    n_pairs = max((n_draws - 1) // 2, 1)
    even = correlation[: 2 * n_pairs : 2]
    pairs = even + correlation[1 : 2 * n_pairs : 2]
    is_summed = np.logical_and.accumulate(pairs > 0, axis=0)
    is_summed[-1] = False
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=0), axis=0, where=is_summed) - 1
    # The next even lag counts once, which steadies the estimate for alternating draws.
    remainder = np.where(pairs >= 0, even, np.maximum(even, 0))
    time = time + np.take_along_axis(remainder, is_summed.sum(axis=0, keepdims=True), axis=0)[0]
    return np.where(variance == 0, total, total / np.maximum(time, 1 / np.log10(total)))


def stderr(draws: np.ndarray, are_particles: bool) -> np.ndarray:
    """Return the Monte Carlo standard error of the mean; 0 for a constant quantity."""
    spread = _from_first(draws).std(axis=(0, 1))
    return np.where(spread > 0, spread / np.sqrt(effective_size(draws, are_particles)), 0)


def geweke(draws: np.ndarray, first: float, last: float) -> np.ndarray:
    """Return for each chain the z-score between the means of its first and last shares."""
    n_draws = draws.shape[1]
    chains = np.moveaxis(draws, 0, 1)[None]  # each chain becomes a quantity of its own
    early, late = chains[:, : int(first * n_draws)], chains[:, n_draws - int(last * n_draws) :]
    if min(early.shape[1], late.shape[1]) < _FEWEST_DRAWS:
        raise ValueError(f"first={first} and last={last} leave too few of {n_draws} draws")
    error = np.hypot(stderr(early, False), stderr(late, False))
    with np.errstate(invalid="ignore", divide="ignore"):
        return (early.mean(axis=(0, 1)) - late.mean(axis=(0, 1))) / error


def autocorrelation(draws: np.ndarray, max_lag: int) -> np.ndarray:
    """Return the chains' mean autocorrelation at the lags from 0 to ``max_lag``."""
    covariance = _autocovariance(_from_first(draws))
    with np.errstate(invalid="ignore", divide="ignore"):
        return covariance[: max_lag + 1] / covariance[0]


def _autocovariance(draws: np.ndarray) -> np.ndarray:
    """Return the chains' mean autocovariance, with the lags along the first axis."""
    n_draws = draws.shape[1]
    length = scipy.fft.next_fast_len(2 * n_draws)
    spectrum = scipy.fft.rfft(draws - draws.mean(axis=1, keepdims=True), length, axis=1)
    return (
        scipy.fft.irfft(np.mean(np.abs(spectrum) ** 2, axis=0), length, axis=0)[:n_draws] / n_draws
    )


def _split(draws: np.ndarray) -> np.ndarray:
    """Make two chains of each, without the middle one of an odd number of draws."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _from_first(draws: np.ndarray) -> np.ndarray:
    """Shift a constant to exactly zero, where rounding cannot give it a variance."""
    return draws - draws[:1, :1]
