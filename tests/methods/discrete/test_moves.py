import jax
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.methods.discrete import orderings
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.moves import Batch, Moves
from jaxmoo.methods.exact.reading import read_affine_part


@pytest.mark.parametrize("n", [2, 3, 11])
@pytest.mark.parametrize("move", orderings.MOVES)
def test_a_move_keeps_an_order_whole(move, n):
    random = np.random.default_rng(0)
    orders, partners = random.permuted(np.tile(np.arange(n), (2, 300, 1)), axis=2)
    for _ in range(4):
        moved = move(orders, partners, random)
        assert np.all(np.sort(moved) == np.arange(n))
        assert n == 2 or np.any(moved != orders)


def test_the_rows_show_groups_switches_and_helpers_and_moves_keep_to_them():
    load = np.arange(1, 7)
    problem = jm.Problem(
        lambda x: x["peak"] ** 2,
        {"at": jm.Binary((6, 3)), "peak": jm.Real(0, 50), "on": jm.Binary(), "flow": jm.Real(0, 9)},
        inequalities=lambda x: {
            "peak": load @ x["at"] - x["peak"],
            "flow": [x["flow"] - 8 * x["on"], 2 * x["on"] - x["flow"]],
        },
        equalities=lambda x: x["at"].sum(axis=1) - 1,
    )
    with jax.enable_x64(True):
        constraints = Constraints(*read_affine_part(problem))
    assert [groups.tolist() for groups in constraints.groups] == [
        np.arange(18).reshape(6, 3).tolist()
    ]
    assert np.flatnonzero(constraints.is_helper).tolist() == [18] and constraints.switches[20] == 19

    random, moves = np.random.default_rng(0), Moves(constraints)
    at = np.eye(3)[random.integers(3, size=(3, 70 * len(moves.discrete), 6))]
    points = np.dstack(
        [at.reshape(3, -1, 18), (load @ at).max(axis=2), np.zeros((3, at.shape[1], 2))]
    )
    values = moves.propose(Batch(*points), np.full(len(moves.discrete), 70), random)
    x = problem.space.unflatten(values)
    is_assigned = np.all(x["at"].sum(axis=2) == 1, axis=1)
    assert is_assigned.mean() > 0.8 and x["on"].any()
    np.testing.assert_array_equal(constraints.violation(values) == 0, is_assigned)
    np.testing.assert_array_equal(x["peak"], (load @ x["at"]).max(axis=1))
    assert np.all((2 * x["on"] <= x["flow"]) & (x["flow"] <= 8 * x["on"]))
