import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from lowering import lower_programs

import jaxmoo as jm
from bench.real.networks import concave_problem, shortfall
from jaxmoo.methods.descent import batches
from jaxmoo.methods.descent.method import GradientDescent
from jaxmoo.run import driver

N = 40
START = jm.Parameters(np.random.default_rng(0).normal(size=N))
T = np.linspace(0, 1, 201)


def distances(x):
    return jnp.stack([jnp.mean(x**2), jnp.mean((x - 1) ** 2)])


def on_minibatch(x, key):
    """Its mean is ``distances(x) + 0.09``."""
    return distances(x + 0.3 * jax.random.normal(key, x.shape))


PLAIN = jm.Problem(distances, START)
FRONT = np.column_stack([T**2, (1 - T) ** 2])


def solve(problem, optimizer=None, max_evaluations=20_000, **options):
    return jm.solve(problem, GradientDescent(optimizer), max_evaluations=max_evaluations, **options)


def test_a_concave_front_of_a_thousand_parameters_by_default():
    problem, front = concave_problem(1000)
    result = jm.solve(problem)
    assert result.method == "GradientDescent" and result.converged
    assert result.x.shape == (100, 1000) and shortfall(result.f, front) < 0.01
    np.testing.assert_allclose(problem.evaluate(result.x[50]).f, result.f[50], rtol=1e-5)
    assert result.n_gradients < 100 * 1000  # far from a training for each point


def test_a_centre_that_sticks_on_a_saddle_does_not_hide_the_front():
    result = solve(jm.problems.zdt2(n_variables=100))
    assert shortfall(result.f, np.column_stack([T, 1 - T**2])) < 0.01
    assert result.x.min() >= 0 and result.x.max() <= 1


def test_a_concave_surface_is_covered_up_to_its_rim():
    sphere = jm.directions(3, 600)
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    result = solve(jm.problems.dtlz2(n_objectives=3, n_variables=30))
    assert len(result) == 100 and shortfall(result.f, sphere) < 0.1  # an even lattice has 0.076


def test_constraints_scales_senses_and_bounds_together():
    def objectives(x):
        near, far = distances(jnp.concatenate([x["free"], x["capped"], x["fixed"], x["boxed"]]))
        return [1e6 * near, 1000 - far, 5.0]

    vector = jm.Parameters(np.ones(5))
    problem = jm.Problem(
        objectives,
        {"free": vector, "capped": vector, "fixed": vector, "boxed": jm.Real(0, 0.6, 5)},
        inequalities=lambda x: 1e3 * (x["capped"].mean() - 0.3),
        equalities=lambda x: x["fixed"].mean() - 0.5,
        maximize=[1],
    )
    result = solve(problem, dtype="float64")
    best = np.column_stack([T, np.minimum(T, 0.3), 0.5 + 0 * T, np.minimum(T, 0.6)])
    front = np.column_stack([1e6 * np.mean(best**2, axis=1), np.mean((best - 1) ** 2, axis=1)])
    assert shortfall(np.column_stack([result.f[:, 0], 1000 - result.f[:, 1]]), front) < 0.015
    assert result.x["capped"].mean(axis=1).max() <= 0.3 and result.x["boxed"].max() <= 0.6
    np.testing.assert_allclose(result.x["fixed"].mean(axis=1), 0.5, atol=1e-7)


def test_minibatches_are_fresh_and_so_are_the_reported_values():
    result = solve(jm.Problem(on_minibatch, START, noisy=True), n_points=50)
    true = np.asarray(jax.vmap(distances)(result.x))
    assert shortfall(true, FRONT) < 0.025
    assert np.all(np.abs(result.f - true - 0.09) < 4 * result.stderr)
    assert result.stderr.max() < 0.02 and result.n_evaluations <= 20_000


def test_a_users_optimizer_sees_the_pytree():
    start = {"trained": np.zeros(3), "frozen": np.full(2, 7.0)}
    problem = jm.Problem(
        lambda x: distances(x["trained"]) + jnp.mean(x["frozen"] ** 2) / 49, jm.Parameters(start)
    )
    rules = {"trained": optax.adam(0.05), "frozen": optax.set_to_zero()}
    result = solve(problem, optax.partition(rules, {name: name for name in rules}))
    assert np.all(result.x["frozen"] == 7) and shortfall(result.f - 1, FRONT) < 0.01


def test_a_learning_rate_that_is_too_low_does_not_converge():
    result = solve(PLAIN, optax.adam(1e-4), n_points=10)
    assert not result.converged and "raise max_evaluations" in result.reason


def test_scalarizations_with_hard_limits():
    result = solve(PLAIN, scalarization=jm.EpsilonConstraint(0, {1: [0.25, 0.09]}))
    np.testing.assert_allclose(result.f, [[0.25, 0.25], [0.49, 0.09]], atol=2e-3)
    assert np.all(result.f[:, 1] <= [0.25, 0.09])


def test_a_region_gets_all_the_points():
    result = solve(PLAIN, region=([0, 0], [0.3, 0.4]), n_points=30)
    assert len(result) == 30 and np.all(result.f <= [0.3, 0.4]) and np.ptp(result.f[:, 0]) > 0.14


@pytest.mark.parametrize("budget", [700, 1500, 5000])
def test_the_budget_holds_and_nothing_compiles_again(budget):
    solve(PLAIN, max_evaluations=700)
    with jax.no_tracing():
        result = solve(PLAIN, max_evaluations=budget, seed=budget, initial=np.ones((2, N)))
    assert len(result) > 1 and result.n_gradients < result.n_evaluations <= budget


def test_a_run_resumes_to_the_same_bits(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "_STEP_OPERATIONS", 1e5)  # so that it stops within a batch
    options = {"n_points": 12, "max_evaluations": 1500, "checkpoint": tmp_path / "run"}
    whole = solve(PLAIN, **options | {"checkpoint": None})
    checks = iter([False] * 9)
    with monkeypatch.context() as patch:
        patch.setattr(driver.Stopwatch, "reason", lambda _: "stop" * next(checks, True))
        assert solve(PLAIN, **options).status == "stopped"
    resumed = solve(PLAIN, **options)
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert resumed.n_evaluations == whole.n_evaluations


def test_steps_into_nan_are_taken_back():
    problem = jm.Problem(lambda x: [jnp.sum(x * jnp.log(x)), x @ x], jm.Parameters(np.ones(4) / 2))
    with pytest.warns(RuntimeWarning, match="NaN or infinite"):
        result = solve(problem)
    np.testing.assert_allclose(result.f.min(axis=0), [-4 / np.e, 0], atol=2e-3)


def test_an_array_leaves_a_start_at_which_its_norm_has_no_gradient():
    problem = jm.Problem(
        lambda x: [jnp.linalg.norm(x), jnp.mean((x - 1) ** 2)], jm.Parameters(np.zeros(4))
    )
    result = solve(problem, max_evaluations=8000, n_points=50)
    assert result.converged and shortfall(result.f, np.column_stack([2 * T, (1 - T) ** 2])) < 0.02


def test_an_infeasible_problem_says_so():
    result = solve(jm.Problem(distances, START, inequalities=lambda x: 1 + x[0] ** 2), None, 3000)
    assert result.status == "infeasible"
    assert result.least_violating.constraints["g0"] == pytest.approx(1, abs=0.01)


def test_the_programs_suit_cuda():
    names = lower_programs(lambda: solve(PLAIN, max_evaluations=700))
    assert names >= {"train", "measure"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GradientDescent(optax.adam), r"such as optax\.adam\(1e-3\)"),
        (lambda: solve(PLAIN, max_evaluations=20), "needs at least"),
        (lambda: solve(PLAIN, n_points=10**12), "lower n_points"),
        (lambda: solve(jm.Problem(distances, jm.Integer(0, 3, 2))), "x is not continuous"),
        (lambda: solve(jm.Problem(distances, jm.Real(0, np.inf, 2))), "pass initial="),
        (lambda: solve(jm.Problem(jnp.log, jm.Parameters(-1.0))), "were NaN or infinite"),
        (lambda: solve(PLAIN, optax.lbfgs()), "gradients alone"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((MemoryError, TypeError, ValueError), match=message):
        call()
