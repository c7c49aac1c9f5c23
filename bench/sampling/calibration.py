"""How often each sampler is right, warns, or is silently wrong, on densities with known answers.

    python -m bench.sampling.calibration [NAME ...] [--seeds 20] [--samplers SMC NUTS RandomWalk]

A run is right if the mean of the case's quantity is within four of its standard errors.
"""

import argparse
import collections
import time
import warnings

import numpy as np

import jaxmoo as jm
from bench.cases import hard_densities

CASES = {case.__name__: case for case in (*hard_densities.TUNED, *hard_densities.HELD_OUT)}
SAMPLERS = ("SMC", "NUTS", "RandomWalk", "IndependenceMetropolis")
OUTCOMES = {
    (True, False): "Right",
    (True, True): "Right, warned",
    (False, True): "Wrong, warned",
    (False, False): "Silently wrong",
}


def run(case, sampler, seed):
    """Return the outcome, the error in standard errors, and that of the log-normalizer."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        posterior = case.sample(getattr(jm, sampler)(), seed=seed)
    score, error = abs(case.score(posterior)), np.nan
    if posterior.log_normalizer and case.log_normalizer is not None:
        error = abs(posterior.log_normalizer.value - case.log_normalizer)
    has_warned = any(issubclass(warning.category, RuntimeWarning) for warning in caught)
    return OUTCOMES[bool(score < 4), has_warned], score, error


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--samplers", nargs="+", default=SAMPLERS, choices=SAMPLERS)
    options = parser.parse_args()
    extras = ("Largest error, standard errors", "Of the log-normalizer", "CPU s a run")
    print_row("Sampler", "Density", *OUTCOMES.values(), *extras)
    print_row(*["---"] * 9)
    for sampler in options.samplers:
        total = collections.Counter()
        for name in options.names or CASES:
            case, start = CASES[name](), time.process_time()
            if sampler == "NUTS" and case.problem.space.levels.all():
                continue
            runs = [run(case, sampler, seed) for seed in range(options.seeds)]
            outcomes, scores, errors = zip(*runs, strict=True)
            total.update(outcomes)
            print_row(
                sampler,
                name,
                *map(outcomes.count, OUTCOMES.values()),
                f"{max(scores):.1f}",
                "" if np.isnan(errors).all() else f"{max(errors):.2f}",
                f"{(time.process_time() - start) / options.seeds:.1f}",
            )
        shares = (f"{total[outcome] / max(total.total(), 1):.0%}" for outcome in OUTCOMES.values())
        print_row(sampler, "all", *shares, "", "", "")


if __name__ == "__main__":
    main()
