import jax
import numpy as np
import pytest
from numpyro.distributions import Normal
from scipy.stats import norm

import jaxmoo as jm

PROBLEM = jm.Problem(lambda x: x, jm.Real(0, 9, 2), maximize=[1], inequalities=lambda x: x[0] - 5)
FRAME = {"ideal_point": [1, 8], "scale": [2, 1]}  # so z = (1, 4) at x = (3, 4)


@pytest.mark.parametrize(
    ("scalarization", "value"),
    [
        (jm.WeightedSum([2, 1]), 2),
        (jm.WeightedSum([[2, 1], [0, 3]], **FRAME), np.array([6, 12])),
        (jm.Compromise([3, 1], 2, **FRAME), 5),
        (jm.Tchebycheff([2, 1], augmentation=0.1, **FRAME), 4.5),
        (jm.Tchebycheff([2, 1], smoothing=2, **FRAME), 2 * np.log(np.e + np.e**2)),
        (jm.Achievement([4, 6], augmentation=0.5), 2.5),
        (jm.GoalAttainment([1, 10], [1, 2]), 3),
        (jm.GoalAttainment([1, 10], [0, 2]), np.inf),
        (jm.EpsilonConstraint("f0", {"f1": [3, 5]}), np.array([3, np.inf])),
        (lambda f: f[0] * f[1], 12),
    ],
)
def test_the_density_is_the_stated_formula(scalarization, value):
    density = jax.jit(jm.log_density(PROBLEM, scalarization, 2.0))
    np.testing.assert_allclose(density(np.array([3.0, 4])), -2 * value, rtol=1e-6)
    for infeasible in ([6.0, 4], [3.0, -1]):
        assert np.isneginf(density(np.array(infeasible))).all()


def test_weights_and_temperature_are_traced_and_the_prior_adds():
    def at(weights, beta):
        return jm.log_density(PROBLEM, jm.WeightedSum(weights), beta, prior=Normal(0, 2))([3, 4])

    expected = -6 + norm(0, 2).logpdf([3, 4]).sum()
    assert jax.jit(at)(np.array([2.0, 1]), 3.0) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("m", [2, 3, 7, 25, 50])
@pytest.mark.parametrize("n", [64, 192])
def test_directions_are_distinct_weights_that_include_the_axes(m, n):
    weights = jm.directions(m, n)
    assert len(np.unique(weights.round(9), axis=0)) == n
    assert weights.min() >= 0
    np.testing.assert_allclose([*weights.sum(axis=1), *weights.max(axis=0)], 1)


def test_the_transform_is_one_to_one_and_has_the_jacobian_that_it_states():
    space = {
        "box": jm.Real([0, 2, -1], [1, 2, 5]),
        "rate": jm.Real(1e-3, 10, log=True),
        "floored": jm.Simplex(3, lower=0.1),
        "capped": jm.Simplex(3, upper=0.4),
        "tied": jm.Real(-1, [1, 9]),
    }
    problem = jm.Problem(lambda x: x["rate"], space, equalities=lambda x: x["tied"].sum() - 1)
    transform, density = jm.unconstrain(problem), jm.log_density(problem, lambda f: f[0], 1)
    free = np.array([0, 2, 3, 4, 5, 7, 8, 10])

    @jax.jit
    def at(z):
        jacobian = jax.jacfwd(lambda z: problem.space.flatten(transform.to_x(z))[free])(z)
        x = transform.to_x(z)
        off = x | {"tied": x["tied"] + 0.01}
        return x, jacobian, transform.log_jacobian(z), density(x), density(off)

    z = np.random.default_rng(0).normal(size=transform.size)
    x, jacobian, log_jacobian, on, off = at(z)
    np.testing.assert_allclose(transform.to_z(x), z, atol=1e-4)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-4)
    assert (on, off) == (-x["rate"], -np.inf)
    with pytest.raises(ValueError, match="no smooth transform"):
        jm.unconstrain(jm.Problem(lambda x: x, jm.Binary()))


def test_an_own_scalarization_sees_a_changed_outside_value():
    settings = {"weight": 1.0}

    def own(f):
        return settings["weight"] * f[0] + f[1]

    problem = jm.Problem(lambda x: [x, (1 - x) ** 2], jm.Real(0, 1))
    for weight, best in [(1.0, 0.5), (0.2, 0.9)]:
        settings["weight"] = weight
        result = jm.solve(problem, jm.RandomSearch(), scalarization=own, max_evaluations=2000)
        assert result.x == pytest.approx([best], abs=0.02)


def test_an_own_scalarization_may_close_over_a_traced_value_but_not_branch_on_one():
    def at(weight):
        return jm.log_density(PROBLEM, lambda f: weight @ f, 1.0)([3, 4])

    np.testing.assert_allclose(jax.jit(jax.grad(at))(np.ones(2)), [-3, -4])
    with pytest.raises(TypeError, match=r"(?s)cannot trace scalarization.*jnp\.where"):
        jm.log_density(PROBLEM, lambda f: max(f[0], f[1]), 1.0)
