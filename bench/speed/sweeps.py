"""Sweep seeds of ZDT1, compilation included, beside pymoo's NSGA-II on every core."""

import argparse
import multiprocessing
import os
import time
from functools import partial

import moocore
import numpy as np

from bench.cases.references import true_front
from bench.speed import contestants


def run_pymoo(n_seeds):
    """Return the fronts, and the seconds that they take once the workers have their imports."""
    run = partial(contestants.CONTESTANTS["pymoo NSGA-II"], "zdt1")
    import pymoo.algorithms.moo.nsga2  # noqa: F401

    with multiprocessing.get_context("fork").Pool() as pool:
        start = time.perf_counter()
        return [f for f, *_ in pool.map(run, range(n_seeds), 1)], time.perf_counter() - start


def run_jaxmoo(n_seeds, how):
    """Return the fronts, the seconds and the number of programs compiled."""
    import jax

    import jaxmoo as jm

    def listen(event, _, **__):
        compiled.append(event.endswith("backend_compile_duration"))

    jax.config.update("jax_enable_compilation_cache", False)
    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    compiled, start = [], time.perf_counter()
    if how is None:
        runs = [jm.solve(jm.problems.zdt1(), seed=seed, progress=False) for seed in range(n_seeds)]
    else:
        runs = jm.sweep(jm.problems.zdt1(), seeds=n_seeds, progress=False, **how)
    seconds = time.perf_counter() - start
    jax.monitoring.unregister_event_duration_listener(listen)
    return [result.f for result in runs], seconds, sum(compiled)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--peer-seeds", type=int, default=12, help="its time is scaled to --seeds")
    options = parser.parse_args()
    front, n = true_front("zdt1"), options.seeds
    peer, peer_seconds = run_pymoo(options.peer_seeds)
    peer_seconds *= n / options.peer_seeds
    name = f"pymoo NSGA-II on {os.cpu_count()} cores, scaled from {options.peer_seeds} seeds"
    rows = {name: (peer, peer_seconds, ""), "loop of solve": run_jaxmoo(n, None)}
    rows["sweep"] = run_jaxmoo(n, {})
    rows["sweep, vectorize=True"] = run_jaxmoo(n, {"vectorize": True})
    print(
        f"| {n} seeds of ZDT1 | Seconds | Sooner than pymoo | Median IGD (worst) | Compilations "
        "| Same bits as solve |\n" + "|---" * 6 + "|"
    )
    for name, (fronts, seconds, n_compiled) in rows.items():
        igd = [moocore.igd(f, front) for f in fronts]
        n_same = sum(map(np.array_equal, fronts, rows["loop of solve"][0]))
        print(
            f"| {name} | {seconds:.1f} | {peer_seconds / seconds:.1f} | {np.median(igd):.4f} "
            f"({max(igd):.4f}) | {n_compiled} | {n_same if name.startswith('sweep') else ''} |"
        )


if __name__ == "__main__":
    main()
