"""The default `solve` on models from engineering, control, energy and statistics.

    python -m bench.real.real_problems [tuning | held-out | field | NAME ...] [--seeds N]

Scores are shares of the reference's ranges, and those of the worst seed. Evaluations and seconds
are medians; the first seed's seconds include compiling.

Shortfall    How far the result must move to cover a reference point. With three objectives, the
             brackets hold the worst shortfall of 100 even points of the reference itself.
Miss         Of each objective at its best, as a share of its range and of its value. Where that
             value is zero, brackets hold the miss itself and, with two objectives, the other's
             excess at that point as a share of its value. A negative miss beats the reference.
Behind       Three objectives: by how much the reference solver improves all of them at once.
Hypervolume  Three objectives: the ratio to that of 100 even points of the reference.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np

import jaxmoo as jm
from bench.models import builders, scores
from bench.models.model import reference_front
from bench.models.program import Solver

N_POINTS = 100
COLUMNS = (
    "Problem",
    "Variables",
    "Convex",
    "Worst shortfall",
    "Median shortfall",
    "Miss, of range",
    "Miss, of value",
    "Behind, worst (median)",
    "Hypervolume",
    "Converged",
    "Warnings",
    "Evaluations",
    "Seconds",
)
N_SCORES = 6


class Run(NamedTuple):
    result: jm.Result
    warnings: list
    seconds: float


def solve_once(problem, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        result = jm.solve(problem, seed=seed, progress=False)
        seconds = time.perf_counter() - start
    return Run(result, [str(warning.message) for warning in caught], seconds)


def score_cells(model, reference, results):
    if not all(len(result) for result in results):
        return ["no feasible point"] + [""] * (N_SCORES - 1)
    signs = model.problem.signs
    reference = reference * signs
    fronts = [np.asarray(result.f, float) * signs for result in results]

    shortfalls = np.array([scores.shortfalls(f, reference) for f in fronts])
    worst, median = f"{shortfalls.max():.2%}", f"{np.median(shortfalls, axis=1).max():.2%}"
    of_range, of_value = np.max([scores.end_misses(f, reference) for f in fronts], axis=0)
    misses = [
        ", ".join(f"{miss:.3%}" for miss in of_range),
        ", ".join(
            zero_note(fronts, reference, index) if np.isnan(miss) else f"{miss:.2%}"
            for index, miss in enumerate(of_value)
        ),
    ]
    if len(signs) == 2:
        return [worst, median, *misses, "", ""]

    attainable = scores.shortfalls(scores.even_subset(reference, N_POINTS), reference).max()
    hypervolume = min(scores.hypervolume_ratio(f, reference, N_POINTS) for f in fronts)
    behind = behind_cell(model, reference, results, fronts)
    return [f"{worst} ({attainable:.2%})", median, *misses, behind, f"{hypervolume:.3f}"]


def zero_note(fronts, reference, index):
    reached = max(f[:, index].min() for f in fronts)
    if reference.shape[1] == 2:
        price = np.max([scores.price_of_best(f, reference, index) for f in fronts])
        if not np.isnan(price):
            return f"({reached:.2g} at {price:+.2%})"
    return f"({reached:.2g})"


def behind_cell(model, reference, results, fronts):
    solver, flatten = Solver(model.program()), model.problem.space.flatten
    distances = [
        scores.distances_behind(f, reference, solver, np.asarray(flatten(result.x), float))
        for f, result in zip(fronts, results, strict=True)
    ]
    worst, median = max(map(np.nanmax, distances)), max(map(np.nanmedian, distances))
    n_failed = np.isnan(np.concatenate(distances)).sum()
    return f"{worst:.2%} ({median:.2%})" + (f", {n_failed} not solved" if n_failed else "")


def run_cells(runs):
    flags = [getattr(run.result, "converged", None) for run in runs]
    return [
        "" if None in flags else f"{sum(flags)} of {len(runs)}",
        str(sum(len(run.warnings) for run in runs)),
        f"{np.median([run.result.n_evaluations for run in runs]):,.0f}",
        f"{np.median([run.seconds for run in runs]):.1f}",
    ]


def main(names, n_seeds):
    chosen, notes = builders(*names), {}
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    for name, build in chosen.items():
        reference, model = reference_front(build).f, build()
        cells = [name, str(model.problem.space.size), "yes" if model.convex else "no"]
        try:
            runs = [solve_once(model.problem, seed) for seed in range(n_seeds)]
        except Exception as error:  # a result like any other, so the table goes on
            cells += [type(error).__name__] + [""] * (len(COLUMNS) - len(cells) - 1)
            notes[name] = [str(error)]
        else:
            cells += score_cells(model, reference, [run.result for run in runs]) + run_cells(runs)
            notes[name] = dict.fromkeys(message for run in runs for message in run.warnings)
        print(f"| {' | '.join(cells)} |", flush=True)
    print()
    for name, messages in notes.items():
        for message in messages:
            print(f"- {name}: {message}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=["tuning"], help="sets or single models")
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    main(arguments.names, arguments.seeds)
