"""The default `solve` beside that of an earlier commit, on the test suites and the portfolios.

    python -m bench.speed.earlier_release [--commit COMMIT] [--repeats N] [NAME ...]

Each side runs in a fresh process with no compilation cache. Cold is from the first import to the
first result. Warm is the median over further seeds. The sides take turns, and each seed counts with
its least time. Hypervolumes are medians over all seeds, with the reference at 1.1 in units of the
earlier fronts' range.
"""

import argparse
import json
import time

from bench.cases.releases import FIRST_RELEASE, ROOT, source_of, start_module

N_SEEDS = 6
NAMES = ("zdt1", "zdt3", "zdt4", "dtlz1", "dtlz2", "wfg1-2", "wfg4-3", "wfg9-2", "port1", "port5")


def build(name):
    import jaxmoo as jm

    if name.startswith("port"):
        from bench.cases.references import orlib_portfolio

        return orlib_portfolio(int(name[4:]))[0]
    family, _, n_objectives = name.partition("-")
    options = {"n_objectives": int(n_objectives)} if n_objectives else {}
    return getattr(jm.problems, family)(**options)


def measure(name):
    """Print the seconds and the minimized front of each seed, as JSON."""
    start = time.perf_counter()
    import jaxmoo as jm

    problem, runs = build(name), []
    for seed in range(N_SEEDS):
        f = jm.solve(problem, seed=seed, progress=False).f * problem.signs
        runs.append((time.perf_counter() - start, f.tolist()))
        start = time.perf_counter()
    print(json.dumps(runs))


def run_from(source, name):
    process = start_module(
        source, __spec__.name, ["--measure", name], JAX_ENABLE_COMPILATION_CACHE="false"
    )
    return json.loads(process.communicate()[0])


def quickest_runs(sources, name, repeats):
    """Run the sources in turn, and return for each the quickest run of every seed."""
    turns = [[run_from(source, name) for source in sources] for _ in range(repeats)]
    by_source = zip(*turns, strict=True)
    return [[min(runs) for runs in zip(*processes, strict=True)] for processes in by_source]


def row(name, earlier, present):
    import moocore
    import numpy as np

    everything = np.vstack([f for _, f in earlier])
    low, span = everything.min(axis=0), np.ptp(everything, axis=0)

    def figures(runs):
        volumes = [moocore.hypervolume((np.array(f) - low) / span, 1.1) for _, f in runs]
        return runs[0][0], np.median([seconds for seconds, _ in runs[1:]]), np.median(volumes)

    before, now = np.array(figures(earlier)), np.array(figures(present))
    cold, warm, volume = now / before
    return f"| {name} | {now[0]:.1f} | {cold:.2f} | {now[1]:.2f} | {warm:.2f} | {volume:.4f} |"


def main(commit, names, repeats):
    print("| Problem | Cold, s | Ratio | Warm, s | Ratio | Hypervolume ratio |")
    print("|---" * 6 + "|")
    with source_of(commit) as folder:
        for name in names:
            earlier, present = quickest_runs((folder, ROOT), name, repeats)
            print(row(name, earlier, present), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--commit", default=FIRST_RELEASE)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(arguments.measure)
    else:
        main(arguments.commit, arguments.names, arguments.repeats)
