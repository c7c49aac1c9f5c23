"""Compile for an A100 on a machine without one, and estimate the time from the executables.

    python -m bench.devices.a100 [search] [CALL ...]

It needs `pip install ".[cuda13]"`, and no driver. Nothing runs on a GPU, so every time here is an
estimate: a kernel takes the longer of a launch and of moving its operands and results through
memory, and each predicate that the host must read blocks for a fixed time.

`search` follows a default search of ZDT1, alone and as a batch of 1,000 seeds. Each other call has
all of its programs compiled, and their kernels counted once each.
"""

import collections
import math
import os
import re
import sys
import time
from functools import partial
from typing import NamedTuple

os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"

import jax
import numpy as np
from jax.experimental import topologies

import jaxmoo as jm
from jaxmoo.methods.compiled import Call, placed
from jaxmoo.methods.decomposition import loop, state
from jaxmoo.methods.decomposition.gradients import GRADIENT_STEPS, UNROLLED_STEPS
from jaxmoo.methods.decomposition.method import rounds_in_a_call
from jaxmoo.run.arguments import as_task

LAUNCH_SECONDS, BLOCKING_SECONDS, BYTES_PER_SECOND = 3e-6, 1e-5, 1.3e12
SPECIFICATION = {  # from NVIDIA's data sheet
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": 1_555_200_000_000,
    "device_memory_size": 40 * 2**30,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
LAUNCHING = {"fusion", "custom-call", "copy", "sort"}
BYTES = {"pred": 1, "s8": 1, "u8": 1, "f64": 8, "s64": 8, "u64": 8}  # the others have 4
INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*)")

ZDT1, YUN, BOTH = jm.problems.zdt1(), jm.problems.yun(), jm.WeightedSum([1, 1])
small = partial(jm.solve, max_evaluations=20_000)
CALLS = {
    "surface": partial(jm.solve, jm.problems.dtlz2(10)),
    "optimum": partial(small, ZDT1, scalarization=BOTH),
    "finish": partial(jm.solve, YUN, jm.Continuation()),
    "chains": partial(small, YUN, jm.NUTS()),
    "gibbs": partial(small, YUN, jm.GDEA()),
    "hype": partial(small, ZDT1, jm.HypE()),
    "random": partial(small, ZDT1, jm.RandomSearch()),
    "sample": partial(jm.sample, YUN, BOTH, inverse_temperature=10),
    "nuts": partial(jm.sample, YUN, BOTH, jm.NUTS(), inverse_temperature=10),
}


class Costs(NamedTuple):
    kernels: float
    transfers: float
    seconds: float


def compile_for_a100(call, n_seeds=None, is_precise=False):
    facts = " ".join(f"{name}: {value}" for name, value in SPECIFICATION.items())
    target = (
        f"gpu_device_info {{ {facts} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" device_description_str: "A100" '
        "dnn_version_info { major: 9 } runtime_version { major: 13 }"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    batch = () if n_seeds is None else (n_seeds,)

    def shape_of(array):
        return jax.ShapeDtypeStruct(
            batch + np.shape(array), jax.numpy.result_type(array), sharding=sharding
        )

    def run(arrays):
        return call._replace(arrays=arrays).run()

    with jax.enable_x64(is_precise):
        shapes = jax.tree.map(shape_of, call.arrays)
        return jax.jit(jax.vmap(run) if batch else run).lower(shapes).compile()


def computations(text):
    """Return the instructions of each computation by its name; the entry is called ``main``."""
    found = {}
    for line in text.splitlines():
        if line.endswith("{") and not line.startswith(" "):
            name = "main" if line.startswith("ENTRY") else line.split()[0].lstrip("%")
            instructions = found[name] = []
        elif match := INSTRUCTION.match(line):
            instructions.append(match.groups())
    return found


def branches_of(conditional):
    """Return the computation for a false predicate, and that for a true one."""
    if listed := re.search(r"branch_computations=\{%(.*?)\}", conditional):
        return listed[1].split(", %")
    return [
        re.search(rf"{side}_computation=%([\w.-]+)", conditional)[1] for side in ("false", "true")
    ]


def size_of(shapes):
    arrays = re.findall(r"(\w+)\[([\d,]*)\]", shapes)
    return sum(BYTES.get(t, 4) * math.prod(map(int, filter(None, d.split(",")))) for t, d in arrays)


def costs(text, times_run=None, trips=None):
    """Add up what a program launches.

    ``times_run`` tells how often the branch with a scope's name runs, and ``trips`` how long a
    loop of unknown length is there. Any other branch is taken to run every time.
    """
    parts, total = computations(text), np.zeros(3)

    def scope_of(name):
        nested = [rest for _, _, kind, rest in parts[name] if kind == "conditional"]
        if len(nested) == 1 and not any(kind == "while" for _, _, kind, _ in parts[name]):
            return scope_of(branches_of(nested[0])[1])  # it only guards a branch of a batch
        # A loop tells best whose branch this is: in a batch, most other kernels only select.
        paths = [rest for _, _, kind, rest in parts[name] if kind == "while"]
        paths = paths or [rest for *_, rest in parts[name] if "op_name" in rest]
        scopes = (s for s in times_run or {} if 2 * sum(s in path for path in paths) > len(paths))
        return next(scopes, None)

    def visit(name, times, scope):
        sizes = {own: size_of(shapes) for own, shapes, _, _ in parts[name]}
        for own, _, kind, rest in parts[name]:
            if kind in LAUNCHING:
                operands = re.findall(r"%([\w.-]+)", rest.partition(")")[0])
                moved = sizes[own] + sum(sizes.get(operand, 0) for operand in operands)
                total[:] += times * np.array([1, 0, max(LAUNCH_SECONDS, moved / BYTES_PER_SECOND)])
            elif kind == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                n = int(known[1]) if known else (trips or {}).get(scope, 2)
                n = 1 if trips is None else n
                visit(re.search(r"body=%([\w.-]+)", rest)[1], times * n, scope)
                if not known:
                    visit(re.search(r"condition=%([\w.-]+)", rest)[1], times * (n + 1), scope)
                    total[:] += times * (n + 1) * np.array([0, 1, BLOCKING_SECONDS])
            elif kind == "conditional":
                total[:] += times * np.array([0, 1, BLOCKING_SECONDS])
                skipping, working = branches_of(rest)
                inner = scope_of(working) or scope
                taken = times if inner == scope else times_run[inner]
                visit(working, taken, inner)
                visit(skipping, times - taken, scope)
            elif kind == "call":
                visit(re.search(r"to_apply=%([\w.-]+)", rest)[1], times, scope)

    visit("main", 1 if times_run is None else times_run["whole program"], None)
    return Costs(*total)


def megabytes(compiled):
    memory = compiled.memory_analysis()
    sizes = (memory.argument_size_in_bytes, memory.output_size_in_bytes, memory.temp_size_in_bytes)
    return sum(sizes) / 1e6


def rounds_by_kind(method, task):
    """Run a search on the CPU; return its first state, and for each round its moves and phase."""
    search, rounds = method.init(task), []
    first = search.state
    while search.progress < 1:
        control = search.state.loop.population.control
        rounds.append((int(control.next_moves), int(control.phase)))
        search = method.step(task, search)
    return first, rounds


def follow_search(n_sampled=16):
    method = jm.SMC()
    tasks = [as_task(ZDT1, method, seed=seed) for seed in range(n_sampled)]
    runs = [rounds_by_kind(method, task) for task in tasks]
    sizes, first = runs[0][0]
    print(
        "| Seeds | Calls | Kernels | Blocking transfers | MB | Device's time, s (estimate) "
        "| Compiling, CPU s |"
    )
    print("|---" * 7 + "|")
    for n_seeds, sampled in ((None, runs[:1]), (1000, runs)):
        sizes = sizes._replace(is_unrolled=n_seeds is None)  # as on an accelerator
        kernel = method.kernel(tasks[0], sizes)
        n_rounds = rounds_in_a_call(tasks[0], sizes, kernel, first)
        static = (("loop", loop.loop_of(tasks[0], sizes, kernel)), ("n_rounds", n_rounds))
        call = Call(loop.run_rounds, static, {"problem": ZDT1, "state": first})
        n_blocks = GRADIENT_STEPS // (UNROLLED_STEPS if sizes.is_unrolled else 1)
        trips = {"kernel_moves": sizes.n_stages, "gradient_moves": n_blocks}

        # In a batch, a branch runs in every round in which some seed takes it.
        when = collections.defaultdict(set)
        for _, rounds in sampled:
            phases = [phase for _, phase in rounds]
            when["at_targets"].add(phases.index(state.FINISH))
            when["at_front"] |= {
                i for i, p in enumerate(phases) if state.SPREAD in phases[i - 1 : i + 1]
            }
            for i, (moves, _) in enumerate(rounds):
                when["gradient_moves" if moves == state.GRADIENT_MOVES else "kernel_moves"].add(i)
        n_calls = -(-max(len(rounds) for _, rounds in sampled) // n_rounds)
        times_run = {scope: len(rounds) for scope, rounds in when.items()}
        start = time.process_time() + os.times().children_user
        compiled = compile_for_a100(call, n_seeds)
        compiling = time.process_time() + os.times().children_user - start
        found = costs(compiled.as_text(), times_run | {"whole program": n_calls}, trips)
        print(
            f"| {n_seeds or 1:,} | {n_calls} | {found.kernels:,.0f} | {found.transfers:,.0f} "
            f"| {megabytes(compiled):,.0f} | {found.seconds:.3f} | {compiling:.0f} |",
            flush=True,
        )


class Recorder:
    """Makes a run take an accelerator's path, and keeps one call of each program."""

    is_vectorized = True

    def __init__(self):
        self.calls = {}

    def __call__(self, call):
        kind = (call.program, call.static, jax.tree.structure(call.arrays))
        self.calls.setdefault(kind, (call, jax.config.jax_enable_x64))
        return jax.device_get(call.run())


def list_programs(names):
    print("\n| Call | Program | Kernels | Blocking transfers | MB |\n" + "|---" * 5 + "|")
    for name in names:
        with placed(runner=(recorder := Recorder())):
            CALLS[name]()
        for call, is_precise in recorder.calls.values():
            compiled = compile_for_a100(call, is_precise=is_precise)
            found = costs(compiled.as_text())
            print(
                f"| {name} | {call.program.__name__} | {found.kernels:.0f} "
                f"| {found.transfers:.0f} | {megabytes(compiled):.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    chosen = sys.argv[1:] or ["search", *CALLS]
    if "search" in chosen:
        follow_search()
    if others := [name for name in chosen if name != "search"]:
        list_programs(others)
