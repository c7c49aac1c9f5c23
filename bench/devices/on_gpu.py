"""Check results and times on a real accelerator, beside the CPU.

    python -m bench.devices.on_gpu [seeds]

It exits with 1 if a front misses its IGD, or if a seed does not give the same bits twice.
"""

import sys
import time

import jax
import moocore
import numpy as np

import jaxmoo as jm
from bench.cases.references import true_front

CASES = {"zdt1": (30, 100, 0.0042), "zdt4": (10, 100, 0.0042), "dtlz2": (10, 300, 0.03)}


def timed(function, *arguments, **options):
    start = time.perf_counter()
    outcome = function(*arguments, **options, progress=False)
    return outcome, time.perf_counter() - start


def check(name, device, n_seeds):
    """Print one row, and tell whether it passes."""
    n_variables, n_points, limit = CASES[name]
    problem, options = getattr(jm.problems, name)(n_variables), {"n_points": n_points}
    first, cold = timed(jm.solve, problem, devices=[device], **options)
    again, warm = timed(jm.solve, problem, devices=[device], **options)
    for _ in range(2):  # the first compiles
        runs, swept = timed(jm.sweep, problem, seeds=n_seeds, devices=[device], **options)
    worst = max(moocore.igd(result.f, true_front(name)) for result in [first, *runs])
    repeats = np.array_equal(first.f, again.f)
    print(
        f"| {name} | {device.device_kind} | {worst:.5f} | {repeats} | {cold:.1f} | {warm:.3f} "
        f"| {swept:.1f} |",
        flush=True,
    )
    return repeats and worst <= limit


if __name__ == "__main__":
    n_seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 64
    devices = dict.fromkeys([jax.devices()[0], jax.devices("cpu")[0]])
    if len(devices) == 1:
        print("JAX finds no accelerator, so only the CPU is checked\n")
    print(f"| Problem | Device | Worst IGD | Repeats | Cold, s | Warm, s | {n_seeds} seeds, s |")
    print("|---" * 7 + "|")
    passed = [check(name, device, n_seeds) for name in CASES for device in devices]
    sys.exit(not all(passed))
