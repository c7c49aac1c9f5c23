"""The default ``solve`` of problems with discrete structure, against enumeration and HiGHS."""

import itertools
import re

import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxmoo as jm
from jaxmoo.methods.discrete import proof, search

pytestmark = pytest.mark.filterwarnings("error")
RANDOM = np.random.default_rng(0)
PROFITS, WEIGHTS = RANDOM.integers(1, 40, (2, 10)), RANDOM.integers(1, 30, 10)
BAGS = np.array(list(itertools.product([0, 1], repeat=10)))
LEAST, MOST, DEMAND = np.array([30.0, 20, 10]), np.array([90.0, 60, 40]), np.array([50.0, 110])
PRICE, FIXED, SMOKE = np.array([2.0, 3, 5]), np.array([40.0, 25, 10]), np.array([1, 0.6, 0.1])


def knapsack(objectives=lambda x: PROFITS @ x):
    return jm.Problem(
        objectives, jm.Binary(10), inequalities=lambda x: WEIGHTS @ x - 70, maximize=True
    )


def costs(x):
    return (x["output"] @ PRICE + x["on"] @ FIXED).sum(), (x["output"] @ SMOKE).sum()


def curved(x):
    cost, smoke = costs(x)
    return [cost**2 / 500, smoke]


def boilers(objectives=costs, demand=DEMAND, upper=MOST):
    return jm.Problem(
        objectives,
        {"output": jm.Real(0, upper, (2, 3)), "on": jm.Binary((2, 3))},
        inequalities=lambda x: {
            "most": x["output"] - MOST * x["on"],
            "least": LEAST * x["on"] - x["output"],
        },
        equalities=lambda x: {"demand": x["output"].sum(axis=1) - demand},
    )


def cheapest(cap):
    """The cost and the smoke of the best choice of boilers under a cap on the smoke."""
    rows, points = np.kron(np.eye(2), np.ones(3)), []
    choices = [np.array(on) for on in itertools.product([0, 1], repeat=3)]
    by_hour = [[on for on in choices if LEAST @ on <= need <= MOST @ on] for need in DEMAND]
    for on in map(np.array, itertools.product(*by_hour)):
        bounds = np.c_[(LEAST * on).ravel(), (MOST * on).ravel()]
        x = linprog(np.tile(PRICE, 2), [np.tile(SMOKE, 2)], [cap], rows, DEMAND, bounds).x
        points += [] if x is None else [costs({"output": x.reshape(2, 3), "on": on})]
    return min(points)


@pytest.fixture(scope="module")
def true_front():
    return np.array([cheapest(cap) for cap in np.linspace(75, 160, 7)])


@pytest.fixture(autouse=True)
def little_work(monkeypatch):
    monkeypatch.setattr(search, "_PROGRAM_WORK", 0.3)
    monkeypatch.setattr(search, "_FEWEST_PROGRAMS", 12)


def shortfall(f, front):
    return np.max((f - front[:, None]) / np.ptp(front, axis=0), axis=2).min(axis=1).max()


def assert_feasible(x):
    assert np.all((x["output"] <= MOST * x["on"] + 1e-7) & (x["output"] >= LEAST * x["on"] - 1e-7))
    assert np.abs(x["output"].sum(axis=-1) - DEMAND).max() < 1e-7


def rows(f):
    return sorted(map(tuple, np.round(f, 6).tolist()))


def test_a_small_affine_problem_is_proved():
    result = jm.solve(knapsack())
    front = moocore.filter_dominated(BAGS[BAGS @ WEIGHTS <= 70] @ PROFITS.T, maximise=True)
    assert (result.method, result.status, result.converged) == ("Exact", "ok", True)
    assert rows(result.f) == rows(front) and result.gap.max() <= 1e-6


def test_a_proof_that_is_too_long_starts_the_search(monkeypatch, true_front):
    monkeypatch.setattr(proof, "_TRIAL_WORK", 0.01)
    monkeypatch.setattr(proof, "_MOST_WORK", 0.5)
    result = jm.solve(boilers(upper=np.inf), n_points=40, max_evaluations=10_000)
    assert (result.method, result.status, result.gap) == ("Exact + LocalSearch", "ok", None)
    assert shortfall(result.f, true_front) < 0.025
    assert_feasible(result.x)
    assert np.isfinite(result.shadow_prices).any()
    assert result.converged and "HiGHS proved" in result.reason


def test_curved_objectives_end_with_newton_steps(true_front):
    result = jm.solve(boilers(curved), n_points=40)
    assert result.method == "LocalSearch + Continuation" and result.converged
    assert "on local models" in result.reason and "Newton" in result.reason
    assert shortfall(np.c_[np.sqrt(500 * result.f[:, 0]), result.f[:, 1]], true_front) < 0.025
    assert_feasible(result.x)


@pytest.mark.parametrize("objectives", [costs, curved])
def test_open_gaps_give_one_warning_with_a_true_bound(objectives, monkeypatch, true_front):
    monkeypatch.setattr(proof, "_MOST_WORK", 0.1)
    monkeypatch.setattr(search, "_FEWEST_PROGRAMS", 1)
    monkeypatch.setattr(search, "_BOUND_WORK", 0.15)
    with pytest.warns(RuntimeWarning, match="raise max_evaluations to") as caught:
        result = jm.solve(boilers(objectives), n_points=5)
    assert len(caught) == 1 and not result.converged
    if objectives is costs:
        bound = float(re.search(r"at most ([\d.]+)%", result.reason)[1]) / 100
        assert shortfall(result.archive.f, true_front) <= bound


def test_a_black_box_sees_only_feasible_points_and_each_once(true_front):
    def simulate(x):
        assert_feasible(x)
        seen.append(x["output"].tobytes() + x["on"].tobytes())
        return costs(x)

    seen = []
    result = jm.solve(boilers(jm.black_box(simulate, 2)), max_evaluations=600)
    assert len(set(seen)) == len(seen) == result.n_evaluations <= 600
    assert shortfall(result.f, true_front) < 0.04
    np.testing.assert_allclose(result.f[0], costs({k: v[0] for k, v in result.x.items()}))


def test_a_black_box_that_raises_leaves_its_front_in_the_spaces_units():
    def simulate(x):
        seen.append(x)
        return costs(x) if len(seen) < 20 else 1 / 0

    seen = []
    with pytest.raises(ZeroDivisionError) as caught:
        jm.solve(boilers(jm.black_box(simulate, 2)))
    assert_feasible(caught.value.jaxmoo_result.archive.x)


@pytest.mark.parametrize("objectives", [costs, curved])
def test_infeasible_is_said_with_a_proof(objectives):
    result = jm.solve(boilers(objectives, demand=np.array([5.0, 110])))
    assert result.status == "infeasible" and "no point meets the constraints" in result.message
    assert result.least_violating.constraints


def test_a_failure_without_a_proof_is_not_called_infeasible(monkeypatch):
    from jaxmoo.methods.discrete import starts

    monkeypatch.setattr(starts, "_PROOF_WORK", 0.0)
    monkeypatch.setattr(starts, "_NODE_LIMIT", 1)
    split = np.random.default_rng(0).integers(100, size=(3, 20))  # a market split, which is hard
    problem = jm.Problem(
        lambda x: (1.0 * x.sum()) ** 2,
        jm.Binary(20),
        equalities=lambda x: split @ x - split.sum(axis=1) // 2,
    )
    result = jm.solve(problem, max_evaluations=100)
    assert result.status == "stopped" and "nor proved not to exist" in result.message
    assert "initial" in result.message and result.least_violating is not None


@pytest.mark.parametrize("budget", [1, 6])
@pytest.mark.parametrize("objectives", [costs, curved])
def test_a_small_budget_is_kept_and_gives_feasible_points(objectives, budget):
    result = jm.solve(boilers(objectives), max_evaluations=budget, n_points=20)
    assert 0 < result.n_evaluations <= budget and result.status == "ok"
    assert_feasible(result.x)


def test_a_region_and_a_scalarization_are_honoured():
    f = jm.solve(boilers(), region=([0, 90], [1e4, 100]), n_points=10, max_evaluations=300).f
    assert len(f) == 10 and np.all((f[:, 1] >= 90) & (f[:, 1] <= 100))
    limit, cost = jm.EpsilonConstraint(0, {1: 100}), cheapest(100)[0]
    assert jm.solve(boilers(), scalarization=limit).f[0, 0] == pytest.approx(cost)
    best = jm.solve(boilers(curved), scalarization=limit, max_evaluations=20_000).f[0, 0]
    assert best == pytest.approx(cost**2 / 500, rel=1e-4)


def test_an_unbounded_objective_is_named():
    with pytest.raises(ValueError, match="without end"):
        jm.solve(jm.Problem(lambda x: [x[0], -x[1]], jm.Integer(0, np.inf, 2)))
    with pytest.raises(ValueError, match="infinite"):
        jm.solve(jm.Problem(lambda x: x**2, jm.Integer(0, np.inf)))


def test_a_small_space_is_enumerated_and_invalid_points_are_counted():
    problem = knapsack(lambda x: jnp.where(x[0] == 1, jnp.nan, jnp.sqrt(PROFITS @ x)))
    allowed = BAGS[BAGS @ WEIGHTS <= 70]
    with pytest.warns(RuntimeWarning, match="NaN"):
        result = jm.solve(problem)
    front = moocore.filter_dominated(allowed[allowed[:, 0] == 0] @ PROFITS.T, maximise=True)
    assert result.method == "Enumeration" and rows(result.f**2) == rows(front)
    assert (result.n_evaluations, result.n_invalid) == (len(allowed), allowed[:, 0].sum())
    with pytest.raises(ValueError, match="NaN"):
        jm.solve(knapsack(lambda x: jnp.log(-1.0 - x.sum())), max_evaluations=200)


def test_an_assignment_with_a_helper_matches_enumeration():
    load, cost = np.array([3, 17, 8, 11, 5, 14, 9]), np.outer([4, 1, 7, 2, 8, 5, 3], [1, 2, 3])
    problem = jm.Problem(
        lambda x: [(1.0 * (cost * x["at"]).sum()) ** 2, x["peak"]],
        {"at": jm.Binary((7, 3)), "peak": jm.Real(0, 500)},
        inequalities=lambda x: load @ x["at"] - x["peak"],
        equalities=lambda x: x["at"].sum(axis=1) - 1,
    )
    every = np.eye(3)[np.array(list(itertools.product(range(3), repeat=7)))]
    f = np.c_[(every * cost).sum(axis=(1, 2)) ** 2, (load @ every).max(axis=1)]
    assert rows(jm.solve(problem, max_evaluations=3000).f) == rows(moocore.filter_dominated(f))


def test_a_nonlinear_constraint_and_a_loose_real_are_served():
    problem = jm.Problem(
        lambda x: (x["t"] - 0.3) ** 2 - 1.0 * PROFITS[0] @ x["bag"],
        {"bag": jm.Binary(10), "t": jm.Real(0, 1)},
        inequalities=lambda x: [WEIGHTS @ x["bag"] - 70, (1.0 * x["bag"].sum()) ** 2 - 9],
    )
    allowed = BAGS[(BAGS @ WEIGHTS <= 70) & (BAGS.sum(axis=1) <= 3)]
    result = jm.solve(problem, max_evaluations=1200)
    assert result.f[0, 0] == pytest.approx(-(allowed @ PROFITS[0]).max(), abs=1e-4)
    assert result.n_evaluations <= 1200


def test_problems_without_discrete_structure_stay_with_the_particles():
    from jaxmoo.methods.discrete.routing import for_discrete_structure
    from jaxmoo.run.arguments import as_method, as_task

    box = jm.black_box(lambda x: x.sum(), 1)
    for problem in (jm.Problem(lambda x: x, jm.Real(0, 1, 2)), jm.Problem(box, jm.Binary(30))):
        assert for_discrete_structure(as_task(problem, as_method(None))) is None
