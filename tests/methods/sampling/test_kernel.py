import moocore
import numpy as np
import pytest

import jaxmoo as jm
from bench.cases.example_fronts import example_fronts

PROBLEM, FRONT = example_fronts()["yun"]


@pytest.mark.parametrize("method", [jm.RandomWalk(), jm.NUTS(max_depth=4)])
def test_chains_trace_a_constrained_front_within_their_budget(method):
    result, span = jm.solve(PROBLEM, method, max_evaluations=100_000), np.ptp(FRONT, axis=0)
    assert len(result) == 100 and result.n_evaluations <= 100_000
    assert moocore.igd(result.f / span, FRONT / span) < 0.01
    assert result.g.max() <= 0
    assert (result.n_gradients > 0) == isinstance(method, jm.NUTS)


def test_a_batch_of_scalarizations_gives_their_optima():
    goals = jm.GoalAttainment([[-0.5, 1.375], [0, 0], [0.5, -1.375]], [1, 2])
    result = jm.solve(PROBLEM, jm.RandomWalk(), scalarization=goals)
    np.testing.assert_allclose(result.f, goals.goals, atol=1e-3)


def test_a_region_holds_the_points():
    result = jm.solve(PROBLEM, jm.RandomWalk(), region=([0, -9], [0.5, 9]), n_points=20)
    np.testing.assert_allclose(result.f[:, 0], np.linspace(0, 0.5, 20), atol=0.03)


def test_a_tiny_budget_is_kept_and_a_nonlinear_equality_is_refused():
    assert jm.solve(PROBLEM, jm.RandomWalk(), max_evaluations=3).n_evaluations == 3
    circle = jm.Problem(lambda x: x, jm.Real(0, 1, 2), equalities=lambda x: x @ x - 1)
    with pytest.raises(ValueError, match="use solve with SMC"):
        jm.solve(circle, jm.RandomWalk())


def test_nuts_spends_a_budget_that_is_smaller_than_its_deepest_trees():
    bowls = jm.Problem(lambda x: [x**2, (x - 2) ** 2], jm.Real(-5, 5))
    result = jm.solve(bowls, jm.NUTS(), max_evaluations=250)
    assert 200 < result.n_evaluations <= 250 and result.n_gradients > 100
    assert np.ptp(result.x) > 1  # of the front's 2


def test_optima_are_sought_even_if_feasible_points_are_found_late():
    speck = jm.Problem(
        lambda x: x, jm.Real(0, 1, 2), inequalities=lambda x: (x - 0.7) @ (x - 0.7) - 1e-6
    )
    result = jm.solve(speck, jm.RandomWalk(), scalarization=jm.WeightedSum([[1, 0], [0, 1]]))
    np.testing.assert_allclose(result.f, [[0.699, 0.7], [0.7, 0.699]], atol=1e-4)
