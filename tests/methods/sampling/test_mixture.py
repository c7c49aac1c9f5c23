"""The host's fits and jumps, on a funnel whose gradients and draws are known in closed form."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from jaxmoo.methods.sampling.fitting import fit_transport, normal_transport
from jaxmoo.methods.sampling.mixture import Mapped, Mixture, bridge
from jaxmoo.methods.sampling.slices import fit_slices
from jaxmoo_kernels.transport import ROOT, log_density

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

N = 20_000
LOG_NORMALIZER = 2 * np.log(2 * np.pi)


def funnel(z):
    """The last entry is standard normal, and the log of ten times the others' scale."""
    log_scale = z[..., 3:] - np.log(10)
    white = z[..., :3] * np.exp(-log_scale)
    square = np.sum(white**2, axis=-1, keepdims=True)
    height = -(z[..., 3:] ** 2 + square) / 2 - 3 * log_scale
    gradient = np.concatenate([-white * np.exp(-log_scale), square - 3 - z[..., 3:]], axis=-1)
    return height[..., 0], gradient


def exact(n, seed):
    z = np.random.default_rng(seed).normal(size=(1, n, 4))
    z[..., :3] *= np.exp(z[..., 3:]) / 10
    return z


def jumped(mixture, z, n_jumps):
    random = np.random.default_rng(1)
    for _ in range(n_jumps):
        trial, log_ratio = mixture.propose(z, random)
        gain = funnel(trial)[0] - funnel(z)[0] + log_ratio
        z = np.where((gain > -random.standard_exponential(gain.shape))[..., None], trial, z)
    return z


def assert_exact(z):
    assert stats.kstest(z[0, :, 3], "norm").pvalue > 1e-3
    assert stats.kstest(10 * z[0, :, 0] * np.exp(-z[0, :, 3]), "norm").pvalue > 1e-3


@pytest.fixture(scope="module")
def without_neck():
    z = exact(N, 0)
    return z[:, z[0, :, 3] > -0.7]


@pytest.fixture(scope="module")
def mixture(without_neck):
    """A fit and slices of wrong draws, and a warped normal that is far off."""
    own = fit_transport(without_neck[:, :500], np.ones((1, 4)), is_dense=True)
    [slices] = fit_slices(funnel, without_neck, 24, np.random.default_rng(0))
    side, mean = np.array([[[1.0, -1, 0, ROOT]]]), np.array([[[0.5, 0.55, 0, 0.5]]])
    stray = normal_transport(side, mean, np.diag([0.05, 0.05, 0.1, 0.3])[None])
    return Mixture.of(own).joined([slices, Mapped(stray)], np.array([[0.4], [0.3]]))


def test_a_fit_finds_the_driver_of_a_funnel():
    fit, fresh = fit_transport(exact(500, 0), np.ones((1, 4)), is_dense=True), exact(N, 1)
    divergence = np.mean(funnel(fresh)[0] - LOG_NORMALIZER - log_density(fit, fresh)[0])
    assert fit.n_drivers.tolist() == [1] and 0 < divergence < 0.3  # a normal fit has 3


def test_a_fit_keeps_a_straight_ridge_that_reaches_the_bounds():
    random = np.random.default_rng(0)
    along = random.uniform(0.01, 0.99, (1, 500))
    shares = np.stack([along, along / 2 + 0.1 + 1e-5 * random.normal(size=along.shape)], axis=-1)
    fit = fit_transport(np.log(shares / (1 - shares)), np.ones((1, 2)), is_dense=True)
    assert np.linalg.svd(fit.factor[0], compute_uv=False)[1] < 1.2e-5


def test_a_fit_covers_the_tails_of_densities_that_lean_on_a_bound():
    def draw(seed):
        shares = np.random.default_rng(seed).exponential(1e-3, (1, 2000, 6))
        return np.log(shares / (1 - shares)), np.sum(np.log(shares) - 1e3 * shares, axis=-1)

    fit, (fresh, heights) = fit_transport(draw(0)[0], np.ones((1, 6)), is_dense=True), draw(1)
    assert np.std(heights - log_density(fit, fresh)[0]) < 0.4  # in logits it is over 1


def test_jumps_keep_exact_draws_exact(mixture):
    start = exact(N, 2)
    end = jumped(mixture, start, 4)
    assert np.mean(end != start) > 0.8
    assert_exact(end)


def test_slices_fill_a_neck_that_no_draw_has_reached(mixture, without_neck):
    assert_exact(jumped(Mixture(mixture.parts[1:2], np.zeros((1, 1, 1))), without_neck, 6))


def test_slices_with_variances_alone_fill_it_too(without_neck):
    parts = fit_slices(funnel, without_neck, 24, np.random.default_rng(0), is_dense=False)
    assert parts[0].factor.shape[-2:] == (1, 3)
    assert_exact(jumped(Mixture(parts, np.zeros((1, 1, 1))), without_neck, 6))


def test_a_mixture_is_normalized_and_bridges_to_the_constant(mixture):
    random, draws = np.random.default_rng(0), exact(N, 3)
    proposed, log_proposal = mixture.place(random.normal(size=draws.shape), random, draws)
    at_proposals = funnel(proposed)[0] - log_proposal
    assert logsumexp(at_proposals) - np.log(N) == pytest.approx(LOG_NORMALIZER, abs=0.03)
    estimate, overlap = bridge(funnel(draws)[0] - mixture.weigh(draws)[0], at_proposals)
    assert abs(estimate - LOG_NORMALIZER) < 4 / np.sqrt(overlap) < 0.05
