import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmoo_kernels.entries import put, take

VECTOR = np.arange(40.0) ** 2
POSITIONS = {
    "none": [],
    "all": list(range(40)),
    "two runs": [30, 31, 32, 4, 5],
    "nine runs": list(range(0, 18, 2)),
    "shuffled": np.random.default_rng(0).permutation(40)[:25].tolist(),
}


@pytest.mark.parametrize("name", POSITIONS)
def test_entries_are_read_and_replaced_as_by_numpy(name):
    positions, expected = POSITIONS[name], VECTOR.copy()
    values = -np.arange(len(positions), dtype=float)
    expected[positions] = values
    np.testing.assert_array_equal(jax.jit(lambda v: take(v, positions))(VECTOR), VECTOR[positions])
    np.testing.assert_array_equal(jax.jit(lambda v: put(v, positions, values))(VECTOR), expected)


def test_a_few_runs_need_no_scatter_even_in_reverse_mode():
    def total(entries):
        return take(put(jnp.asarray(VECTOR), [7, 8, 20], entries), [8, 9, 20]).prod()

    program = str(jax.make_jaxpr(jax.grad(total))(np.ones(3)))
    assert "scatter" not in program and "gather" not in program
