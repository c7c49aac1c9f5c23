import jax
import numpy as np
import pytest
from lowering import lower_programs
from numpyro import distributions
from scipy import stats

import jaxmoo as jm
from jaxmoo_kernels.frontier import PRIOR_SCALE, PRIOR_SHAPE


def objectives(x):
    return {
        "cost": x["size"] + 0.1 * x["kind"],
        "yield": -((1 - x["size"]) ** 2) + 0.05 * x["kind"],
    }


PROBLEM = jm.Problem(
    objectives,
    {"size": jm.Real(0, 1), "kind": jm.Binary(())},
    inequalities=lambda x: 0.2 - x["size"],
    maximize="yield",
)
COSTS = np.random.default_rng(0).uniform(0.25, 0.9, (8, 2))
MEASURED = COSTS * [1, -1]
ONE_WEIGHT = jm.Tchebycheff([0.6, 1.4], scale=1)


def midpoints(low, high, n):
    return low + (np.arange(n) + 0.5) * (high - low) / n


def moments_on_a_grid(alpha, shares, log_noise, tilt):
    """Integrate the posterior, whose slack plus noise is SciPy's skew normal."""
    axes = midpoints(0.2, 1, 24), [0, 1], shares, midpoints(-21, 3, 32), log_noise
    size, kind, share, slack, noise = np.meshgrid(*axes, indexing="ij", sparse=True)
    f = size + 0.1 * kind, (1 - size) ** 2 - 0.05 * kind
    total = -tilt * np.maximum(0.6 * f[0], 1.4 * f[1])
    total = total + sum(-PRIOR_SHAPE * v - PRIOR_SCALE / np.exp(v) for v in (slack, noise))
    h, sigma = np.exp(slack / 2), np.exp(noise / 2)
    for first, second in COSTS:
        a, b = share * (first - f[0]), (1 - share) * (second - f[1])
        if alpha is None:
            total = total + stats.norm.logpdf(a - b, 0, sigma * 2**0.5)
        row, s = (
            ((a + b) / 2, sigma / 2**0.5)
            if alpha is None
            else (np.maximum(a, b) + alpha * (a + b), sigma)
        )
        total = total + stats.skewnorm.logpdf(row, h / s, 0, np.hypot(h, s))
    mass = np.exp(total - total.max())
    quantities = size, size**2, kind, share, slack, noise
    return [np.sum(mass * quantity) / mass.sum() for quantity in quantities]


def assert_moments(posterior, expected):
    size, parameters = posterior.x["size"], posterior.parameters
    share = parameters["weights"][..., 0] if "weights" in parameters else None
    scales = (
        2 * np.log(parameters[k]) if k in parameters else None
        for k in ("slack_scale", "noise_scale")
    )
    for draws, value in zip(
        (size, size**2, posterior.x["kind"], share, *scales), expected, strict=True
    ):
        if draws is not None:
            assert abs(posterior.mean(draws) - value) < 4 * posterior.stderr(draws)
            assert posterior.effective_sample_size(draws) > 200  # or the line above proves little


@pytest.mark.parametrize("noise_scale", [0.1, None])
def test_gdea_draws_from_its_posterior_times_the_density(noise_scale):
    method = jm.GDEA(alpha=0.3, noise_scale=noise_scale, observed_f=MEASURED)
    posterior = jm.sample(PROBLEM, ONE_WEIGHT, method, inverse_temperature=5, n_draws=2000)
    log_noise = midpoints(-21, 1, 44) if noise_scale is None else [np.log(0.01)]
    assert_moments(posterior, moments_on_a_grid(0.3, [0.3], log_noise, 5))
    assert np.all(np.abs(posterior.statistics["acceptance"] - 0.25) < 0.12)
    assert posterior.x["size"].min() >= 0.2
    assert posterior.f[..., 1] == pytest.approx(objectives(posterior.x)["yield"])


@pytest.mark.parametrize("noise_scale", [0.1, None])
def test_goal_attainment_draws_from_its_posterior_with_joint_weights(noise_scale):
    method = jm.GoalAttainmentGibbs(noise_scale=noise_scale, observed_f=MEASURED)
    flat = distributions.Dirichlet(np.ones(2))
    posterior = jm.sample(PROBLEM, ONE_WEIGHT, method, weight_prior=flat, n_draws=2000)
    log_noise = midpoints(-8, 0, 16) if noise_scale is None else [np.log(0.01)]
    assert_moments(posterior, moments_on_a_grid(None, midpoints(0, 1, 20), log_noise, 0))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_model_two_recovers_the_point_and_the_noise_behind_measurements():
    random, weights = np.random.default_rng(1), np.array([[0.3, 0.7], [0.8, 0.2]])
    residuals = np.abs(random.normal(0, 0.1, (300, 1))) + random.normal(0, 0.02, (300, 2))
    measured = [0.5, 0.25] + residuals / weights[0]
    method = jm.GoalAttainmentGibbs(noise_scale=None, observed_f=measured * [1, -1])
    prior = {"kind": distributions.DiscreteUniform(0, 0)}  # the other kind has a mode of its own
    posterior = jm.sample(
        PROBLEM, jm.WeightedSum(weights, scale=1), method, prior=prior, n_draws=300
    )
    assert not posterior.x["kind"].any()
    assert posterior.f.shape == (2, 4, 300, 2)
    for of, truth in ((posterior.x["size"], 0.5), ("noise_scale", 0.02), ("slack_scale", 0.1)):
        assert abs(posterior.mean(of)[0] - truth) < 4 * posterior.std(of)[0] < 0.25 * truth
    assert posterior.mean("noise_scale")[1] > 0.05  # the wrong weights leave more to the noise


@pytest.mark.filterwarnings("ignore:.*mixed")
def test_the_programs_lower_for_cuda():
    def run():
        jm.sample(PROBLEM, ONE_WEIGHT, jm.GDEA(observed_f=MEASURED, n_warmup=1), n_draws=10)

    with jax.enable_x64(True):
        assert lower_programs(run) >= {"_outputs_at", "violations", "run"}


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"observed_x": {"size": [0.5, 0.1], "kind": [0, 0]}}, {}, "point 1 .* misses"),
        ({"observed_f": MEASURED, "n_observations": 5}, {}, "leave out n_observations"),
        ({"n_observations": 10**9}, {}, "lower n_chains"),
        ({}, {"inverse_temperature": distributions.Gamma(1, 1)}, "noise_scale=None"),
        ({}, {"scalarization": jm.GoalAttainment([0, 0], [1, 1])}, "Tchebycheff or WeightedSum"),
        ({}, {"initial": {"size": 0.5, "kind": 0}}, "not initial"),
        ({}, {"prior": {"size": distributions.Uniform(0, 0.1)}}, "support of prior"),
    ],
)
def test_bad_requests_are_refused(options, arguments, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        jm.sample(PROBLEM, **{"scalarization": ONE_WEIGHT} | arguments, method=jm.GDEA(**options))
