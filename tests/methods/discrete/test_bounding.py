"""The bounds against enumeration: an empty region is empty, and a closed gap is closed."""

import itertools
import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.methods.discrete import enumeration, proof, search
from jaxmoo.methods.discrete.gaps import END_TOLERANCE
from jaxmoo.methods.discrete.proposals import Proposals

pytestmark = pytest.mark.filterwarnings("error")
RANDOM = np.random.default_rng(3)
N = 10
COSTS, COVERS = RANDOM.integers(5, 60, (3, N)), RANDOM.random((9, N)) < 0.35
TIES = np.triu(RANDOM.integers(-25, 25, (N, N)), 1)
CHOICES = np.array(list(itertools.product([0, 1], repeat=N)))
CHOICES = CHOICES[np.all(CHOICES @ COVERS.T >= 1, axis=1)]


def opposed(x):
    """Two costs that pull apart, so that the front has many points."""
    return jnp.stack([1.0 * x @ COSTS[0], 500.0 - x @ COSTS[1]], axis=-1)


OBJECTIVES = {
    "one": lambda x: 1.0 * x @ COSTS[:1].T,
    "two": opposed,
    "three": lambda x: 1.0 * x @ COSTS.T,
    "convex": lambda x: opposed(x) ** np.array([2, 1]),
    "concave": lambda x: jnp.log(opposed(x) + 200),
}


@pytest.fixture
def states(monkeypatch):
    """Leave the problem to the local search; collect its last state."""
    monkeypatch.setattr(proof, "applies", lambda *_: False)
    monkeypatch.setattr(enumeration, "is_affordable", lambda *_: False)
    monkeypatch.setattr(search, "_FEWEST_PROGRAMS", 1)
    monkeypatch.setattr(search, "_PROGRAM_WORK", 0.2)
    found, outcome = [], search.LocalSearch.outcome

    def collecting(self, work, state):
        found.append(state)
        return outcome(self, work, state)

    monkeypatch.setattr(search.LocalSearch, "outcome", collecting)
    return found


def covering(objectives):
    return jm.Problem(objectives, jm.Binary(N), inequalities=lambda x: 1 - 1.0 * COVERS @ x)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_converged_front_is_within_its_tolerance(name, states, monkeypatch):
    # Without the tabu search, the mixed programs have points left to find.
    monkeypatch.setattr(Proposals, "tabu_points", lambda *_: np.zeros((0, N)))
    if name == "two":
        monkeypatch.setattr(Proposals, "roundings", lambda *_: np.zeros((0, N)))
    result = jm.solve(covering(OBJECTIVES[name]))
    every, f = np.asarray(OBJECTIVES[name](CHOICES), float), result.archive.f
    span = np.where(np.ptp(f, axis=0) > 0, np.ptp(f, axis=0), np.abs(f[0]))
    assert result.converged and "HiGHS" in result.reason
    assert ("proved" in result.reason) == (name in ("one", "two", "three"))
    shortfall = np.max((f - every[:, None]) / span, axis=2).min(axis=1).max()
    bound = float(re.search(r"archive by ([\d.]+)%", result.reason)[1]) / 100
    assert shortfall <= bound <= {1: 0.005, 2: 0.02, 3: 0.05}[f.shape[1]]
    assert np.all(f.min(axis=0) - every.min(axis=0) <= END_TOLERANCE * span)
    allowance = 5e-3 if name == "concave" else 1e-4  # a logarithm's bend is not constant
    assert states[0].bounds.empty.distances(every, span).min() > -allowance


def test_a_model_that_misses_the_known_points_vouches_for_nothing(states):
    problem = covering(lambda x: opposed(x) + jnp.array([x @ TIES @ x, 0.0]))
    result = jm.solve(problem, max_evaluations=1000)
    assert "HiGHS" not in result.reason
    assert not len(states[0].bounds.empty.levels) and states[0].walks.n_steps
