"""Running a benchmark's module on the source of an earlier commit, or on the present one."""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FIRST_RELEASE = "43928c1"


@contextlib.contextmanager
def source_of(commit):
    """Yield a folder that holds the commit's packages. Both it and the clone get their bytecode."""
    with tempfile.TemporaryDirectory() as folder:
        files = subprocess.check_output(["git", "archive", commit, "jaxmoo", "kernels"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        for source in (folder, ROOT / "jaxmoo", ROOT / "kernels"):
            subprocess.run([sys.executable, "-m", "compileall", "-q", source], check=True)
        yield Path(folder)


def start_module(source, module, arguments, **settings):
    """Start a process that imports jaxmoo from ``source``; its ``stdout`` is a pipe of text."""
    paths = os.pathsep.join(map(str, (source, source / "kernels", ROOT)))
    # -P keeps the working directory, and with it the present source, off the path.
    command = [sys.executable, "-P", "-m", module, *arguments]
    environment = os.environ | settings | {"PYTHONPATH": paths}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
