"""Linear and quadratic models, whose subproblems are solved without Newton steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog, lsq_linear, minimize

import jaxmoo as jm
from jaxmoo.methods.local import interior_point, linear_program, quadratic_program

N = 30
PRICE = 0.25 + 0.12 * np.sin(np.arange(N) / 2) + 0.04 * np.random.default_rng(1).normal(size=N)
LEVELS = np.tril(0.98 ** np.subtract.outer(np.arange(N), np.arange(N)))  # of a store that leaks
RESPONSE = np.tril(np.subtract.outer(np.arange(N), np.arange(N)) + 1) / 50  # of a free mass
WAVE = np.sin(np.arange(N) / 4) - 0.5


def storage(wear):
    return jm.Problem(
        lambda flow: [PRICE @ flow, wear(flow)],
        jm.Real(-3, 3, N),
        inequalities=lambda flow: [LEVELS @ flow - 5, -4 - LEVELS @ flow],
        equalities=lambda flow: flow.sum(),
    )


def tracking(force):
    return [jnp.sum((RESPONSE @ force - WAVE) ** 2) + 1e-3 * force @ force, force @ force]


BATTERY = storage(lambda flow: jnp.abs(flow).sum())
SATURATING = jm.Problem(tracking, jm.Real(-1, 1, N))


@pytest.fixture
def no_newton_steps(monkeypatch):
    monkeypatch.setattr(interior_point, "step", None)


def assert_is_battery_front(result):
    signed = np.hstack([LEVELS, -LEVELS])
    rows, net = np.vstack([signed, -signed, np.ones(2 * N)]), [[1] * N + [-1] * N]
    assert result.converged and len(result) == 12
    for bill, cap in [*result.f, (result.f[0, 0], 1e3)]:
        best = linprog([*PRICE, *-PRICE], rows, [5] * N + [4] * N + [cap], net, [0], (0, 3))
        np.testing.assert_allclose(bill, best.fun, atol=5e-5)


def assert_is_bounded_ridge_path(result):
    assert result.converged and len(result) == 12
    for force, slope in zip(result.x[:-1], result.trade_offs[:-1, 0, 1], strict=True):
        rows = np.vstack([RESPONSE, np.sqrt(1e-3 - slope) * np.eye(N)])
        best = lsq_linear(rows, np.append(WAVE, np.zeros(N)), (-1, 1), method="bvls")
        np.testing.assert_allclose(force, best.x, atol=1e-4)
        assert np.all(np.abs(force[best.active_mask != 0]) == 1)


def test_a_linear_model_takes_one_evaluation_for_each_point(no_newton_steps):
    result = jm.solve(BATTERY, n_points=12)
    assert_is_battery_front(result)
    assert result.n_evaluations < 140 and np.all(result.x[-1] == 0)
    assert np.all(jax.vmap(BATTERY.evaluate)(result.x).g <= 0)  # in float32 too


def test_newton_steps_serve_where_scipy_has_no_binding_of_highs(monkeypatch):
    monkeypatch.setattr(linear_program, "_Highs", None)
    linear_program.linear_program_of.cache_clear()
    try:
        assert_is_battery_front(jm.solve(BATTERY, n_points=12))
    finally:
        linear_program.linear_program_of.cache_clear()


@pytest.mark.parametrize("quick_exchanges", [0, 4])
def test_saturating_forces_are_bounded_least_squares(no_newton_steps, monkeypatch, quick_exchanges):
    monkeypatch.setattr(quadratic_program, "_QUICK_EXCHANGES", quick_exchanges)
    result = jm.solve(SATURATING, n_points=12)
    assert_is_bounded_ridge_path(result)
    assert np.sum(np.abs(result.x[0]) == 1) > 5


def test_the_prices_of_equalities_and_inequalities_have_their_closed_form(no_newton_steps):
    """The second and third variables are held at 1 and 2, and the first is free to trade."""
    problem = jm.Problem(
        lambda x: [x @ x, (x[0] - 1) ** 2],
        jm.Real(-3, 3, 3),
        inequalities=lambda x: 2 - x[2],
        equalities=lambda x: x[1] - 1,
    )
    result = jm.solve(problem, n_points=9)
    np.testing.assert_allclose(np.sqrt(result.f - [5, 0]).sum(axis=1)[1:], 1, atol=1e-4)
    np.testing.assert_allclose(result.shadow_prices[:-1, 0], [[4, -2]] * 8, rtol=1e-5)


@pytest.mark.parametrize(
    ("solver", "problem", "check"),
    [
        (linear_program.LinearProgram, BATTERY, assert_is_battery_front),
        (quadratic_program.QuadraticProgram, SATURATING, assert_is_bounded_ridge_path),
    ],
)
def test_a_feasible_proposal_that_is_not_optimal_is_refused(monkeypatch, solver, problem, check):
    propose = solver.propose

    def timid(*arguments):
        proposals = propose(*arguments)
        return proposals._replace(variables=0.9 * proposals.variables)

    monkeypatch.setattr(solver, "propose", timid)
    check(jm.solve(problem, n_points=12))


def test_a_degenerate_end_is_not_polished_for_ever():
    result = jm.solve(storage(lambda flow: flow @ flow), n_points=5)
    assert result.converged and result.n_evaluations < 300
    bill, wear = result.f[2]
    rules = [
        {"type": "ineq", "fun": lambda x: [*(5 - LEVELS @ x), *(4 + LEVELS @ x), wear - x @ x]},
        {"type": "eq", "fun": np.sum},
    ]
    best = minimize(PRICE.dot, np.zeros(N), bounds=[(-3, 3)] * N, constraints=rules, tol=1e-10)
    np.testing.assert_allclose(bill, best.fun, atol=1e-4)
