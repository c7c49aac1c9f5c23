import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmoo_kernels import footprint
from jaxmoo_kernels.device_memory import Memory

X = np.ones(100, np.float32)


def estimate(function):
    return footprint.estimate_bytes(jax.make_jaxpr(function)(X).jaxpr)


def test_a_chain_needs_two_arrays_however_long_and_the_input_is_free():
    assert estimate(jax.lax.sin) == X.nbytes
    assert estimate(lambda x: jax.lax.sin(jax.lax.cos(jax.lax.exp(jax.lax.sin(x))))) == 2 * X.nbytes


def test_a_loop_counts_its_body_once():
    def loop(x):
        return jax.lax.fori_loop(0, 50, lambda _, y: jnp.outer(y, y).sum(axis=0), x)

    matrix = len(X) * X.nbytes
    assert matrix <= estimate(loop) < 2 * matrix


def test_the_compiled_figure_holds_a_matrix_that_cannot_be_fused_away():
    sorted_products = jax.make_jaxpr(lambda x: jnp.sort(jnp.outer(x, x), axis=1)[:, 7])(X)
    assert 1 <= footprint.compiled_bytes(sorted_products) / (len(X) * X.nbytes) <= 4


def test_only_what_exceeds_the_available_memory_is_refused(monkeypatch):
    monkeypatch.setattr(footprint, "device_memory", lambda: Memory(2**33, 2**30))
    footprint.refuse_unless_available(2**30, "a gradient")
    with pytest.raises(MemoryError, match=r"a gradient needs 2\.0 GiB, and 1\.0 GiB"):
        footprint.refuse_unless_available(2**31, "a gradient")
