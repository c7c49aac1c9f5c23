"""Exact on numbers that HiGHS would drop, round or take for infinite."""

import ctypes
import itertools
import sys

import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy.optimize import OptimizeResult, linprog

import jaxmoo as jm
from jaxmoo.methods.exact import highs
from jaxmoo.methods.exact.quiet import quietly

INF = np.inf


def solve(objectives, space, method=None, scalarization=None, **options):
    problem = jm.Problem(objectives, space, **options)
    return jm.solve(problem, method or jm.Exact(), scalarization=scalarization)


def subsets(n):
    return np.array(list(itertools.product([0, 1], repeat=n)))


def check_other_units(seed):
    """A linear program keeps its optimum in any units of its variables and rows."""
    random = np.random.default_rng(seed)
    costs, limits = random.normal(size=6), random.uniform(1, 2, 5)
    uses = random.uniform(0.1, 1, (5, 6)) * (random.random((5, 6)) < 0.6)
    uses[0] = random.uniform(0.1, 1, 6)
    uses[-1], limits[-1] = -uses[0] * random.uniform(0.5, 1, 6), -0.2
    upper = np.where(random.random(6) < 0.5, 1.0, INF)
    expected = linprog(costs, uses, limits, bounds=np.c_[0 * costs, upper])
    columns, rows, (worth,) = (10 ** random.uniform(-25, 25, n) for n in (6, 5, 1))
    found = solve(
        lambda x: (worth * costs / columns) @ x,
        jm.Real(0, upper * columns),
        inequalities=lambda x: (rows[:, None] * uses / columns) @ x - rows * limits,
    )
    assert found.status == ("ok" if expected.success else "infeasible")
    if expected.success:
        assert found.f[0, 0] / worth == pytest.approx(expected.fun, rel=1e-6)
        assert np.all(found.g / rows <= 1e-7)


def check_big_m(seed):
    """Plants cost something to open; one big number says that a closed one makes nothing."""
    random = np.random.default_rng(seed)
    big = 10.0 ** random.choice([5, 7, 9, 12, 16, 30])
    fixed, unit, need = random.uniform(5, 50, 5), random.uniform(1, 9, (5, 3)), random.random(3) * 9
    expected = min(fixed @ on + unit[on > 0].min(axis=0) @ need for on in subsets(5)[1:])
    found = solve(
        lambda x: fixed @ x["on"] + (unit * x["made"]).sum(),
        {"on": jm.Binary(5), "made": jm.Real(0, random.choice([100, big, INF]), (5, 3))},
        inequalities=lambda x: [
            x["made"].sum(axis=1) - big * x["on"],
            need - x["made"].sum(axis=0),
        ],
    )
    assert found.status == "ok" and found.f[0, 0] == pytest.approx(expected, rel=1e-6)
    assert found.g.max() <= 1e-7


def check_either_or(seed):
    """Three jobs on one machine, each pair ordered by a binary."""
    random = np.random.default_rng(seed)
    big = 10.0 ** random.choice([4, 7, 9])
    length, weight = random.uniform(1, 9, (2, 3))
    a, b = np.triu_indices(3, 1)
    orders = map(list, itertools.permutations(range(3)))
    expected = min(weight[order] @ length[order].cumsum() for order in orders)
    found = solve(
        lambda x: weight @ (x["start"] + length),
        {"start": jm.Real(0, random.choice([100, INF]), 3), "first": jm.Binary(3)},
        inequalities=lambda x: [
            x["start"][a] + length[a] - x["start"][b] - big * (1 - x["first"]),
            x["start"][b] + length[b] - x["start"][a] - big * x["first"],
        ],
    )
    assert found.status == "ok" and found.f[0, 0] == pytest.approx(expected, rel=1e-6)


def check_heavy_knapsack(seed):
    """The best choice but for the capacity is too heavy by one part in ten billion."""
    random = np.random.default_rng(seed)
    weights, profits = 1.0 * random.integers(10**9, 10**10, 8), random.integers(1, 99, 8)
    every = subsets(8)
    fitting = every[every @ weights <= weights.sum() / 2]
    capacity = fitting[np.argmax(fitting @ profits)] @ weights - 1
    found = solve(
        lambda x: profits @ x,
        jm.Binary(8),
        inequalities=lambda x: weights @ x - capacity,
        maximize=0,
    )
    assert found.status == "ok" and found.g.max() <= 0
    assert found.f[0, 0] == (every @ profits)[every @ weights <= capacity].max()


def check_penalty(seed):
    """A penalty that is never paid must not hide the costs beside it."""
    random = np.random.default_rng(seed)
    penalty = 10.0 ** random.choice([6, 9, 12, 14])
    costs, sizes = random.uniform(1, 9, (2, 8))
    found = solve(
        lambda x: costs @ x["take"] + penalty * x["short"],
        {"take": jm.Binary(8), "short": jm.Real(0, 99) if seed % 2 else jm.Integer(0, 99)},
        inequalities=lambda x: 15 - sizes @ x["take"] - x["short"],
    )
    expected = (subsets(8) @ costs)[subsets(8) @ sizes >= 15].min()
    assert found.status == "ok" and found.f[0, 0] == pytest.approx(expected, rel=1e-6)


def check_fading_coefficients(seed):
    """Coefficients that fade to nothing are harmless."""
    random = np.random.default_rng(seed)
    lag = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    kernel, costs, need = np.exp(-random.uniform(2, 30) * lag), *random.uniform(1, 2, (2, 12))
    space = jm.Real(0, random.choice([10, 1e6, 1e30, INF]), 12)
    found = solve(lambda x: costs @ x, space, inequalities=lambda x: need - kernel @ x)
    assert found.status == "ok"
    assert found.f[0, 0] == pytest.approx(linprog(costs, -kernel, -need).fun, rel=1e-6)


def check_large_constant(seed):
    """A constant, or a variable far from zero, changes no point of a front."""
    random = np.random.default_rng(seed)
    constant = 10.0 ** random.choice([7, 9, 12])
    costs = random.integers(-30, 30, (2, 6)) / (1 + seed % 2)
    expected = np.unique(moocore.filter_dominated(subsets(6) @ costs.T), axis=0)
    if seed % 3:
        found = solve(lambda x: costs @ x + constant, jm.Binary(6))
    else:
        space = jm.Integer(10**7, 10**7 + 1, 6)
        found, constant = solve(lambda x: costs @ x, space), 10**7 * costs.sum(axis=1)
    assert found.status == "ok" and (found.f - constant).tolist() == expected.tolist()


def check_front_in_other_units(seed):
    """A front with one corner keeps its shape, whatever the units of variables and objectives."""
    random = np.random.default_rng(seed)
    columns, rows, worth = 10 ** random.uniform(-15, 15, (3, 2))
    uses = np.array([[4, 1], [1, 4]])
    problem = jm.Problem(
        lambda x: worth / columns * x,
        jm.Real(0, columns if seed % 2 else INF, 2),
        inequalities=lambda x: rows - (rows[:, None] * uses / columns) @ x,
    )
    found = jm.solve(problem, jm.Exact(), n_points=3)
    f = found.f / worth
    assert found.status == "ok" and len(f) == 3 and f.max(axis=0) == pytest.approx([1, 1])
    assert (f @ uses).min(axis=1) == pytest.approx(1)


CHECKS = (
    check_front_in_other_units,
    check_other_units,
    check_big_m,
    check_either_or,
    check_heavy_knapsack,
    check_penalty,
    check_fading_coefficients,
    check_large_constant,
)


@pytest.mark.parametrize("check", CHECKS)
def test_against_enumeration_or_a_well_scaled_program(check):
    for seed in range(3):
        check(seed)


def test_a_time_out_with_an_incumbent_of_zeros_is_not_a_proof():
    random = np.random.default_rng(0)
    uses = random.integers(0, 100, (5, 40)).astype(float)
    needs = uses @ random.integers(0, 2, 40)
    found = solve(
        lambda x: 1000.0 * x[-1],
        jm.Binary(41),
        jm.Exact(max_seconds=0.5),
        equalities=lambda x: uses @ x[:-1] - needs * x[-1],
        maximize=True,
    )
    is_honest = found.status == "stopped" and np.all(found.gap > 0.1)
    assert is_honest or found.f.tolist() == [[1000]]


@pytest.mark.parametrize("upper", [1e15, INF])
def test_a_tiny_coefficient_limits_a_large_variable(upper):
    space = jm.Real(0, [1, upper])
    found = solve(lambda x: x[1], space, inequalities=lambda x: x[0] + 1e-13 * x[1] - 1, maximize=0)
    assert found.status == "ok" and found.f[0, 0] == pytest.approx(1e13) and found.g[0, 0] <= 1e-9


@pytest.mark.parametrize("number", [1e-30, 1e-12, 6e23, 1e35])
def test_a_constant_or_a_bound_of_any_size(number):
    least = solve(lambda x: x, jm.Real(0, INF), inequalities=lambda x: number - x)
    most = solve(lambda x: x, jm.Real(0, number), maximize=True)
    for found in (least, most):
        assert found.status == "ok" and found.f[0, 0] == pytest.approx(number, rel=1e-9, abs=0)


def test_a_huge_bound_that_stands_for_infinity():
    found = solve(lambda x: x.sum(), jm.Real(-1e30, 1e30, 2), inequalities=lambda x: 0.5 - x)
    assert found.status == "ok" and found.x.tolist() == [[0.5, 0.5]]


def test_a_huge_need_that_cannot_be_met_is_infeasible():
    assert solve(lambda x: x, jm.Real(0, 1), inequalities=lambda x: 6e23 - x).status == "infeasible"


def test_a_constant_hides_no_gap_of_a_scalarization():
    profits, weights = np.random.default_rng(3).integers(20, 99, (2, 14))
    best = (subsets(14) @ profits)[subsets(14) @ weights <= 400].max()
    for constant in (1e9, -1e9):
        found = solve(
            lambda x, c=constant: [c - profits @ x, weights @ x],
            jm.Binary(14),
            scalarization=jm.EpsilonConstraint(0, {1: 400}),
        )
        assert constant - found.f[0, 0] == best


def test_what_cannot_be_represented_is_named():
    with pytest.raises(ValueError, match=r"cannot represent 6e\+23"):
        solve(lambda x: x, jm.Integer(0, INF), inequalities=lambda x: 6e23 - x)


def test_a_coefficient_that_cannot_be_represented_is_named():
    with pytest.raises(ValueError, match="coefficient 1e-30 in one sum with 1;"):
        solve(
            lambda n: -n[1], jm.Integer(0, INF, 2), inequalities=lambda n: n[0] + 1e-30 * n[1] - 1
        )


def test_a_model_error_is_not_infeasibility(monkeypatch):
    error = OptimizeResult(status=2, message="(HiGHS Status 2: Model error)", x=None)
    monkeypatch.setattr(highs, "linprog", lambda *_, **__: error)
    assert solve(lambda x: x, jm.Real(0, 1)).status == "stopped"


def test_a_point_is_checked_against_the_functions_themselves():
    with pytest.raises(ValueError, match="'f0' gives nan"):
        solve(lambda x: x[0] + 0 * jnp.log(x[1] - 2), jm.Real(0, 1, 2))


def test_only_the_lines_of_highs_are_held_back(capfd):
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    with quietly, quietly:
        library.puts(b"HighsMipSolverData::transformNewIntegerFeasibleSolution tmpSolver.run();")
        library.puts(b"another thread's line")
    assert capfd.readouterr().out.split() == ["another", "thread's", "line"]
