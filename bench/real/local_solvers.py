"""The default `solve` against warm-started loops of SLSQP and IPOPT, for 100 points of one quality.

    python -m bench.real.local_solvers [NAME ...] [--scale 10] [--limit SECONDS] [--only WHO ...]

The quality: a worst shortfall of at most 1.5%, and each objective's best within 0.05% of its range
and, unless it is zero, within 1% of its value. The tank's shortage must be exactly zero, at a cost
within 1% of the reference's.

Each contestant runs twice in a fresh process with no compilation cache. The cold run includes
stating the model and compiling, and the warm run neither. Imports are not timed. Peak memory is the
process's, and in brackets its rise since the imports (Linux only). A ratio is the seconds of the
quicker peer that reaches the quality, over jaxmoo's. For the peers, a gradient is the Jacobian of
all outputs; IPOPT takes about as many Hessians.
"""

import argparse
import importlib
import inspect
import json
import os
import pkgutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import jax
import numpy as np

import jaxmoo as jm
from bench.models import builders, scores
from bench.models.field.peers import Ipopt, Slsqp, sweep_caps
from bench.models.model import reference_front

N_POINTS = 100
WORST_SHORTFALL, MISS_OF_RANGE, MISS_OF_VALUE = 0.015, 0.0005, 0.01
LARGEST_VIOLATION = 1e-4  # a peer's point that breaks a constraint by more does not count
PEERS = {"SLSQP": Slsqp, "IPOPT": Ipopt}
CONTESTANTS = ("jaxmoo", *PEERS)
COLUMNS = (
    "Problem",
    "Variables",
    "Contestant",
    "Warm, s",
    "Cold, s",
    "Worst shortfall",
    "Miss, of range",
    "Miss, of value",
    "Quality reached",
    "Evaluations",
    "Gradients",
    "Peak memory, MB",
    "Ratio, warm",
    "Ratio, cold",
)


class Quality(NamedTuple):
    shortfall: float
    miss_of_range: float
    miss_of_value: float
    is_reached: bool


class Entry(NamedTuple):
    """A contestant's cold and warm run, as far as it got, and why it got no further."""

    runs: list
    failure: str
    quality: Quality | None


def size_options(build, scale):
    return {"scale": scale} if scale != 1 and inspect.signature(build).parameters else {}


def megabytes(field):
    """Read the status file, since `getrusage` would report the parent's peak if that is higher."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(field)), np.nan)


def import_everything():
    """Load what any contestant would load on first use."""
    for package in ("jaxmoo.model", "jaxmoo.methods", "jaxmoo.run", "jaxmoo_kernels"):
        for module in pkgutil.walk_packages(
            importlib.import_module(package).__path__, package + "."
        ):
            importlib.import_module(module.name)
    importlib.import_module("optax")
    ca.load_nlpsol("ipopt")
    jax.devices()


def jaxmoo_runs(build, options):
    problem = build(**options).problem
    while True:
        result = jm.solve(problem, n_points=N_POINTS, progress=False)
        yield {"f": result.f, "evaluations": result.n_evaluations, "gradients": result.n_gradients}


def peer_runs(who, model):
    peer = PEERS[who](model)
    while True:
        peer.counts.clear()
        yield {"x": sweep_caps(peer, N_POINTS, model.needs_exact_zero), **peer.counts}


def compete(who, name, scale, limit):
    """Print a line of JSON for the cold run and for the warm one. An alarm ends a run too long."""
    import_everything()
    after_imports = megabytes("VmRSS")
    build = builders(name)[name]
    options = size_options(build, scale)
    if who in PEERS:
        jax.config.update("jax_enable_x64", True)
        runs = peer_runs(who, build(**options))
    else:
        runs = jaxmoo_runs(build, options)
    for _ in ("cold", "warm"):
        signal.alarm(limit)
        start = time.perf_counter()
        run = next(runs)
        run["seconds"] = time.perf_counter() - start
        signal.alarm(0)
        run |= {"peak": megabytes("VmHWM"), "after_imports": after_imports}
        print(json.dumps(run, default=lambda array: array.tolist()), flush=True)


def feasible_objectives(build, options, x):
    """Evaluate a peer's points in the problem as it was stated, and keep the feasible ones."""
    with jax.enable_x64():
        problem = build(**options).problem
        inside = np.clip(x, problem.space.lower, problem.space.upper)
        f, g, h = map(np.asarray, jax.lax.map(problem.evaluate_flat, inside))
    return f[np.hstack([g, np.abs(h)]).max(axis=1, initial=0) <= LARGEST_VIOLATION]


def judge(f, reference, needs_exact_zero):
    if not len(f):
        return Quality(np.inf, np.inf, np.inf, False)
    shortfall = scores.shortfalls(f, reference).max()
    of_range, of_value = map(np.nanmax, scores.end_misses(f, reference))
    if needs_exact_zero:
        price = scores.price_of_best(f, reference, 1) if f[:, 1].min() == 0 else np.inf
        of_value = max(of_value, price)
    limits = (WORST_SHORTFALL, MISS_OF_RANGE, MISS_OF_VALUE)
    is_reached = np.all(np.less_equal((shortfall, of_range, of_value), limits))
    return Quality(shortfall, of_range, of_value, bool(is_reached))


def enter(who, build, scale, limit):
    """Run a contestant in a process of its own, and judge its last front."""
    options = size_options(build, scale)
    reference = reference_front(build, **options).f
    command = [
        sys.executable,
        "-m",
        __spec__.name,
        build.__name__,
        f"--scale={scale}",
        f"--limit={limit}",
    ]
    process = subprocess.run(
        [*command, f"--compete={who}"],
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        stdout=subprocess.PIPE,
        text=True,
    )
    runs = [json.loads(line) for line in process.stdout.splitlines() if line.startswith("{")]
    failure = f"over {limit} s" if process.returncode == -signal.SIGALRM else "failed"
    if not runs:
        return Entry(runs, failure, None)
    last = runs[-1]
    f = feasible_objectives(build, options, last["x"]) if who in PEERS else np.array(last["f"])
    return Entry(runs, failure, judge(f, reference, build(**options).needs_exact_zero))


def entry_cells(entry):
    cold, warm = [*(f"{run['seconds']:.2f}" for run in entry.runs), entry.failure, ""][:2]
    if entry.quality is None:
        return [warm, cold] + [""] * 7
    quality, last = entry.quality, entry.runs[-1]
    return [
        warm,
        cold,
        f"{quality.shortfall:.2%}",
        f"{quality.miss_of_range:.3%}",
        f"{quality.miss_of_value:.2%}",
        "yes" if quality.is_reached else "no",
        f"{last['evaluations']:,}",
        f"{last['gradients']:,}",
        f"{last['peak']:.0f} (+{last['peak'] - last['after_imports']:.0f})",
    ]


def ratio_cell(entries, run_index):
    seconds = {
        who: entry.runs[run_index]["seconds"]
        for who, entry in entries.items()
        if len(entry.runs) > run_index and entry.quality.is_reached
    }
    if "jaxmoo" not in seconds:
        return ""
    ours = seconds.pop("jaxmoo")
    if not seconds:
        return "no peer"
    best = min(seconds, key=seconds.get)
    return f"{seconds[best] / ours:.2f} ({best})"


def main(names, contestants, scale, limit):
    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    for name, build in builders(*names).items():
        entries = {who: enter(who, build, scale, limit) for who in contestants}
        size = build(**size_options(build, scale)).problem.space.size
        for who, entry in entries.items():
            ratios = [ratio_cell(entries, run) if who == "jaxmoo" else "" for run in (1, 0)]
            cells = [name, str(size), who, *entry_cells(entry), *ratios]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=list(builders("field")))
    parser.add_argument("--scale", type=int, default=1, help="multiplies the number of variables")
    parser.add_argument("--limit", type=int, default=20, help="seconds for each of the two runs")
    parser.add_argument("--only", nargs="+", choices=CONTESTANTS, default=CONTESTANTS)
    parser.add_argument("--compete", choices=CONTESTANTS, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if not set(arguments.names) <= set(builders("field")):
        parser.error(f"the names must be among {list(builders('field'))}")
    if min(arguments.scale, arguments.limit) < 1:
        parser.error("--scale and --limit must be at least 1")
    if arguments.compete:
        compete(arguments.compete, arguments.names[0], arguments.scale, arguments.limit)
    else:
        main(arguments.names, arguments.only, arguments.scale, arguments.limit)
