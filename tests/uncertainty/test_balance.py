import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.uncertainty import balance_point

PROBLEM = jm.Problem(lambda x: [2 + x**2, 5 - (1 - x) ** 2], jm.Real(0, 1), maximize=[1])


def test_the_point_lies_in_the_direction_from_the_ideal_point():
    # x^2 / 1 = (1 - x)^2 / 4
    point = balance_point(PROBLEM, {"f1": 4, "f0": 1}, max_evaluations=4000)
    np.testing.assert_allclose(point.ideal_point, [2, 5], atol=1e-3)
    np.testing.assert_allclose([point.result.x[0], point.distance], [1 / 3, 1 / 9], 5e-3)


def test_the_direction_must_be_positive():
    with pytest.raises(ValueError, match="direction must be positive"):
        balance_point(PROBLEM, [1, 0])


def test_a_checkpoint_is_refused_before_the_first_solve(tmp_path):
    with pytest.raises(TypeError, match="'checkpoint' is not an option"):
        balance_point(PROBLEM, checkpoint=tmp_path / "run")
    assert not list(tmp_path.iterdir())
