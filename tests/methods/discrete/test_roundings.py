import jax
import moocore
import numpy as np

import jaxmoo as jm
from jaxmoo.methods.discrete import roundings
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.integers import IntegerProgram
from jaxmoo.methods.discrete.programs import feasible_set
from jaxmoo.methods.exact.reading import read_affine_part
from jaxmoo.methods.exact.work import Meter


def test_a_list_that_holds_every_set_gives_the_whole_front():
    random = np.random.default_rng(0)
    profits, weights = random.integers(1, 99, (2, 13)), random.integers(1, 30, (2, 13))
    problem = jm.Problem(
        lambda x: -profits @ x, jm.Binary(13), inequalities=lambda x: weights @ x - 90
    )
    with jax.enable_x64(True):
        constraints = Constraints(*read_affine_part(problem))
    program = IntegerProgram(constraints, feasible_set(constraints), np.zeros(13, bool))
    relaxed, costs = random.random((2, 13))
    found = roundings.near(program, relaxed, costs, -1.0 * profits, random, Meter(1))
    bags = np.arange(2**13)[:, None] >> np.arange(13) & 1
    front = moocore.filter_dominated(bags[np.all(bags @ weights.T <= 90, axis=1)] @ -profits.T)
    assert program.applies
    assert sorted((found @ -profits.T).tolist()) == sorted(front.tolist())
