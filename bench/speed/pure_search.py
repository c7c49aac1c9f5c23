"""Many seeds in one program, and the host's share of a vectorized sweep.

    python -m bench.speed.pure_search [--seeds N] [pure] [sweep]

`pure` times `jit(vmap(scan(step)))` on ZDT1 beside pymoo's NSGA-II, whose time is scaled from one
seed. `sweep` takes as the host's time all of the wall time outside the batched programs.
"""

import argparse
import time
from unittest import mock

import jax
import moocore
import numpy as np

import jaxmoo as jm
from bench.cases.references import true_front
from bench.speed import contestants
from jaxmoo.run.sweep import batching


def timed(function, *arguments):
    start = time.perf_counter()
    outcome = jax.block_until_ready(function(*arguments))
    return outcome, time.perf_counter() - start


def pure(n_seeds):
    search = jm.algorithm(jm.problems.zdt1())

    def run(key):
        state = search.init(key)
        state, _ = jax.lax.scan(lambda s, _: (search.step(s), None), state, length=search.n_steps)
        return search.front(state)

    keys = jax.random.split(jax.random.key(0), n_seeds)
    compiled, compiling = timed(lambda: jax.jit(jax.vmap(run)).lower(keys).compile())
    fronts, seconds = timed(compiled, keys)
    worst = max(moocore.igd(f, true_front("zdt1")) for f in np.array(fronts.f))
    peer = n_seeds * timed(contestants.run_pymoo, "NSGA-II", "zdt1", 0)[1]
    print(
        "| Seeds | Worst IGD | Compiling, s | Run, s | pymoo, s | Times sooner | With compiling |"
    )
    print("|---" * 7 + "|")
    print(
        f"| {n_seeds} | {worst:.5f} | {compiling:.1f} | {seconds:.1f} | {peer:.0f} "
        f"| {peer / seconds:.1f} | {peer / (seconds + compiling):.1f} |\n"
    )


def sweep(n_seeds):
    print("| Problem | Sweep, s | Host's share | Host for each run, ms |\n" + "|---" * 4 + "|")
    batched, on_device = batching.batched, []

    def timed_batch(*arguments):
        outputs, seconds = timed(batched, *arguments)
        on_device.append(seconds)
        return outputs

    for name in ("zdt1", "dtlz2"):
        problem = contestants.jaxmoo_problem(name)

        def run(seeds, problem=problem):
            jm.sweep(problem, seeds=seeds, vectorize=True, progress=False)

        run(min(n_seeds, 32))  # compiles for the width of a batch
        on_device.clear()
        with mock.patch.object(batching, "batched", timed_batch):
            whole = timed(run, n_seeds)[1]
        host = whole - sum(on_device)
        print(f"| {name.upper()} | {whole:.1f} | {host / whole:.1%} | {1e3 * host / n_seeds:.0f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["pure", "sweep"])
    parser.add_argument("--seeds", type=int, default=64)
    arguments = parser.parse_args()
    for part in arguments.parts:
        {"pure": pure, "sweep": sweep}[part](arguments.seeds)
