import os
import subprocess
import sys

import pytest

ON_ONE_CORE = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import numpy as np
from jaxmoo.model.simulators.callback import call_on_host

def total(row):
    return call_on_host(lambda rows, _: rows.sum(axis=1, keepdims=True), row @ mixer, None, 1)

mixer = np.eye(300, dtype=np.float32)
print(jax.jit(jax.vmap(total))(np.ones((2000, 300), np.float32)).sum())
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it needs Linux's affinity")
def test_a_large_batch_does_not_hang_on_one_core():
    printed = subprocess.check_output([sys.executable, "-c", ON_ONE_CORE], timeout=60)
    assert float(printed) == 2000 * 300
