import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from lowering import lower_for_cuda
from scipy import stats

from jaxmoo.uncertainty import risk

RANDOM = np.random.default_rng(0)
OUTCOMES = RANDOM.normal(size=(8, 30)).round(1)  # rounded, so that there are ties and zeros
COUNTS = RANDOM.multinomial(100, np.ones(30) / 30)


def worst_of_two(y):
    return -np.mean([min(pair) for pair in itertools.product(y, y)])


def distorted(y):
    return -np.sort(y) @ np.diff(stats.norm.cdf(stats.norm.ppf(np.linspace(0, 1, len(y) + 1)) + 1))


def tail(deviations, order):
    return np.mean(np.maximum(deviations, 0) ** order) / np.mean(np.abs(deviations)) ** order


DEFINITIONS = {
    "mean": np.mean,
    "variance": np.var,
    "mean_absolute_deviation": lambda y: np.abs(y - y.mean()).mean(),
    "semideviation": lambda y: np.sqrt(np.mean(np.minimum(y - y.mean(), 0) ** 2)),
    "downside_risk": lambda y: np.maximum(-y, 0).mean(),
    "value_at_risk": lambda y: -np.sort(y)[5],
    "conditional_value_at_risk": lambda y: -np.sort(y)[:5].mean(),
    "wang": distorted,
    "dual_power": worst_of_two,
    "upper_tail_moment": lambda y: tail(y - y.mean(), 3),
    "lower_tail_moment": lambda y: tail(y.mean() - y, 4),
}


@pytest.mark.parametrize("name", DEFINITIONS)
def test_weights_count_as_repeated_outcomes(name):
    expected = [DEFINITIONS[name](np.repeat(y, COUNTS)) for y in OUTCOMES]
    np.testing.assert_allclose(jax.jit(getattr(risk, name))(OUTCOMES, COUNTS), expected, 1e-4, 1e-6)


@pytest.mark.parametrize("name", DEFINITIONS)
def test_gradients_match_differences_and_are_finite_at_constant_outcomes(name):
    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(getattr(risk, name)))
        y, step = np.random.default_rng(1).normal(size=(2, 30))
        difference = both(y + 1e-6 * step, COUNTS)[0] - both(y - 1e-6 * step, COUNTS)[0]
        assert both(y, COUNTS)[1] @ step == pytest.approx(float(difference) / 2e-6, 1e-5, 1e-8)
        value, gradient = both(np.full(30, 0.1), COUNTS)
        assert abs(value) < 0.11 and np.isfinite(gradient).all()


@pytest.mark.parametrize("name", risk.__all__)
def test_a_measure_suits_cuda(name):
    lower_for_cuda(jax.value_and_grad(getattr(risk, name)), OUTCOMES[0], COUNTS)


def test_quantiles_are_exact_at_every_level():
    y = np.random.default_rng(2).normal(size=1000).astype(np.float32)
    levels = np.arange(1, 1000) / 1000
    found = jax.jit(jax.vmap(lambda level: risk.value_at_risk(y, level=level)))(levels)
    np.testing.assert_allclose(found, np.sort(-y)[:-1], 1e-6)


@pytest.mark.parametrize("measure", [risk.value_at_risk, risk.conditional_value_at_risk])
def test_a_missing_outcome_gives_nan(measure):
    assert np.isnan(measure(np.array([np.nan, 1, 2, 3]), level=0.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: risk.value_at_risk([1, 2], level=95), "level must be between 0 and 1"),
        (lambda: risk.mean([1, 2], [1, -1]), "weights must be"),
        (lambda: risk.mean([1, 2], [0, 0]), "weights must be"),
        (lambda: risk.mean([1, 2], [1, 1, 1]), "weights has shape"),
        (lambda: risk.value_at_risk([1, 2], level=[0.9, 0.95]), "level must be one number"),
        (lambda: risk.value_at_risk([1, 2], 0.95), "level is a keyword"),
        (lambda: risk.variance(pd.DataFrame(OUTCOMES)), "outcomes is a table"),
        (lambda: risk.variance([]), "outcomes needs"),
        (lambda: risk.dual_power([1, 2], power=0.5), "power must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
