import numpy as np
import pytest
from lowering import lower_programs

import jaxmoo as jm
from bench.cases.linear_programs import least_regret, least_risk
from jaxmoo.uncertainty import minimax_regret

RETURNS = np.random.default_rng(0).normal(
    np.linspace(0, 0.01, 6), np.linspace(0.02, 0.06, 6), (3, 30, 6)
)
PORTFOLIO = jm.portfolio.problem(RETURNS[0], ["return", "MAD"])
WEIGHTS = np.array([[0.2, 0.8], [0.6, 0.4]])


def cost(x, data):
    return (x - data["target"]) ** 2 + data["base"]


TARGETS = [
    {"target": target, "base": base} for target, base in ((0.0, 1.0), (1.0, 4.0), (0.1, 1.0))
]
BOWL = jm.Problem(
    cost,
    jm.Real(0, 1),
    inequalities=lambda x, data: x - data["most"],
    data=TARGETS[0] | {"most": 1.0},
)
RAW = jm.WeightedSum([1], ideal_point=0, scale=1)


def test_tchebycheff_regret_is_that_of_the_linear_program():
    scenarios = [{"returns": table} for table in RETURNS]
    regret = minimax_regret(PORTFOLIO, scenarios, jm.Tchebycheff(WEIGHTS), max_evaluations=1000)
    used = regret.scalarization
    exact = np.array(
        [least_regret(RETURNS, w, used.ideal_point, used.scale, tchebycheff=True) for w in WEIGHTS]
    )
    np.testing.assert_allclose(regret.regret, exact, 0.01)
    best = [RETURNS.mean(axis=1).max(), min(least_risk(table, "MAD", -1) for table in RETURNS)]
    np.testing.assert_allclose(used.ideal_point, best, 1e-3)
    np.testing.assert_allclose(regret.regrets.max(axis=1), regret.regret)
    np.testing.assert_allclose(regret.sensitivity, exact / exact.min() - 1, atol=0.03)
    assert regret.select(0).tolist() == [exact.argmin()]
    assert regret.select(np.inf).tolist() == exact.argsort().tolist()
    assert regret.scenario_x.shape == (2, 3, 6) and "asset 5" in regret.to_pandas()
    for kind in ("weight", "distribution", "sensitivity"):
        regret.plot(kind).figure.canvas.draw()


@pytest.mark.parametrize(
    ("options", "x", "value"),
    [
        ({}, 1 / 2, 1 / 4),
        ({"kind": "relative"}, 1 / 3, 1 / 9),  # x^2 / 1 = (1 - x)^2 / 4
        ({"kind": "range"}, 2 / 3, 1 / 9),  # the nadir is 5: x^2 / 4 = (1 - x)^2 / 1
    ],
)
def test_closed_forms(options, x, value):
    regret = minimax_regret(BOWL, TARGETS, RAW, max_evaluations=1000, **options)
    np.testing.assert_allclose([regret.x[0], regret.regret[0]], [x, value], 5e-3)
    np.testing.assert_allclose(regret.optima, [[1, 4, 1]], 1e-4)


def test_a_level_minimizes_the_mean_of_the_worst():
    regret = minimax_regret(BOWL, TARGETS, RAW, level=1e-4, max_evaluations=1000)
    np.testing.assert_allclose(regret.regret, np.var([0, 1, 0.1]), 1e-3)


def test_the_solution_is_feasible_in_every_scenario_but_hindsight_only_in_its_own():
    scenarios = [TARGETS[0] | {"most": 0.3}, *TARGETS[1:]]
    regret = minimax_regret(BOWL, scenarios, RAW, max_evaluations=1000)
    np.testing.assert_allclose(regret.regrets, [[0.09, 0.49, 0.04]], 2e-3)
    with pytest.raises(ValueError, match=r"no solution in scenarios\[1\]"):
        minimax_regret(BOWL, [{}, {"most": -1.0}], RAW, max_evaluations=1000)


def test_named_variables_with_an_integer_and_an_equality():
    problem = jm.Problem(
        lambda x, target: (x["a"] - target) ** 2 + (x["n"] - 2) ** 2,
        {"a": jm.Real(0, 1), "b": jm.Real(0, 1), "n": jm.Integer(0, 3)},
        equalities=lambda x, target: x["a"] + 2 * x["b"] - 1,
        data=0.0,
    )
    x = minimax_regret(problem, [0.2, 0.6], RAW, max_evaluations=1000).x
    np.testing.assert_allclose([x["a"], x["b"], x["n"]], [[0.4], [0.3], [2]], atol=0.01)


def test_the_compiled_programs_suit_cuda():
    def run():
        minimax_regret(BOWL, TARGETS, RAW, max_evaluations=1000)

    assert lower_programs(run) >= {
        "_descend_all",
        "_values_of_all_points",
        "_values_of_own_points",
        "_worst_regret_of_all_points",
        "_regrets_of_own_points",
    }


def test_a_black_box():
    problem = jm.Problem(jm.black_box(cost, 1), jm.Real(0, 1), data=TARGETS[0])
    regret = minimax_regret(problem, TARGETS[:2], RAW, max_evaluations=150)
    assert regret.x[0] == pytest.approx(0.5, abs=0.02)


def test_relative_regret_refuses_an_optimum_through_zero():
    with pytest.raises(ValueError, match='through zero; use kind="range"'):
        minimax_regret(BOWL, [{"base": -1.0}, {}], RAW, kind="relative", max_evaluations=1000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "percent"}, "kind must be"),
        ({"max_evals": 9}, "'max_evals' is not an option"),
        ({"level": 95}, "level must be"),
        ({"scalarization": jm.Compromise([1])}, "WeightedSum or Tchebycheff"),
        ({"scalarization": jm.WeightedSum([1, 1])}, "weights has 2 entries"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimax_regret(BOWL, TARGETS, **options)


def test_exact_solves_the_largest_of_linear_regrets():
    # The regrets are x and 3 * (0.9 - x), in the scenarios' own feasible sets.
    problem = jm.Problem(
        lambda x, data: data["slope"] * x,
        jm.Real(0, 1),
        inequalities=lambda x, data: x - data["most"],
        data={"slope": 1.0, "most": 1.0},
    )
    scenarios = [{"slope": 1.0}, {"slope": -3.0, "most": 0.9}]
    regret = minimax_regret(problem, scenarios, RAW, method=jm.Exact())
    np.testing.assert_allclose([regret.x[0], regret.regret[0]], 0.675, 1e-5)


def test_exact_takes_a_regret_that_is_the_same_everywhere():
    problem = jm.Problem(lambda x, slope: [slope * x, 1 - x], jm.Real(0, 1), data=3.0)
    regret = minimax_regret(problem, [3.0, 3.0], jm.WeightedSum([1, 1]), jm.Exact(), n_points=3)
    assert regret.regret[0] == pytest.approx(0, abs=1e-12)
