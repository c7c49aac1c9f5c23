import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.model.structure.affine import affine_form
from jaxmoo.uncertainty.worst_case import Yardstick, worst_case_problems

SQUARE = jm.Real(0, 1, 2)


def decay(x):
    """Return x after 16 steps that halve it in all."""
    return jax.lax.scan(lambda y, _: (y * 0.5 ** (1 / 16), None), x, length=16)[0]


def simulate(x):
    y = decay(x)
    return jm.Outputs({"a": 2 * y[0], "b": 2 * y[1]}, g={"ring": 0.25 - 4 * y @ y})


RING = jm.Problem(simulate, SQUARE)  # its front is a quarter circle of radius 0.5


def n_loops(function):
    return str(jax.make_jaxpr(function)(jnp.ones(2))).count("scan[")


@pytest.mark.parametrize(
    ("part", "names"),
    [
        (lambda x: x[0], ("g0",)),
        (lambda x: x, ("g0", "g1")),
        (lambda x: [x[0], x], ("g0", "g1", "g2")),
        (lambda x: {"one": x[0], "both": x}, ("one", "both[0]", "both[1]")),
        (lambda x: [], ()),
    ],
)
def test_a_part_takes_what_a_separate_function_takes(part, names):
    together = jm.Problem(lambda x: jm.Outputs(x, g=part(x), h=part(-x)), SQUARE)
    apart = jm.Problem(lambda x: x, SQUARE, inequalities=part, equalities=lambda x: part(-x))
    assert (together.inequality_names, together.equality_names) == (names, apart.equality_names)
    for mine, theirs in zip(together.evaluate([0.25, 1]), apart.evaluate([0.25, 1]), strict=True):
        np.testing.assert_array_equal(mine, theirs)


def test_outputs_combine_with_constraint_functions_data_and_maximize():
    problem = jm.Problem(
        lambda x, data: jm.Outputs({"cost": x[0], "gain": data * x[1]}, g=x[0] - data),
        SQUARE,
        inequalities=lambda x, data: x + data,
        equalities=lambda x, data: {"sum": x.sum()},
        maximize="gain",
        data=2.0,
    ).with_data(3.0)
    f, g, h = problem.evaluate([0.5, 1.0])
    assert (f.tolist(), g.tolist(), h.tolist()) == ([0.5, 3], [-2.5, 3.5, 4], [1.5])
    assert (problem.inequality_names, problem.equality_names) == (("g0", "g1", "g2"), ("sum",))
    values = jnp.array([0.5, 1.0])
    assert problem.evaluate_flat(values).f.tolist() == [0.5, -3]
    assert problem.call("inequalities", values).tolist() == g.tolist()
    assert affine_form(problem, "inequalities").offset.tolist() == [-3, 3, 3]


def test_the_simulation_runs_and_counts_once_and_only_where_it_is_needed():
    def outputs(x):
        y = decay(x)
        return jm.Outputs(y, g=y - 1, h=x.sum() - 1)

    problem = jm.Problem(jax.jit(outputs), SQUARE, inequalities=lambda x: -x)
    assert n_loops(problem.evaluate_flat) == 1
    assert n_loops(lambda x: problem.call_together(["objectives", "inequalities"], x)) == 1
    assert n_loops(lambda x: problem.call("equalities", x)) == 0  # which the projection repeats
    assert problem.cost < 1.5 * jm.Problem(decay, SQUARE).cost


def test_a_role_is_differentiable_although_another_is_not():
    def outputs(x):
        halved = jax.lax.while_loop(lambda y: y.max() > 0.1, lambda y: y / 2, x)
        return jm.Outputs(halved, h=x @ x - 1)

    problem = jm.Problem(jax.jit(outputs), SQUARE)
    assert problem.traced["equalities"].differentiable and not problem.differentiable


@pytest.mark.parametrize(
    "method", [jm.SMC(), jm.HypE(), jm.RandomSearch()], ids=lambda method: type(method).__name__
)
def test_methods_find_the_constrained_front(method):
    result = jm.solve(RING, method, n_points=10, max_evaluations=6000)
    radius = np.hypot(*result.x.T)
    assert radius.min() > 0.5 - 1e-5 and np.median(radius) < 0.51
    np.testing.assert_allclose(result.g[:, 0], 0.25 - radius**2, atol=1e-5)


def test_an_equality_on_the_simulation_is_met():
    def outputs(x):
        y = decay(x)
        return jm.Outputs(x, h=4 * y @ y - 0.25)

    result = jm.solve(jm.Problem(outputs, SQUARE), n_points=10, max_evaluations=3000)
    np.testing.assert_allclose(np.hypot(*result.x.T), 0.5, atol=1e-4)


def test_exact_reads_outputs_also_between_the_integers():
    problem = jm.Problem(lambda x: jm.Outputs([x, -x], g={"cap": x**2 - 10}), jm.Integer(0, 5))
    assert sorted(jm.solve(problem, jm.Exact(convex=["cap"])).x) == [0, 1, 2, 3]


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_feasible_points_and_samples_keep_to_the_constraints():
    assert np.hypot(*jm.feasible_points(RING, 200).T).min() > 0.5 - 1e-5
    posterior = jm.sample(
        RING,
        jm.WeightedSum([1, 1]),
        jm.RandomWalk(n_warmup=100),
        n_draws=100,
        inverse_temperature=20,
    )
    assert 0.5 - 1e-5 < np.linalg.norm(posterior.x, axis=-1).min() < 0.6


def test_a_regret_keeps_to_the_constraints_of_all_scenarios_with_one_simulation():
    def outputs(x, data):
        y = 2 * decay(x[0])
        return jm.Outputs((y - data["target"]) ** 2, g={"cap": y - data["most"]})

    draws = [{"target": 0.2, "most": 0.4}, {"target": 1.0, "most": 1.0}]
    problem = jm.Problem(outputs, SQUARE, data=draws[0])
    raw = jm.WeightedSum([1], ideal_point=0, scale=1)
    regret = jm.uncertainty.minimax_regret(problem, draws, raw, max_evaluations=500)
    np.testing.assert_allclose(regret.regret, (1 - 0.4) ** 2, rtol=0.01)

    yardstick = Yardstick(regret.scalarization, np.zeros(2), np.ones(2), None)
    (worst,) = worst_case_problems([problem.with_data(d) for d in draws], [yardstick], False)
    assert n_loops(worst.evaluate_flat) == 1 and worst.inequality_names == ("cap",)


def test_a_problem_survives_pickling_and_another_precision():
    with jax.enable_x64():
        g = pickle.loads(pickle.dumps(RING)).evaluate([0.3, 0.4]).g
    assert g.dtype == np.float64 and abs(np.asarray(g)[0]) < 1e-14


def test_a_noisy_inequality_is_met_in_the_mean():
    def outputs(x, key):
        return jm.Outputs([x, 1 - x], g=x - 0.6 + 0.05 * jax.random.normal(key))

    problem = jm.Problem(outputs, jm.Real(0, 1), noisy=True)
    assert problem.evaluate(0.5, key=1).g != problem.evaluate(0.5, key=2).g
    result = jm.solve(problem, n_points=20, max_evaluations=20_000)
    assert 0.5 < result.x.max() < 0.62


def test_constraints_that_ignore_the_key_are_not_noisy():
    def outputs(x, key):
        return jm.Outputs(x + jax.random.normal(key, (2,)), g=x[0] - 0.5, h=x.sum() - 1)

    problem = jm.Problem(outputs, SQUARE, noisy=True)
    assert problem.evaluate([0.25, 0.5], key=3).h.tolist() == [-0.25]
    points = jm.feasible_points(problem, 20)
    assert points[:, 0].max() <= 0.5 and np.allclose(points.sum(axis=1), 1)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_black_box_may_return_outputs(vectorized):
    def outputs(x):
        return jm.Outputs(x, g={"first": x[..., 0] - 1, "both": -x})

    box = jm.black_box(outputs, 2, n_inequalities=3, vectorized=vectorized)
    assert jm.Problem(box, SQUARE).evaluate([0.25, 0.5]).g.tolist() == [-0.75, -0.25, -0.5]
    box = jm.black_box(jm.Outputs, 2, vectorized=vectorized)
    assert jm.Problem(box, SQUARE).evaluate([0.25, 0.5]).f.tolist() == [0.25, 0.5]


@pytest.mark.parametrize(
    ("objectives", "options", "message"),
    [
        (lambda x: (x, [x[0]]), {}, r"return jaxmoo\.Outputs"),
        (lambda x: (x, x, None), {}, r"return jaxmoo\.Outputs"),
        (lambda x: [jm.Outputs(x, x)], {}, "the whole of what objectives returns"),
        (lambda x: x, {"inequalities": simulate}, "inequalities holds an Outputs"),
        (lambda x: jm.Outputs(None, x), {}, "objectives must return numbers"),
        (lambda x: jm.Outputs([], x), {}, "objectives returned nothing"),
        (lambda x: jm.Outputs(x, x > 0), {}, "inequalities returned booleans"),
        (simulate, {"inequalities": lambda x: {"ring": x[0]}}, "'ring' names both"),
        (
            lambda x, key: jm.Outputs(x, h=jax.random.normal(key)),
            {"noisy": True},
            "equalities in Outputs depend on key",
        ),
        (jm.black_box(lambda x: jm.Outputs(x, x), 2), {}, "n_inequalities"),
        (jm.black_box(lambda x: jm.Outputs(x, [1, x[0] > 0]), 2, n_inequalities=2), {}, "booleans"),
    ],
)
def test_a_mistake_is_named(objectives, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jm.Problem(objectives, SQUARE, **options).evaluate([0.5, 0.5])
