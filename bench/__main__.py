"""List the benchmarks, or with --readme rerun those whose figures the README repeats."""

import argparse
import ast
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parent
RUNS_AS_A_SCRIPT = 'if __name__ == "__main__":'
README_COMMANDS = (
    "bench.speed.peers --seeds 5 --peer-seeds 1",
    "bench.speed.pure_search pure",
    "bench.speed.startup zdt1",
    "bench.real.local_solvers",
    "bench.real.networks",
    "bench.simulators.bbob --budgets 1000 25000",
)


def summary(path):
    """Return the first line of a module's docstring, without importing the module."""
    docstring = ast.get_docstring(ast.parse(path.read_text(encoding="utf-8")))
    return docstring.splitlines()[0]


def list_benchmarks():
    for package in sorted(FOLDER.glob("*/__init__.py")):
        modules = sorted(package.parent.glob("*.py"))
        scripts = [path for path in modules if RUNS_AS_A_SCRIPT in path.read_text(encoding="utf-8")]
        if scripts:
            print(f"\n{summary(package)}")
        for path in scripts:
            print(f"  python -m bench.{package.parent.name}.{path.stem}\n      {summary(path)}")


def rerun_readme():
    for command in README_COMMANDS:
        print(f"\n`python -m {command}`\n", flush=True)
        subprocess.run([sys.executable, "-m", *command.split()], check=True, cwd=FOLDER.parent)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--readme", action="store_true", help="rerun the README's figures")
    if parser.parse_args().readme:
        rerun_readme()
    else:
        list_benchmarks()
