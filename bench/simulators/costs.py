"""Black boxes: the default against the particles, five legs against one run, and our own time.

    python -m bench.simulators.costs suites [problems] [--budget 25000] [--seeds 2] [--cache folder]
    python -m bench.simulators.costs legs [problems] [--seeds 5]
    python -m bench.simulators.costs time [problems] [--budget 1000]

Problems have pymoo's names; DTLZ and WFG get 10 variables, and WFG two objectives. Hypervolumes are
taken up to 1.1, in units of the body of the joint front of all the runs that are compared.
"""

import argparse
import time
from pathlib import Path

import moocore
import numpy as np
from pymoo.problems import get_problem

import jaxmoo as jm
from jaxmoo.front.tails import body_rows

DEFAULT_PROBLEMS = {
    "suites": "zdt1 zdt2 zdt3 zdt4 zdt6 wfg1 wfg2 wfg4 wfg6 wfg8 wfg9",
    "legs": "spheres zdt1 bnh",
    "time": "spheres zdt1 osy dtlz2",
}
N_LEGS, LEG = 5, 200
N_REPEATS = 3  # of a timed run; each batch counts with its least time


def spheres(x):
    return np.column_stack([np.sum(x**2, axis=1), np.sum((x - 1) ** 2, axis=1)])


def make(name):
    if name == "spheres":
        return jm.Problem(jm.black_box(spheres, 2, vectorized=True), jm.Real(-5, 5, 10))
    sizes = {"dtl": {"n_var": 10}, "wfg": {"n_var": 10, "n_obj": 2, "k": 4}}
    return jm.from_pymoo(get_problem(name, **sizes.get(name[:3], {})))


def median_volumes(*groups):
    """Return the median hypervolume of each group of fronts."""
    joint = moocore.filter_dominated(np.vstack([f for group in groups for f in group]))
    joint = joint[body_rows(joint)]
    low, span = joint.min(axis=0), np.ptp(joint, axis=0)
    span = np.where(span > 0, span, 1)
    return [
        np.median([moocore.hypervolume((f - low) / span, 1.1) if len(f) else 0 for f in group])
        for group in groups
    ]


def by_particles(problem, name, budget, seed, cache):
    path = cache and cache / f"smc-{name}-{budget}-{seed}.npy"
    if path and path.exists():
        return np.load(path)
    f = jm.solve(problem, jm.SMC(), max_evaluations=budget, seed=seed, progress=False).f
    if path:
        np.save(path, f)
    return f


def suites(names, options):
    budget, seeds = options.budget or 25_000, range(options.seeds)
    print(f"| {budget:,} evaluations | Default | Hypervolume | With `SMC()` |\n|---|---|---|---|")
    for name in names:
        problem = make(name)
        ours = [jm.solve(problem, max_evaluations=budget, seed=s, progress=False) for s in seeds]
        theirs = [by_particles(problem, name, budget, s, options.cache) for s in seeds]
        first, second = median_volumes([result.f for result in ours], theirs)
        print(f"| {name} | {ours[0].method} | {first:.4f} | {second:.4f} |", flush=True)


def legs(names, options):
    print(f"| Problem | One run | {N_LEGS} legs of {LEG} | Difference |\n|---|---|---|---|")
    for name in names:
        problem, whole, continued = make(name), [], []
        for seed in range(options.seeds):
            whole.append(jm.solve(problem, max_evaluations=N_LEGS * LEG, seed=seed).f)
            result = None
            for leg in range(N_LEGS):
                result = jm.solve(problem, initial=result, max_evaluations=LEG, seed=seed + leg)
            continued.append(result.f)
        one, five = median_volumes(whole, continued)
        print(f"| {name} | {one:.4f} | {five:.4f} | {five / one - 1:+.2%} |", flush=True)


def batch_times(name, budget):
    """Return the size of each batch, and the CPU seconds since the batch before it."""
    problem, sizes, clock = make(name), [], [time.process_time()]
    function = problem.objectives.fn

    def timed(x):
        sizes.append(len(x))
        clock.append(time.process_time())
        return function(x)

    problem.objectives.fn = timed
    jm.solve(problem, max_evaluations=budget, progress=False)
    return np.array(sizes), np.diff(clock)


def own_time(names, options):
    """The functions here take microseconds, and their time is left in."""
    budget = options.budget or 1000
    parts = " | ".join(f"Quarter {part + 1}" for part in range(4))
    print(f"| CPU ms for each of {budget:,} evaluations | {parts} |")
    print("|---" * 5 + "|")
    for name in names:
        sizes, seconds = zip(*(batch_times(name, budget) for _ in range(N_REPEATS)), strict=True)
        each = 1e3 * np.repeat(np.min(seconds, axis=0) / sizes[0], sizes[0])
        means = [quarter.mean() for quarter in np.array_split(each, 4)]
        print(f"| {name} | {' | '.join(f'{ms:.2f}' for ms in means)} |", flush=True)


if __name__ == "__main__":
    tables = {"suites": suites, "legs": legs, "time": own_time}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--budget", type=int)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the particles' runs")
    arguments = parser.parse_args()
    chosen = arguments.problems or DEFAULT_PROBLEMS[arguments.table].split()
    tables[arguments.table](chosen, arguments)
