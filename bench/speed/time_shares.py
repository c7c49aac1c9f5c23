"""Where the time of a warm solve goes.

python -m bench.speed.time_shares [problem ...]
"""

import sys
import time
from unittest import mock

import jax
import numpy as np

from bench.speed import contestants
from jaxmoo.methods.compiled import Call, program
from jaxmoo.methods.decomposition.evaluation import outputs_of

SEEDS = range(10)


@program
def only_evaluate(problem, u, n_sweeps):
    """Evaluate all rows again and again, each time at new points so that none is skipped."""

    def sweep(_, carry):
        u, total = carry
        return 1 - u, total + jax.vmap(lambda row: outputs_of(problem, row))(u)

    return jax.lax.fori_loop(0, n_sweeps, sweep, (u, u[:, : problem.n_objectives]))


def shares(name, seed):
    """Return the seconds of a solve, of its compiled programs, and of its evaluations alone."""
    run, on_device = Call.run, []

    def timed_run(*arguments):
        start = time.perf_counter()
        outputs = jax.block_until_ready(run(*arguments))
        on_device.append(time.perf_counter() - start)
        return outputs

    with mock.patch.object(Call, "run", timed_run):
        start = time.perf_counter()
        n_evaluations = contestants.run_jaxmoo(name, seed)[2]
        whole = time.perf_counter() - start
        problem = contestants.jaxmoo_problem(name)
        n = 256 if problem.n_objectives == 2 else 768
        u = np.random.default_rng(seed).random((n, problem.space.size), np.float32)
        only_evaluate(problem, u, n_evaluations // n)
    return whole, sum(on_device[:-1]), on_device[-1]


if __name__ == "__main__":
    print(
        "| Problem | Warm s | Evaluations alone, s | Objective | Moves | Host |\n"
        + "|---" * 6
        + "|"
    )
    for name in sys.argv[1:] or ["zdt1", "zdt4", "dtlz2", "dtlz3"]:
        whole, device, alone = np.median([shares(name, seed) for seed in SEEDS], axis=0)
        parts = " | ".join(
            f"{part / whole:.0%}" for part in (alone, device - alone, whole - device)
        )
        print(f"| {name.upper()} | {whole:.3f} | {alone:.4f} | {parts} |", flush=True)
