import itertools

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from lowering import lower_for_cuda
from scipy.optimize import linprog, minimize

import jaxmoo as jm
from jaxmoo.methods.exact import model, subproblems

INF = np.inf
COSTS = np.array([[-3.0, -1, 0], [1, -2, -1], [0, 1, -4]])
USES, LIMITS = np.array([[1.0, 1, 1], [2, 1, 0], [0, 1, 3]]), np.array([6.0, 8, 9])
LINEAR = jm.Problem(
    lambda x: COSTS @ x, jm.Real(0, INF, 3), inequalities=lambda x: USES @ x - LIMITS
)
LINE = jm.Problem(lambda x: [x[0], 1 - x[0] + x[1]], jm.Real(0, 1, 2))


def knapsack(profits, weights, capacity):
    return jm.Problem(
        lambda x: profits @ x,
        jm.Binary(len(weights)),
        inequalities=lambda x: weights @ x - capacity,
        maximize=range(len(profits)),
    )


def is_efficient(f):
    rows, limits = np.vstack([USES, COSTS]), np.append(LIMITS, f + 1e-9)
    return linprog(COSTS.sum(axis=0), rows, limits).fun > f.sum() - 1e-6


def test_scalarizations_match_linear_programs_written_by_hand():
    weights, origin = jm.directions(3, 7), np.array([-12.0, -12, -12])
    found = jm.solve(LINEAR, jm.Exact(), scalarization=jm.WeightedSum(weights, scale=1))
    expected = [linprog(w @ COSTS, USES, LIMITS).fun for w in weights]
    assert np.sum(weights * found.f, axis=1) == pytest.approx(expected)
    assert found.status == "ok" and not found.gap.any() and all(map(is_efficient, found.f))
    aim = jm.Tchebycheff(weights, ideal_point=origin, scale=1)
    for w, f in zip(weights, jm.solve(LINEAR, jm.Exact(), scalarization=aim).f, strict=True):
        rows = np.block([[USES, np.zeros((3, 1))], [w[:, None] * COSTS, -np.ones((3, 1))]])
        best = linprog([0, 0, 0, 1], rows, np.append(LIMITS, w * origin)).fun
        assert np.max(w * (f - origin)) == pytest.approx(best, abs=1e-8) and is_efficient(f)


def test_hard_limits_hold_and_an_impossible_member_has_no_row():
    found = jm.solve(LINE, jm.Exact(), scalarization=jm.EpsilonConstraint(0, {1: [0.25, -1, 2]}))
    assert found.index.tolist() == [0, 2] and "result.index" in found.message
    assert found.f == pytest.approx(np.array([[0.75, 0.25], [0, 1]]))
    goal = jm.GoalAttainment([0.3, 0], [0, 1])
    assert jm.solve(LINE, jm.Exact(), scalarization=goal).f[0] == pytest.approx([0.3, 0.7])
    none = jm.solve(LINE, jm.Exact(), scalarization=jm.EpsilonConstraint(0, {1: -1}))
    assert none.status == "infeasible" and "limits" in none.message and not none.least_violating


def test_unset_scales_come_from_the_payoff_table():
    problem = jm.Problem(lambda x: [1e6 * x + 1e9, 1e-6 * x], jm.Real(0, 1), maximize=1)
    for aim in (jm.Tchebycheff([1, 3]), jm.Compromise([1, 3**0.5])):
        assert jm.solve(problem, jm.Exact(), scalarization=aim).x == pytest.approx([0.75], abs=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_an_integer_front_is_complete(seed):
    random = np.random.default_rng(seed)
    profits, weights = random.integers(1, 30, (2, 9)), random.integers(1, 30, 9)
    profits = profits + (seed == 2) * random.random(profits.shape)
    every = np.array(list(itertools.product([0, 1], repeat=9)))
    f = every[every @ weights <= 70] @ profits.T
    expected = np.unique(moocore.filter_dominated(f, maximise=True), axis=0)
    found = jm.solve(knapsack(profits, weights, 70), jm.Exact())
    assert found.f == pytest.approx(expected) and found.x.dtype.kind == "i"


def test_a_continuous_front_is_even():
    problem = jm.Problem(
        lambda x: x, jm.Real(0, 1, 2), inequalities=lambda x: 1 - jnp.array([[4, 1], [1, 4]]) @ x
    )
    f = jm.solve(problem, jm.Exact(), n_points=21).f
    steps = np.hypot(*np.diff(f, axis=0).T)
    assert len(f) == 21 and steps.std() < 0.1 * steps.mean()
    assert np.minimum(f @ [4, 1], f @ [1, 4]) == pytest.approx(1)


def test_a_curved_front_is_even():
    problem = jm.Problem(lambda x: [x**2, (x - 1) ** 2], jm.Real(-1000, 1000))
    f = jm.solve(problem, jm.Exact(["f0", "f1"]), n_points=5).f
    steps = np.hypot(*np.diff(f, axis=0).T)
    assert np.sqrt(f).sum(axis=1) == pytest.approx(1, abs=1e-3) and np.ptp(steps) < 0.05


def test_a_surface_is_efficient_and_spread():
    plane = jm.Problem(lambda x: x * jnp.array([1, 10, 100]), jm.Simplex(3))
    x = jm.solve(plane, jm.Exact(), n_points=15).x
    grid = jm.directions(3, 66)
    assert len(x) == 15 and x.sum(axis=1) == pytest.approx(1)
    assert np.linalg.norm(grid[:, None] - x, axis=2).min(axis=1).max() < 0.33
    assert all(map(is_efficient, jm.solve(LINEAR, jm.Exact(), n_points=6).f))


def test_constant_and_agreeing_objectives():
    constant = jm.Problem(lambda x: [x, 1 - x, 5.0], jm.Real(0, 1))
    assert len(jm.solve(constant, jm.Exact(), n_points=5)) == 5
    agreeing = jm.Problem(lambda x: [x, 0.1 * x], jm.Real(0.3, 1))
    assert jm.solve(agreeing, jm.Exact()).x == pytest.approx([0.3])


def test_cardinality_matches_enumeration():
    returns = np.array([5.0, 4, 3, 2, 1])
    space = jm.Simplex(5, lower=0.1, upper=0.5, cardinality=(3, 4))
    found = jm.solve(jm.Problem(lambda x: returns @ x, space, maximize=0), jm.Exact())
    assert found.x[0] == pytest.approx([0.5, 0.4, 0.1, 0, 0]) and space.contains(found.x).all()


def test_a_convex_objective_matches_slsqp():
    factors = np.random.default_rng(0).normal(size=(5, 5)) / 100
    covariance, returns = factors @ factors.T, np.linspace(0.01, 0.05, 5)
    problem = jm.Problem(
        lambda x: {"risk": x @ covariance @ x, "gain": returns @ x}, jm.Simplex(5), maximize="gain"
    )
    found = jm.solve(problem, jm.Exact("risk"), scalarization=jm.EpsilonConstraint(0, {1: 0.04}))
    limits = [{"type": "eq", "fun": lambda x: sum(x) - 1}]
    limits.append({"type": "ineq", "fun": lambda x: returns @ x - 0.04})
    expected = minimize(
        lambda x: 1e4 * x @ covariance @ x, np.full(5, 0.2), bounds=[(0, 1)] * 5,
        constraints=limits, tol=1e-12,
    )  # fmt: skip
    assert found.f[0, 0] == pytest.approx(expected.fun / 1e4, rel=2e-6) and found.gap[0] <= 1e-6


def test_convex_functions_of_integers_and_of_unbounded_variables():
    space = {"n": jm.Integer(-INF, INF, 2), "r": jm.Real(-INF, INF)}
    problem = jm.Problem(
        lambda x: jnp.sum((x["n"] - jnp.array([40.3, -7.6])) ** 2) - x["r"],
        space,
        inequalities=lambda x: {"disc": x["r"] ** 2 - 9},
    )
    found = jm.solve(problem, jm.Exact(["f0", "disc"]))
    assert found.x["n"].tolist() == [[40, -8]] and found.x["r"] == pytest.approx([3], abs=1e-6)


def test_an_infinite_slope_and_a_users_scalarization():
    problem = jm.Problem(lambda x: [x, jnp.sqrt(x)], jm.Real(0, 4), maximize=1)
    method = jm.Exact(["f1", "scalarization"])
    found = jm.solve(problem, method, scalarization=lambda f: f[0] - f[1])
    assert found.x == pytest.approx([0.25], abs=2e-3)
    assert jm.solve(problem, method, n_points=2).f == pytest.approx(np.array([[0, 0], [4, 2]]))


@pytest.mark.parametrize("lower", [0, -100])
def test_a_function_that_is_not_finite_at_a_vertex(lower):
    problem = jm.Problem(lambda x: x - jnp.log(x), jm.Real(lower, 500))
    assert jm.solve(problem, jm.Exact("f0")).f[0] == pytest.approx([1])


def test_nothing_is_feasible():
    problem = jm.Problem(lambda x: [x, -x], jm.Real(0, 1), inequalities=lambda x: {"big": 2 - x})
    found = jm.solve(problem, jm.Exact())
    assert found.status == "infeasible" and len(found) == 0
    assert found.least_violating.constraints == {"big": pytest.approx(1)}


def test_a_time_limit_keeps_the_best_point_and_its_gap(tmp_path):
    rows = np.random.default_rng(0).integers(0, 100, (6, 50))  # a market split, which is very hard
    problem = jm.Problem(
        lambda x: x["miss"].sum(),
        {"take": jm.Binary(50), "miss": jm.Real(0, INF, 6)},
        equalities=lambda x: rows @ x["take"] + x["miss"] - rows.sum(axis=1) // 2,
    )
    found = jm.solve(problem, jm.Exact(max_seconds=0.3))
    assert found.status == "stopped" and "time" in found.message and 0.1 < found.gap[0] <= 1
    assert np.abs(found.h).max() < 1e-7
    found.save(tmp_path / "late")
    assert jm.load(tmp_path / "late").gap == found.gap
    assert jm.solve(problem, jm.Exact(), max_seconds=0.3).status == "stopped"


def test_a_checkpoint_repeats_the_optimization_that_ran_out_of_time(tmp_path):
    options = {"scalarization": jm.Tchebycheff(jm.directions(3, 4)), "checkpoint": tmp_path / "run"}
    assert jm.solve(LINEAR, jm.Exact(), max_seconds=0.01, **options).status == "stopped"
    resumed = jm.solve(LINEAR, jm.Exact(), **options)
    whole = jm.solve(LINEAR, jm.Exact(), scalarization=options["scalarization"])
    assert resumed.status == "ok" and resumed.f == pytest.approx(whole.f)


def test_a_sweep_over_data():
    problem = jm.Problem(lambda x, d: d @ x, jm.Simplex(2), data=np.ones(2))
    results = jm.sweep(problem, jm.Exact(), seeds=[0], data=[np.eye(2)[0], np.eye(2)[1]])
    assert [result.x.tolist() for result in results] == [[[0, 1]], [[1, 0]]]


def test_new_data_is_read_again():
    problem = jm.Problem(lambda x, d: d @ x, jm.Simplex(2), data=np.array([1.0, 2.0]))
    assert jm.solve(problem, jm.Exact()).x.tolist() == [[1, 0]]
    problem.data[0] = 3
    assert jm.solve(problem, jm.Exact()).x.tolist() == [[0, 1]]


BOX = jm.Real(-2, 2)


@pytest.mark.parametrize(
    ("problem", "convex", "options", "message"),
    [
        (jm.Problem(lambda x: {"a": x, "b": -abs(x)}, BOX), (), {}, "not: 'b'"),
        (jm.Problem(lambda x: x, BOX, equalities=lambda x: x * x - 1), (), {}, "An equality"),
        (jm.Problem(lambda x: jnp.sin(3 * x), BOX), "f0", {}, "not convex"),
        (jm.Problem(lambda x: x * x, BOX, maximize=0), "f0", {}, "not concave"),
        (jm.Problem(lambda x: {"cost": x * x}, BOX), "kost", {}, "did you mean 'cost'"),
        (jm.Problem(lambda x: {"a": x}, jm.Real(-INF, 0)), (), {}, "without end.*'a'"),
        (jm.Problem(lambda x: x, jm.Integer(-INF, 0)), (), {}, "without end"),
        (jm.Problem(lambda x: x[0] + x[1] ** 2, jm.Real(-INF, 1, 2)), "f0", {}, "without end"),
        (jm.Problem(jm.black_box(lambda x: [x], 1), BOX), (), {}, "black box"),
        (LINE, (), {"scalarization": lambda f: f[0]}, "your own function"),
        (LINE, "scalarization", {"scalarization": lambda f: -(f[0] ** 2)}, "not convex"),
        (LINE, (), {"max_evaluations": 100}, "max_evaluations"),
        (LINE, (), {"reference_point": [0, 0]}, "reference_point"),
        (LINE, (), {"dtype": "float32"}, "float64"),
    ],
)
def test_refusals(problem, convex, options, message):
    with pytest.raises(ValueError, match=message):
        jm.solve(problem, jm.Exact(convex), **options)


@pytest.mark.parametrize("options", [{"gap": 1}, {"max_seconds": 0}, {"convex": [1]}])
def test_bad_options(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        jm.Exact(**options)


def test_the_tangents_lower_for_cuda():
    problem, f = jm.Problem(lambda x: [x @ x, COSTS[0] @ x], jm.Real(0, 1, 3)), np.ones(2)
    with jax.enable_x64(True):
        lower_for_cuda(model._linearize, problem, np.ones(3), np.arange(1))
        lower_for_cuda(subproblems._linearize, jm.Compromise([1, 2]).bind(problem), f)
