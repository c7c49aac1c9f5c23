"""Compare the hypervolume of jaxmoo's 100 points with pymoo's, on sets of problems."""

import argparse
import time
import warnings
from functools import cache, partial
from pathlib import Path

import jax
import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.util.ref_dirs import get_reference_directions

import jaxmoo as jm
from bench.cases.constrained_problems import CONSTRAINED
from bench.cases.unfamiliar_problems import disguised, uf

ZDT = {f"zdt{i}": getattr(jm.problems, f"zdt{i}") for i in (1, 2, 3, 4, 6)}
WFG = {
    f"wfg{i}-{m}": partial(getattr(jm.problems, f"wfg{i}"), n_objectives=m)
    for m in (2, 3)
    for i in range(1, 10)
}
SETS = {
    "constrained": {name: partial(CONSTRAINED.get, name) for name in CONSTRAINED},
    "wfg": WFG,
    "budget": ZDT | WFG,
    "uf": {f"uf{i}": partial(uf, i) for i in range(1, 11)},
    "disguised": {
        f"{name}-{disguise}": partial(disguised, name, disguise)
        for name in ("zdt1", "zdt3", "zdt4", "dtlz1", "dtlz2")
        for disguise in ("shifted", "permuted", "rotated", "rescaled")
    },
}


class ForPymoo(Problem):
    """The same functions for pymoo, in float64."""

    def __init__(self, problem):
        space = problem.space
        super().__init__(
            space.size, problem.n_objectives, problem.n_inequalities, xl=space.lower, xu=space.upper
        )
        self.outputs, self.signs = jax.jit(jax.vmap(problem.evaluate)), problem.signs

    def _evaluate(self, x, out):
        with jax.enable_x64():
            f, out["G"], _ = map(np.array, self.outputs(x))
        out["F"] = f * self.signs


@cache
def rays(m):
    if m == 2:
        return get_reference_directions("das-dennis", 2, n_points=100)
    return get_reference_directions("energy", m, 100, seed=1)


def pymoo_front(name, problem, algorithm, seed, folder):
    """The feasible points of the last of 250 generations."""
    path = folder and folder / f"{name} {algorithm} {seed}.npy"
    if path and path.exists():
        return np.load(path)
    method = NSGA2(100) if algorithm == "NSGA-II" else NSGA3(rays(problem.n_objectives))
    population = minimize(ForPymoo(problem), method, ("n_gen", 250), seed=seed).pop
    f = population.get("F")[population.get("feas")]
    if path:
        np.save(path, f)
    return f


def volumes(runs):
    """Each front's hypervolume, up to 1.1 in units of the range of the best points of all."""
    best = moocore.filter_dominated(np.vstack([f for fronts in runs.values() for f in fronts]))
    low, span = best.min(axis=0), np.ptp(best, axis=0)
    return {
        who: [moocore.hypervolume((f - low) / span, 1.1) if len(f) else 0 for f in fronts]
        for who, fronts in runs.items()
    }


def lineup(name, problem):
    """pymoo's algorithms and its number of seeds for a set."""
    if name in ("uf", "disguised"):
        return ["NSGA-II" if problem.n_objectives == 2 else "NSGA-III"], 3
    return ["NSGA-II"] if name == "budget" else ["NSGA-II", "NSGA-III"], 5


def solve(set_name, problem, seed):
    method, budget = (jm.SMC(gradients=False), 25_000) if set_name == "budget" else (None, None)
    return jm.solve(problem, method, seed=seed, max_evaluations=budget, progress=False)


def row(name, problem, options):
    algorithms, n_peer_seeds = lineup(options.set, problem)
    n_peer_seeds = options.peer_seeds or n_peer_seeds
    seeds, fronts, costs = range(options.seeds), [], []
    for seed in seeds:
        start = time.perf_counter()
        result = solve(options.set, problem, seed)
        costs.append([result.n_evaluations, time.perf_counter() - start])
        assert np.all(result.g <= 0)
        fronts.append(result.f)
    runs = {
        algorithm: [
            pymoo_front(name, problem, algorithm, seed, options.cache)
            for seed in range(n_peer_seeds)
        ]
        for algorithm in algorithms
    }
    peers = volumes(runs | {"jaxmoo": fronts})
    ours, (evaluations, seconds) = peers.pop("jaxmoo"), np.median(costs, axis=0)
    best = max(peers, key=lambda who: np.median(peers[who]))
    theirs = np.median(peers[best])
    ratios = f"{np.median(ours) / theirs:.4f} ({min(ours) / theirs:.3f})" if theirs else "-"
    return (
        f"| {name} | {np.median(ours):.4f} | {theirs:.4f} {best} | {ratios} "
        f"| {evaluations:,.0f} | {seconds:.2f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=SETS, help="budget: 25,000 evaluations and no gradients")
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--seeds", type=int, default=5, help="of jaxmoo")
    parser.add_argument("--peer-seeds", type=int)
    parser.add_argument("--cache", type=Path, help="a folder that keeps pymoo's fronts")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Problem | jaxmoo | pymoo's best | Ratio (worst seed) | Evaluations | Warm s |")
    print("|---" * 6 + "|")
    for name in options.problems or SETS[options.set]:
        print(row(name, SETS[options.set][name](), options), flush=True)


if __name__ == "__main__":
    main()
