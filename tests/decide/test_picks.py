import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmoo as jm
from jaxmoo.decide import attain, compromise, knee, payoff_table

# Cost against gain: with both mapped to [0, 1], the points are (0, 1), (.1, .4), (.35, .3), (1, 0).
TABLE = np.array([[0.0, 0], [100, 6], [350, 7], [1000, 10]])
PROBLEM = jm.Problem(
    lambda x: dict(zip(("cost", "gain"), x @ jnp.array(TABLE), strict=True)),
    jm.Binary(4),
    equalities=lambda x: x.sum() - 1,
    maximize="gain",
)
FRONT = jm.solve(PROBLEM, jm.Exact())


@pytest.mark.parametrize(
    ("pick", "row"),
    [
        (knee, 1),
        (compromise, 1),
        (lambda front: compromise(front, p=np.inf), 2),
        (lambda front: compromise(front, p=1000), 2),
        (lambda front: compromise(front, [0, 1]), 3),
        (lambda front: compromise(front, {"cost": 0}), 3),
        (lambda front: attain(front, [300, 7]), 2),
        (lambda front: attain(front, pd.Series({"gain": 7, "cost": 300})), 2),
        (lambda front: attain(front, [300, 7], [0, 1]), 1),
    ],
)
def test_a_pick_is_one_whole_row(pick, row):
    picked = pick(FRONT)
    assert picked.f.tolist() == [TABLE[row].tolist()] and picked.x.argmax() == row
    assert picked.to_pandas().index.tolist() == [row]


@pytest.mark.parametrize(
    ("pick", "message"),
    [
        (lambda: knee(TABLE), "result must be"),
        (lambda: compromise(FRONT, [1, 2, 3]), "2 entries"),
        (lambda: compromise(FRONT, [1, -1]), "negative"),
        (lambda: compromise(FRONT, p=0.5), "p must"),
        (lambda: attain(FRONT, {"cost": 300}), "no value for .'gain'"),
        (lambda: attain(knee(FRONT), [50, 7], [0, 1]), "no point meets the goals of .'cost'"),
        (lambda: attain(FRONT, [-1, 7], [0, 1]), "cost"),
    ],
)
def test_bad_picks(pick, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pick()


def test_the_payoff_table_keeps_signs_and_skips_weakly_dominated_rows():
    problem = jm.Problem(lambda x: [x[0], x[0] - x[1]], jm.Real(0, 1, 2), maximize=1)
    table = payoff_table(problem)
    assert table.f.tolist() == [[0, 0], [1, 1]]
    assert table.ideal_point.tolist() == [0, 1] and table.nadir_point.tolist() == [1, 0]
    assert table.to_pandas().index.tolist() == ["best f0", "best f1", "ideal", "nadir"]
    with pytest.raises(ValueError, match="no pay-off table"):
        payoff_table(jm.Problem(lambda x: [x, -x], jm.Real(0, 1), inequalities=lambda x: 2 - x))


def test_a_small_budget_may_be_written_as_a_float_as_in_solve():
    problem = jm.Problem(lambda x: [x, 3 - 2 * x], jm.Integer(0, 4))
    assert payoff_table(problem, max_evaluations=1e3).f.tolist() == [[0, 3], [4, -5]]
    with pytest.raises(TypeError, match="max_evaluations must be a whole number"):
        payoff_table(problem, max_evaluations="many")
