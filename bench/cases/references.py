"""Known fronts and public data for the benchmarks and the tests."""

from pathlib import Path

import moocore
import numpy as np
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import jaxmoo as jm

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def true_front(name):
    """pymoo's front: 500 points for ZDT, and 43 partitions for DTLZ with three objectives."""
    if name.startswith("zdt"):
        count = "n_points" if name == "zdt3" else "n_pareto_points"
        return get_problem(name).pareto_front(**{count: 500})
    lattice = get_reference_directions("das-dennis", 3, n_partitions=43)
    return get_problem(name, n_var=10).pareto_front(lattice)


def normalized_igd(f, front):
    span = np.ptp(front, axis=0)
    return moocore.igd(f / span, front / span)


def mean_variance(x, data):
    return {"return": data["mean"] @ x, "variance": x @ data["covariance"] @ x}


def orlib_portfolio(number):
    """Return one of Beasley's OR-Library portfolio problems, and its exact frontier."""
    numbers = np.array((DATA / "orlib" / f"port{number}.txt").read_text().split(), float)
    n = int(numbers[0])
    mean, deviation = numbers[1 : 1 + 2 * n].reshape(n, 2).T
    i, j, value = numbers[1 + 2 * n :].reshape(-1, 3).T
    correlation = np.zeros((n, n))
    i, j = i.astype(int) - 1, j.astype(int) - 1
    correlation[i, j] = correlation[j, i] = value
    data = {"mean": mean, "covariance": correlation * np.outer(deviation, deviation)}
    problem = jm.Problem(mean_variance, jm.Simplex(n), maximize=["return"], data=data)
    return problem, np.loadtxt(DATA / "orlib" / f"portef{number}.txt")[::-1]


def excess_variance(f, frontier):
    """The mean percentage by which the variances lie above the frontier's at the same returns."""
    return 100 * np.mean(f[:, 1] / np.interp(f[:, 0], *frontier.T) - 1)


def knapsack():
    """Return Gandibleux and Freville's knapsack of 100 items, and its exact front."""
    numbers = np.loadtxt(DATA / "knapsack" / "2KP100-50.dat")
    *profits, weights = numbers[3:-1].reshape(3, -1)
    problem = jm.Problem(
        lambda x: np.array(profits) @ x,
        jm.Binary(len(weights)),
        inequalities=lambda x: weights @ x - numbers[-1],
        maximize=[0, 1],
    )
    return problem, np.loadtxt(DATA / "knapsack" / "2KP100-50.min")
