"""The loop's front at any time, chosen on the device and of a fixed size."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.compiled import program
from jaxmoo.methods.decomposition import targets
from jaxmoo.methods.decomposition.aiming import settled_frame
from jaxmoo.methods.decomposition.elites import is_held, survey
from jaxmoo.methods.decomposition.frame import Frame
from jaxmoo.methods.decomposition.rays import Rays
from jaxmoo.methods.decomposition.sizes import MOST_ELITES, Plan
from jaxmoo.methods.decomposition.state import FINISH, Elites, Population
from jaxmoo_kernels import pairs
from jaxmoo_kernels.annealing import Particles
from jaxmoo_kernels.branching import when
from jaxmoo_kernels.moves import take


@partial(program, static_argnames="plan")
def choose(plan: Plan, population: Population, elites: Elites) -> tuple[Particles, jax.Array]:
    """Return the best point for each target, and mark the distinct ones.

    Those come first, in the order of the first objective. The other rows repeat them, or hold NaN
    if no point is feasible.
    """
    frame, aims = _last_aims(plan, population, elites)
    stride = -(-len(population.particles.u) // MOST_ELITES)
    particles = Particles(*(a[::stride] for a in population.particles))
    pool = particles.join(elites.points)
    is_feasible = frame.violation(particles.y, plan.n_inequalities) == 0
    counts = jnp.concatenate([is_feasible, is_held(elites)])
    f = jnp.where(counts[:, None], pool.y[:, : frame.n_objectives], np.inf)
    counts &= ~pairs.is_beaten(f)

    rows = aims.best_rows(frame, frame.normalize(f), counts)
    index = np.arange(len(rows), dtype=np.int32)
    is_first = ~jnp.any((rows == rows[:, None]) & (index < index[:, None]), axis=1)
    order = jnp.lexsort([take(f, rows)[:, 0], ~is_first])
    chosen = pool.take(take(rows, order))
    chosen = jax.tree.map(lambda a: jnp.where(counts.any(), a, np.nan), chosen)
    return chosen, take(is_first, order) & counts.any()


def _last_aims(plan: Plan, population: Population, elites: Elites) -> tuple[Frame, Rays]:
    """Return a ray for each target: that of the last phase, or else the one it would now get."""
    n, m = len(population.particles.u), population.frame.n_objectives

    def planned(_: object) -> tuple[Frame, Rays]:
        front = survey(elites, m, None, is_region=False)
        frame = settled_frame(plan, population.frame, front)
        return frame, targets.assign(plan, frame, front, frame.normalize(front.f), n).aims

    assert isinstance(population.aims, Rays)
    is_early = (population.control.phase < FINISH) & (elites.count > 0)
    frame, aims = when(is_early, planned, (population.frame, population.aims))
    # Without a lattice in use, the second half of the aims repeats the first.
    return frame, aims.take(targets.first_holders(plan, n)[-plan.n_targets :])
