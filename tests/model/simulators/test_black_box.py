from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxmoo as jm


def recorder(seen, failure=None):
    def simulate(x):
        if failure is not None and len(seen) == 150:
            raise failure
        seen.append(x)
        return [x[0], 1 - x[0] + x[1] ** 2], [0.25 - x[0]], None

    return simulate


def problem(fn, **options):
    return jm.Problem(jm.black_box(fn, 2, n_inequalities=1, **options), jm.Real(0.1, 1, 2))


def test_it_gets_valid_float64_points_once_each_also_through_an_executor():
    seen = []
    result = jm.solve(problem(recorder(seen)), max_evaluations=2000)
    assert len(seen) == result.n_evaluations <= 2000
    assert all(x.dtype == np.float64 and x.min() >= 0.1 and x.max() <= 1 for x in seen)
    np.testing.assert_allclose(result.f.sum(axis=1), 1.01, atol=0.01)
    assert 0.25 <= result.f[:, 0].min() < 0.27
    with ThreadPoolExecutor(2) as executor:
        pooled = jm.solve(problem(recorder([]), executor=executor), max_evaluations=2000)
    np.testing.assert_array_equal(pooled.f, result.f)


def test_an_exception_arrives_with_its_point_and_the_front_so_far():
    seen, failure = [], ZeroDivisionError("mesh")
    with pytest.raises(ZeroDivisionError) as caught:
        jm.solve(problem(recorder(seen, failure)))
    assert caught.value is failure
    assert failure.jaxmoo_x.shape == (2,)
    assert failure.jaxmoo_result.n_evaluations == 150
    assert failure.jaxmoo_result.f[:, 0].min() == min(x[0] for x in seen if x[0] >= 0.25)


def test_no_point_comes_twice_and_a_small_space_ends_the_run():
    def simulate(x):
        seen.append(tuple(x))
        return [np.nan if x[1] == 3 else x[0] + x[1], (9 - x[0]) ** 2], [limit - x[0]]

    small = jm.Problem(jm.black_box(simulate, 2, n_inequalities=1), jm.Integer(0, 9, 2))
    for limit, status in [(2, "ok"), (10, "infeasible")]:
        seen = []
        with pytest.warns(RuntimeWarning, match="NaN"):
            result = jm.solve(small, max_evaluations=2000)
        assert (result.status, result.n_evaluations) == (status, len(set(seen)))
        assert (len(seen), result.n_invalid) == (len(set(seen)), sum(x[1] == 3 for x in seen))
        assert result.x.tolist() == [[i, 0] for i in range(limit, 10)]


def test_its_own_equalities_are_met_along_the_whole_front_within_the_budget():
    def simulate(x):
        seen.append(tuple(x))
        return x[:2], None, [np.sum((x[:3] - 1) ** 2) - 1, x[3] - 0.5 * x[0] - 0.1]

    seen = []
    sphere = jm.Problem(jm.black_box(simulate, 2, n_equalities=2), jm.Real(0, 2, 4))
    result = jm.solve(sphere, max_evaluations=5000, n_points=30)
    assert len(seen) == len(set(seen)) == result.n_evaluations <= 5000
    assert result.n_invalid == 0 and np.abs(result.h).max() < 2e-5
    angles = np.linspace(0, np.pi / 2, 200)
    front = 1 - np.column_stack([np.cos(angles), np.sin(angles)])
    assert np.linalg.norm(front[:, None] - result.f, axis=2).min(axis=1).mean() < 0.03


def test_a_batch_in_float32_still_arrives_in_float64_with_integers_and_data():
    def simulate(x, data):
        kinds.add((x["t"].dtype.name, x["n"].dtype.kind, x["t"].ndim, x["t"].min() >= 0.1))
        return np.column_stack([x["t"] + data * x["n"], 1 - x["t"]])

    kinds, space = set(), {"t": jm.Real(0.1, 0.7), "n": jm.Integer(1, 5)}
    batched = jm.Problem(jm.black_box(simulate, 2, vectorized=True), space, data=-1.0)
    result = jm.solve(batched, max_evaluations=400, dtype="float32")
    assert kinds == {("float64", "i", 1, True)}
    assert set(result.x["n"]) == {5}


@pytest.mark.parametrize(
    ("returned", "cause"),
    [
        ([1.0], r"must return \(f, g, h\)"),
        (([1, 2, 3], [0]), r"f of shape \(3,\)"),
        (([1, 2j], [0]), "real numbers"),
        (([1, "a"], [0]), "real numbers"),
        (([1, 2], [True]), "booleans"),
        (({"a": 1, "b": 2}, [0]), "names="),
    ],
)
def test_what_it_returns_wrongly_is_named(returned, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        problem(lambda x: returned).evaluate([0.5, 0.5])


def test_a_point_outside_the_space_is_refused():
    with pytest.raises(ValueError, match="not in the space"):
        problem(recorder([])).evaluate([0.5, 2])


def test_an_unfinished_round_is_kept_beside_jax_constraints_and_a_first_failure_is_plain():
    def simulate(x):
        if len(seen) == fails_at:
            raise OSError("licence")
        seen.append(float(x))
        return [x, -x]

    capped = jm.Problem(jm.black_box(simulate, 2), jm.Real(0, 1), inequalities=lambda x: x - 0.5)
    for fails_at in (70, 0):  # noqa: B007
        seen = []
        with pytest.raises(OSError, match="licence") as caught:
            jm.solve(capped, max_evaluations=2000)
        so_far = caught.value.jaxmoo_result
        assert sorted(so_far.archive.f[:, 0]) == sorted(x for x in seen if x <= 0.5)
    assert so_far.message.endswith("no evaluation gave finite values")


@pytest.mark.parametrize(
    ("returned", "cause"), [(None, "returned None"), (([1, 2], [0], None), "its n_inequalities")]
)
def test_a_missing_return_or_undeclared_constraints_are_named(returned, cause):
    with pytest.raises(ValueError, match=cause):
        jm.Problem(jm.black_box(lambda x: returned, 2), jm.Real(0, 1)).evaluate(0.5)
