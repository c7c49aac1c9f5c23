"""Run on one CPU device, on four, and on two hosts of two, and compare the fronts.

The hosts are two processes of this machine, which listen on the loopback address only. The sizes of
the blocks under ``shard_map`` show whether the arrays are divided.
"""

import argparse
import functools
import json
import os
import socket
import subprocess
import sys
import tempfile

LOOPBACK = "127.0.0.1"
LAYOUTS = {"1 device": (1, 1), "4 devices": (1, 4), "2 hosts of 2 devices": (2, 2)}


def join_hosts(rank, port):
    import jax
    from jax._src.xla_bridge import _jax

    # JAX has no setting for the address on which its CPU collectives listen.
    gloo = functools.partial(_jax.make_gloo_tcp_collectives, hostname=LOOPBACK)
    _jax.make_gloo_tcp_collectives = gloo
    address = f"{LOOPBACK}:{port}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )


def watch_shards():
    """Collect from now on the shapes of the blocks that a device receives under ``shard_map``."""
    import jax

    shard_map, rows = jax.shard_map, []

    def watched(function, **options):
        def on_device(*blocks):
            outputs = function(*blocks)
            rows.append((len(jax.tree.leaves(outputs)[0]), options["mesh"].size))
            return outputs

        return shard_map(on_device, **options)

    jax.shard_map = watched
    return rows


def work(options):
    import jax
    import moocore
    import numpy as np
    import psutil

    import jaxmoo as jm

    if options.port:
        join_hosts(options.rank, options.port)
    problem, shards, report = jm.problems.zdt1(5 if options.quick else 30), watch_shards(), {}
    f0 = np.linspace(0, 1, 500)
    front = np.stack([f0, 1 - np.sqrt(f0)], axis=1)
    call = (
        {"method": jm.SMC(n_particles=82, gradients=False), "max_evaluations": 20_000}
        if options.quick
        else {}
    )

    def note(name, value, **more):
        blocks = max((shard for shard in shards if shard[0] > 1), default=None)
        report[name] = {"value": float(value), "blocks": blocks, **more}
        shards.clear()

    path = os.path.join(options.folder, "run")
    solve = functools.partial(jm.solve, problem, devices=jax.devices(), progress=False, **call)
    # Only one host is out of time, and the other must stop with it.
    stopped = solve(checkpoint=path, max_seconds=None if options.rank else 1e-3)
    results = [solve(checkpoint=path), *(solve(seed=seed) for seed in range(1, options.seeds))]
    note("solve", np.median([moocore.igd(r.f, front) for r in results]), stopped=stopped.status)
    results = jm.sweep(problem, seeds=8, checkpoint=path + "s", progress=False, **call)
    note("sweep", np.median([moocore.igd(r.f, front) for r in results]))
    if not options.quick:
        weights = jm.Tchebycheff([0.5, 0.5])
        posterior = jm.sample(
            problem,
            weights,
            inverse_temperature=50,
            n_chains=8,
            devices=jax.devices(),
            progress=False,
        )
        note("sample", posterior.f[..., 0].mean())
    listening = [c.laddr.ip for c in psutil.Process().net_connections() if c.status == "LISTEN"]
    print("\n" + json.dumps(report | {"listening": listening}))


def launch(n_hosts, n_devices, *arguments):
    """Return each host's report."""
    with socket.socket() as probe, tempfile.TemporaryDirectory() as folder:
        probe.bind((LOOPBACK, 0))
        port = probe.getsockname()[1] * (n_hosts > 1)
        probe.close()
        settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(n_devices)}
        # A host that loads a program from the cache can wait for ever on one that compiled it.
        settings["JAX_ENABLE_COMPILATION_CACHE"] = "false"
        command = [
            sys.executable,
            "-m",
            __spec__.name,
            f"--port={port}",
            f"--folder={folder}",
            *arguments,
        ]
        hosts = [
            subprocess.Popen(
                [*command, f"--rank={rank}"], env=os.environ | settings, stdout=subprocess.PIPE
            )
            for rank in range(n_hosts)
        ]
        try:
            return [json.loads(host.communicate(timeout=400)[0].splitlines()[-1]) for host in hosts]
        finally:
            for host in hosts:
                host.kill()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="a small run, and no sampling")
    for name, kind in (("--rank", int), ("--port", int), ("--folder", str)):
        parser.add_argument(name, type=kind, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.rank is not None:
        return work(options)
    print(
        "| Layout | Call | Median IGD, or mean f0 | Rows on a device x devices |\n"
        + "|---" * 4
        + "|"
    )
    for name, layout in LAYOUTS.items():
        report = launch(*layout, *sys.argv[1:])[0]
        del report["listening"]
        for call, entry in report.items():
            blocks = " x ".join(map(str, entry["blocks"] or ["not divided"]))
            print(f"| {name} | {call} | {entry['value']:.6f} | {blocks} |", flush=True)


if __name__ == "__main__":
    main()
