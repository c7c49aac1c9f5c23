import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmoo_kernels import jit

X = np.arange(3, dtype=np.float32)


def test_only_a_new_static_argument_traces_again():
    traces = []

    def power(exponent, x):
        traces.append(exponent)
        return x**exponent

    tuned = jit.tuned_jit(power, n_static=1)
    np.testing.assert_array_equal(tuned(2, X), [0, 1, 4])
    np.testing.assert_array_equal(tuned(2, X + 1), [1, 4, 9])
    np.testing.assert_array_equal(tuned(3, X), [0, 1, 8])
    assert traces == [2, 3]


def test_it_works_inside_another_jit_on_traced_values_and_on_constants():
    double = jit.tuned_jit(lambda x: 2 * x, n_static=0)
    np.testing.assert_array_equal(jax.jit(lambda x: double(x) + double(X))(X + 1), 4 * X + 2)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are the CPU's")
def test_an_option_that_xla_does_not_know_is_dropped(monkeypatch):
    monkeypatch.setattr(jit, "_cpu_options", {"xla_no_such_option": True})
    np.testing.assert_array_equal(jit.tuned_jit(jnp.negative, n_static=0)(X), -X)
    assert not jit._cpu_options


def test_a_straight_line_has_no_nested_program():
    def clipped(x):
        return jnp.where(x > 1, 1, x)

    def n_nested(function):
        return sum("jaxpr" in equation.params for equation in jax.make_jaxpr(function)(X).eqns)

    assert n_nested(clipped) > 0 == n_nested(jit.straight_line(clipped))


def test_a_stored_value_keeps_its_bits_and_its_derivative():
    values = np.array([0.1, -0.0, 3e38, np.inf, -np.inf, np.nan], np.float32)
    np.testing.assert_array_equal(jax.jit(jit.stored)(values), values)
    slopes = jax.grad(lambda x: jit.stored(x**2).sum())(X)
    np.testing.assert_array_equal(slopes, 2 * X)
