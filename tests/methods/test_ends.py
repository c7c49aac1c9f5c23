import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.methods import ends

METHODS = [jm.SMC(gradients=False), jm.HypE(), jm.RandomSearch(), jm.RandomWalk(), jm.GDEA()]


def vessel(x):
    """Material against the summed shortfalls of volume and of the wall's strength."""
    side, height, wall = x
    shortfalls = [4e5 - side**2 * height, side / 100 - wall]
    return [wall * side * (side + 2 * height), sum(value * (value > 0) for value in shortfalls)]


VESSEL = jm.Problem(vessel, jm.Real([5, 5, 0.05], [150, 100, 4]))


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_the_cheapest_design_without_violation_is_returned(method):
    result = jm.solve(VESSEL, method, max_evaluations=40_000)
    side = np.sqrt(4e5 / 100)  # the cost falls with the side, so the height is at its bound
    assert result.f[-1, 1] == 0
    assert result.f[-1, 0] == pytest.approx(side**2 * (side + 200) / 100, rel=0.01)
    assert result.n_evaluations <= 40_000


@pytest.mark.parametrize("method", METHODS[1:], ids=lambda method: method.name)
def test_both_ends_of_a_hyperbola_are_reached(method):
    hyperbola = jm.Problem(lambda x: [x, 1 / x], jm.Real(1e-3, 1e3))
    result = jm.solve(hyperbola, method, max_evaluations=20_000)
    np.testing.assert_allclose(result.f.min(axis=0), 1e-3, rtol=0.01)


def test_a_black_box_is_followed_to_both_ends_within_its_budget():
    seen = []
    box = jm.black_box(lambda x: seen.extend(x) or np.column_stack([x, 1 / x]), 2, vectorized=True)
    result = jm.solve(jm.Problem(box, jm.Real(1e-3, 1e3)), max_evaluations=4000)
    np.testing.assert_allclose(result.f.min(axis=0), 1e-3, rtol=0.01)
    assert len(seen) == result.n_evaluations <= 4000


def test_a_discrete_front_keeps_its_far_end():
    problem = jm.Problem(lambda k: [k + 1e5 * (k == 1000), 1000 - 0.999 * k], jm.Integer(0, 1000))
    result = jm.solve(problem, n_points=20, max_evaluations=8000)
    assert (result.x[0], result.x[-1], len(result)) == (0, 1000, 20)
    assert result.converged and "every point" in result.reason


def test_a_front_without_a_tail_costs_no_evaluation(monkeypatch):
    monkeypatch.setattr(ends, "_refine", None)
    line = jm.Problem(lambda x: [x, 1 - x], jm.Real(0, 1))
    assert jm.solve(line, max_evaluations=2000).f.min(axis=0) == pytest.approx(0, abs=1e-3)
