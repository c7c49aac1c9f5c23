import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.model.spaces.base import as_space, rebuild_space

SPACES = [
    jm.Real([0.1, -3, 2], [0.7, 5, 2]),
    jm.Real(1e-4, 10, (2, 2), log=True),
    jm.Simplex(6),
    jm.Simplex(8, lower=0.02, upper=0.2),
    jm.Simplex(9, lower=0.05, upper=0.4, cardinality=(2, 5)),
    as_space({"n": jm.Integer(-2, 3), "b": jm.Binary(3), "c": jm.Categorical(["a", "b"])}),
]


@pytest.mark.parametrize("space", SPACES, ids=repr)
def test_the_whole_cube_decodes_to_points_of_the_space(space):
    u = np.clip(np.random.default_rng(0).normal(0.3, 0.6, (300, space.size)), 0, 1)
    u[0], u[1] = 0, 1
    values = space.decode(u)
    assert space.contains(values).all()
    np.testing.assert_allclose(space.decode(space.encode(values)), values, atol=2e-6)
    np.testing.assert_allclose(jax.jit(space.decode)(u), values, rtol=1e-4, atol=1e-5)
    np.testing.assert_array_equal(space.flatten(space.unflatten(values)), values)
    assert rebuild_space(space.describe()) == space


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jm.Real(1, 0), "lower must not exceed upper"),
        (lambda: jm.Real(np.nan, 1), "lower must not contain NaN"),
        (lambda: jm.Real([0, 0], [1, 1, 1]), "must agree"),
        (lambda: jm.Integer(0, 1.5), "whole"),
        (lambda: jm.Simplex(3, upper=0.2), "cannot sum to 1"),
        (lambda: jm.Simplex(5, upper=0.3, cardinality=(1, 3)), "cardinality"),
    ],
)
def test_bad_bounds_are_named(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_space_is_rebuilt_in_a_process_that_has_not_used_its_kind():
    code = "from jaxmoo.model.spaces.base import rebuild_space as r; r({'kind': 'Simplex', 'n': 3})"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("make", [lambda n: jm.Real(0, 1, n), jm.Binary, jm.Simplex])
def test_a_huge_space_is_refused_before_it_is_allocated(make):
    with pytest.raises(ValueError, match="over the limit"):
        make(10**12)


def test_a_bound_of_zero_is_shown():
    assert repr(jm.Real(0, 1, 2)) == "Real(lower=0.0, upper=1.0, shape=(2,))"


def test_what_is_not_a_space_is_told_of_every_public_kind():
    kinds = ["Real", "Integer", "Binary", "Categorical", "Simplex", "Permutation", "Parameters"]
    with pytest.raises(TypeError) as error:
        as_space((0, 1))
    assert [kind for kind in kinds if kind not in str(error.value)] == []
