"""Whole processes, from the first import to the result.

python -m bench.speed.startup [problem ...]
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from bench.speed import contestants

REPEATS = 3
PLAIN = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}


def seconds(*arguments, **settings):
    def once():
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, env=PLAIN | settings)
        return time.perf_counter() - start

    return np.median([once() for _ in range(REPEATS)])


def main(names):
    print("| Problem | pymoo, s | jaxmoo, s | Ratio | With the cache, s | Ratio |")
    print("|---" * 6 + "|")
    for name in names:
        peer = "pymoo NSGA-II" if name[0] == "z" else "pymoo NSGA-III"
        theirs, cold = (seconds("-m", contestants.__name__, who, name) for who in (peer, "jaxmoo"))
        with tempfile.TemporaryDirectory() as folder:  # the first repeat fills it
            cached = seconds(
                "-m",
                contestants.__name__,
                "jaxmoo",
                name,
                JAX_COMPILATION_CACHE_DIR=folder,
                JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
            )
        cells = (f"{ours:.2f} | {ours / theirs:.2f}" for ours in (cold, cached))
        print(f"| {name.upper()} | {theirs:.2f} | {' | '.join(cells)} |", flush=True)
    for statement in ("import jaxmoo", "from jaxmoo import solve"):
        code = f"import jax, time; t = time.time(); {statement}; print(f'{{time.time() - t:.3f}}')"
        added = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
        print(f"\n`{statement}` adds {added} s to `import jax`.")


if __name__ == "__main__":
    main(sys.argv[1:] or contestants.PROBLEMS)
