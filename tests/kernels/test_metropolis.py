"""Invariance: exact draws stay exact under each move, even with a proposal that fits badly."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxmoo_kernels import jumps, metropolis, transport
from jaxmoo_kernels.metropolis import Level, Point, Proposal, factorize
from jaxmoo_kernels.nuts import no_u_turn

N, SWEEPS = 20_000, 6
LEVEL = Level(0.5, 0.0)


def evaluator(log_density, violation=lambda z: 0.0):
    def evaluate(z):
        value = log_density(z)
        return Point(z, value / 4, 1.5 * value, jnp.float32(violation(z)), z, np.int32(0))

    return evaluate


def moved(move, evaluate, start, n_bits):
    bits = np.random.default_rng(1).integers(2**32, size=(N, SWEEPS, n_bits), dtype=np.uint32)

    def chain(z, bits):
        return jax.lax.scan(lambda point, b: (move(b, point)[0], None), evaluate(z), bits)[0]

    end = np.asarray(jax.jit(jax.vmap(chain))(start.astype(np.float32), bits).position)
    assert np.mean(np.any(np.abs(end - start) > 1e-4, axis=1)) > 0.5
    return end


@pytest.mark.parametrize(
    ("move", "is_warped"),
    [
        (metropolis.random_walk, False),
        (metropolis.independence, False),
        (transport.blend, True),
        (partial(no_u_turn, max_depth=3), True),
    ],
    ids=["random_walk", "independence", "blend", "no_u_turn"],
)
def test_a_smooth_move_keeps_a_cut_and_skewed_density(move, is_warped):
    first, rest, random = stats.truncnorm(-0.5, np.inf), stats.gumbel_r(), np.random.default_rng(0)

    def log_density(z):
        noise = z[1] - z[0]
        return -(z[0] ** 2) / 2 - noise - jnp.exp(-noise)

    evaluate = evaluator(log_density, lambda z: jnp.maximum(-0.5 - z[0], 0))
    fit = factorize(np.array([0.0, 2]), np.array([[2, -0.5], [-0.5, 2]]), 100)
    if is_warped:  # the second entry is then a share
        fit = fit._replace(factor=fit.factor * [[1], [0.05]])
    proposal = Proposal(fit, 0.6, 0.8, random.normal(1, 2, (50, 2)))
    proposal = jax.tree.map(lambda a: jnp.asarray(a, np.float32), proposal)
    # Warped entries, and a driver, neither of which suits the density.
    factor = np.array([[0.3, 0], [0.1, 0.15]])
    bent = transport.Transport(
        side=np.array([[1.0, -transport.ROOT]]),
        mean=np.array([[0.5, 0.6]]),
        factor=factor,
        inverse=np.linalg.inv(factor),
        log_determinant=np.zeros(1),
        slopes=np.array([[0, 0, 0, 0], [0.5, 0, -0.3, 0]]),
        n_drivers=np.int32(1),
    )
    pool = transport.warp(bent.side, proposal.pool)[0] if move is transport.blend else None
    proposal = proposal._replace(
        pool=pool,
        side=jnp.array([0.0, 1]) if is_warped else None,
        transport=jax.tree.map(jnp.asarray, bent),
    )
    start = np.cumsum(np.column_stack([d.rvs(N, random_state=random) for d in (first, rest)]), 1)
    end = moved(partial(move, evaluate, LEVEL, proposal), evaluate, start, metropolis.N_BITS + 2)
    assert stats.kstest(end[:, 0], first.cdf).pvalue > 1e-3
    assert stats.kstest(end[:, 1] - end[:, 0], rest.cdf).pvalue > 1e-3


def jumped(jump, evaluate, start):
    def move(bits, point):
        vector, log_ratio, is_gibbs = jump(bits[1:], point.position)
        return metropolis.accept(
            evaluate, LEVEL, point, vector, log_ratio, bits[0], is_gibbs=is_gibbs
        )

    return moved(move, evaluate, start, jumps.N_BITS + 1)


def test_flips_gibbs_steps_and_swaps_keep_a_table_of_probabilities():
    levels, random = np.array([2, 2, 2, 5, 5, 3]), np.random.default_rng(0)
    lattice = jumps.Lattice(np.zeros(6), levels, np.arange(6) < 5, np.array([0, 0, 0, 1, 1, 2]))
    table = random.uniform(0.2, 1, levels) * np.exp(np.indices(levels)[0])
    table /= table.sum()
    start = np.column_stack(np.unravel_index(random.choice(table.size, N, p=table.ravel()), levels))
    evaluate = evaluator(lambda k: jnp.log(table)[tuple(k.astype(int))])
    end = jumped(partial(jumps.on_lattice, lattice), evaluate, start).astype(int)
    counts = np.bincount(np.ravel_multi_index(end.T, levels), minlength=table.size)
    assert stats.chisquare(counts, N * table.ravel()).pvalue > 1e-3


def test_adding_dropping_and_exchanging_keep_a_density_on_the_faces():
    # The product of the held shares, times 9 for each: a Dirichlet(2, ...) on every face.
    random, sizes = np.random.default_rng(0), np.arange(1, 5)
    mass = special.comb(5, sizes) * 9.0**sizes / special.gamma(2 * sizes)
    held = np.arange(5) < random.choice(sizes, (N, 1), p=mass / mass.sum())
    start = random.permuted(held, axis=1) * random.gamma(2, size=(N, 5))
    evaluate = evaluator(lambda x: jnp.log(jnp.where(x > 0, 9 * x, 1)).sum())
    end = jumped(partial(jumps.on_holdings, (1, 4)), evaluate, start / start.sum(1, keepdims=True))
    counts = np.sum(end > 0, axis=1)
    assert np.mean(counts != held.sum(axis=1)) > 0.2
    assert stats.chisquare(np.bincount(counts)[1:], N * mass / mass.sum()).pvalue > 1e-3
    assert stats.kstest(end[(counts == 3) & (end[:, 0] > 0), 0], stats.beta(2, 4).cdf).pvalue > 1e-3
