import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from walking import PROBLEM

import jaxmoo as jm

METHODS = [jm.SMC(gradients=False), jm.HypE(), jm.RandomSearch(), jm.RandomWalk(), jm.GDEA()]
WIDE = jm.Problem(lambda x: [x @ x, (x - 1) @ (x - 1)], jm.Real(-9, 9, 40))


def excess(result):
    """Return the median share by which the way from 0 to 1 through a point is too long."""
    return np.median(np.sqrt(result.f).sum(axis=1)) / np.sqrt(result.x.shape[1]) - 1


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_the_verdict_agrees_with_the_distance_from_the_true_front(method):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the default budget")
        done = jm.solve(PROBLEM, method, max_evaluations=40_000)
        short = jm.solve(WIDE, method, max_evaluations=3000)
    assert excess(done) < 0.005 and done.converged is True
    assert excess(short) > 0.05 and (short.status, short.converged) == ("ok", False)
    assert "raise max_evaluations" in short.reason


def test_a_black_box_that_outlasts_its_default_budget_warns_once_also_in_many_runs():
    box = jm.black_box(lambda x: [x @ x, (x - 1) @ (x - 1)], 2)
    box.default_budget = 100
    problem = jm.Problem(box, WIDE.space)
    goals = [jm.Goal(0, at_most=1), jm.Goal(1, at_most=1)]
    for call in (jm.solve, lambda problem: jm.solve_goals(problem, goals)):
        with pytest.warns(RuntimeWarning, match="raise max_evaluations") as caught:
            assert call(problem).converged is False
        assert len(caught) == 1


def test_a_noisy_run_is_judged_by_its_search_and_advised_in_draws():
    def noisy(x, key):
        return jnp.stack([x @ x, (x - 1) @ (x - 1)]) + 0.01 * jax.random.normal(key, (2,))

    done = jm.solve(jm.Problem(noisy, PROBLEM.space, noisy=True), max_evaluations=40_000)
    assert done.converged and "sample of the noise" in done.reason
    short = jm.solve(jm.Problem(noisy, WIDE.space, noisy=True), max_evaluations=3000)
    assert not short.converged and "above 3,000" in short.reason


def test_exact_proves_and_densify_tells_whether_it_could_correct():
    line = jm.Problem(lambda x: [x, 1 - x], jm.Real(0, 1))
    assert "converged: every point is proved" in repr(jm.solve(line, jm.Exact(), n_points=3))
    x = np.linspace(0, 1, 8)[:, None] * np.ones(2)
    assert jm.densify(PROBLEM, x, n_points=200).converged
    assert not jm.densify(PROBLEM, x, n_points=200, max_evaluations=250).converged
