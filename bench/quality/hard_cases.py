"""Real portfolios, many variables and few evaluations.

python -m bench.quality.hard_cases [seeds]
"""

import sys
import time

import numpy as np

import jaxmoo as jm
from bench.cases.references import (
    DATA,
    excess_variance,
    normalized_igd,
    orlib_portfolio,
    true_front,
)


def row(name, problem, front, n_seeds, measures, **options):
    runs = []
    for seed in range(n_seeds):
        start = time.perf_counter()
        result = jm.solve(problem, seed=seed, progress=False, **options)
        seconds = time.perf_counter() - start
        runs.append([result.n_evaluations, seconds, *(m(result.f, front) for m in measures)])
    medians, worst = np.median(runs, axis=0), np.max(runs, axis=0)
    cells = " | ".join(f"{a:.3g} ({b:.3g})" for a, b in zip(medians[2:], worst[2:], strict=True))
    print(f"| {name} | {medians[0]:,.0f} | {medians[1]:.2f} | {cells} |", flush=True)


def main(n_seeds=10):
    print("| Problem | Evaluations | Warm s | IGD (worst) | Excess variance, % (worst) |")
    print("|---" * 5 + "|")
    if not DATA.is_dir():
        print(f"skipping the portfolios: no public data in {DATA}", file=sys.stderr)
    for number in (1, 3, 5) if DATA.is_dir() else ():
        problem, frontier = orlib_portfolio(number)
        name = f"OR-Library {number}, {problem.space.size} assets"
        row(name, problem, frontier, n_seeds, [normalized_igd, excess_variance])
    large = jm.problems.zdt1(1000)
    row("ZDT1, 1,000 variables", large, true_front("zdt1"), n_seeds, [normalized_igd])
    for name in ("zdt1", "zdt4"):
        problem, label = getattr(jm.problems, name)(), f"{name.upper()}, `max_evaluations=25_000`"
        row(label, problem, true_front(name), n_seeds, [normalized_igd], max_evaluations=25_000)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
