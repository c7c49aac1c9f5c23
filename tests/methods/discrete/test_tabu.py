import itertools

import jax
import moocore
import numpy as np
from scipy.optimize import linprog

import jaxmoo as jm
from jaxmoo.methods.discrete import tabu
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.integers import IntegerProgram
from jaxmoo.methods.discrete.programs import Relaxation, feasible_set
from jaxmoo.methods.exact.reading import read_affine_part
from jaxmoo.methods.exact.work import Meter


def searched(problem, objectives, weights, known):
    """Search from the relaxation of a weighted sum; the objectives are in ranges of the front."""
    with jax.enable_x64(True):
        constraints = Constraints(*read_affine_part(problem))
    feasible = feasible_set(constraints)
    program = IntegerProgram(constraints, feasible, np.zeros(len(known), bool))
    bounds = np.c_[feasible.lower, feasible.upper]
    relaxed = linprog(weights @ objectives, *feasible[1:5], bounds)
    multipliers = np.append(-relaxed.ineqlin.marginals, weights)
    relaxation = Relaxation(
        relaxed.x, relaxed.lower.marginals + relaxed.upper.marginals, multipliers
    )
    known, random = np.tile(known, (tabu.N_WALKERS, 1)), np.random.default_rng(0)
    assert tabu.applies(program)
    return tabu.search(program, relaxation, known, objectives, 1.0, random, Meter(1))


def test_it_finds_the_cheapest_of_the_most_even_packings():
    random = np.random.default_rng(1)
    load = random.integers(5, 40, 10)
    cost = np.outer(load, [1, 2, 3]) + random.integers(0, 15, (10, 3))
    problem = jm.Problem(
        lambda x: [(cost * x["at"]).sum(), x["peak"]],
        {"at": jm.Binary((10, 3)), "peak": jm.Real(0, 500)},
        inequalities=lambda x: load @ x["at"] - x["peak"],
        equalities=lambda x: x["at"].sum(axis=1) - 1,
    )
    every = np.eye(3)[np.array(list(itertools.product(range(3), repeat=10)))]
    f = np.c_[(every * cost).sum(axis=(1, 2)), (load @ every).max(axis=1)]
    front = moocore.filter_dominated(f)
    slopes = np.array([np.append(cost, 0), np.eye(31)[-1]])
    dearest = np.where(f[:, 1] <= front[:, 1].min() + 2, f[:, 0], 0).argmax()
    known = np.append(every[dearest], 0)
    found = searched(problem, slopes / np.ptp(front, axis=0)[:, None], np.array([0.1, 0.9]), known)
    at = found[:, :30].reshape(-1, 10, 3)
    assert np.all(at.sum(axis=2) == 1) and np.array_equal((load @ at).max(axis=1), found[:, -1])
    assert front[front[:, 1].argmin()].tolist() in (found @ slopes.T).tolist()


def test_it_steps_integers_of_many_values_onto_an_equality():
    sizes, cost = np.array([7, 11, 13, 17, 23]), np.array([[9.0, 13, 14, 20, 25]])
    problem = jm.Problem(
        lambda x: cost @ x,
        jm.Integer(0, 6, 5),
        inequalities=lambda x: x.sum() - 14,
        equalities=lambda x: sizes @ x - 131,
    )
    every = np.array(list(itertools.product(range(7), repeat=5)))
    every = every[(every @ sizes == 131) & (every.sum(axis=1) <= 14)]
    totals = every @ cost[0]
    found = searched(problem, cost / 100, np.ones(1), 1.0 * every[totals.argmax()])
    assert found[0] @ sizes == 131 and found[0] @ cost[0] < 1.01 * totals.min() < np.median(totals)
