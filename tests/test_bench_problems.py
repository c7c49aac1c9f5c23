import jax
import numpy as np
import pytest
from pymoo.problems import get_problem

from bench.cases.constrained_problems import CONSTRAINED
from bench.cases.unfamiliar_problems import uf


def outputs(problem):
    x = np.random.default_rng(0).uniform(
        problem.space.lower, problem.space.upper, (20, problem.space.size)
    )
    with jax.enable_x64():
        return x, *jax.jit(jax.vmap(problem.evaluate))(x)[:2]


@pytest.mark.parametrize("name", CONSTRAINED)
def test_constrained_problems_are_pymoos(name):
    (x, f, g), theirs = outputs(CONSTRAINED[name]), get_problem(name)
    np.testing.assert_allclose(np.c_[f, g], np.hstack(theirs.evaluate(x)), atol=1e-9)
    space = CONSTRAINED[name].space
    np.testing.assert_allclose([space.lower, space.upper], theirs.bounds(), atol=1e-9)


@pytest.mark.parametrize("number", range(1, 11))
def test_uf_problems_are_pygmos(number):
    pygmo = pytest.importorskip("pygmo")
    ours, theirs = uf(number), pygmo.problem(pygmo.cec2009(number))
    x, f, _ = outputs(ours)
    np.testing.assert_allclose(f, [theirs.fitness(row) for row in x], atol=1e-9)
    np.testing.assert_allclose([ours.space.lower, ours.space.upper], theirs.get_bounds())
