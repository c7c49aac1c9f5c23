"""Exact on functions with abs and max, and the multipliers at its points."""

import itertools

import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from jax import lax
from scipy.optimize import linprog

import jaxmoo as jm
from jaxmoo.uncertainty import risk

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(12, 4)), RANDOM.normal(size=12)
FREE = (None, None)


def test_a_battery_matches_the_program_with_split_flows():
    price = RANDOM.uniform(0.1, 0.4, 8)
    problem = jm.Problem(
        lambda flow: [price @ flow, jnp.abs(flow).sum()],
        jm.Real(-3, 3, 8),
        inequalities=lambda flow: jnp.abs(jnp.cumsum(flow)) - 4,
    )
    found = jm.solve(problem, jm.Exact(), n_points=4)
    level = np.kron([1, -1], np.tril(np.ones((8, 8))))
    rows = np.vstack([level, -level, np.ones(16)])
    assert found.status == "ok" and len(found) == 4 and found.f[:, 1].min() == 0
    for bill, throughput in found.f:
        best = linprog(np.r_[price, -price], rows, [4] * 16 + [throughput], bounds=(0, 3))
        assert bill == pytest.approx(best.fun, abs=1e-8)


def test_a_minimax_fit_of_unbounded_variables():
    problem = jm.Problem(lambda x: jnp.abs(A @ x - B).max(), jm.Real(-np.inf, np.inf, 4))
    rows = np.c_[np.vstack([A, -A]), -np.ones(24)]
    best = linprog(np.eye(5)[4], rows, np.r_[B, -B], bounds=FREE)
    assert jm.solve(problem, jm.Exact()).x[0] == pytest.approx(best.x[:4])


def test_the_conditional_value_at_risk_matches_rockafellar_and_uryasev():
    problem = jm.Problem(lambda x: risk.conditional_value_at_risk(A @ x, level=0.7), jm.Simplex(4))
    costs, rows = np.r_[np.zeros(4), np.full(12, 1 / 3.6), 1], np.c_[-A, -np.eye(12), -np.ones(12)]
    total = np.r_[np.ones(4), np.zeros(13)][None]
    best = linprog(costs, rows, np.zeros(12), total, [1], [(0, None)] * 16 + [FREE])
    assert jm.solve(problem, jm.Exact()).f[0, 0] == pytest.approx(best.fun)


def test_a_front_of_integers_with_a_loop_is_complete():
    targets, sizes = np.array([2, -1, 3]), np.array([3, 5, 4])

    def objectives(n):
        miss = lax.fori_loop(0, 3, lambda i, total: total + abs(n[i] - jnp.array(targets)[i]), 0)
        return [miss, jnp.max(sizes * abs(n))]

    every = np.array(list(itertools.product(range(-3, 4), repeat=3)))
    f = np.c_[abs(every - targets).sum(axis=1), (sizes * abs(every)).max(axis=1)]
    found = jm.solve(jm.Problem(objectives, jm.Integer(-3, 3, 3)), jm.Exact())
    assert found.f.tolist() == np.unique(moocore.filter_dominated(f), axis=0).tolist()


def test_lifted_and_declared_functions_go_together():
    problem = jm.Problem(lambda x: [(x - 2) ** 2, abs(x)], jm.Real(-3, 3))
    for convex in (["f0"], ["f0", "f1"]):
        found = jm.solve(problem, jm.Exact(convex), scalarization=jm.WeightedSum([1, 1], scale=1))
        assert found.x == pytest.approx([1.5], abs=5e-3)


def test_only_the_function_with_a_curve_under_its_abs_is_refused():
    problem = jm.Problem(lambda x: {"flat": abs(x), "bent": abs(x * x - 1)}, jm.Real(-3, 3))
    with pytest.raises(ValueError, match=r"are not: 'bent'\."):
        jm.solve(problem, jm.Exact())


def test_shadow_prices_are_the_duals_of_the_program():
    costs, uses, limits = np.array([-3.0, -5, -1]), np.array([[1, 0, 1], [3, 2, 1.0]]), [4, 18.0]
    problem = jm.Problem(
        lambda x: costs @ x,
        jm.Real(0, 20, 3),
        inequalities=lambda x: 1000 * (uses @ x - np.array(limits)),
        equalities=lambda x: x[0] + x[2] - 1,
    )
    best = linprog(costs, 1000 * uses, 1000 * np.array(limits), [[1, 0, 1]], [1])
    found = jm.solve(problem, jm.Exact())
    duals = np.append(best.ineqlin.marginals, best.eqlin.marginals)
    assert found.shadow_prices.ravel() == pytest.approx(-duals)
    assert found.stationarity[0] < 1e-9


def test_trade_offs_are_the_slopes_of_the_front_with_the_integers_held():
    problem = jm.Problem(
        lambda x: [x["r"] + 10 * x["on"], jnp.maximum(4 - 2 * x["r"], 1 - x["r"] / 2) + x["on"]],
        {"r": jm.Real(0, 4), "on": jm.Binary()},
    )
    found = jm.solve(problem, jm.Exact(), scalarization=jm.EpsilonConstraint(0, {1: [2, -0.5]}))
    assert found.x["r"] == pytest.approx([1, 3])
    assert found.trade_offs[:, 0, 1] == pytest.approx([-0.5, -2])
