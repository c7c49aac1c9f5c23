"""Planning models with binaries.

    python -m bench.discrete.planning [NAME ...] [--seeds N] [--form FORM]

Each model is two rows of costs over affine constraints. HiGHS traces its reference front
under caps on the second objective. The form "curved" squares the first objective, which keeps the
front's points and hides the model from Exact; "box" hides both objectives in a black box.
The shortfall is how far a result must move to cover a reference point, in ranges of the reference.
"""

import argparse
import time
import warnings
from functools import partial
from typing import NamedTuple

import moocore
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxmoo as jm
from bench.cases.references import DATA

N_CAPS = 10


class Model(NamedTuple):
    """The variables are the binaries, then the reals; a row is ``row @ x <= limit`` or equal."""

    costs: np.ndarray
    n_binaries: int
    upper: np.ndarray  # of the reals
    rows: np.ndarray
    limits: np.ndarray
    equal_rows: np.ndarray
    targets: np.ndarray


def lot_sizing(n_items=2, n_periods=12, seed=21):
    """Set-ups, lots and stocks on one machine: the cost of set-ups against the stock held."""
    random, n = np.random.default_rng(seed), n_items * n_periods
    demand, capacity = random.integers(10, 70, n), 110 * n_items
    one, zero = np.eye(n), np.zeros((n, n))
    carried = np.kron(np.eye(n_items), np.eye(n_periods, k=-1)) - one
    machine = np.tile(np.eye(n_periods), n_items)
    costs = [
        np.r_[random.integers(80, 200, n), random.uniform(1, 2, n), np.zeros(n)],
        np.r_[np.zeros(2 * n), np.repeat(random.uniform(1, 3, n_items), n_periods)],
    ]
    rows = np.block([[-capacity * one, one, zero], [10 * machine, machine, 0 * machine]])
    limits = np.r_[np.zeros(n), np.full(n_periods, capacity)]
    upper = np.repeat([capacity, 600.0], n)
    return Model(np.array(costs), n, upper, rows, limits, np.c_[zero, one, carried], demand)


def facility_location(n_sites=10, n_towns=20, seed=22):
    """Depots with capacities serve shares of towns: the cost of opening against the haulage."""
    random, n = np.random.default_rng(seed), n_sites * n_towns
    sites, towns = random.random((n_sites, 1, 2)), random.random((n_towns, 2))
    demand, capacity = random.integers(5, 30, n_towns), random.integers(90, 200, n_sites)
    haulage = (100 * np.linalg.norm(sites - towns, axis=2) * demand).ravel()
    costs = [
        np.r_[random.integers(300, 900, n_sites), np.outer(random.random(n_sites), demand).ravel()],
        np.r_[np.zeros(n_sites), haulage],
    ]
    rows = np.c_[-np.diag(capacity), np.kron(np.eye(n_sites), demand)]
    served = np.c_[np.zeros((n_towns, n_sites)), np.tile(np.eye(n_towns), n_sites)]
    return Model(
        np.array(costs), n_sites, np.ones(n), rows, np.zeros(n_sites), served, np.ones(n_towns)
    )


def set_covering(n_needs=60, n_sets=200, seed=23):
    """Crews cover shifts, at two kinds of cost."""
    random = np.random.default_rng(seed)
    covers = random.random((n_needs, n_sets)) < 0.05
    costs, none = random.integers(1, 100, (2, n_sets)), np.zeros((0, n_sets))
    return Model(costs, n_sets, np.zeros(0), -1.0 * covers, -np.ones(n_needs), none, np.zeros(0))


def reference_front(model):
    first, second = model.costs
    upper = np.r_[np.ones(model.n_binaries), model.upper]
    rules = [
        LinearConstraint(model.rows, ub=model.limits),
        LinearConstraint(model.equal_rows, model.targets, model.targets),
    ]

    def best(cost, cap=np.inf):
        capped = [*rules, LinearConstraint(second, ub=cap * (1 + 1e-5))]
        is_binary = np.arange(len(upper)) < model.n_binaries
        found = milp(cost, integrality=is_binary, bounds=Bounds(0, upper), constraints=capped)
        return model.costs @ found.x

    caps = np.linspace(best(second)[1], best(first + 1e-4 * second)[1], N_CAPS)
    return moocore.filter_dominated(np.array([best(first + 1e-4 * second, cap) for cap in caps]))


def as_problem(model, form):
    space = {"chosen": jm.Binary(model.n_binaries)}
    if len(model.upper):
        space["amount"] = jm.Real(0, model.upper)

    def times(matrix, x):
        total = matrix[:, : model.n_binaries] @ x["chosen"]
        return total + matrix[:, model.n_binaries :] @ x["amount"] if "amount" in x else total

    def objectives(x):
        first, second = times(1.0 * model.costs, x)
        return [first if form == "affine" else first**2, second]

    return jm.Problem(
        jm.black_box(objectives, 2) if form == "box" else objectives,
        space,
        inequalities=lambda x: times(model.rows, x) - model.limits,
        equalities=(lambda x: times(model.equal_rows, x) - model.targets)
        if len(model.targets)
        else None,
    )


def misses(f, front, form):
    """Return the worst shortfall, and that of the ends."""
    front = front if form == "affine" else front ** [2, 1]
    span = np.ptp(front, axis=0)
    shortfall = np.max((f - front[:, None]) / span, axis=2).min(axis=1).max()
    return shortfall, np.max((f.min(axis=0) - front.min(axis=0)) / span)


def timed(problem, seeds):
    start = time.process_time()
    results = [jm.solve(problem, seed=seed) for seed in seeds]
    return results, (time.process_time() - start) / len(results)


def print_row(name, form, results, quality, seconds):
    converged = f"{sum(result.converged for result in results)} of {len(results)}"
    cells = [name, form, results[0].method, quality, converged, f"{seconds:.1f}"]
    print(f"| {' | '.join(cells)} |", flush=True)


def model_rows(name, forms, seeds):
    model = MODELS[name]()
    front = reference_front(model)
    for form in forms:
        results, seconds = timed(as_problem(model, form), seeds)
        worst, ends = np.max([misses(result.f, front, form) for result in results], axis=0)
        print_row(name, form, results, f"shortfall {worst:.2%}, ends {ends:.2%}", seconds)


def most_volume(profits, corner, n_points):
    """Return the greatest hypervolume of ``n_points`` of a front, by dynamic programming."""
    widths, heights = (profits[np.argsort(profits[:, 0])] - corner).T
    strips = (widths - widths[:, None]) * heights  # that a column's point adds after a row's
    strips[np.tril_indices(len(widths))] = -np.inf
    volumes = widths * heights  # of the best sets that end at each point
    for _ in range(n_points - 1):
        volumes = np.max(volumes[:, None] + strips, axis=0)
    return volumes.max()


def knapsack_row(seeds):
    """The 250 items of 2kp250; the reference point is a tenth of the range beyond the nadir."""
    weights, limits, profits, exact = (
        np.loadtxt(DATA / f"knapsack/2kp250/{name}.csv", delimiter=",", skiprows=1, ndmin=2)[:, 1:]
        for name in ("a", "b", "c", "pareto_sols")
    )
    problem = jm.Problem(
        lambda x: profits @ x,
        jm.Binary(250),
        inequalities=lambda x: weights @ x - limits[:, 0],
        maximize=True,
    )
    results, seconds = timed(problem, seeds)
    corner = exact.min(axis=0) - 0.1 * np.ptp(exact, axis=0)

    def share(fronts, corner):
        volumes = [moocore.hypervolume(f, corner, maximise=True) for f in (exact, *fronts)]
        return f"{min(volumes[1:]) / volumes[0]:.3%}"

    archives, fronts = [r.archive.f for r in results], [r.f for r in results]
    found = [len(set(map(tuple, exact)) & set(map(tuple, f))) for f in archives]
    ceiling = most_volume(exact, corner, 100) / moocore.hypervolume(exact, corner, maximise=True)
    quality = (
        f"hypervolume {share(archives, corner)} (archive), {share(fronts, corner)} (100 points; "
        f"the best 100 have {ceiling:.3%}), "
        f"{share(fronts, 0 * corner)} (those, from the origin); {min(found)} to {max(found)} exact"
    )
    print_row("knapsack", "affine", results, quality, seconds)


# The search was tuned on the first three, and not on the others.
MODELS = {
    "lot_sizing": lot_sizing,
    "facility_location": facility_location,
    "set_covering": set_covering,
    "more_lots": partial(lot_sizing, n_items=3, n_periods=10, seed=121),
    "more_facilities": partial(facility_location, n_sites=14, n_towns=25, seed=122),
    "more_sets": partial(set_covering, n_needs=50, n_sets=280, seed=123),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*MODELS, "knapsack"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument(
        "--form", nargs="+", choices=["affine", "curved", "box"], default=["affine", "curved"]
    )
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "the default budget ran out")  # the table counts those runs
    print("| Problem | Form | Method | Worst seed | Converged | CPU s |\n" + "|---" * 6 + "|")
    for name in arguments.names:
        if name == "knapsack":
            knapsack_row(range(arguments.seeds))
        else:
            model_rows(name, arguments.form, range(arguments.seeds))
