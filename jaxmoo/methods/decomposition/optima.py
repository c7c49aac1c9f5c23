"""From the front to the user's scalarizations: a group of particles for each of them."""

import jax
import numpy as np

from jaxmoo.front.tails import body_rows
from jaxmoo.front.thinning import spans
from jaxmoo.methods import optimum
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.batches import cast
from jaxmoo.methods.decomposition.frame import Given
from jaxmoo.methods.decomposition.islands import NEIGHBOURS
from jaxmoo.methods.decomposition.kernel import Kernel
from jaxmoo.methods.decomposition.loop import patience_of
from jaxmoo.methods.decomposition.sizes import Sizes
from jaxmoo.methods.decomposition.state import KERNEL_MOVES, OPTIMIZE, Population, State
from jaxmoo.methods.sizing import check_memory
from jaxmoo_kernels.moves import Mating

_LEAST_GROUP = 8
_BEST_AMONG = 32  # one particle in so many starts at the group's best point
_REHEATED = 400.0  # the inverse temperature at which the optimizing begins
_LEARNING_RATE = 0.003
_TIE_BREAK = 1e-6


def begin(task: Task, search: Search, sizes: Sizes, kernel: Kernel, state: State) -> State:
    """Start each scalarization's group at its best point so far, and at others on the front."""
    assert task.scalarization is not None
    archive, old, real = search.archive, state.population, task.dtype.type
    if not len(archive.f):  # the kernel's points have failed a second evaluation
        archive = kernel.as_points(task, old.particles)
    n_groups, size = task.n_rows, max(sizes.n_particles // task.n_rows, _LEAST_GROUP)
    n = n_groups * size
    check_memory(n, archive.u.shape[1], task, "the number of scalarizations")

    body = archive.f[body_rows(archive.f)]
    frame = old.frame.fitted(body.min(axis=0), body.max(axis=0))
    penalties = None if frame.penalties is None else np.zeros_like(frame.penalties)
    frame = frame._replace(tie_break=_TIE_BREAK, relaxation=0, penalties=penalties)
    scalarization = task.scalarization.with_estimates(frame.ideal_point, frame.scale)
    value, excess = optimum.scores(scalarization, archive.f, task.archive_capacity)
    rows = task.random(1).integers(len(archive.f), size=(n_groups, size))
    rows[:, :: min(size, _BEST_AMONG)] = optimum.best_rows(value, excess, archive.f)[:, None]
    is_batch = bool(scalarization.batch_shape)
    aims = Given(
        jax.tree.map(lambda a: np.repeat(a if is_batch else [a], size, axis=0), scalarization),
        unit=np.repeat(spans(np.where(np.isfinite(value), value, 0).T), size),
    )
    control = old.control._replace(
        phase=np.int32(OPTIMIZE),
        next_moves=np.int32(KERNEL_MOVES),
        patience=patience_of(sizes, seeks_optima=True),
        inverse_temperature=real(_REHEATED),
        gradient_due=old.control.round + np.int32(1),
        gradient_pause=np.int32(1),
        learning_rate=real(_LEARNING_RATE),
    )
    population = Population(
        particles=kernel.as_particles(task.problem, archive.take(rows.ravel())),
        aims=cast(task.dtype, aims),
        mating=Mating(_rings(n_groups, size), np.full(n, size, np.int32), np.full(n, True)),
        frame=cast(task.dtype, frame),
        control=control,
    )
    memory = kernel.memory_of(state.memory, np.arange(n) % sizes.n_particles)
    return state._replace(population=population, memory=memory)


def _rings(n_groups: int, size: int) -> np.ndarray:
    """Return the neighbours for separate rings of ``size`` particles."""
    index = np.arange(n_groups * size, dtype=np.int32)[:, None]
    offsets = np.arange(NEIGHBOURS, dtype=np.int32) - NEIGHBOURS // 2
    return index - index % size + (index + offsets) % size
