import math

import numpy as np
import pytest

import jaxmoo as jm

BOX = jm.Real(0, 1, 2)


def test_names_keep_their_order_and_signs_stay_the_users():
    problem = jm.Problem(lambda x: {"z": x[0], "a": x[1]}, BOX, maximize="a")
    assert (problem.names, problem.maximize) == (("z", "a"), (False, True))
    np.testing.assert_array_equal(problem.evaluate([0.25, 0.5]).f, [0.25, 0.5])


@pytest.mark.parametrize(
    "objectives",
    [lambda x: np.sin(x), lambda x: x if x[0] > 0 else -x, lambda x: [math.exp(x[0]), x[1]]],
)
def test_untraceable_code_points_to_the_remedies(objectives):
    with pytest.raises(TypeError, match=r"jnp\.where.*black_box"):
        jm.Problem(objectives, BOX)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"maximize.*did you mean 'power'"):
        jm.Problem(lambda x: {"power": x[0]}, BOX, maximize=["powr"])
    with pytest.raises(TypeError, match="inequalities returned booleans"):
        jm.Problem(lambda x: x, BOX, inequalities=lambda x: x[0] < 1)


def test_a_new_problem_sees_a_changed_outside_value():
    outside = {}

    def objective(x):
        return (x - outside["centre"]) ** 2

    for outside["centre"] in (0.25, 0.75):
        result = jm.solve(jm.Problem(objective, jm.Real(0, 1)), jm.SMC(gradients=False))
        assert result.x == pytest.approx([outside["centre"]], abs=1e-3)
