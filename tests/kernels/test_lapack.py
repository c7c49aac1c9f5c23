import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.lax import linalg

from jaxmoo_kernels.jit import tuned_jit
from jaxmoo_kernels.lapack import CAN_DEADLOCK, serial_lapack

ROOT = Path(__file__).resolve().parents[2]
OPERATIONS = {
    "solve": lambda a: jnp.linalg.solve(a, a + 1),
    "cholesky": jnp.linalg.cholesky,
    "eig": jnp.linalg.eigvals,
    "eigh": jnp.linalg.eigh,
    "svd": lambda a: jnp.linalg.svd(a[..., :5]),
    "qr": lambda a: jnp.linalg.qr(a[..., :20, :]),
    "pivoted qr": lambda a: linalg.qr(a, pivoting=True),
    "ormqr": lambda a: linalg.ormqr(a, a[..., 0] / 100, a),
    "hessenberg": linalg.hessenberg,
    "schur": linalg.schur,
    "tridiagonal": linalg.tridiagonal,
    "tridiagonal_solve": lambda a: linalg.tridiagonal_solve(
        a[..., 0], a[..., 1] + 99, a[..., 2], a
    ),
    "complex": lambda a: jnp.linalg.inv(a + 1j),
    "hessian": jax.vmap(
        jax.vmap(lambda a: jax.hessian(lambda t: jnp.linalg.inv(a + t).sum())(0.0))
    ),
}
needs_the_fault = pytest.mark.skipif(not CAN_DEADLOCK, reason="this jaxlib does not divide batches")


def positive_definite(*batch_shape, n):
    roots = np.random.default_rng(0).normal(size=(*batch_shape, n, n))
    return (roots @ roots.swapaxes(-1, -2) / n + np.eye(n)).astype(np.float32)


def lowered(function, a, platform="cpu"):
    return jax.jit(lambda a: function(a)).trace(a).lower(lowering_platforms=(platform,)).as_text()


def largest_batch(text):
    """Return the most matrices that one LAPACK call gets."""
    operands = re.findall(r"custom_call @lapack_.* : \((.*)\) ->", text)
    shapes = re.findall(r"tensor<([\dx]+)x[a-z]", " ".join(operands))
    return max(np.prod([int(n) for n in shape.split("x")[:-2]]) for shape in shapes)


@needs_the_fault
@pytest.mark.parametrize("name", OPERATIONS)
def test_a_large_batch_becomes_small_ones_with_the_same_values(name):
    operation, a = OPERATIONS[name], positive_definite(3, 67, n=24)
    with serial_lapack():
        assert largest_batch(lowered(operation, a)) < 100
    assert largest_batch(lowered(operation, a)) == 201  # the user's own code is left alone
    found, expected = tuned_jit(lambda a: operation(a), 0)(a), jax.jit(operation)(a)
    for mine, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(mine, theirs, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("a", "platform"),
    [
        (positive_definite(1000, n=3), "cpu"),
        (positive_definite(n=200), "cpu"),
        (positive_definite(100, n=72), "cuda"),
    ],
    ids=["small matrices", "one matrix", "a GPU"],
)
def test_what_cannot_deadlock_is_lowered_as_usual(a, platform):
    with serial_lapack():
        text = lowered(jnp.linalg.inv, a, platform)
    assert text == lowered(jnp.linalg.inv, a, platform)


SPRINGS = """
import os, warnings
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax.numpy as jnp, numpy as np, jaxmoo as jm

roots = np.random.default_rng(0).normal(size=(2, 72, 72))
parts = roots @ roots.swapaxes(1, 2) / 72 + np.eye(72)

def shift(x, load):
    return jnp.linalg.solve(x[0] * parts[0] + x[1] * parts[1] + load * np.eye(72), np.ones(72))

problem = jm.Problem(
    lambda x: [x.sum(), shift(x, 0).sum()],
    jm.Real(0.1, 1, 2),
    inequalities=lambda x: [shift(x, load).max() - 0.8 for load in (1, 2, 3, 4)],
)
warnings.simplefilter("ignore")
print(len(jm.feasible_points(problem, 2000)))
print(jm.solve(problem, jm.SMC(n_particles=64), max_evaluations=4000, dtype="float64").status)
"""


def test_linear_solves_in_objectives_and_constraints_return_on_two_cores():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "kernels")])}
    done = subprocess.run(
        [sys.executable, "-c", SPRINGS],
        env=environment,
        capture_output=True,
        text=True,
        timeout=180,
    )
    assert done.stdout.split() == ["2000", "ok"], done.stderr


def test_every_plain_jit_that_can_reach_the_users_code_is_covered():
    for path in [*ROOT.glob("jaxmoo/methods/**/*.py"), *ROOT.glob("jaxmoo/model/**/*.py")]:
        bare = re.findall(r"(?<!@serial_lapack\(\)\n)^@.*jax\.jit.*", path.read_text(), re.M)
        assert not bare, f"{path.name} needs program, or serial_lapack above {bare[0]}"
