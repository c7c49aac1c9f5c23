"""Hypervolume and time in many objectives: pymoo's NSGA-III, ``HypE()`` and the default ``solve``.

    # every case: about ten minutes
    python -m bench.quality.many_objectives
    # some cases, one of our contestants
    python -m bench.quality.many_objectives dtlz2-5 wfg4 hype
    # keep NSGA-III's runs in a file
    python -m bench.quality.many_objectives dtlz2-50 --cache many.npz

A case is a problem and a number of objectives; either alone stands for all its usual cases. Each
contestant returns at most as many points as NSGA-III has directions. Objectives are scaled so that
the true front spans [0, 1], and the reference is 1.1. Our columns give the hypervolume as a ratio
to NSGA-III's, then the seconds of the first run, which compiles, and of the later ones.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import jaxmoo as jm

PROBLEMS = ("dtlz2", "dtlz7", "wfg1", "wfg2", "wfg4", "wfg6", "wfg9")
OBJECTIVES = (5, 10, 25)
CONTESTANTS = {"hype": lambda: jm.HypE(), "default": lambda: None}
GENERATIONS = 400
LAYERS = {3: (12,), 5: (6,), 8: (3, 2), 10: (3, 2), 15: (2, 1), 25: (2,), 50: (1, 1)}


def reference_directions(m):
    """The lattices of Deb and Jain, with an inner layer at half the size."""
    from pymoo.util.ref_dirs import get_reference_directions

    return np.vstack(
        [
            get_reference_directions("das-dennis", m, n_partitions=partitions, scaling=scaling)
            for partitions, scaling in zip(LAYERS[m], (1.0, 0.5), strict=False)
        ]
    )


def score(name, f):
    """Return the share of the box between the ideal point and the reference that is dominated."""
    m = f.shape[1]
    ideal, nadir = np.zeros(m), np.full(m, 0.5 if name == "dtlz1" else 1.0)
    if name == "dtlz7":
        ideal[-1], nadir[:-1], nadir[-1] = 2 * m - 1.693 * (m - 1), 0.8594, 2 * m
    elif name.startswith("wfg"):
        nadir = 2.0 * np.arange(1, m + 1)
    z = (f - ideal) / (nadir - ideal) / 1.1
    inside = z[(z < 1).all(axis=1)]
    return jm.hypervolume(inside, 1, n_samples=2**16).value


def run_nsga3(name, m, seed):
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.optimize import minimize
    from pymoo.problems import get_problem

    d = getattr(jm.problems, name)(n_objectives=m).space.size
    options = {"k": d - 20} if name.startswith("wfg") else {}
    problem, method = get_problem(name, n_var=d, n_obj=m, **options), NSGA3(reference_directions(m))
    started = time.process_time()
    result = minimize(problem, method, ("n_gen", GENERATIONS), seed=seed)
    # The whole population, since result.F keeps only one point for each direction that is hit.
    return result.pop.get("F"), time.process_time() - started


def nsga3(name, m, seed, cache):
    """Return the score and the CPU seconds of NSGA-III, from the cache if it has them."""
    key = f"{name}-{m}-{GENERATIONS}-{seed}"

    def read():
        return dict(np.load(cache)) if cache and cache.exists() else {}

    if f"{key}-f" not in (kept := read()):
        f, seconds = run_nsga3(name, m, seed)
        kept = read() | {f"{key}-f": f, f"{key}-figures": [score(name, f), seconds]}
        if cache:
            np.savez(cache.with_suffix(".part.npz"), **kept)
            cache.with_suffix(".part.npz").replace(cache)
    return kept[f"{key}-figures"]


def ours(contestant, name, m, seeds, clock):
    """Return the median score, and the seconds of the first and of the later runs."""
    problem, n = getattr(jm.problems, name)(n_objectives=m), len(reference_directions(m))
    scores, seconds = [], []
    for seed in range(seeds):
        started = clock()
        result = jm.solve(problem, CONTESTANTS[contestant](), n_points=n, seed=seed, progress=False)
        seconds.append(clock() - started)
        scores.append(score(name, result.f))
    return np.median(scores), seconds[0], np.median(seconds[1:]) if seeds > 1 else None


def cases_of(words):
    for word in words or map(str, OBJECTIVES):
        name, _, m = ("", "", word) if word.isdigit() else word.partition("-")
        for count in [int(m)] if m else OBJECTIVES:
            yield from ((one, count) for one in ([name] if name else PROBLEMS))


def main():
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=layout)
    parser.add_argument("names", nargs="*", help="cases, and among nsga3, hype and default")
    parser.add_argument("--cache", type=Path, help="a .npz file for NSGA-III's fronts and times")
    parser.add_argument("--seeds", type=int, default=2, help="runs of each of our contestants")
    parser.add_argument("--peer-seeds", type=int, default=1, help="runs of NSGA-III")
    parser.add_argument("--cpu", action="store_true", help="time ours in CPU seconds too")
    options = parser.parse_args()
    named = [word for word in options.names if word in ("nsga3", *CONTESTANTS)]
    contestants = [word for word in named or CONTESTANTS if word != "nsga3"]
    clock = time.process_time if options.cpu else time.perf_counter
    print("| Case | Points | NSGA-III |", *(f"{contestant} |" for contestant in contestants))
    print("|---" * (3 + len(contestants)) + "|")
    for name, m in cases_of([word for word in options.names if word not in named]):
        runs = [nsga3(name, m, seed, options.cache) for seed in range(options.peer_seeds)]
        theirs, seconds = np.median(runs, axis=0)
        cells = [f"{name}-{m}", len(reference_directions(m)), f"{theirs:.4g}, {seconds:.1f} s"]
        for contestant in contestants:
            value, first, later = ours(contestant, name, m, options.seeds, clock)
            ratio = f"{value / theirs:.4f}" if theirs else f"{value:.4g} against 0"
            cells.append(f"{ratio}, {first:.1f} s" + (f" / {later:.1f} s" if later else ""))
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
