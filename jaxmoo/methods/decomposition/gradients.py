"""A round of gradient moves: every particle runs Adam on its own subproblem."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.compiled import map_rows, program
from jaxmoo.methods.decomposition.evaluation import outputs_of, repair
from jaxmoo.methods.decomposition.frame import Aim, assess
from jaxmoo.methods.decomposition.state import MOVING, Counts, Moved, Population
from jaxmoo.model.chunks import in_chunks
from jaxmoo.model.problem import Problem
from jaxmoo_kernels.annealing import Particles, padded
from jaxmoo_kernels.descent import Descended, Measured, descend
from jaxmoo_kernels.jit import stored, straight_line
from jaxmoo_kernels.noise import uniforms

GRADIENT_STEPS = 60
UNROLLED_STEPS = 6  # in a block, where loops are unrolled
ROUNDS_IN_A_BUDGET = 12  # at least; a smaller budget has fewer steps in a round
_LEARNING_RATES = (1e-6, 0.03)  # the bounds of their centre; they spread a decade to each side


@partial(program, static_argnames=("trail_length", "is_unrolled"))
def gradient_moves(
    problem: Problem,
    population: Population,
    probes: jax.Array,
    trail_length: int,
    is_unrolled: bool,
) -> tuple[Moved, jax.Array]:
    """Descend at many learning rates, and move their centre towards those that helped.

    If ``probes`` is not all zero, take one step, for the gradients of ``probes @ outputs``.
    """
    particles, aims, _, frame, control = population
    n = len(particles.u)
    n_steps = jnp.minimum(control.budget // ROUNDS_IN_A_BUDGET, control.remaining)
    n_steps = jnp.where(jnp.any(probes != 0), 1, jnp.minimum(n_steps, GRADIENT_STEPS))
    block = UNROLLED_STEPS if is_unrolled else 1
    n_steps -= n_steps % block
    log_rates = jnp.log10(control.learning_rate) + 2 * uniforms(control.stream(MOVING), (n,)) - 1

    def one(aim: Aim, start: Particles, rate: jax.Array, probe: jax.Array) -> Descended:
        def measured(y: jax.Array) -> Measured:
            model, score = assess(problem.n_inequalities, frame, aim, y)
            return model, y, score

        def measure(u: jax.Array) -> Measured:
            return measured(stored(outputs_of(problem, u)))

        project = partial(repair, problem, frame)
        return descend(measure, project, start.u, measured(start.y), rate, n_steps, probe, block)

    found = map_rows(one)(aims, particles, 10**log_rates, probes)
    moved = Particles(found.u, found.outputs)
    change = jnp.abs(frame.normalize(moved.y) - frame.normalize(particles.y))
    outcome = Moved(
        particles=moved,
        trail=padded(moved, n * trail_length) if trail_length else None,
        inverse_temperature=control.inverse_temperature,
        learning_rate=_helpful_rate(log_rates, change),
        counts=Counts(n * n_steps, n * n_steps, found.n_invalid.sum(dtype=np.int32)),
    )
    return outcome, found.gradient


@straight_line
def _helpful_rate(log_rates: jax.Array, change: jax.Array) -> jax.Array:
    """Average the rates by how far they moved the objectives; if none did, take the least."""
    weights = jnp.where(jnp.isfinite(change), change, 0).sum(axis=1)
    total = weights.sum()
    centre = jnp.where(total > 0, jnp.sum(weights / total * log_rates), log_rates.min())
    return jnp.clip(10**centre, *_LEARNING_RATES)


def gradients_at(
    problem: Problem, population: Population, trail_length: int, u: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """Return the gradient of ``factors @ outputs`` at each row of ``u``, on the host.

    The program of the gradient rounds takes them, a population at a time, so on a CPU nothing
    compiles.
    """
    y = population.particles.y

    def probe(u: np.ndarray, factors: np.ndarray) -> np.ndarray:
        if not factors.any():
            return np.zeros_like(u)
        placed = population._replace(particles=Particles(u, y))
        return np.asarray(gradient_moves(problem, placed, factors, trail_length, False)[1])

    return in_chunks(probe, len(y), u.astype(y.dtype), factors.astype(y.dtype)).astype(float)
