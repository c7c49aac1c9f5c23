import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

import jaxmoo as jm
from jaxmoo.model.structure.affine import affine_form

RANDOM = np.random.default_rng(0)
A, T = RANDOM.normal(size=(6, 6)), RANDOM.normal(size=(2, 4, 3))
INDEX = np.array([4, 0, 0, 9, 2, 1])


def constrained(function, space=None, **options):
    space = space or jm.Real(-1, 1, 6)
    return jm.Problem(lambda *_: 0.0, space, inequalities=function, **options)


def stock(x, reverse=False):
    def month(level, flows):
        return 0.9 * level + flows[0] - flows[1], level

    return lax.scan(month, x[0], (x, A[0]), reverse=reverse)


AFFINE = {
    "arithmetic": lambda x: [(0.1 * x - x[::-1] / 3 + np.pi) ** 1, -x.mean(), 2.0],
    "products": lambda x: [A @ x, x @ A, jnp.einsum("bij,bj->ib", T, x.reshape(2, 3))],
    "batched on the left": lambda x: jnp.einsum("bj,bij->bi", x.reshape(3, 2).T, T),
    "indexing": lambda x: [x[INDEX], jnp.take(x, INDEX, fill_value=7), jnp.roll(x, 2), x[1:5:2]],
    "updates": lambda x: [x.at[2].set(x[0]), x.at[INDEX].add(2 * x), x.at[1:3].subtract(x[:2])],
    "layout": lambda x: [jnp.pad(x, 1), jnp.tile(x, 2), jnp.stack(jnp.split(x, 2), 1), *x],
    "sums": lambda x: [jnp.cumsum(x.reshape(2, 3), 1), lax.cumsum(x, reverse=True), jnp.diff(x)],
    "segments": lambda x: [jax.ops.segment_sum(x, INDEX, 5), jnp.trace(jnp.outer(x, A[0]))],
    "masks": lambda x: [
        jnp.where(A[0] > 0, x, 2.0),
        jnp.where(A[0] > 99, x**2, x),
        jnp.tril(A) @ x,
    ],
    "calls": lambda x: [jax.jit(jnp.sum)(x), jax.checkpoint(lambda y: 2 * y)(x), jnp.exp(A[0]) * x],
    "scan": lambda x: [*stock(x), *stock(x, reverse=True)],
    "loops": lambda x: [
        lax.fori_loop(0, 3, lambda i, y: y.at[i].add(y[i + 1]), x),
        lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, A @ c[1]), (0, x))[1],
        lax.cond(A[0, 0] > 0, lambda: x, lambda: x**2),
    ],
    "operators": lambda x: [
        jnp.convolve(x, A[0, :3]),
        jnp.linalg.solve(A, x),
        sparse.BCOO.fromdense(np.triu(A), nse=21) @ x,
    ],
    "a gradient": lambda x: jax.grad(lambda y: y @ A @ y)(x),
}


@pytest.mark.parametrize("name", AFFINE)
def test_coefficients_give_the_functions_own_values_in_float64(name):
    problem = constrained(AFFINE[name])
    points = RANDOM.normal(size=(8, 6))
    rough = affine_form(problem, "inequalities")
    with jax.enable_x64(True):
        is_affine, matrix, offset = affine_form(problem, "inequalities")
        expected = jax.jit(jax.vmap(lambda x: problem.call("inequalities", x)))(points)
    assert is_affine.all() and rough.is_affine.all()
    np.testing.assert_allclose(rough.matrix.toarray(), matrix.toarray(), rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(points @ matrix.T + offset, expected, rtol=1e-11, atol=1e-12)


def test_what_only_looks_affine_at_most_points_is_not():
    def rows(x):
        return {
            "far kink": jnp.maximum(x[0], -1e9),
            "spike": jnp.where(x[0] == 0.123, 1, x[0]),
            "faint": x[0] + 1e-30 * x[1] * x[2],
            "hidden slope": x[0] + lax.stop_gradient(x[1] ** 2),
            "custom slope": jax.nn.relu(x[0]),
            "rounded": jnp.round(x[0]),
            "truncated": x[0].astype(int),
            "half precision": x[0].astype(jnp.float16),
            "looked up": x[(x[0] > 2).astype(int)],
            "ratio": 1 / x[0],
            "infinite": x[0] / 0.0,
            "branch": lax.cond(x[0] > 5, lambda: x[0], lambda: x[1]),
            "loop": lax.while_loop(lambda y: y > 5, lambda y: y - 1, x[0]),
            "quadratic": x @ x,
            "sorted": jnp.sort(x)[0],
        }

    is_affine, matrix, offset = affine_form(constrained(rows), "inequalities")
    assert (is_affine.sum(), matrix.nnz, offset.any()) == (0, 0, False)


def test_rows_are_told_apart_through_shared_operations():
    def rows(x):
        mixed = jnp.array([x[0], jnp.sin(x[1]), x[2]])
        return [
            np.array([[1, 0, 2], [1, 1, 0]]) @ mixed,
            jnp.cumsum(mixed),
            x[:2] ** np.array([1, 2]),
        ]

    form = affine_form(constrained(rows), "inequalities")
    assert form.is_affine.tolist() == [True, False, True, False, False, True, False]
    assert form.matrix.toarray()[0].tolist() == [1, 0, 2, 0, 0, 0]


def test_integers_data_and_signs():
    space = {"n": jm.Integer(0, 9, 2), "on": jm.Binary(), "t": jm.Real(0, 1)}

    def objectives(x, data):
        return [data @ x["n"] + x["t"], 3 * x["on"] - x["n"].sum() + 1, x["n"][0] // 2]

    problem = jm.Problem(objectives, space, maximize=1, data=np.array([1.0, 1.0]))
    with jax.enable_x64(True):
        form = affine_form(problem.with_data(np.array([0.1, 1e9 + 1])), "objectives")
    assert form.is_affine.tolist() == [True, True, False]
    assert form.matrix.toarray()[:2].tolist() == [[0.1, 1e9 + 1, 0, 1], [1, 1, -3, 0]]
    assert form.offset.tolist() == [0, -1, 0]
    assert affine_form(problem, "equalities").matrix.shape == (0, 4)


def test_a_black_boxs_rows_come_first_and_are_not_affine():
    box = jm.black_box(lambda x: (x, x, None), 1, n_inequalities=1)
    problem = jm.Problem(box, jm.Real(0, 1), inequalities=lambda x: x - 1)
    assert affine_form(problem, "objectives").is_affine.tolist() == [False]
    assert affine_form(problem, "inequalities").is_affine.tolist() == [False, True]


def test_a_transport_problem_with_90000_variables_stays_sparse():
    problem = constrained(lambda x: [x.sum(0) - 1, x.sum(1) - 2, -x], jm.Real(0, 1, (300, 300)))
    form = affine_form(problem, "inequalities")
    assert (form.is_affine.all(), form.matrix.shape, form.matrix.nnz) == (
        True,
        (90600, 90000),
        270000,
    )


def test_long_loops_are_given_up():
    def rows(x):
        return [x[0], lax.fori_loop(0, 10**9, lambda _, y: jnp.sin(y) + x[1], x[0])]

    assert affine_form(constrained(rows), "inequalities").is_affine.tolist() == [True, False]
    endless = constrained(lambda x: lax.fori_loop(0, 10**9, lambda _, y: y + x[1], x[0]))
    assert not affine_form(endless, "inequalities", max_operations=100).is_affine.any()
