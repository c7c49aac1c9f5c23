import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmoo as jm
from jaxmoo.model.feasible.points import feasible_values

N = 1000


def problem(space, g=None, h=None):
    return jm.Problem(lambda x: 0.0, space, inequalities=g, equalities=h)


def draw(method, *arguments, **options):
    found = feasible_values(problem(*arguments, **options), N, np.random.default_rng(0))
    assert (found.method, len(found.values)) == (method, N)
    return found.values


def assert_follows(samples, law):
    assert stats.kstest(samples, law.cdf).pvalue > 1e-3


def test_rejection_fills_a_disc_and_reaches_both_ends_of_an_integer():
    space = {"p": jm.Real(-1, 1, 2), "n": jm.Integer(1, 3)}
    values = draw("rejection", space, lambda x: x["p"] @ x["p"] - 1)
    assert_follows(np.sum(values[:, :2] ** 2, axis=1), stats.uniform())
    assert stats.chisquare([np.sum(values[:, 2] == n) for n in (1, 2, 3)]).pvalue > 1e-3


def test_a_simplex_with_floors_and_a_cardinality():
    values = draw("rejection", jm.Simplex(6, lower=0.1, cardinality=(3, 3)))
    held = values[values > 0].reshape(N, 3)
    assert_follows((held[:, 0] - 0.1) / 0.7, stats.beta(1, 2))


def test_hit_and_run_has_the_moments_of_a_thin_tilted_simplex():
    d = 10
    tilt = stats.ortho_group.rvs(d, random_state=0) * np.geomspace(1, 1e5, d)[:, None]
    values = draw("hit-and-run", jm.Real(-1, 1, d), lambda x: [-tilt @ x, jnp.sum(tilt @ x) - 1])
    shares = values @ tilt.astype(np.float32).T  # Dirichlet with d + 1 ones
    pair = 1 / ((d + 1) * (d + 2))
    for samples, moment in [
        (shares, 1 / (d + 1)),
        (shares**2, 2 * pair),
        (shares * np.roll(shares, 1, axis=1), pair),
    ]:
        assert np.all(np.abs(samples.mean(axis=0) - moment) < 4 * stats.sem(samples))
    assert_follows(shares.sum(axis=1), stats.beta(d, 1))


def test_equalities_stated_redundant_and_in_disguise():
    values = draw(
        "hit-and-run",
        jm.Real([0, 0, 0, 0, 0, 3], [1, 1, 1, 1, 1e6, 3]),
        lambda x: [x[0] - x[3], x[3] - x[0]],
        lambda x: [x[:3].sum() - 1, 0.1 * x[:3].sum() - 0.1, x[4] - 1e6 * x[1]],
    )
    np.testing.assert_allclose(values[:, :3].sum(axis=1), 1, atol=1e-7)
    np.testing.assert_allclose(
        values[:, 3:] / [1, 1e6, 3], np.c_[values[:, :2], np.ones(N)], atol=1e-7
    )
    assert_follows(values[:, 0], stats.beta(1, 2))


def test_a_simplex_whose_caps_leave_little_room():
    values = draw("hit-and-run", jm.Simplex(8, upper=0.13))
    assert_follows((0.13 - values[:, 0]) / 0.04, stats.beta(1, 7))


def test_two_tiny_balls_keep_their_shares_of_the_volume():
    def g(x):
        return jnp.minimum(jnp.linalg.norm(x - 0.2) / 0.01, jnp.linalg.norm(x - 0.7) / 0.015) - 1

    values = draw("hit-and-run", jm.Real(0, 1, 3), g)
    in_large = values[:, 0] > 0.5
    assert in_large.mean() == pytest.approx(27 / 35, abs=0.12)  # splitting adds noise at each level
    radii = np.linalg.norm(values[in_large] - 0.7, axis=1) / 0.015
    assert_follows(radii**3, stats.uniform())


def test_a_rare_discrete_set_matches_enumeration():
    values = draw("hit-and-run", jm.Integer(0, 9, 5), h=lambda x: x.sum() - 3)
    points = [p for p in itertools.product(range(4), repeat=5) if sum(p) == 3]
    assert stats.chisquare([np.all(values == p, axis=1).sum() for p in points]).pvalue > 1e-3
    assert np.all(values.sum(axis=1) == 3)


def test_a_black_boxs_constraints_count_and_a_seed_fixes_the_draw():
    box = jm.Problem(jm.black_box(lambda x: (0, x - 0.5), 1, n_inequalities=1), jm.Real(0, 1))
    x = jm.feasible_points(box, 20, seed=3)
    assert x.shape == (20,) and x.max() <= 0.5
    np.testing.assert_array_equal(x, jm.feasible_points(box, 20, seed=3))
    with pytest.raises(ValueError, match="max_evaluations=25"):
        feasible_values(box, 20, np.random.default_rng(0), 25)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((jm.Real(0, 1), lambda x: 2 - x), "affine constraints conflict"),
        ((jm.Real(0, 1), lambda x: x**2 + 1), "no feasible point was found"),
        ((jm.Real(0, 1, 2), None, lambda x: {"circle": x @ x - 1}), "circle is not affine"),
        ((jm.Real(0, np.inf),), "infinite"),
        ((jm.Real(0, 1, 301), None, lambda x: x.sum() - 1), "at most 300"),
    ],
)
def test_what_cannot_be_drawn_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jm.feasible_points(problem(*arguments))
