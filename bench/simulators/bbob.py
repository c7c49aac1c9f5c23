"""COCO's bbob-biobj in 10 variables, by the hypervolume of all evaluated points.

    python -m bench.simulators.bbob [functions] [--budgets 200 1000] [--peers NSGA-II Optuna]
        [--cache folder]

The search box is [-5, 5]. As in COCO, the reference point is the nadir, and a run that never passes
it scores minus its distance from there. The ideal point is the best that any contestant found.
"""

import argparse
import time
from pathlib import Path

import cocoex
import moocore
import numpy as np

N_VARIABLES, BOUND = 10, 5.0


class Recorded:
    """One function of the suite, which keeps all that it returns."""

    def __init__(self, number, instance):
        options = f"dimensions: {N_VARIABLES} function_indices: {number}"
        self.suite = cocoex.Suite("bbob-biobj", f"instances: {instance}", options)
        self.function = self.suite[0]
        self.nadir = np.array(self.function.largest_fvalues_of_interest)
        self.values = []

    def __call__(self, rows):
        f = [self.function(row) for row in rows]
        self.values.extend(f)
        return np.array(f)


def run_jaxmoo(function, budget, seed):
    import jaxmoo as jm

    box = jm.black_box(function, 2, vectorized=True)
    problem = jm.Problem(box, jm.Real(-BOUND, BOUND, N_VARIABLES))
    jm.solve(problem, max_evaluations=budget, seed=seed, progress=False)


def run_nsga2(function, budget, seed):
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Wrapped(Problem):
        def _evaluate(self, x, out):
            out["F"] = function(x)

    minimize(Wrapped(N_VARIABLES, 2, xl=-BOUND, xu=BOUND), NSGA2(), ("n_eval", budget), seed=seed)


def run_optuna(function, budget, seed):
    import optuna

    def objectives(trial):
        x = [trial.suggest_float(f"x{i}", -BOUND, BOUND) for i in range(N_VARIABLES)]
        return tuple(function([np.array(x)])[0])

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    directions = ["minimize"] * 2
    default_sampler = type(optuna.create_study(directions=directions).sampler)
    study = optuna.create_study(directions=directions, sampler=default_sampler(seed=seed))
    study.optimize(objectives, n_trials=budget)


PEERS = {"NSGA-II": run_nsga2, "Optuna": run_optuna}


def evaluations(run, number, instance, budget, seed):
    """Return the values of a run in order, less the nadir."""
    function = Recorded(number, instance)
    run(function, budget, seed)
    return np.array(function.values)[:budget] - function.nadir


def peer_evaluations(name, number, instance, budget, seed, cache):
    """The peers do not plan by their budget, so a longer run holds every shorter one."""
    path = cache and cache / f"{name}-{number}-{instance}-{seed}.npy"
    if path and path.exists() and len(saved := np.load(path)) >= budget:
        return saved[:budget]
    f = evaluations(PEERS[name], number, instance, budget, seed)
    if path:
        np.save(path, f)
    return f


def scores(runs):
    """Return the score of each run's values, which have the nadir at the origin."""
    unit = np.abs(np.vstack(runs).min(axis=0))
    volumes = [moocore.hypervolume(f / unit, [0, 0]) for f in runs]
    distances = [np.linalg.norm(np.maximum(f / unit, 0), axis=1).min() for f in runs]
    return np.subtract(volumes, distances)


def table(options, budget):
    print(f"\n| Function, {budget:,} evaluations | jaxmoo | {' | '.join(options.peers)} |")
    print("|---" * (2 + len(options.peers)) + "|")
    n_ahead, seconds = np.zeros(len(options.peers), int), 0.0
    for number in options.functions:
        by_seed = []
        for seed in range(options.seeds):
            case = (number, options.instance, budget, seed)
            started = time.process_time()
            ours = evaluations(run_jaxmoo, *case)
            seconds += time.process_time() - started
            theirs = [peer_evaluations(name, *case, options.cache) for name in options.peers]
            by_seed.append(scores([ours, *theirs]))
        medians = np.median(by_seed, axis=0)
        n_ahead += medians[0] > medians[1:]
        print(f"| {number} | {' | '.join(f'{score:.4f}' for score in medians)} |", flush=True)
    print(f"| jaxmoo is ahead, of {len(options.functions)} | | {' | '.join(map(str, n_ahead))} |")
    each = 1e3 * seconds / (budget * options.seeds * len(options.functions))
    print(f"\njaxmoo took {each:.2f} ms of CPU time for each evaluation, the function included.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("functions", nargs="*", type=int, default=range(1, 56))
    parser.add_argument("--budgets", nargs="+", type=int, default=[1000])
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=["NSGA-II"])
    parser.add_argument("--instance", type=int, default=11, help="1 and 7 were seen in tuning")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' runs")
    arguments = parser.parse_args()
    for size in arguments.budgets:
        table(arguments, size)
