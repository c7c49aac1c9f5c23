import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.branching import when


class TestWhen(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_it_changes_the_value_only_if_the_flag_holds(self):
        double_if = self.variant(lambda flag, x: when(flag, lambda x: 2 * x, x))
        assert [float(double_if(flag, 3.0)) for flag in (True, False)] == [6, 3]


def test_under_nested_vmaps_a_branch_runs_only_if_some_member_takes_it():
    calls = []

    def double(x):
        jax.debug.callback(lambda: calls.append(1))
        return 2 * x

    run = jax.jit(jax.vmap(jax.vmap(lambda flag, x: when(flag, double, x))))
    x = jnp.ones((2, 2))
    assert run(np.zeros((2, 2), bool), x).tolist() == [[1, 1], [1, 1]]
    jax.effects_barrier()
    assert not calls
    assert run(np.array([[False, False], [True, False]]), x).tolist() == [[1, 1], [2, 1]]
    jax.effects_barrier()
    assert calls
