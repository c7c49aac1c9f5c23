import os
import signal
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")
# Most of the suite's time is compiling programs that then run briefly.
_QUICK = (
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling=1,xla_cpu_disable_slp_vectorizer=1",
    "--xla_cpu_parallel_codegen_split_count=1",  # the other core has a worker of its own
)
os.environ.setdefault("XLA_FLAGS", " ".join(_QUICK))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    slow = tuple(Path(__file__).with_name("slow.txt").read_text().splitlines())
    for item in items:
        if item.nodeid.startswith(slow):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data with known answers, kept beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are not beside this checkout")
    return folder


@pytest.fixture
def ctrl_c():
    """Python's own handler of Ctrl-C, which a process that starts in the background lacks."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
