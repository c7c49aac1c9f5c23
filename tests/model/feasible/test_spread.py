import numpy as np
import pytest
from scipy import stats

import jaxmoo as jm


def problem(space, g=None, h=None):
    return jm.Problem(lambda x: 0.0, space, inequalities=g, equalities=h)


def test_a_recipe_with_at_most_one_of_two_ingredients_is_uniform_in_each_piece():
    recipe = problem(
        {"share": jm.Simplex(4), "used": jm.Binary(2)},
        lambda x: {"off": x["share"][:2] - x["used"], "one": x["used"].sum() - 1},
    )
    with pytest.warns(RuntimeWarning, match="different dimensions.*not uniform"):
        x = jm.feasible_points(recipe, 300)
    assert np.all(x["share"][:, :2] <= x["used"]) and np.allclose(x["share"].sum(axis=1), 1)
    assert np.bincount(x["used"] @ [1, 2]).tolist() == [100, 100, 100]
    assert stats.kstest(x["share"][x["used"][:, 0] == 1, 0], stats.beta(1, 2).cdf).pvalue > 1e-3


def test_the_same_recipe_as_a_product():
    with pytest.warns(RuntimeWarning, match="no volume"):
        x = jm.feasible_points(problem(jm.Simplex(4), lambda x: x[0] * x[1]), 50)
    assert np.max(x[:, 0] * x[:, 1]) < 1e-9 and np.all(x[:, :2].max(axis=0) > 0.3)


def test_a_curved_equality_is_served_on_request():
    circle = problem(jm.Real(-2, 2, 2), h=lambda x: x @ x - 1)
    with pytest.raises(ValueError, match="uniform=False"):
        jm.feasible_points(circle)
    x = jm.feasible_points(circle, 40, uniform=False)
    np.testing.assert_allclose(np.sum(x**2, axis=1), 1, atol=1e-8)
    assert len(np.unique(x > 0, axis=0)) == 4


def test_assignments_differ():
    x = jm.feasible_points(
        problem(jm.Binary((9, 4)), h=lambda x: x.sum(axis=1) - 1), 12, uniform=False
    )
    assert np.all(x.sum(axis=2) == 1) and len(np.unique(x, axis=0)) == 12
