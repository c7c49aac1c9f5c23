"""Run jaxmoo, pymoo and pygmo side by side on ZDT and DTLZ, and print a Markdown table."""

import argparse
import subprocess
import sys
import time

import contestants
import jax
import moocore
import numpy as np
from references import true_front

PROBLEMS = ["zdt1", "zdt2", "zdt3", "zdt4", "zdt6", "dtlz1", "dtlz2", "dtlz3"]
LINEUPS = {
    "z": ["jaxmoo", "pymoo NSGA-II", "pygmo NSGA-II"],
    "d": ["jaxmoo", "pymoo NSGA-III", "pygmo MOEA/D"],
}


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def measure(contestant, name, n_seeds):
    """Return the cells of one row, and the median warm time."""
    run, front, ours = contestants.CONTESTANTS[contestant], true_front(name), contestant == "jaxmoo"
    jax.clear_caches()
    cold = timed(run, name, 0)[1] if ours else 0
    runs = []
    for seed in range(n_seeds):
        (f, archive, evaluations), seconds = timed(run, name, seed)
        runs.append([moocore.igd(f, front), moocore.igd(archive, front), evaluations, seconds])
    igd, archive_igd, evaluations, seconds = np.median(runs, axis=0)
    command = [sys.executable, contestants.__file__, contestant, name]
    return [
        f"{igd:.4f} ({np.max(runs, axis=0)[0]:.4f})",
        f"{archive_igd:.4f}" * ours,
        f"{evaluations:,.0f}",
        f"{seconds:.3f}",
        f"{cold - runs[0][-1]:.1f}" * ours,
        f"{timed(subprocess.run, command, check=True)[1]:.1f}",
    ], seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--peer-seeds", type=int, default=3)
    options = parser.parse_args()
    print(
        "| Problem | Method | IGD (worst) | Archive IGD | Evaluations | Warm s | Compile s "
        "| Process s | Warm time / jaxmoo's |\n" + "|---" * 9 + "|"
    )
    for name in options.problems:
        times = []
        for contestant in LINEUPS[name[0]]:
            n_seeds = options.seeds if contestant == "jaxmoo" else options.peer_seeds
            cells, seconds = measure(contestant, name, n_seeds)
            times.append(seconds)
            cells = [name.upper(), contestant, *cells, f"{seconds / times[0]:.1f}"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
