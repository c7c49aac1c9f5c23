import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.methods.default import DEFAULT
from jaxmoo.methods.descent.suitability import descent_if_better
from jaxmoo.run.arguments import as_task

INPUTS = np.random.default_rng(0).normal(size=(300, 40))


def network(x):
    return jnp.tanh(INPUTS @ x).mean(axis=0)[:2]


def on_minibatch(x, key):
    return network(x + jax.random.normal(key))


def choice(*arguments, max_evaluations=None, **options):
    problem = jm.Problem(*arguments, **options) if len(arguments) > 1 else arguments[0]
    method = descent_if_better(as_task(problem, DEFAULT, max_evaluations=max_evaluations))
    return method and type(method).__name__


def test_a_large_costly_box_gets_descent_and_a_small_or_cheap_one_does_not():
    assert choice(network, jm.Real(-3, 3, (40, 40))) == "GradientDescent"
    assert choice(network, jm.Real(-3, 3, (40, 40)), max_evaluations=50) is None
    assert choice(network, jm.Real(-3, 3, (40, 10))) is None
    assert choice(on_minibatch, jm.Real(-3, 3, (40, 10)), noisy=True) == "GradientDescent"
    assert choice(jm.problems.zdt1(n_variables=1000)) is None
    assert choice(lambda x: [x @ x, x[0]], jm.Simplex(5000)) is None


def test_a_few_unbounded_variables_are_finished_by_newton_steps():
    problem = jm.Problem(lambda x: [x @ x, (x - 100) @ (x - 100)], jm.Real(-np.inf, np.inf, 3))
    result = jm.solve(problem, initial=np.ones(3), n_points=11, max_evaluations=5000)
    assert result.converged and result.stationarity.max() < 1e-6
    np.testing.assert_allclose(np.sqrt(result.f / 3).sum(axis=1), 100, rtol=1e-8)
    np.testing.assert_allclose(result.x[[0, -1], 0], [0, 100], atol=1e-4)


def test_a_front_without_an_end_does_not_converge():
    problem = jm.Problem(lambda x: [x[0], x[1] ** 2 - x[0]], jm.Parameters(np.ones(2)))
    with pytest.warns(RuntimeWarning, match="still moved"):
        assert not jm.solve(problem, n_points=5).converged
