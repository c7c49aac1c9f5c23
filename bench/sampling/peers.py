"""NumPyro and BlackJAX on the densities of bench/sampling/speed.py.

``numpyro_chain`` and ``blackjax_chain`` take a problem. The others take ``log_density(z, weights)``
over logits, and return ``run(key, weights)``, which gives draws shaped
``(weights, chains, draws, variables)``.
"""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS

N_CHAINS, N_WARMUP, N_DRAWS, N_VARIABLES = 4, 200, 300, 5
_SMC_MOVES = 15
_CHAIN_LENGTH = 1000  # of the warm-up, and again of the draws, of a single chain


def numpyro_chain(problem):
    """Return ``run(key)``: one chain from ``exp(-f)`` in a box, by NUTS with its defaults."""

    def model():
        box = numpyro.distributions.Uniform(problem.space.lower, problem.space.upper)
        numpyro.factor("density", -problem.objectives(numpyro.sample("x", box)))

    def run(key):
        kernel = NUTS(model)
        mcmc = MCMC(kernel, num_warmup=_CHAIN_LENGTH, num_samples=_CHAIN_LENGTH, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()["x"]

    return run


def blackjax_chain(problem):
    """Return the same by BlackJAX's window adaptation, in logits and from a like start."""
    lower, upper = problem.space.lower, problem.space.upper

    def to_x(z):
        return lower + (upper - lower) * jax.nn.sigmoid(z)

    def density(z):
        return jax.scipy.stats.logistic.logpdf(z).sum() - problem.objectives(to_x(z))

    def run(key):
        start, warm, rest = jax.random.split(key, 3)
        z = jax.random.uniform(start, lower.shape, minval=-2, maxval=2)
        adaptation = blackjax.window_adaptation(blackjax.nuts, density)
        (state, tuned), _ = adaptation.run(warm, z, _CHAIN_LENGTH)

        def draw(state, key):
            state, _ = blackjax.nuts(density, **tuned).step(key, state)
            return state, to_x(state.position)

        return jax.lax.scan(draw, state, jax.random.split(rest, _CHAIN_LENGTH))[1]

    return run


def numpyro_loop(log_density, is_jitted):
    """One ``MCMC`` run for each weight; ``is_jitted`` wraps the whole run in ``jax.jit``."""

    def model(weights):
        free = numpyro.distributions.ImproperUniform(
            numpyro.distributions.constraints.real, (), (N_VARIABLES,)
        )
        numpyro.factor("density", log_density(numpyro.sample("z", free), weights))

    mcmc = MCMC(
        NUTS(model), num_warmup=N_WARMUP, num_samples=N_DRAWS, num_chains=N_CHAINS,
        chain_method="vectorized", progress_bar=False, jit_model_args=True,
    )  # fmt: skip

    def one(key, weights):
        mcmc.run(key, weights)
        return mcmc.get_samples(group_by_chain=True)["z"]

    one = jax.jit(one) if is_jitted else one
    return lambda key, rows: np.stack(list(map(one, jax.random.split(key, len(rows)), rows)))


def blackjax_nuts(log_density):
    def chain(key, weights):
        def density(z):
            return log_density(z, weights)

        start, warm, rest = jax.random.split(key, 3)
        adaptation = blackjax.window_adaptation(blackjax.nuts, density, max_num_doublings=6)
        z = jax.random.logistic(start, (N_VARIABLES,))
        (state, tuned), _ = adaptation.run(warm, z, N_WARMUP)

        def draw(state, key):
            state, _ = blackjax.nuts(density, **tuned).step(key, state)
            return state, state.position

        return jax.lax.scan(draw, state, jax.random.split(rest, N_DRAWS))[1]

    return _over_chains(chain)


def blackjax_smc(log_density):
    """Adaptive tempering, and a random walk with the particles' covariance."""
    walk = blackjax.additive_step_random_walk

    def log_prior(z):
        return jax.scipy.stats.logistic.logpdf(z).sum()

    def group(key, weights):
        def algorithm(particles):
            root = jnp.linalg.cholesky(jnp.cov(particles.T) * 2.38**2 / N_VARIABLES)

            def move(key, state, density):
                return walk.build_kernel()(
                    key, state, density, blackjax.mcmc.random_walk.normal(root)
                )

            return blackjax.adaptive_tempered_smc(
                log_prior, lambda z: log_density(z, weights) - log_prior(z), move, walk.init, {},
                blackjax.smc.resampling.systematic, 0.6, num_mcmc_steps=_SMC_MOVES,
            )  # fmt: skip

        def stage(carry):
            key, use = jax.random.split(carry[0])
            return key, algorithm(carry[1].particles).step(use, carry[1])[0]

        key, start = jax.random.split(key)
        particles = jax.random.logistic(start, (N_DRAWS, N_VARIABLES))
        carry = key, algorithm(particles).init(particles)
        carry = jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, stage, carry)
        return stage(carry)[1].particles  # one more stage makes the weights equal

    return _over_chains(group)


def _over_chains(chain):
    @jax.jit
    def run(key, rows):
        keys = jax.random.split(key, N_CHAINS * len(rows))
        draws = jax.vmap(chain)(keys, jnp.repeat(rows, N_CHAINS, axis=0))
        return draws.reshape(len(rows), N_CHAINS, N_DRAWS, N_VARIABLES)

    return run
