import jax
import numpy as np

from jaxmoo_kernels.replicates import Effort, average

N_RUNS, BLOCK_SIZE = 1000, 1000


def test_replicates_of_growing_length_give_an_honest_error():
    def run(noise):
        def draw(number, n_blocks):
            return 1 + 0.1 * noise[number] / n_blocks**0.5

        effort = Effort(least=np.int32(0), most=np.int32(900 * BLOCK_SIZE), rtol=np.float32(0))
        return average(draw, effort, block_size=BLOCK_SIZE, most_blocks=64)

    noise = np.random.default_rng(0).standard_normal((N_RUNS, 200), np.float32)
    mean, error, n_samples = jax.device_get(jax.jit(jax.vmap(run))(noise))
    assert np.all(n_samples == 912 * BLOCK_SIZE)  # 512, and then replicates of 16 blocks
    true_error = 0.1 / np.sqrt(912)
    assert abs(mean.std() / true_error - 1) < 4 / np.sqrt(2 * N_RUNS)
    assert abs(np.mean((error * mean / true_error) ** 2) - 1) < 4 * 0.2 / np.sqrt(N_RUNS)
