import jax
import numpy as np
import pytest
from numpyro import distributions as kinds
from numpyro.distributions.transforms import AffineTransform, ExpTransform
from scipy import stats

from jaxmoo.model.densities.priors import log_prior

X = np.array([-1.5, 0, 0.5, 1, 2, 3, 3.5], np.float32)
HALVES = kinds.Categorical(np.array([0.25, 0.75]))


def moved(base, *transforms):
    return kinds.TransformedDistribution(base, list(transforms))


def two_boxes(x):
    return 0.25 * stats.uniform(0, 1).pdf(x) + 0.75 * stats.uniform(2, 1).pdf(x)


CASES = {
    "edge": (kinds.Exponential(1.0), stats.expon.pdf),
    "half": (kinds.HalfNormal(2.0), stats.halfnorm(0, 2).pdf),
    "shifted": (moved(kinds.Exponential(1.0), AffineTransform(1.0, 2.0)), stats.expon(1, 2).pdf),
    "mirrored": (
        moved(kinds.Exponential(1.0), AffineTransform(1.0, -1.0)),
        lambda x: stats.expon.pdf(1 - x),
    ),
    "scaled": (moved(kinds.Uniform(), AffineTransform(1.0, 2.0)), stats.uniform(1, 2).pdf),
    "chained": (
        moved(kinds.Normal(), ExpTransform(), AffineTransform(0.75, 1.0)),
        stats.lognorm(1, 0.75).pdf,
    ),
    "expanded": (
        moved(kinds.Exponential(1.0), AffineTransform(1.0, 1.0)).expand([1]).to_event(1),
        stats.expon(1).pdf,
    ),
    "mixed": (
        kinds.MixtureSameFamily(
            HALVES, moved(kinds.Exponential(np.ones(2)), AffineTransform(np.array([0.0, 2]), 1.0))
        ),
        lambda x: 0.25 * stats.expon.pdf(x) + 0.75 * stats.expon(2).pdf(x),
    ),
    "listed": (
        kinds.MixtureGeneral(
            HALVES, [kinds.Uniform(), kinds.Uniform(2, 3)], support=kinds.constraints.real
        ),
        two_boxes,
    ),
    "whole": (kinds.Poisson(2.0), stats.poisson(2).pmf),
}


@pytest.mark.parametrize("name", CASES)
def test_a_prior_has_its_true_support_with_the_edges(name):
    prior, density = CASES[name]
    logs = jax.jit(jax.vmap(log_prior, (None, 0)))(prior, X[:, None])
    np.testing.assert_allclose(np.exp(logs), density(X), rtol=1e-5)
