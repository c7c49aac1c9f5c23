"""The hypervolume of the default `solve` beside that of an earlier commit.

    python -m bench.quality.earlier_release SET [NAME ...] [--seeds N] [--commit COMMIT]

The sets are those of `bench.quality.hypervolumes`, and `many` for more objectives. A problem counts
as worse if the present median is under the earlier release's worst seed by more than 0.01%.
"""

import argparse
import json
import warnings
from functools import partial

import numpy as np

import jaxmoo as jm
from bench.cases.releases import FIRST_RELEASE, ROOT, source_of, start_module
from bench.quality import hypervolumes

NEGLIGIBLE = 1e-4
MANY = {
    f"{name}-5": partial(getattr(jm.problems, name), n_objectives=5)
    for name in ("dtlz2", "dtlz7", "wfg4", "wfg6")
}
SETS = hypervolumes.SETS | {"many": MANY}


def print_fronts(set_name, names, n_seeds):
    """Print a line of JSON for each problem: the minimized front of each seed."""
    warnings.simplefilter("ignore")
    for name in names:
        problem = SETS[set_name][name]()
        results = [hypervolumes.solve(set_name, problem, seed) for seed in range(n_seeds)]
        print(json.dumps([(result.f * problem.signs).tolist() for result in results]), flush=True)


def row(name, earlier_line, present_line):
    lines = {"earlier": earlier_line, "present": present_line}
    fronts = {side: list(map(np.array, json.loads(line))) for side, line in lines.items()}
    earlier, present = map(np.array, hypervolumes.volumes(fronts).values())
    unit = np.median(earlier) or max(present.max(), earlier.max(), 1e-300)
    earlier, present = earlier / unit, present / unit
    is_worse = np.median(present) < earlier.min() - NEGLIGIBLE
    return (
        f"| {name} | {np.median(present):.4f} | {present.min():.4f} to {present.max():.4f} "
        f"| {earlier.min():.4f} to {earlier.max():.4f} | {'yes' if is_worse else ''} |"
    )


def compare(set_name, names, n_seeds, commit):
    print("| Problem | Ratio of medians | Present seeds | Earlier seeds | Worse |")
    print("|---" * 5 + "|")
    arguments = [set_name, *names, f"--seeds={n_seeds}", "--print-fronts"]
    with (
        source_of(commit) as folder,
        start_module(folder, __spec__.name, arguments) as earlier,
        start_module(ROOT, __spec__.name, arguments) as present,
    ):
        for name, *lines in zip(names, earlier.stdout, present.stdout, strict=True):
            print(row(name, *lines), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("set", choices=SETS)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--commit", default=FIRST_RELEASE)
    parser.add_argument("--print-fronts", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    chosen = options.names or list(SETS[options.set])
    if options.print_fronts:
        print_fronts(options.set, chosen, options.seeds)
    else:
        compare(options.set, chosen, options.seeds, options.commit)
