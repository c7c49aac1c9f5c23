import jax.numpy as jnp
import numpy as np
import pytest
from lowering import lower_for_cuda
from walking import PROBLEM, Walk

import jaxmoo as jm
from bench.devices import sharding
from jaxmoo.run.sweep import batching


def test_two_hosts_divide_the_particles_and_the_runs_and_stop_together():
    first, second = sharding.launch(2, 2, "--quick", "--seeds=1")
    assert first["solve"] == second["solve"] and first["sweep"] == second["sweep"]
    assert first["solve"]["stopped"] == "stopped"
    assert first["solve"]["blocks"] == [21, 4]  # 82 particles, padded
    assert first["sweep"]["blocks"] == [2, 2]  # each host has 4 of the 8 runs
    # 100 evenly spread points of ZDT1's front have an IGD of 0.0037.
    assert first["solve"]["value"] < 0.004 and first["sweep"]["value"] < 0.004
    assert {ip.removeprefix("::ffff:") for ip in first["listening"]} == {sharding.LOOPBACK}


def test_a_sweeps_batch_lowers_for_cuda(monkeypatch):
    calls, batched = [], batching.batched
    monkeypatch.setattr(batching, "batched", lambda *call: calls.append(call) or batched(*call))
    jm.sweep(PROBLEM, Walk(1), seeds=3, vectorize=True)
    *static, leaves = calls[0]
    assert "tensor<3x16x2xf32>" in lower_for_cuda(lambda leaves: batched(*static, leaves), leaves)


def test_the_check_for_cuda_sees_host_calls_and_rounded_products():
    box = jm.Problem(jm.black_box(lambda x: x, 2), PROBLEM.space)
    with pytest.raises((AssertionError, NotImplementedError, ValueError), match=r"callback|cuda"):
        lower_for_cuda(box.evaluate_flat, np.ones(2, np.float32))
    with pytest.raises(AssertionError, match="TF32"):
        lower_for_cuda(jnp.matmul, *np.ones((2, 3, 3), np.float32))
