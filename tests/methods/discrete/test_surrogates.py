import jax
import numpy as np

import jaxmoo as jm
from jaxmoo.front.archive import Points
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.stage import Frame
from jaxmoo.methods.discrete.surrogates import Surrogates
from jaxmoo.methods.exact.reading import read_affine_part


def cost(values):
    flow, on, count = values.T
    return on * (5 + 2 * flow + 0.5 * flow**2) + (count - 1) ** 2


class Probing:
    def probe(self, values):
        return Points(values, cost(values)[:, None], values[:, :0])


def surrogates():
    problem = jm.Problem(
        lambda x: x["on"] * (5 + 2 * x["flow"] + 0.5 * x["flow"] ** 2) + (x["count"] - 1) ** 2,
        {"flow": jm.Real(0, 4), "on": jm.Binary(), "count": jm.Integer(0, 2)},
        inequalities=lambda x: x["flow"] - 4 * x["on"],
    )
    with jax.enable_x64(True):
        return Surrogates(Constraints(*read_affine_part(problem)))


def test_a_variable_that_is_switched_off_is_measured_as_if_on():
    model = surrogates().measure(Probing(), Probing().probe(np.array([[0.0, 0, 1]])))
    np.testing.assert_allclose(model.slopes, [[2, 5, 0]], atol=1e-9)
    np.testing.assert_allclose(model.curvatures, [[1, 0, 2]], atol=1e-9)


def test_a_fit_to_feasible_points_finds_the_same_model():
    random = np.random.default_rng(0)
    on = random.integers(2, size=200)
    samples = Probing().probe(np.c_[4 * on * random.random(200), on, random.integers(3, size=200)])
    point = Probing().probe(np.array([[0.0, 0, 1]]))
    model = surrogates().fit(point, samples, Frame(np.zeros(1), np.full(1, 1e3)))
    np.testing.assert_allclose(model.slopes, [[2, 5, 0]], atol=0.15)
    np.testing.assert_allclose(model.curvatures, [[1, 0, 2]], atol=0.1)


def test_the_square_of_a_sum_has_the_slopes_of_the_sum_and_no_curvature():
    prices = np.array([3.0, 9, 4, 7, 5, 2])
    space = {"on": jm.Binary(4), "flow": jm.Real(0, 1, 2)}
    problem = jm.Problem(lambda x: (prices[:4] @ x["on"] + prices[4:] @ x["flow"]) ** 2, space)
    with jax.enable_x64(True):
        constraints = Constraints(*read_affine_part(problem))

    class Squaring:
        def probe(self, values):
            return Points(values, (values @ prices)[:, None] ** 2, values[:, :0])

    base = np.array([[1, 1, 0, 1, 0.5, 0.5]])
    model = Surrogates(constraints).measure(Squaring(), Squaring().probe(base))
    np.testing.assert_allclose(model.slopes[0], 2 * (base @ prices) * prices, rtol=1e-3)
    assert model.curvatures.max() < 0.1  # against 50 and 8 along the axes
