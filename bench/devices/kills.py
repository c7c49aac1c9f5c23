"""Kill checkpointed runs with SIGKILL at random moments, resume them, and compare the results.

This process never starts JAX's runtime, so it can fork the victims with their imports done.
"""

import argparse
import multiprocessing
import os
import random
import signal
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxmoo as jm
import jaxmoo.run.checkpoint.file
import jaxmoo.run.sweep.sweep


def run(function, path):
    """Return every array of the outcome of one call."""
    problem = jm.problems.zdt1()
    if function == "sample":
        weights = jm.Tchebycheff([0.5, 0.5])
        posterior = jm.sample(problem, weights, inverse_temperature=50, checkpoint=path)
        return [posterior.x, posterior.f]
    if function == "sweep":
        results = jm.sweep(problem, seeds=3, checkpoint=path, progress=False)
    else:
        results = [jm.solve(problem, checkpoint=path, progress=False)]
    return jax.tree.leaves([(r.x, r.f, r.archive, r.history, r.n_evaluations) for r in results])


def victim(function, path):
    jaxmoo.run.checkpoint.file._REST = 0  # write after every step, for more to go wrong
    run(function, path)


def kill(function, path, share, mid_write):
    """Kill a run soon after it passes a ``share`` of the way; tell whether it was unfinished."""
    process = multiprocessing.get_context("fork").Process(target=victim, args=(function, path))
    process.start()
    while process.is_alive() and not (path.exists() and jm.load(path).progress >= share):
        time.sleep(0.005)
    time.sleep(random.uniform(0, 0.005))
    while mid_write and process.is_alive() and not any(path.parent.glob("*.partial")):
        time.sleep(0.0002)
    process.kill()
    process.join()
    return process.exitcode == -signal.SIGKILL and jm.load(path).progress < 1


def count_equal(function, paths):
    expected = run(function, None)
    return sum(all(map(np.array_equal, run(function, path), expected)) for path in paths)


def measure(function, n_kills):
    """Return how many kills fell inside a write, and how many runs resumed to the same bits."""
    with tempfile.TemporaryDirectory() as folder:
        paths = []
        while len(paths) < n_kills:
            path = Path(tempfile.mkdtemp(dir=folder), "run.jaxmoo")
            if kill(function, path, random.uniform(0, 0.7), mid_write=len(paths) % 2 == 0):
                paths.append(path)
        n_mid_write = sum(any(path.parent.glob("*.partial")) for path in paths)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            n_equal = pool.apply(count_equal, (function, paths))
        assert all(os.listdir(path.parent) == [path.name] for path in paths)
    return n_mid_write, n_equal


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("functions", nargs="*", default=["solve"], help="solve, sweep or sample")
    parser.add_argument("--kills", type=int, default=20)
    options = parser.parse_args()
    random.seed(0)
    print(
        "| Call | Kills | In the middle of a write | Resumed to the same bits |\n"
        + "|---" * 4
        + "|"
    )
    with tempfile.TemporaryDirectory() as cache:
        jax.config.update(
            "jax_compilation_cache_dir", jax.config.jax_compilation_cache_dir or cache
        )
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        for function in options.functions:
            n_mid_write, n_equal = measure(function, options.kills)
            print(f"| {function} | {options.kills} | {n_mid_write} | {n_equal} |", flush=True)


if __name__ == "__main__":
    main()
