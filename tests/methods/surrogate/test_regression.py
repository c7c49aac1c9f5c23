import numpy as np
from scipy.optimize import approx_fprime

from jaxmoo.methods.surrogate.regression import Model

RANDOM = np.random.default_rng(0)
X, UNSEEN = RANDOM.random((80, 4)), RANDOM.uniform(0.2, 0.8, (20, 4))


def outputs(x):
    quadratic = (x @ [1, -2, 3, 1]) ** 2 + x[:, 0]
    return np.column_stack(
        [quadratic, np.sin(3 * x[:, 0]) * x[:, 1], np.exp(12 * x[:, 2]), 0 * x[:, 0]]
    )


MODEL = Model(X, outputs(X), outputs(X).min(axis=0))


def test_quadratic_curved_steep_and_constant_outputs_are_predicted():
    predicted, true = MODEL.predict(MODEL.standardize(UNSEEN)), outputs(UNSEEN)
    np.testing.assert_allclose(predicted[:, [0, 3]], true[:, [0, 3]], atol=1e-4)
    np.testing.assert_allclose(predicted[:, 1], true[:, 1], atol=0.03)
    np.testing.assert_allclose(predicted[:, 2], true[:, 2], rtol=0.2, atol=1e-4 * np.exp(12))


def test_the_jacobian_is_that_of_the_predictions():
    z = MODEL.standardize(UNSEEN[:3])
    for row, jacobian in zip(z, MODEL.linearize(z)[1], strict=True):
        differences = approx_fprime(row, lambda at: MODEL.predict(at[None])[0], 1e-6)
        np.testing.assert_allclose(jacobian, differences, rtol=1e-3, atol=1e-3)


def test_noise_is_smoothed_away():
    true = X @ [1.0, 2, 0, -1]
    noisy = true + 0.2 * np.random.default_rng(1).normal(size=len(X))
    model = Model(X, noisy[:, None], noisy.min(keepdims=True))
    assert np.std(model.predict(model.standardize(X))[:, 0] - true) < 0.6 * np.std(noisy - true)
