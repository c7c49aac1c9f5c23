import jax
import numpy as np
import pytest
from lowering import lower_for_cuda
from scipy.special import softmax

import jaxmoo as jm
from jaxmoo.methods import optimum

PLANE = jm.Problem(lambda x: x, jm.Real(0, 1, 2))


def test_a_smoothed_maximum_is_finite_for_huge_terms_and_has_the_gradient_of_a_softmax():
    smoothed = jm.Tchebycheff([1, 1], smoothing=1e-3)
    for f in ([1e36, 3], [-1e36, -1e37]):
        assert smoothed(f) == pytest.approx(f[0])
    f = np.array([0.5, 0.501], np.float32)
    np.testing.assert_allclose(jax.grad(smoothed)(f), softmax(f / 1e-3), rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.WeightedSum([1, 2])(np.ones((5, 2))), r"f of shape \(5, 2\)"),
        (lambda: jm.WeightedSum([[1, 2], [3, 4]])([1, 1]), r"batch of shape \(2,\)"),
        (lambda: jm.EpsilonConstraint(0, {1: 5})([3, 4]), "give an index and a vector"),
        (lambda: jm.EpsilonConstraint(0, {"f0": 5}).bind(PLANE), "which is optimized"),
        (lambda: jm.EpsilonConstraint(0, {"f1": 5, 1: 6}).bind(PLANE), "each objective once"),
    ],
)
def test_what_would_be_summed_or_dropped_without_a_word_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_scoring_a_batch_lowers_for_cuda():
    batch = jm.Tchebycheff([[1, 2], [2, 1]], smoothing=0.1).bind(PLANE)
    lower_for_cuda(optimum._table, batch, np.ones((8, 2), np.float32))
