"""The GDEA and goal-attainment models on the four examples of Tsionas's paper.

python -m bench.sampling.gibbs [observations of each chain; 40 makes the paper's 10,000 in all]
"""

import sys
import time
import warnings

import numpy as np

import jaxmoo as jm
from bench.cases.example_fronts import example_fronts
from bench.cases.references import normalized_igd

MODELS = {"I": 1e-3, "II": None}
SEEDS = (1, 2, 3)


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options, progress=False), time.perf_counter() - start


def tracing(n_observations):
    print(f"`solve`, 100 points, {n_observations} observations a chain, compiled, 3 seeds\n")
    print("| Example | Method | Worst IGD | Evaluations | Median s |")
    print("|---|---|---|---|---|")
    for name, (problem, front) in example_fronts().items():
        for kind in (jm.GDEA, jm.GoalAttainmentGibbs):
            for model, noise_scale in MODELS.items():
                method = kind(noise_scale=noise_scale, n_observations=n_observations)
                runs = [timed(jm.solve, problem, method, seed=seed) for seed in SEEDS]
                worst = max(normalized_igd(result.f, front) for result, _ in runs)
                count, seconds = np.median([(r.n_evaluations, t) for r, t in runs], axis=0)
                print(
                    f"| {name} | {kind.__name__} {model} | {worst:.4f} "
                    f"| {count:,.0f} | {seconds:.2f} |"
                )


def sampling():
    print("\n`sample`, Model I, one chain of 500 + 500 sweeps, 10,000 uniform observations\n")
    print("| Example | Method | Mean's distance to the front | Compiled, s |\n|---|---|---|---|")
    for name, (problem, front) in example_fronts().items():
        kind = jm.GoalAttainmentGibbs if name == "deb_disconnected" else jm.GDEA  # as in the paper
        for n in (10, 500):  # the short run compiles
            method = kind(n_observations=10_000, n_warmup=n)
            with warnings.catch_warnings(action="ignore"):
                posterior, seconds = timed(
                    jm.sample, problem, jm.Tchebycheff([1, 1]), method, n_chains=1, n_draws=n
                )
        distance = np.linalg.norm(
            (posterior.mean("f") - front) / np.ptp(front, axis=0), axis=1
        ).min()
        print(f"| {name} | {kind.__name__} | {distance:.3f} | {seconds:.1f} |")


if __name__ == "__main__":
    tracing(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
    sampling()
