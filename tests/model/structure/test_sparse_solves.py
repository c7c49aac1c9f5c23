"""The rewritten solves against JAX's own derivatives of the same functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.model.structure.reading import read_structure

N = 16
RANDOM = np.random.default_rng(0)
LINKS = np.eye(N) - np.eye(N, k=-1)
LOADS, DENSE = RANDOM.normal(size=(N, 2)), RANDOM.normal(size=(N, N))


def springs(k):
    return LINKS.T @ (k[:, None] * LINKS)


def scattered(k):
    """It is not symmetric, and has a constant part and two sources."""
    index = np.arange(N - 1)
    return (jnp.diag(k**3) + 2 * np.eye(N)).at[index, index + 1].add(-jnp.sin(k[1:]))


CASES = {
    "twice": (lambda k: [jnp.linalg.solve(springs(k), LOADS[:, 0]) for _ in range(2)], True),
    "scattered, with a load that varies": (lambda k: jnp.linalg.solve(scattered(k), k), True),
    "by Cholesky": (lambda k: jax.scipy.linalg.solve(springs(k), k, assume_a="pos"), True),
    "two loads": (lambda k: jnp.linalg.solve(springs(k), LOADS), True),
    "dense": (lambda k: jnp.linalg.solve(DENSE.T @ (k[:, None] * DENSE), k), False),
    "not affine": (lambda k: jnp.linalg.solve(springs(k) @ springs(k), k), False),
    "held": (lambda k: jnp.linalg.solve(jax.lax.stop_gradient(springs(k)), k), False),
}


@pytest.mark.parametrize("case", CASES)
def test_sparse_solves_are_found_and_keep_their_first_two_derivatives(case):
    solve, is_sparse = CASES[case]

    def objective(k):
        return jnp.sum(jnp.cos(jnp.asarray(solve(k)) / 10))

    with jax.enable_x64():
        problem = jm.Problem(objective, jm.Real(1, 2, N))
        lifting = read_structure(problem).lifting
        assert lifting.has_sparse_solves == is_sparse
        if not is_sparse:
            return
        point, direction = np.random.default_rng(1).uniform(1, 2, (2, N))

        def derivatives(function):
            both = jax.value_and_grad(function)
            return jax.jit(lambda k: jax.jvp(both, (k,), (direction,)))(point)

        found = derivatives(lambda k: lifting.outputs(problem, k, jnp.zeros(0))[0])
        for ours, theirs in zip(
            *map(jax.tree.leaves, (found, derivatives(objective))), strict=True
        ):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)
