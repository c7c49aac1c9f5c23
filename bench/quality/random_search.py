"""Random search on the three examples of Martín, Bielza and Ríos Insua."""

import argparse
import time

import numpy as np

import jaxmoo as jm
from bench.cases.references import normalized_igd

BUDGET = 500_000
METHODS = {
    "Defaults": {},
    "Logistic rule": {"stop": "logistic"},
    "Stratified": {"sampling": "stratified"},
    "Grid, guided": {"sampling": "grid", "guided": True},
    "No evolution": {"evolve": False},
    "The paper's 5%": {"tolerance": 0.05},
}


def evenly(*paths):
    """About 1,000 points, at equal steps in normalized length along each path."""
    scale = np.ptp(np.vstack(paths), axis=0)
    arcs = [np.append(0, np.hypot(*np.diff(path / scale, axis=0).T).cumsum()) for path in paths]
    step = sum(arc[-1] for arc in arcs) / 1000
    rows = []
    for path, arc in zip(paths, arcs, strict=True):
        along = np.linspace(0, arc[-1], 1 + int(arc[-1] / step))
        rows.append(np.column_stack([np.interp(along, arc, column) for column in path.T]))
    return np.vstack(rows)


def true_fronts():
    """The closed forms: two polygons' sides, and two arcs with a point between them."""
    polygon = np.array([[0.3, 1], [0.6, 0.9], [15 / 17, 21 / 34], [1, 0.3]])
    first, last = (
        np.linspace(np.arctan(0.2), np.pi / 2, 500),
        np.linspace(np.arcsin(1 / 3), np.pi / 2, 500),
    )
    arcs = [
        [4 * np.sin(first), 6 + 4 * np.cos(first)],
        [[6], [4]],
        [5 + 3 * np.sin(last), 3 * np.cos(last)],
    ]
    # From the most of the second objective, each group of variables switches by its rate.
    chain = np.cumsum([[-5.5, 4.5], [1.5, -0.5], [2.668, -1.332], [4, -4]], axis=0)
    return {
        "martin_linear": evenly(polygon),
        "martin_disconnected": evenly(*(np.transpose(arc) @ [[1, 1], [0, 5]] for arc in arcs)),
        "benson_sayin": evenly(chain),
    }


def run(problem, method, front, seed):
    start = time.perf_counter()
    result = jm.solve(problem, method, seed=seed, max_evaluations=BUDGET)
    seconds = time.perf_counter() - start
    smooth = jm.smooth_front(result, problem)
    errors = (normalized_igd(f, front) for f in (result.f, np.vstack(smooth.pieces)))
    return *errors, len(smooth.pieces), result.n_evaluations, seconds


def main(seeds):
    print("| Example | Method | Stopped by the rule | Worst IGD | Of the smooth front | Pieces "
          "| Median evaluations | Seconds, warm | First run |")  # fmt: skip
    print("|---" * 9 + "|")
    for number, (name, front) in enumerate(true_fronts().items(), 1):
        problem = getattr(jm.problems, name)()
        for label, options in METHODS.items():
            rows = np.array(
                [run(problem, jm.RandomSearch(**options), front, s) for s in range(seeds)]
            )
            igd, smooth, n_pieces, counts, seconds = rows.T
            found = ", ".join(f"{n:.0f}" for n in np.unique(n_pieces))
            first = f"{seconds[0]:.2f}" * (not options)
            print(f"| {number} | {label} | {np.sum(counts < 0.95 * BUDGET)} of {seeds} "
                  f"| {igd.max():.4f} | {smooth.max():.4f} | {found} | {np.median(counts):,.0f} "
                  f"| {np.median(seconds[1:]):.2f} | {first} |", flush=True)  # fmt: skip


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    main(max(parser.parse_args().seeds, 2))
