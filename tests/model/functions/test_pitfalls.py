import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.model.functions.pitfalls import largest_integer

pytestmark = pytest.mark.filterwarnings("error")
MIXED = {
    "wood": jm.Categorical(["oak", "ash"]),
    "n": jm.Integer(-9, 5, 3),
    "big": jm.Integer(0, 10**5),
}


@pytest.mark.parametrize("function", [lambda x: x[3], lambda x: x[-4], jax.jit(lambda x: x[7])])
def test_an_index_past_the_end(function):
    with pytest.warns(RuntimeWarning, match="axis of length 3"):
        jm.Problem(function, jm.Real(0, 1, 3))
    jm.Problem(function, jm.Real(0, 1, 8))


def test_a_categorical_compared_with_its_label():
    with pytest.warns(RuntimeWarning, match="no output depends on wood"):
        jm.Problem(lambda x: jnp.where(x["wood"] == "oak", x["big"], 0), MIXED)
    jm.Problem(lambda x: x["big"], MIXED, inequalities=lambda x: x["wood"])
    jm.Problem(lambda x: jnp.array([1, 2])[x], MIXED["wood"])


@pytest.mark.parametrize(
    ("function", "size"),
    [
        (lambda x, d: x["n"].prod() + x["n"][0] ** 2, 9**3 + 81),
        (lambda x, d: d @ x["n"], 3 * 1000 * 9),
        (lambda x, d: x["big"] * x["big"] * 1.0, 1e10),
        (lambda x, d: 1.0 * x["big"] * x["big"], 0),
    ],
)
def test_the_largest_integer_is_that_at_the_far_corner(function, size):
    problem = jm.Problem(function, MIXED | {"wood": jm.Binary()}, data=np.full(3, 1000))
    assert largest_integer(problem.space, problem.traced["objectives"], [problem.data]) == size


def test_solve_warns_of_an_overflow():
    problem = jm.Problem(lambda x: x**2, jm.Integer(0, 10**5))
    with pytest.warns(RuntimeWarning) as caught:
        jm.solve(problem, max_evaluations=1)
    assert "may reach 1e+10" in str(caught[0].message)


@pytest.mark.parametrize("others", [{}, {"r": jm.Real(0, 1), "n": jm.Integer(0, 3)}])
def test_a_categorical_index_used_as_its_number(others):
    space, sizes = others | {"d": jm.Categorical([10, 20, 50])}, jnp.array([10, 20, 50])
    for function in (lambda x: x["d"], lambda x: 1 / (2 * x["d"] + 1), lambda x: x["d"] ** 2.5):
        with pytest.warns(RuntimeWarning, match="index of d's choice"):
            jm.Problem(function, space)
    jm.Problem(lambda x: sizes[x["d"]] * x.get("r", 1) + x.get("n", 1) + (x["d"] == 1), space)
    jm.Problem(lambda x: jax.nn.one_hot(x["d"], 3) @ sizes, space)
    jm.Problem(lambda x: x * 1.0, jm.Categorical([0, 1, 2]))


def test_noise_that_does_not_come_from_the_key():
    with pytest.warns(RuntimeWarning, match="no objective depends on key"):
        jm.Problem(lambda x, key: x + np.random.normal(), jm.Real(0, 1), noisy=True)
    jm.Problem(lambda x, d, key: x + jax.random.normal(key), jm.Real(0, 1), data=1, noisy=True)
