"""A knapsack with a known front, and a portfolio of exactly ten assets.

python -m bench.discrete.knapsack
"""

import time

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.repair import Repair
from pymoo.optimize import minimize

import jaxmoo as jm
from bench.cases.references import knapsack, orlib_portfolio
from bench.quality.hypervolumes import ForPymoo, volumes

SEEDS = range(5)
HELD, LEAST = 10, 0.01


def timed_runs(run):
    """Return the results of all seeds, and their median time."""
    runs = [(time.perf_counter(), run(seed), time.perf_counter()) for seed in SEEDS]
    return [result for _, result, _ in runs], np.median([end - start for start, _, end in runs])


def knapsack_rows():
    problem, exact = knapsack()
    reference = exact.min(axis=0) - 0.1 * np.ptp(exact, axis=0)
    known, whole = set(map(tuple, exact)), moocore.hypervolume(exact, reference, maximise=True)
    results, seconds = timed_runs(lambda seed: jm.solve(problem, seed=seed))
    shares = [100 * moocore.hypervolume(r.f, reference, maximise=True) / whole for r in results]
    found = [len(known & set(map(tuple, r.archive.f))) for r in results]
    print(
        f"| Knapsack, 100 items | jaxmoo | {np.median(shares):.2f}% of exact ({min(shares):.2f}%); "
        f"{np.median(found):.0f} of {len(known)} exact points in the archive | {seconds:.2f} |"
    )


class HoldTen(Repair):
    """Keep the largest entries, and scale what lies above their floors."""

    def _do(self, problem, x, **kwargs):
        held = np.argsort(np.argsort(-x, axis=1), axis=1) < HELD
        extra = held * (np.maximum(x - LEAST, 0) + 1e-12)
        return held * LEAST + (1 - HELD * LEAST) * extra / extra.sum(axis=1, keepdims=True)


def cardinality_rows():
    free = orlib_portfolio(1)[0]
    space = jm.Simplex(free.space.size, lower=LEAST, cardinality=(HELD, HELD))
    problem = jm.Problem(free.objectives, space, maximize=["return"], data=free.data)
    ours, our_seconds = timed_runs(lambda seed: jm.solve(problem, seed=seed))
    for x in (result.x for result in ours):
        assert np.all(np.sum(x >= LEAST - 1e-7, axis=1) == HELD)
        assert np.all(np.sum(x > 0, axis=1) == HELD)
        np.testing.assert_allclose(x.sum(axis=1), 1, atol=1e-6)
    peer, method = ForPymoo(problem), NSGA2(100, repair=HoldTen())
    theirs, seconds = timed_runs(lambda seed: minimize(peer, method, ("n_gen", 250), seed=seed).F)
    values = volumes({"jaxmoo": [r.f * problem.signs for r in ours], "NSGA-II, repaired": theirs})
    for (who, runs), took in zip(values.items(), (our_seconds, seconds), strict=True):
        print(f"| 10 of 31 assets | {who} | {np.median(runs):.4f} ({min(runs):.4f}) | {took:.2f} |")


if __name__ == "__main__":
    print("| Problem | Method | Hypervolume (worst seed) | Warm s |\n" + "|---" * 4 + "|")
    knapsack_rows()
    cardinality_rows()
