"""Time and peak memory of ZDT1 at 1, 10 and 100 times the particles, variables and seeds.

Each size runs in a process of its own. Its time leaves out tracing and compiling, and its memory is
the process's peak resident size, JAX's own included.
"""

import argparse
import multiprocessing
import resource
import time

USUAL = {"particles": 256, "variables": 30, "seeds": 1}


def run(particles, variables, seeds):
    import jax
    import moocore
    import numpy as np

    import jaxmoo as jm

    def listen(event, seconds, **_):
        if event.endswith(("to_mlir_module_duration", "backend_compile_duration")):
            preparing.append(seconds)

    preparing, problem = [], jm.problems.zdt1(variables)
    jax.monitoring.register_event_duration_secs_listener(listen)
    call = {
        "method": jm.SMC(n_particles=particles),
        "max_evaluations": 1000 * particles,
        "progress": False,
    }
    if particles >= 10**6:
        del call["max_evaluations"]
    else:
        jm.solve(problem, **call, max_seconds=None if particles < 10**4 else 1e-3)
        preparing.clear()
    start = time.perf_counter()
    runs = jm.sweep(problem, seeds=seeds, **call) if seeds > 1 else [jm.solve(problem, **call)]
    seconds = time.perf_counter() - start - sum(preparing)
    f0 = np.linspace(0, 1, 500)
    igd = np.median([moocore.igd(r.f, np.stack([f0, 1 - np.sqrt(f0)], axis=1)) for r in runs])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return seconds, peak, sum(r.n_evaluations for r in runs), igd


def measure(sizes):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(run, kwds=sizes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--million", action="store_true", help="only 1,000,000 particles; minutes")
    grown = [USUAL | {name: times * size} for name, size in USUAL.items() for times in (10, 100)]
    cases = [USUAL | {"particles": 10**6}] if parser.parse_args().million else grown
    print(
        "| Particles | Variables | Seeds | Seconds | Times the usual | Peak GB | Times the usual "
        "| Evaluations | IGD |\n" + "|---" * 9 + "|"
    )
    usual = measure(USUAL)
    for sizes in [USUAL, *cases]:
        seconds, peak, n_evaluations, igd = usual if sizes is USUAL else measure(sizes)
        print(
            f"| {' | '.join(f'{size:,}' for size in sizes.values())} | {seconds:.2f} "
            f"| {seconds / usual[0]:.1f} | {peak:.2f} | {peak / usual[1]:.1f} | {n_evaluations:,} "
            f"| {igd:.4f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
