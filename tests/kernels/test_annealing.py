import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmoo_kernels import annealing, moves
from jaxmoo_kernels.acceptance import Score
from jaxmoo_kernels.annealing import Particles, Schedule

N = 64
RING = (np.arange(N, dtype=np.int32)[:, None] + np.arange(-2, 2, dtype=np.int32)) % N
SCHEDULE = Schedule(np.uint32(1), 40, *np.float32([10, 1.3, 2]), np.ones(7, "f"), np.float32(3))


def test_each_particle_reaches_its_own_constrained_minimum():
    goals = np.linspace(0.1, 0.9, N, dtype=np.float32)

    def score(y):
        return Score(jnp.maximum(y[:, 0] - 0.6, 0), (y[:, 0] - goals) ** 2 + (y[:, 1] - 0.3) ** 2)

    @jax.jit
    def run(u, schedule):
        box = moves.Geometry(np.zeros(2, int), np.arange(2), np.ones(2, int))
        mating = moves.Mating(RING, np.int32(N))
        return annealing.anneal(
            lambda _, u, memory: (Particles(u, u), memory),
            *(score, box, Particles(u, u), None, mating, schedule),
            n_sweeps=6,
            keeps_trail=True,
        )

    done = run(np.random.default_rng(0).random((N, 2), np.float32), SCHEDULE)
    expected = np.c_[np.minimum(goals, 0.6), np.full(N, 0.3)]
    np.testing.assert_allclose(done.particles.u, expected, atol=0.01)
    assert done.trail.u.shape == (6 * N, 2) and done.n_invalid == 0
    assert 10 * 1.3**40 <= done.inverse_temperature <= 10 * 2.0**40


@pytest.mark.parametrize(("spread", "growth"), [(1e-6, 2), (1e3, 1.3), (0.4, None)])
def test_cooling_keeps_half_of_the_sample_within_its_bounds(spread, growth):
    energy = spread * np.random.default_rng(0).exponential(size=RING.shape).astype("f")
    offers = Score(jnp.zeros(RING.shape), jnp.asarray(energy))
    beta = float(jax.jit(annealing.cool)(offers, RING, np.float32(10), SCHEDULE))
    if growth is not None:
        assert beta == pytest.approx(10 * growth)
    else:
        weights = np.exp(-(beta - 10) * (energy[:, 2] - energy.min(axis=1)))
        assert 0.5 <= weights.sum() ** 2 / np.sum(weights**2) / N < 0.53
