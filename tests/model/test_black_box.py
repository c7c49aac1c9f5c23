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
