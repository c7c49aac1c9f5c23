import itertools

import numpy as np
import pytest

import jaxmoo as jm

pytest.importorskip("pymoo")
from pymoo.core import variable
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.problems import get_problem
from pymoo.problems.single.knapsack import create_random_knapsack_problem
from pymoo.problems.single.traveling_salesman import create_random_tsp_problem


class Mixed(ElementwiseProblem):
    def __init__(self, **options):
        variables = {
            "wall": variable.Real(bounds=(0, 1)),
            "ribs": variable.Integer(bounds=(1, 4)),
            "coated": variable.Binary(),
            "metal": variable.Choice(options=["tin", "steel", None]),
        }
        super().__init__(vars=variables, n_obj=2, n_ieq_constr=1, **options)

    def _evaluate(self, x, out):
        assert [type(x[name]) for name in ("wall", "ribs", "coated")] == [float, int, bool]
        extra = x["ribs"] + (not x["coated"]) + {"tin": 1, "steel": 0, None: 2}[x["metal"]]
        out["F"] = [x["wall"] + extra, 1 - x["wall"] + extra]
        out["G"] = [2 - x["ribs"]]


def test_a_constrained_problem_gives_pymoos_own_values_and_front():
    theirs = get_problem("bnh")
    result = jm.solve(jm.from_pymoo(theirs), max_evaluations=4000)
    f, g = theirs.evaluate(result.x)
    np.testing.assert_allclose(np.hstack([result.f, result.g]), np.hstack([f, g]), atol=1e-12)
    gaps = (theirs.pareto_front()[:, None] - result.f) / np.ptp(result.f, axis=0)
    assert g.max() <= 0 and result.method == "Surrogate"
    assert np.linalg.norm(gaps, axis=2).min(axis=1).mean() < 0.01


def test_mixed_variables_arrive_as_pymoo_gives_them():
    table = jm.solve(jm.from_pymoo(Mixed()), max_evaluations=1500).to_pandas()
    best = table[["ribs", "coated", "metal"]].drop_duplicates()
    assert best.to_numpy().tolist() == [[2, 1, "steel"]]


def test_a_runner_gets_whole_batches():
    def runner(function, points):
        sizes.append(len(points))
        return [function(point) for point in points]

    sizes = []
    result = jm.solve(jm.from_pymoo(Mixed(elementwise_runner=runner)), max_evaluations=1500)
    assert np.median(sizes) > 1
    assert sum(sizes) == result.n_evaluations


def test_types_and_equalities_carry_over():
    knapsack = create_random_knapsack_problem(8)
    ours = jm.from_pymoo(knapsack)
    assert ours.space == jm.Binary(8)
    assert ours.evaluate(np.ones(8)).f == -knapsack.P.sum()
    assert jm.from_pymoo(Problem(2, xl=0.5, xu=3, vtype=int)).space == jm.Integer(1, 3, 2)
    g5 = get_problem("g5")
    np.testing.assert_allclose(jm.from_pymoo(g5).evaluate(g5.xu).h, g5.evaluate(g5.xu)[2])


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (Mixed, "an instance"),
        ("zdt1", "get_problem"),
        (Problem(2), "give both bounds"),
        (Problem(1, vtype=object), "vtype"),
        (Problem(vars={"a": variable.Real()}), r"vars\['a'\]"),
    ],
)
def test_what_cannot_be_converted_is_named(problem, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jm.from_pymoo(problem)


def test_a_tour_is_a_permutation_and_another_problem_can_be_declared_one():
    tour = create_random_tsp_problem(8)
    shortest = min(
        tour.get_route_length([0, *rest]) for rest in itertools.permutations(range(1, 8))
    )
    assert jm.solve(jm.from_pymoo(tour), max_evaluations=600).f[0, 0] == pytest.approx(shortest)
    assert jm.from_pymoo(Problem(5, vtype=int), permutation=True).space == jm.Permutation(5)
    with pytest.raises(ValueError, match="one array"):
        jm.from_pymoo(Mixed(), permutation=True)


class Scheduled(Problem):
    """Reads the generation in the way that it is given."""

    def __init__(self, generation, **options):
        super().__init__(1, n_obj=1, xl=0, xu=1, requires_kwargs=True, **options)
        self.generation = generation

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"] = x * self.generation(**kwargs)


@pytest.mark.parametrize("elementwise", [False, True])
@pytest.mark.parametrize(
    "generation",
    [
        lambda **kwargs: kwargs["algorithm"].n_gen,
        lambda **kwargs: kwargs.get("algorithm").n_gen,
        lambda algorithm: algorithm.n_gen,
    ],
)
def test_a_problem_that_needs_its_algorithm_is_refused(generation, elementwise):
    with pytest.warns(RuntimeWarning, match="requires_kwargs"):
        problem = jm.from_pymoo(Scheduled(generation, elementwise=elementwise))
    with pytest.raises(ValueError, match="Scheduled needs pymoo's algorithm object"):
        problem.evaluate([0.5])


@pytest.mark.filterwarnings("ignore:.*requires_kwargs")
def test_a_problem_that_can_do_without_its_algorithm_runs_and_keeps_its_own_errors():
    optional = Scheduled(lambda algorithm=None: algorithm.n_gen if algorithm else 4)
    assert jm.from_pymoo(optional).evaluate([0.5]).f == 2
    with pytest.raises(KeyError, match="steel"):
        jm.from_pymoo(Scheduled(lambda: {}["steel"])).evaluate([0.5])
