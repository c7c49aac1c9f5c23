"""Fronts whose points lie where 2-norms vanish, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.model.structure.reading import read_structure

TARGET = np.random.default_rng(0).normal(size=(5, 3)) * np.arange(1, 6)[:, None]
SIZES = np.linalg.norm(TARGET, axis=1)
GROUPS = jm.Real(-100, 100, (5, 3))


def guarded(x):
    squares = jnp.sum(x**2)
    return jnp.where(squares == 0, 0.0, jnp.sqrt(jnp.where(squares == 0, 1.0, squares)))


def scanned(x):
    return jax.lax.scan(lambda total, row: (total + jnp.linalg.norm(row), None), 0.0, x)[0]


# Each with its number of extras.
NORMS = {
    "rows": (lambda x: jnp.linalg.norm(x, axis=1).sum(), 5),
    "the largest row": (lambda x: jnp.linalg.norm(x, axis=1).max(), 1),
    "a deviation": (jnp.std, 1),
    "a power": (lambda x: jnp.sum(x**2) ** 0.5, 1),
    "hypot": (lambda x: jnp.hypot(x[:, 0], x[:, 1]).sum(), 5),
    "behind a where": (guarded, 1),
    "in a scan": (scanned, 5),
    "of hinges": (lambda x: jnp.linalg.norm(jnp.append(jnp.maximum(x[0], 0), x[1])), 4),
}


@pytest.mark.parametrize("name", NORMS)
def test_a_norm_is_lifted_and_its_cone_is_tight_and_smooth(name):
    function, n_extra = NORMS[name]
    with jax.enable_x64():
        problem = jm.Problem(function, GROUPS)
        structure = read_structure(problem)
        lifting = structure.lifting
        assert structure.is_convex and not structure.has_kinks and lifting.n_extra == n_extra

        @jax.jit
        def rows(x):
            exact, extra = lifting.exact(problem, x)
            slopes = jax.jacrev(lambda x: lifting.outputs(problem, x, extra + 1))(0 * x)
            return function(x.reshape(5, 3)), exact, lifting.outputs(problem, x, extra), slopes

        value, exact, lifted, slopes_at_zero = map(np.asarray, rows(TARGET.ravel()))
    assert exact[0] == pytest.approx(value) and lifted[0] == pytest.approx(value)
    assert lifted[1:].max() == pytest.approx(0, abs=1e-12)
    assert np.isfinite(slopes_at_zero).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: -jnp.linalg.norm(x),
        lambda x: jnp.sqrt(jnp.sort(x[0] ** 2)[1]),
        lambda x: jnp.linalg.norm(x[0] - np.linspace(-1, 1, 300)[:, None], axis=1).sum(),
    ],
    ids=["concave", "of a median", "too many"],
)
def test_roots_that_keep_their_kinks(function):
    assert read_structure(jm.Problem(function, GROUPS)).has_kinks


def test_a_group_lasso_shrinks_each_group_by_the_same_length_or_to_zero():
    problem = jm.Problem(
        lambda x: [jnp.sum((x - TARGET) ** 2), jnp.linalg.norm(x, axis=1).sum()], GROUPS
    )
    result = jm.solve(problem, n_points=30)
    assert result.converged and "globally" in result.reason
    lengths = np.linspace(SIZES.max(), 0, 5000)[:, None]
    penalties = np.maximum(SIZES - lengths, 0).sum(axis=1)
    errors = np.sum(np.minimum(SIZES, lengths) ** 2, axis=1)
    least_errors = np.interp(result.f[:, 1], penalties, errors)
    np.testing.assert_allclose(result.f[:, 0], least_errors, atol=1e-4 * errors.max())
    np.testing.assert_allclose(result.f.min(axis=0), 0, atol=1e-5)
