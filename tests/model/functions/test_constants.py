import jax
import numpy as np
import pytest

import jaxmoo as jm

WEIGHTS, ORDER = np.array([0.1, 1e9 + 1]), np.array([1, 0])


def weighted(x):
    return x[ORDER] * WEIGHTS


def step(x, _):
    return weighted(x), None


@pytest.mark.parametrize(
    "function", [weighted, jax.jit(weighted), lambda x: jax.lax.scan(step, x, length=1)[0]]
)
def test_closed_over_arrays_keep_all_their_digits_in_float64(function, monkeypatch):
    if function is weighted:
        monkeypatch.delattr(jax, "clear_caches")  # the usual case must cost no compiled program
    problem = jm.Problem(function, jm.Real(0, 1, 2))
    with jax.enable_x64(True):
        assert problem.evaluate([1.0, 1.0]).f.tolist() == WEIGHTS.tolist()
    again = jm.Problem(function, jm.Real(0, 1, 2))
    assert again.evaluate([1.0, 1.0]).f.tolist() == WEIGHTS.astype(np.float32).tolist()
