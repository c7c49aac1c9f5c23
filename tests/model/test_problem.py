import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm

BOX = jm.Real(0, 1, 2)


def test_names_keep_their_order_and_signs_stay_the_users():
    problem = jm.Problem(lambda x: {"z": x[0], "a": x[1]}, BOX, maximize="a")
    assert (problem.names, problem.maximize) == (("z", "a"), (False, True))
    np.testing.assert_array_equal(problem.evaluate([0.25, 0.5]).f, [0.25, 0.5])


@pytest.mark.parametrize(
    "objectives",
    [lambda x: np.sin(x), lambda x: x if x[0] > 0 else -x, lambda x: [math.exp(x[0]), x[1]]],
)
def test_untraceable_code_points_to_the_remedies(objectives):
    with pytest.raises(TypeError, match=r"jnp\.where.*black_box"):
        jm.Problem(objectives, BOX)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match=r"maximize.*did you mean 'power'"):
        jm.Problem(lambda x: {"power": x[0]}, BOX, maximize=["powr"])
    with pytest.raises(TypeError, match="inequalities returned booleans"):
        jm.Problem(lambda x: x, BOX, inequalities=lambda x: x[0] < 1)


def test_a_new_problem_sees_a_changed_outside_value():
    outside = {}

    def objective(x):
        return (x - outside["centre"]) ** 2

    for outside["centre"] in (0.25, 0.75):
        result = jm.solve(jm.Problem(objective, jm.Real(0, 1)), jm.SMC(gradients=False))
        assert result.x == pytest.approx([outside["centre"]], abs=1e-3)


def test_a_changed_outside_value_is_reported_when_another_precision_reads_it():
    outside = [1.0]
    problem = jm.Problem(lambda x: x * outside[0], BOX)
    outside[0] = 2.0
    assert problem.evaluate([1, 1]).f.tolist() == [1, 1]
    with jax.enable_x64(), pytest.warns(RuntimeWarning, match="objectives reads something"):
        problem.evaluate([1, 1])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jm.Problem(lambda x: x, jm.Real(0, 1, 256)), "256 objectives .* limit of 255"),
        (lambda: jm.Problem(jnp.sum, jm.Real(0, 1, 10**6 + 1)), "1,000,001 variables"),
        (lambda: jm.black_box(len, 2, n_equalities=10**12), "equalities are over the limit"),
        (
            lambda: jm.Problem(
                jnp.sum, jm.Real(0, 1, 10**5), inequalities=lambda x: x - x[:, None]
            ),
            "10,000,000,000 inequalities",
        ),
    ],
)
def test_what_is_too_large_is_refused_before_it_is_built(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_evaluate_takes_one_point():
    with pytest.raises(ValueError, match="takes one"):
        jm.Problem(lambda x: x, BOX).evaluate(np.zeros((5, 2)))


def test_constraints_in_the_wrong_place_are_never_dropped():
    with pytest.raises(TypeError, match="only objectives can be"):
        jm.Problem(jnp.sin, BOX, inequalities=jm.black_box(np.sin, 2))
    with pytest.raises(TypeError, match="inequalities="):
        jm.Problem(lambda x: ([x[0], x[1]], [x[0] - 1]), BOX)


def test_lists_and_large_integers_in_data_and_ragged_constraints():
    problem = jm.Problem(
        lambda x, data: data["costs"] @ x,
        BOX,
        inequalities=lambda x, data: {"caps": [x, x[0] * data["budget"]]},
        data={"costs": [[1, 2], [3, 4.5]], "budget": 3_000_000_000},
    )
    f, g, _ = problem.evaluate([1, 1])
    assert (f.tolist(), g.tolist()) == ([3, 7.5], [1, 1, 3e9])


@pytest.mark.parametrize("objectives", [abs, jm.black_box(np.abs, 2)])
def test_a_problem_can_go_to_another_process(objectives):
    problem = pickle.loads(pickle.dumps(jm.Problem(objectives, BOX, maximize=0)))
    assert problem.evaluate([0.5, 1]).f.tolist() == [0.5, 1]


def test_data_of_the_same_shape_shares_a_program_however_it_is_written():
    traces = []

    @jax.jit
    def value(problem):
        traces.append(1)
        return problem.evaluate(0.5).f[0]

    problem = jm.Problem(lambda x, data: x * data, jm.Real(0, 1), data=3.0)
    numbers = [3.0, 5, True, np.float32(2), jnp.asarray(4.0), jnp.asarray(6)]
    assert [value(problem.with_data(n)) for n in numbers] == [1.5, 2.5, 0.5, 1, 2, 3]
    assert len(traces) == 1


def test_maximize_takes_booleans_too():
    assert jm.Problem(lambda x: x[:2], BOX, maximize=True).maximize == (True, True)
    assert jm.Problem(lambda x: x[:2], BOX, maximize=(False, True)).maximize == (False, True)
    with pytest.raises(ValueError, match="1 flags for 2 objectives"):
        jm.Problem(lambda x: x[:2], BOX, maximize=[True])
    with pytest.raises(ValueError, match="write flags as True and False"):
        jm.Problem(lambda x: [x[0], x[1], x[0]], BOX, maximize=[0, 1, 1])


def test_an_error_in_a_function_tells_what_it_was_given():
    with pytest.raises(KeyError) as caught:
        jm.Problem(lambda x, data: x[0], {"a": jm.Real(0, 1, 3)}, data=np.ones(2))
    assert "x = {'a': 'float32[3]'}, and data = float32[2]" in caught.value.__notes__[0]
