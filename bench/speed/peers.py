"""Run jaxmoo, pymoo, pygmo and EvoX side by side on ZDT and DTLZ, and print a Markdown table."""

import argparse
import importlib.util
import time

import moocore
import numpy as np

from bench.cases.references import true_front
from bench.speed import contestants

PEERS = {
    "z": ["pymoo NSGA-II", "pygmo NSGA-II", "evox NSGA-II"],
    "d": ["pymoo NSGA-III", "pygmo MOEA/D", "evox NSGA-II"],
}
LIMITS = 0.002 * 1.15 ** np.arange(45)  # seconds


def timed(function, *arguments, **keywords):
    start = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - start


def measure(contestant, name, n_seeds):
    """Return the first cells of a row, the median IGD and the median warm time."""
    run, front, runs = contestants.CONTESTANTS[contestant], true_front(name), []
    for seed in range(n_seeds):
        (f, archive, evaluations), seconds = timed(run, name, seed)
        runs.append([moocore.igd(f, front), moocore.igd(archive, front), evaluations, seconds])
    igd, archive_igd, evaluations, seconds = np.median(runs, axis=0)
    cells = [name.upper(), contestant, f"{igd:.5f} ({np.max(runs, axis=0)[0]:.4f})"]
    cells += [f"{archive_igd:.4f}" * (contestant == "jaxmoo"), f"{evaluations:,.0f}"]
    return [*cells, f"{seconds:.3f}"], igd, seconds


def seconds_to_reach(name, seed, targets, whole):
    """Return for each IGD the time of the first ``solve(max_seconds=...)`` that reaches it."""
    front, times = true_front(name), np.full(len(targets), np.inf)
    for limit in [*LIMITS[(whole / 12 < LIMITS) & (whole > LIMITS)], None]:
        (f, *_), seconds = timed(contestants.run_jaxmoo, name, seed, max_seconds=limit)
        times[np.isinf(times) & (moocore.igd(f, front) <= targets)] = seconds
        if np.isfinite(times).all():
            break
    return times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=contestants.PROBLEMS)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--peer-seeds", type=int, default=3)
    parser.add_argument("--without", nargs="*", default=[], help="libraries to leave out")
    options = parser.parse_args()
    print(
        "| Problem | Method | IGD (worst) | Archive IGD | Evaluations | Warm s "
        "| jaxmoo reaches that IGD, s | Times sooner |\n" + "|---" * 8 + "|"
    )
    for name in options.problems:
        contestants.run_jaxmoo(name, 0)
        cells, _, whole = measure("jaxmoo", name, options.seeds)
        print(f"| {' | '.join(cells)} | | |", flush=True)
        rows = [
            measure(peer, name, options.peer_seeds)
            for peer in PEERS[name[0]]
            if peer.split()[0] not in options.without and importlib.util.find_spec(peer.split()[0])
        ]
        targets = np.array([igd for _, igd, _ in rows])
        ours = np.median(
            [seconds_to_reach(name, seed, targets, whole) for seed in range(5)], axis=0
        )
        for (cells, _, theirs), seconds in zip(rows, ours, strict=True):
            race = f"{seconds:.3f} | {theirs / seconds:.1f}" if seconds < np.inf else "never | "
            print(f"| {' | '.join(cells)} | {race} |", flush=True)


if __name__ == "__main__":
    main()
