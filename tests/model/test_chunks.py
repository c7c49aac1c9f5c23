import jax
import numpy as np
import pytest
from lowering import lower_for_cuda

import jaxmoo as jm
from jaxmoo.methods.batches import evaluate_values
from jaxmoo.model import chunks


@pytest.mark.parametrize("n", [1, 4, 9])
def test_any_number_of_rows_is_traced_once_and_comes_back_in_order(n):
    shapes = []

    @jax.jit
    def function(a, b):
        shapes.append(a.shape)
        return {"sum": a.sum(axis=1) + b, "same": a}

    a, b = np.arange(2 * n).reshape(n, 2), 100 * np.arange(n)
    np.testing.assert_equal(chunks.in_chunks(function, 4, a, b), {"sum": a.sum(1) + b, "same": a})
    assert shapes == [(4, 2)]


def test_a_black_box_and_jax_give_the_same_rows_and_the_box_sees_each_once():
    seen = []

    def simulate(x):
        seen.append(x)
        return [x[0], x[1]], [x[0] - x[1]]

    space, rest = jm.Real(0, 9, 2), {"equalities": lambda x: x.prod(), "maximize": 1}
    box = jm.Problem(jm.black_box(simulate, 2, n_inequalities=1), space, **rest)
    traced = jm.Problem(lambda x: x, space, inequalities=lambda x: x[0] - x[1], **rest)
    for problem in (box, traced):
        found = evaluate_values(problem, np.array([[1, 2], [5, 3]]))
        assert [part.tolist() for part in found] == [[[1, -2], [5, -3]], [[-1], [2]], [[2], [15]]]
    assert len(seen) == 2
    lower_for_cuda(chunks._constraints, box, np.ones((4, 2), np.float32))
