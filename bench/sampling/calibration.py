"""How often each sampler is right, warns, or is silently wrong, on densities with known answers.

    python -m bench.sampling.calibration [NAME ...] [--seeds 5] [--samplers SMC ...] [--log FILE]

A run is right if the mean of the case's quantity is within four of its standard errors. With
``--log``, each run is added to that file as it ends, and runs that the file holds are not repeated.
The tables then cover the whole file, so ``--seeds 0`` only prints them.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import jaxmoo as jm
from bench.cases import hard_densities

CASES = {case.__name__: case for case in (*hard_densities.TUNED, *hard_densities.HELD_OUT)}
SAMPLERS = ("SMC", "NUTS", "RandomWalk", "IndependenceMetropolis")
MOST_ERRORS = 4  # standard errors
# By whether a run is right, and whether it warned.
OUTCOMES = {
    (True, False): "Right",
    (True, True): "Right, warned",
    (False, True): "Wrong, warned",
    (False, False): "Silently wrong",
}


def accepts(sampler, problem):
    """NUTS alone refuses some problems: those without a gradient or a smooth variable."""
    space = problem.space
    is_sparse = getattr(space, "cardinality", None) is not None
    return sampler != "NUTS" or (problem.differentiable and not (is_sparse or space.levels.all()))


def measure(case, sampler, seed):
    """Return one run's errors, warnings and CPU seconds."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        posterior = case.sample(getattr(jm, sampler)(), seed=seed)
    normalizer_error = None
    if posterior.log_normalizer and case.log_normalizer is not None:
        normalizer_error = float(abs(posterior.log_normalizer.value - case.log_normalizer))
    return {
        "score": float(abs(case.score(posterior))),
        "normalizer_error": normalizer_error,
        "warnings": [str(w.message) for w in caught if issubclass(w.category, RuntimeWarning)],
        "seconds": time.process_time() - start,
    }


def outcome(run):
    return OUTCOMES[run["score"] < MOST_ERRORS, bool(run["warnings"])]


def print_table(header, rows):
    print()
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")


def print_densities(runs):
    """One row for each sampler and density."""
    rows = []
    for sampler in SAMPLERS:
        for name in CASES:
            own = [run for run in runs if (run["sampler"], run["name"]) == (sampler, name)]
            if not own:
                continue
            counts = [list(map(outcome, own)).count(kind) for kind in OUTCOMES.values()]
            score = max(run["score"] for run in own)
            errors = [run["normalizer_error"] for run in own if run["normalizer_error"] is not None]
            error = f"{max(errors):.2f}" if errors else ""
            seconds = min(run["seconds"] for run in own)
            rows.append([sampler, name, *counts, f"{score:.2g}", error, f"{seconds:.1f}"])
    extras = ["Largest error, standard errors", "Of the log-normalizer", "Least CPU s"]
    print_table(["Sampler", "Density", *OUTCOMES.values(), *extras], rows)


def print_shares(runs):
    """One row for each sampler."""
    rows = []
    for sampler in SAMPLERS:
        own = [run for run in runs if run["sampler"] == sampler]
        if outcomes := list(map(outcome, own)):
            counts = map(outcomes.count, OUTCOMES.values())
            shares = [f"{count} ({count / len(outcomes):.0%})" for count in counts]
            n_densities = len({run["name"] for run in own})
            rows.append([sampler, n_densities, len(outcomes), *shares])
    print_table(["Sampler", "Densities", "Runs", *OUTCOMES.values()], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--samplers", nargs="+", default=SAMPLERS, choices=SAMPLERS)
    parser.add_argument("--log", type=Path, help="a file with a line of JSON for each run")
    options = parser.parse_args()

    runs = []
    if options.log and options.log.exists():
        runs = [json.loads(line) for line in options.log.read_text().splitlines()]
    done = {(run["sampler"], run["name"], run["seed"]) for run in runs}
    for name in options.names or CASES:
        case = CASES[name]()  # one problem for all seeds and samplers, which share its programs
        for sampler in options.samplers:
            for seed in range(options.seeds):
                if (sampler, name, seed) in done or not accepts(sampler, case.problem):
                    continue
                run = {"sampler": sampler, "name": name, "seed": seed}
                runs.append(run | measure(case, sampler, seed))
                print(f"{sampler}, {name}, seed {seed}: {outcome(runs[-1])}", flush=True)
                if options.log:
                    with options.log.open("a") as file:
                        print(json.dumps(runs[-1]), file=file)
    print_densities(runs)
    print_shares(runs)


if __name__ == "__main__":
    main()
