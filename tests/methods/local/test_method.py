import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxmoo as jm
from jaxmoo.methods.local import differentiation, direct, model

ALONE = jm.Continuation()


@pytest.fixture(params=["directly", "by Newton steps"])
def either_way(request, monkeypatch):
    """Linear and quadratic models have a direct solver, and Newton steps wherever that fails."""
    if request.param != "directly":
        monkeypatch.setattr(direct, "solver_of", lambda model: None)


def bowls(x):
    """With ``t`` from 0 to 1, the front is ``x = t`` and ``f = n * (t**2, (1 - t)**2)``."""
    return [x @ x, (x - 1) @ (x - 1)]


def assert_on_bowls(result, n, atol=1e-6):
    assert result.converged and len(result) == 100
    np.testing.assert_allclose(np.sqrt(result.f / n).sum(axis=1), 1, atol=atol)
    np.testing.assert_allclose(result.f.min(axis=0), 0, atol=atol)
    steps = np.linalg.norm(np.diff(result.f / n, axis=0), axis=1)
    assert steps.max() < 1.4 * steps.mean()


@pytest.mark.parametrize("reach", [2, 1e6])
def test_the_front_and_its_slopes_have_their_closed_form_in_any_box(reach, either_way):
    result = jm.solve(jm.Problem(bowls, jm.Real(-reach, reach, 3)), ALONE)
    assert_on_bowls(result, 3)
    t = result.x[1:-1, 0]
    np.testing.assert_allclose(result.trade_offs[1:-1, 0, 1], -t / (1 - t), rtol=1e-3)
    assert result.stationarity.max() < 1e-3


def test_multipliers_and_trade_offs_are_the_duals_of_highs(either_way):
    random = np.random.default_rng(0)
    costs, uses = -(random.uniform(0, 1, (2, 12)) ** 3), random.uniform(0.1, 1, (5, 12))
    mix = random.normal(size=12)
    problem = jm.Problem(
        lambda x: [-costs[0] @ x, costs[1] @ x],
        jm.Real(0, 1, 12),
        inequalities=lambda x: uses @ x - 2,
        equalities=lambda x: mix @ x - 0.3,
        maximize=0,
    )
    result = jm.solve(problem, ALONE, n_points=20)
    assert result.converged and np.all(result.g <= 0)
    for k in range(1, len(result) - 1):
        rows, limits = np.vstack([uses, costs[1]]), [2] * 5 + [result.f[k, 1]]
        exact = linprog(costs[0], rows, limits, mix[None], [0.3], (0, 1))
        duals = -np.append(exact.ineqlin.marginals, exact.eqlin.marginals)
        np.testing.assert_allclose(result.f[k, 0], -exact.fun, atol=1e-4)
        np.testing.assert_allclose(result.trade_offs[k, 0, 1], duals[5], rtol=1e-4)
        np.testing.assert_allclose(result.shadow_prices[k, 0], np.delete(duals, 5), 1e-4, 1e-7)


def test_a_lasso_is_soft_thresholding_with_exact_zeros():
    target = np.array([3, -2, 1.2, 0.7, -0.3, 0.1])
    problem = jm.Problem(
        lambda x: [jnp.sum((x - target) ** 2) / 2, jnp.abs(x).sum()], jm.Real(-3.3, 7, 6)
    )
    result = jm.solve(problem, ALONE, n_points=30)
    threshold = np.abs(target[0] - result.x[:, [0]])
    expected = np.sign(target) * np.maximum(np.abs(target) - threshold, 0)
    np.testing.assert_allclose(result.x, expected, atol=1e-5)
    assert np.all(result.x[np.abs(target) < threshold - 1e-3] == 0)
    assert result.f[-1, 1] == 0


def test_a_minimax_fit_reaches_the_linear_program(either_way):
    random = np.random.default_rng(1)
    features, response = random.normal(size=(60, 6)), random.normal(size=60)
    problem = jm.Problem(
        lambda x: [jnp.abs(features @ x - response).max(), jnp.abs(x).sum()], jm.Real(-5, 5, 6)
    )
    result = jm.solve(problem, ALONE, n_points=12)
    signed, ones = np.hstack([features, -features]), np.ones((60, 1))
    rows = np.block([[signed, -ones], [-signed, -ones], [np.ones(12), 0]])
    for worst, size in result.f:
        exact = linprog(np.eye(13)[-1], rows, [*response, *-response, size])
        np.testing.assert_allclose(worst, exact.fun, rtol=1e-5)
    unlimited = linprog(np.eye(13)[-1], rows[:-1], [*response, *-response])
    np.testing.assert_allclose(result.f[0, 0], unlimited.fun, rtol=1e-5)


def test_a_mean_of_the_worst_losses_reaches_the_linear_program(either_way):
    losses = np.random.default_rng(2).normal(-np.arange(4) / 4, 1 + np.arange(4), (50, 4))
    problem = jm.Problem(
        lambda w: [jnp.sort(losses @ w)[-5:].mean(), losses.mean(axis=0) @ w], jm.Simplex(4)
    )
    result = jm.solve(problem, ALONE, n_points=8)
    assert result.converged
    rows = np.block([[losses, -np.ones((50, 1)), -np.eye(50)], [losses.mean(axis=0), np.zeros(51)]])
    cost, total = np.r_[np.zeros(4), 1, np.full(50, 1 / 5)], np.r_[np.ones(4), np.zeros(51)]
    bounds = [(0, None)] * 4 + [(None, None)] + [(0, None)] * 50
    for worst, mean in result.f:
        exact = linprog(cost, rows, [*np.zeros(50), mean + 1e-9], [total], [1], bounds)
        np.testing.assert_allclose(worst, exact.fun, rtol=1e-5)


def test_a_concave_front_on_a_curved_equality_has_its_multipliers():
    circle = jm.Problem(lambda x: x, jm.Real(0, 2, 2), equalities=lambda x: x @ x - 1)
    result = jm.solve(circle, ALONE, n_points=30, dtype="float64")
    assert result.converged and np.abs(result.h).max() < 1e-7
    angles = np.arctan2(result.f[:, 0], result.f[:, 1])
    np.testing.assert_allclose(angles, np.linspace(0, np.pi / 2, 30), atol=0.02)
    # With x1 held, x0 = sqrt(1 + rise - x1**2), which is worse the more the side rises.
    np.testing.assert_allclose(result.shadow_prices[1:-1, 0, 0], -0.5 / result.f[1:-1, 0], 1e-3)


def test_a_portfolio_sums_to_one_and_holds_exact_zeros(either_way):
    means, variances = np.array([1, 2, 3, 4.0]), np.array([1, 2, 4, 9.0])
    problem = jm.Problem(lambda w: [means @ w, variances @ w**2], jm.Simplex(4), maximize=0)
    result = jm.solve(problem, ALONE, n_points=25)
    np.testing.assert_allclose(result.x.sum(axis=1), 1, atol=1e-10)
    np.testing.assert_allclose(result.x[0], (1 / variances) / np.sum(1 / variances), atol=1e-5)
    assert result.x[-1].tolist() == [0, 0, 0, 1]
    # A held asset's marginal variance is affine in its mean, with the front's slope.
    for w, slope in zip(result.x[1:-1], result.trade_offs[1:-1, 1, 0], strict=True):
        assert np.ptp((2 * variances * w - slope * means)[w > 0]) < 1e-4


def test_three_objectives_cover_their_triangle_to_its_edges():
    problem = jm.Problem(lambda x: jnp.sum((x - np.eye(3, 4)) ** 2, axis=1), jm.Real(-3, 3, 4))
    result = jm.solve(problem, ALONE, n_points=60)
    assert result.converged and len(result) == 60
    np.testing.assert_allclose(result.x[:, :3].sum(axis=1), 1, atol=1e-5)
    np.testing.assert_allclose(result.f.min(axis=0), 0, atol=1e-8)
    inside = np.random.default_rng(0).dirichlet([0.5] * 3, 500)
    assert np.linalg.norm(inside[:, None] - result.x[:, :3], axis=2).min(axis=1).max() < 0.2


@pytest.mark.parametrize("log", [False, True])
def test_a_steep_tail_is_thinned_and_keeps_its_end(log):
    result = jm.solve(jm.Problem(lambda x: [x, 1 / x], jm.Real(1e-3, 1e3, log=log)), ALONE)
    np.testing.assert_allclose(result.x[[0, -1]], [1e-3, 1e3], rtol=1e-9)
    assert 2 <= np.sum(np.max(result.f, axis=1) > 200) <= 20


def test_the_units_are_found_from_a_sample_that_misleads():
    """In this box the first objective is of order 1e16, and the second all but zero."""
    problem = jm.Problem(
        lambda x: [jnp.sum(x**4), jnp.exp(-x).sum()],
        jm.Real(0, 1e4, 3),
        inequalities=lambda x: x - 1,
    )
    x = jm.solve(problem, ALONE).x
    assert np.ptp(x, axis=1).max() < 1e-3
    assert x.min() < 0.01 and x.max() > 0.9999 and np.diff(x[:, 0]).max() < 0.05


def test_objectives_without_conflict_give_one_point_and_a_constant_one_is_passed_over():
    agreed = jm.Problem(
        lambda x: [jnp.sum((x - 0.3) ** 2), jnp.sum((x - 0.3) ** 4)], jm.Real(-5, 5, 2)
    )
    np.testing.assert_allclose(jm.solve(agreed, ALONE).x, [[0.3, 0.3]], atol=1e-4)
    flat = jm.solve(jm.Problem(lambda x: [x, 1 - x, 5 + 0 * x], jm.Real(0, 1)), ALONE, n_points=11)
    np.testing.assert_allclose(flat.x, np.linspace(0, 1, 11), atol=0.02)


def test_forward_mode_serves_a_loop_of_unknown_length():
    def root(a):
        def improve(r):
            return (r + a / r) / 2

        return improve(jax.lax.while_loop(lambda r: jnp.abs(r * r - a) > 1e-5, improve, a + 1))

    problem = jm.Problem(lambda x: bowls(jax.vmap(root)(x) - 1), jm.Real(0.1, 9, 2))
    assert not problem.differentiable
    assert_on_bowls(jm.solve(problem, ALONE), 2, atol=1e-4)


def test_differences_of_gradients_serve_where_there_is_no_second_derivative():
    def on_host(function, x):
        return jax.pure_callback(function, jax.typeof(x), x, vmap_method="broadcast_all")

    @jax.custom_vjp
    def sinh(x):
        return on_host(np.sinh, x)

    sinh.defvjp(lambda x: (sinh(x), x), lambda x, weight: (weight * on_host(np.cosh, x),))
    jax.config.update("jax_enable_x64", True)  # a callback's thread has the global precision
    try:
        assert_on_bowls(jm.solve(jm.Problem(lambda x: bowls(sinh(x)), jm.Real(-2, 2, 2)), ALONE), 2)
    finally:
        jax.config.update("jax_enable_x64", False)


def test_a_rule_that_is_right_only_once_is_not_differentiated_twice():
    @jax.custom_vjp
    def squares(x):
        return x @ x

    def forward(x):  # the residual equals x, but its derivative is a rotation
        turned = 50 * jnp.roll(x, 1)
        return squares(x), x + turned - jax.lax.stop_gradient(turned)

    squares.defvjp(forward, lambda x, weight: (2 * weight * x,))
    result = jm.solve(jm.Problem(lambda x: [squares(x), squares(x - 1)], jm.Real(-2, 2, 3)), ALONE)
    assert_on_bowls(result, 3)


def chain(n):
    """Bowls in the differences of ``x``, bent so that nothing is quadratic."""

    def objectives(x):
        return bowls(jnp.sinh(x[1:] - 0.5 * x[:-1]))

    return jm.Problem(objectives, jm.Real(-3, 3, n + 1), equalities=lambda x: x[0])


def test_no_hessian_is_formed_beyond_the_dense_size(monkeypatch):
    monkeypatch.setattr(model, "_LARGEST_DENSE", 10)
    monkeypatch.setattr("jaxmoo.methods.local.newton.DenseSystem", None)
    assert_on_bowls(jm.solve(chain(20), ALONE), 20, atol=1e-4)


def test_costly_derivatives_are_taken_in_part_and_seldom(monkeypatch):
    """Of 40 discs that a point must stay in, only the smallest matters."""
    radii, counts = np.linspace(0.8, 4, 40), []
    problem = jm.Problem(
        lambda x: [jnp.exp(-x[0]), jnp.exp(-x[1])],
        jm.Real(-1, 1, 40),
        inequalities=lambda x: x @ x - radii**2,
    )
    hessians = differentiation.Differentiator.hessians

    def counting(self, points, *rest):
        counts.append(len(points))
        return hessians(self, points, *rest)

    for module in (model, differentiation):
        monkeypatch.setattr(module, "COSTLY", 0)
    monkeypatch.setattr(differentiation.Differentiator, "hessians", counting)
    monkeypatch.setattr("jaxmoo.methods.local.derivatives.linearize", None)
    result = jm.solve(problem, ALONE)
    assert result.converged and 0 < sum(counts) < result.n_evaluations / 4
    np.testing.assert_allclose(np.linalg.norm(result.x[:, :2], axis=1), 0.8, atol=1e-4)


def test_discrete_variables_keep_the_values_of_the_start():
    space = {"x": jm.Real(-2, 2, 2), "shift": jm.Integer(0, 3)}
    problem = jm.Problem(lambda v: bowls(v["x"] - 0.1 * v["shift"]), space)
    initial = {"x": np.array([[0.2, 0.2], [1.2, 1.2]]), "shift": np.array([2, 2])}
    assert_on_bowls(jm.solve(problem, ALONE, initial=initial), 2)


@pytest.mark.parametrize("budget", [1, 20, 60, 110])
def test_a_budget_is_never_exceeded_and_its_end_is_reported(budget, either_way):
    result = jm.solve(jm.Problem(bowls, jm.Real(-2, 2, 3)), ALONE, max_evaluations=budget)
    assert result.n_evaluations <= budget and len(result) > 0
    assert result.converged is False and "max_evaluations" in result.reason


def test_a_region_and_a_reference_point_get_all_the_points():
    problem = jm.Problem(bowls, jm.Real(-2, 2, 3))
    f = jm.solve(problem, ALONE, region=([0.70, 0], [0.72, 3]), n_points=20).f
    np.testing.assert_allclose(f[:, 0], np.linspace(0.70, 0.72, 20), atol=1.1e-3)
    near = jm.solve(problem, ALONE, reference_point=[0.7, 0.7], n_points=20)
    assert len(near) == 20 and np.abs(near.f - 0.75).max() < 0.65


@pytest.mark.parametrize(
    ("scalarization", "t"),
    [
        (jm.WeightedSum([[1, 3], [1, 0]]), [0.75, 0]),
        (jm.Tchebycheff([4, 1]), [1 / 3]),
        (jm.Compromise([1, 1], 3), [0.5]),
        (jm.EpsilonConstraint(1, {0: [0.12, 1.92]}), [0.2, 0.8]),
    ],
)
def test_scalarizations_reach_their_closed_forms(scalarization, t):
    result = jm.solve(jm.Problem(bowls, jm.Real(-2, 2, 3)), ALONE, scalarization=scalarization)
    assert result.converged
    np.testing.assert_allclose(result.x[:, 0], t, atol=1e-3)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (jm.Problem(jm.black_box(bowls, 2), jm.Real(0, 1, 2)), "black box"),
        (jm.Problem(bowls, jm.Integer(0, 3, 2)), "no variable is continuous"),
        (jm.Problem(bowls, jm.Simplex(4, cardinality=(1, 2))), "cardinality"),
        (
            jm.Problem(lambda x, key: x + jax.random.normal(key), jm.Real(0, 1, 2), noisy=True),
            "noisy",
        ),
    ],
)
def test_what_has_no_derivatives_is_refused_by_its_cause(problem, cause):
    with pytest.raises(ValueError, match=cause):
        jm.solve(problem, ALONE)
