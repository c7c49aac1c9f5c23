import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.methods.compiled import placed
from jaxmoo.run.sweep.workers import Workers
from jaxmoo_kernels import chunking, device_memory
from jaxmoo_kernels.chunking import vmap_in_chunks
from jaxmoo_kernels.device_memory import Memory
from jaxmoo_kernels.jit import compile_for_analysis

MIB, GIB = 2**20, 2**30


def diffuse(x, n_cells, n_steps):
    """Two outcomes of a reaction and diffusion; its gradient stores every step."""

    def step(u, _):
        spread = jnp.roll(u, 1) + jnp.roll(u, -1) - 2 * u
        return u + 0.2 * x[0] * spread + 0.02 * x[1] * u * (1 - u), None

    u = jax.lax.scan(step, jnp.linspace(0, 1, n_cells), length=n_steps)[0]
    return jnp.stack([u.var() + x[1], x[0] - u.mean()])


def diffusion(n_cells, n_steps):
    return jm.Problem(lambda x: diffuse(x, n_cells, n_steps), jm.Real(0, 1, 2))


def history(x):
    """Two sums over long running sums: a large function also without a gradient."""
    wave = jnp.cumsum(jnp.sin(x[:, None] * jnp.linspace(0, 1, 2**15)), axis=1)
    return jnp.stack([wave[0] @ wave[0], -wave[1] @ wave[0]]) / 2.0**42


def temporary_bytes(function, *arguments):
    return compile_for_analysis(function, *arguments).memory_analysis().temp_size_in_bytes


def largest_program(run, wanted):
    """Return XLA's figure for the first call of a program, and end the run before making it."""

    class Found(Exception):
        pass

    def runner(call):
        if call.program.__name__ != wanted:
            return call.run()
        raise Found(temporary_bytes(lambda arrays: call._replace(arrays=arrays).run(), call.arrays))

    with pytest.raises(Found) as found, placed(runner=runner):
        run()
    return found.value.args[0]


@pytest.fixture
def memory(monkeypatch):
    """Set the machine's memory, a quarter of which is the working set, up to a GiB."""

    def set_memory(total):
        monkeypatch.setattr(device_memory, "_own_memory", lambda: None)
        monkeypatch.setattr(device_memory, "host_memory", lambda: Memory(total, total))

    return set_memory


def test_a_small_function_is_a_plain_vmap_and_compiles_nothing(monkeypatch):
    monkeypatch.delattr(chunking, "compiled_bytes")
    gradient, x = jax.jacrev(lambda x: diffuse(x, 16, 10)), np.ones((256, 2), np.float32)
    assert str(jax.make_jaxpr(vmap_in_chunks(gradient))(x)) == str(
        jax.make_jaxpr(jax.vmap(gradient))(x)
    )


@pytest.mark.parametrize("derivative", [jax.jacrev, jax.hessian])
def test_the_derivatives_of_a_long_simulation_stay_within_a_gibibyte(derivative, memory):
    memory(16 * GIB)
    function, x = derivative(lambda x: diffuse(x, 1024, 2000)), np.ones((256, 2), np.float32)
    assert temporary_bytes(jax.vmap(function), x) > 5 * GIB
    assert 0.4 * GIB < temporary_bytes(vmap_in_chunks(function), x) < 1.05 * GIB


@pytest.mark.parametrize("n_rows", [12, 23])
def test_chunks_give_the_values_of_a_vmap(n_rows, memory):
    memory(8 * MIB)

    def outer(mapper, scale, x, keys):
        def one(x, key):
            return {"slope": jax.jacrev(diffuse)(scale * x, 256, 100), "u": jax.random.uniform(key)}

        return mapper(one)(x, keys)

    x = np.random.default_rng(0).random((n_rows, 2), np.float32)
    arguments = 0.5, x, jax.random.split(jax.random.key(0), n_rows)
    assert temporary_bytes(lambda *a: outer(vmap_in_chunks, *a), *arguments) < 2.5 * MIB
    found = jax.jit(outer, static_argnums=0)(vmap_in_chunks, *arguments)
    for name, expected in jax.jit(outer, static_argnums=0)(jax.vmap, *arguments).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-4, atol=1e-6)


def test_the_gradient_round_of_solve_stays_within_the_working_set(memory):
    memory(16 * MIB)
    problem, method = diffusion(64, 200), jm.SMC(n_particles=64)

    def run():
        jm.solve(problem, method, scalarization=jm.WeightedSum([1, 1]), max_evaluations=8000)

    assert 64 * problem.estimated_bytes > 12 * MIB
    assert largest_program(run, "gradient_moves") < 4.5 * MIB


@pytest.mark.parametrize("program", ["evaluate", "temper"])
def test_the_particles_of_sample_stay_within_the_working_set(program, memory):
    memory(16 * MIB)
    problem, method = jm.Problem(lambda x: history(x), jm.Real(0, 1, 2)), jm.SMC(n_particles=64)

    def run():
        jm.sample(problem, jm.WeightedSum([1, 1]), method, inverse_temperature=1, n_draws=64)

    assert largest_program(run, program) < 4.5 * MIB


def test_a_vectorized_sweep_takes_its_runs_in_chunks(memory, monkeypatch):
    memory(16 * MIB)
    sizes, chunk_size = [], chunking._chunk_size
    monkeypatch.setattr(
        chunking, "_chunk_size", lambda *a: sizes.append((a[0], chunk_size(*a))) or sizes[-1][1]
    )
    problem = jm.Problem(lambda x: history(x), jm.Real(0, 1, 2))
    options = {"seeds": range(3), "vectorize": True, "max_evaluations": 64, "n_points": 4}
    for result in jm.sweep(problem, jm.SMC(n_particles=16, gradients=False), **options):
        np.testing.assert_allclose(result.f, jax.vmap(history)(result.x), rtol=1e-4, atol=1e-6)
    assert (3, 1) in sizes


def test_a_gradient_that_cannot_fit_is_refused_before_the_search(memory):
    memory(256 * MIB)
    calls = []

    def runner(call):
        calls.append(call.program.__name__)
        return np.zeros((len(call.arrays["u"]), 2), np.float32)

    message = r"gradient at one point needs \d+\.\d GiB, and 0.2 GiB.*jax.checkpoint"
    with pytest.raises(MemoryError, match=message), placed(runner=runner):
        jm.solve(diffusion(2**16, 2000))
    assert set(calls) <= {"evaluate"}


def test_a_point_that_cannot_fit_is_refused(memory):
    memory(GIB)
    problem = jm.Problem(lambda x: jnp.sort(jnp.sin(x * jnp.arange(2.0**29)))[:2], jm.Real(0, 1))
    with pytest.raises(MemoryError, match=r"evaluating one point needs \d+\.\d GiB, and 1.0 GiB"):
        jm.solve(problem, jm.RandomSearch())


def test_a_sweep_runs_fewer_threads_where_one_point_needs_much(memory, monkeypatch):
    memory(16 * GIB)
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    sizes = []

    def start(workers, _):
        sizes.append(workers._batch_size)
        raise InterruptedError

    monkeypatch.setattr(Workers, "_start", start)
    for n_cells in (4, 2**17):
        with pytest.raises(InterruptedError):
            jm.sweep(diffusion(n_cells, 2000), seeds=range(8), devices=1, vectorize=False)
    assert sizes == [4, 1]
