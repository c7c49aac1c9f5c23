import jax
import numpy as np
import pytest
from pymoo.problems import get_problem

import jaxmoo as jm

SUITES = [(f"zdt{i}", {}) for i in (1, 2, 3, 4, 6)] + [
    (f"{suite}{i}", {"n_var": 12, "n_obj": m})
    for suite, count in (("dtlz", 7), ("wfg", 9))
    for i in range(1, count + 1)
    for m in (2, 4)
]


@pytest.mark.parametrize(("name", "sizes"), SUITES)
def test_suite_matches_pymoo(name, sizes):
    theirs = get_problem(name, **sizes)
    u = np.random.default_rng(0).random((50, theirs.n_var))
    u[:5] = 0.35 + u[:5] / 2000  # inside WFG's narrow valleys
    x = theirs.xl + u * (theirs.xu - theirs.xl)
    with jax.enable_x64():
        ours = getattr(jm.problems, name)(*sizes.values())
        f = jax.jit(jax.vmap(ours.evaluate))(x).f
    np.testing.assert_allclose(f, theirs.evaluate(x), rtol=1e-7, atol=1e-9)
    np.testing.assert_array_equal([ours.space.lower, ours.space.upper], [theirs.xl, theirs.xu])


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        ("yun", [1, -1], [1, -1, -1]),
        ("fonseca_fleming", [3**-0.5] * 3, [0, 1 - np.exp(-4)]),
        ("deb_disconnected", [1 / 16, 0.1], [1 / 16, 2 - 1 / 512 - 1 / 16]),
        ("four_bar_truss", [1, 2, 2, 1], [600 + 800 * 2**0.5, 0.04]),
        ("qu", [0, 0, 0], [3.6, 0.1]),
        ("qu", [0.5, 0, 1], [3, 1.5 + np.sin(1.5) ** 2]),
    ],
)
def test_published_examples_by_hand(name, x, expected):
    outputs = getattr(jm.problems, name)().evaluate(x)
    np.testing.assert_allclose(np.concatenate(outputs), expected, rtol=1e-5, atol=1e-6)
