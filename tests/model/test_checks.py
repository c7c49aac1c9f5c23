import numpy as np
import pandas as pd
import pytest

import jaxmoo as jm
from jaxmoo.front.focus import as_focus
from jaxmoo.model.checks import one_number


@pytest.mark.parametrize(
    ("bounds", "exclusive", "good", "bad", "message"),
    [
        ((0, 1), False, [0, 1], [-0.1, [0.5], True, "0.5"], "from 0 to 1"),
        ((0, 1), True, [0.5], [0, 1], "between 0 and 1"),
        ((0, 1), "lower", [1], [0], "above 0 and of at most 1"),
        ((0, 1), "upper", [0], [1], "of at least 0 and below 1"),
        ((0,), True, [np.inf], [0], "above 0"),
    ],
)
def test_one_number_keeps_and_states_its_bounds(bounds, exclusive, good, bad, message):
    def check(value):
        return one_number("share", value, *bounds, exclusive=exclusive, infinite=True)

    assert list(map(check, good)) == good
    for value in bad:
        with pytest.raises(ValueError, match=f"share must be one number {message}, got"):
            check(value)


def test_labelled_values_count_by_name_and_not_by_position():
    def simulate(x):
        return pd.Series({"b": x[1], "a": x[0]})

    space = jm.Real(0, 9, 2, names=["u", "v"])
    problem = jm.Problem(jm.black_box(simulate, 2, names=["a", "b"]), space)
    assert problem.evaluate(pd.Series({"v": 2, "u": 1})).f.tolist() == [1, 2]
    assert as_focus(problem, pd.Series({"b": 4, "a": 3}), None).points.tolist() == [[3, 4]]
    for region in ({"b": (1, 4), "a": (2, 3)}, [{"b": 1, "a": 2}, {"a": 3, "b": 4}]):
        assert as_focus(problem, None, region).points.tolist() == [[2, 1], [3, 4]]
    with pytest.raises(ValueError, match="region holds None; write an open side"):
        as_focus(problem, None, ([0, None], [1, 1]))
    with pytest.raises(ValueError, match=r"x has the labels \['v', 'w'\], but lacks \['u'\]"):
        problem.evaluate(pd.Series({"v": 2, "w": 1}))


def test_an_index_that_is_also_the_name_of_another_objective_is_refused():
    def objectives(x):
        return {1: x, 2: -x}

    assert jm.Problem(objectives, jm.Real(0, 1), maximize="1").maximize == (True, False)
    with pytest.raises(ValueError, match="the index of '2' but also the name"):
        jm.Problem(objectives, jm.Real(0, 1), maximize=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.Real(1, 2, log="no"), "log must be True or False"),
        (lambda: jm.Real(0, None), "must be numbers, got 0 and None"),
        (lambda: jm.Problem(abs, {"a": (0, 1)}), r"space\['a'\] must be Real"),
        (lambda: jm.solve(jm.problems.yun(), jm.HypE), r"call it, as in HypE\(\)"),
        (lambda: jm.solve(jm.problems.yun(), jm.WeightedSum(1)), "as scalarization="),
        (lambda: jm.NUTS(max_depth=None), "max_depth must be a whole number"),
    ],
)
def test_a_value_of_the_wrong_type_is_named(make, message):
    with pytest.raises(TypeError, match=message):
        make()
