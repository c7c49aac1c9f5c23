"""One round of the engine: a compiled chunk of moves, and what the host learns from it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Task
from jaxmoo.methods.smc import programs
from jaxmoo.methods.smc.programs import Aims, Frame
from jaxmoo.methods.smc.sizing import Sizes
from jaxmoo.methods.smc.styles import AMPLE
from jaxmoo.model.chunks import in_chunks
from jaxmoo_kernels.annealing import Schedule
from jaxmoo_kernels.moves import EXCHANGE
from jaxmoo_kernels.projection import Secants

_SWEEPS_PER_VARIABLE = 15  # that a combinatorial search takes to cool a thousandfold
# Inverse temperatures, with the front's range as the unit of energy.
FROZEN = 1e3  # discrete variables stay as they are
COLD = 1e6  # the search is a descent
GRADIENT_STEPS = 60


class Tuning(NamedTuple):
    """What the engine adapts from round to round."""

    inverse_temperature: float
    shares: np.ndarray  # of the kinds of move
    learning_rate: float
    secants: Secants | None = None


class Outcome(NamedTuple):
    particles: Points
    offered: Points  # to the archive
    tuning: Tuning
    n_evaluations: int
    n_invalid: int


def base_shares(task: Task, sizes: Sizes) -> np.ndarray:
    """Return the shares of the kinds of move, before any is favoured."""
    shares = np.array(sizes.style.mix, float)
    shares[EXCHANGE] *= programs.geometry(task.problem.space).block_size.max() > 1
    return shares / shares.sum()


def as_points(task: Task, u: Any, y: Any) -> Points:
    m, y = task.problem.n_objectives, np.asarray(y).reshape(-1, y.shape[-1])
    return Points(np.asarray(u).reshape(-1, u.shape[-1]), y[:, :m], y[:, m:])


def _arguments(task: Task, frame: Frame, aims: Aims, particles: Points, *more: Any) -> tuple:
    """Give every number one type, so that no round compiles again."""
    numbers = (frame, aims, particles.u, np.concatenate([particles.f, particles.c], axis=1))
    return task.problem, *jax.tree.map(lambda a: np.asarray(a, task.dtype), numbers + more)


def _on_host(outputs: Any) -> Any:
    return jax.tree.map(np.asarray, outputs)


def anneal_round(
    task: Task,
    sizes: Sizes,
    frame: Frame,
    aims: Aims,
    particles: Points,
    tuning: Tuning,
    neighbours: np.ndarray,
    manners: tuple[np.ndarray, np.ndarray],
    remaining: int,
    random: np.random.Generator,
) -> Outcome:
    """Temper, resample and move; then favour the kinds of move that gained most."""
    n, real, (pools, may_clip) = len(particles.u), task.dtype.type, manners
    is_sparing = sizes.is_scarce or sizes.is_combinatorial
    n_stages = min(sizes.n_stages, remaining // (n * sizes.n_sweeps))
    schedule: Any = (
        random.integers(2**32, dtype=np.uint32),
        np.int32(n_stages),
        real(min(tuning.inverse_temperature, 1e9)),
        *map(real, _growth_limits(task, sizes, n, tuning.inverse_temperature)),
        neighbours,
        pools.astype(np.int32),
        (np.cumsum(tuning.shares) / tuning.shares.sum()).astype(np.float32),
        np.float32(random.choice(_decades(task, sizes, tuning))),
        (may_clip & (not sizes.is_scarce)) | (tuning.inverse_temperature >= COLD),
    )
    done = _on_host(
        programs.explore(
            *_arguments(task, frame, aims, particles, tuning.secants),
            Schedule(*schedule),
            n_sweeps=sizes.n_sweeps,
            keep_trail=is_sparing,
        )
    )
    base, fixed = base_shares(task, sizes), sizes.style.fixed_share
    merit = (done.credit / np.maximum(tuning.shares, 1e-9) + 1e-12 * base) ** 2
    shares = fixed * base + (1 - fixed) * merit / merit.sum()
    tuning = tuning._replace(
        inverse_temperature=float(done.inverse_temperature),
        shares=(tuning.shares + shares) / 2,
        secants=done.memory,
    )
    particles = as_points(task, done.u, done.y)
    offered = as_points(task, done.trail_u, done.trail_y) if is_sparing else particles
    return Outcome(particles, offered, tuning, n * n_stages * sizes.n_sweeps, done.n_invalid.sum())


def _decades(task: Task, sizes: Sizes, tuning: Tuning) -> tuple[float, ...]:
    """A front can do with coarse steps, but a single optimum needs fine ones in the end."""
    is_optimum = task.problem.n_objectives == 1
    is_fine = is_optimum and tuning.inverse_temperature > FROZEN
    return AMPLE.decades if is_fine else sizes.style.decades


def _growth_limits(task: Task, sizes: Sizes, n: int, beta: float) -> tuple[float, float]:
    """Return the least and the greatest factor by which ``beta`` may rise in a stage."""
    share = n * sizes.n_sweeps / sizes.budget
    if sizes.is_combinatorial and beta < FROZEN:
        pace = sizes.n_sweeps / (_SWEEPS_PER_VARIABLE * task.problem.space.size)
        growth = max(1e3 ** (1.2 * share), min(1e3**pace, 2.0))
        return growth, growth
    least = 1e3 ** (sizes.style.cooling * share)
    return 1 if beta >= 1e9 else least, max(least, 2.0)


def gradient_round(
    task: Task,
    frame: Frame,
    aims: Aims,
    particles: Points,
    tuning: Tuning,
    n_steps: int,
    random: np.random.Generator,
) -> Outcome:
    """Run Adam at learning rates spread over two decades, and move towards those that helped."""
    n = len(particles.u)
    log_rates = np.log10(tuning.learning_rate) + random.uniform(-1, 1, n)
    rates = (10**log_rates).astype(task.dtype)
    no_probes = np.zeros((n, particles.f.shape[1] + particles.c.shape[1]), task.dtype)
    arguments = _arguments(task, frame, aims, particles)
    u, y, n_invalid, _ = _on_host(programs.polish(*arguments, rates, np.int32(n_steps), no_probes))
    moved = as_points(task, u, y)
    with np.errstate(invalid="ignore"):
        change = np.nan_to_num(np.abs(moved.f - particles.f) / frame.scale, posinf=0).sum(axis=1)
    centre = np.average(log_rates, weights=change) if change.any() else log_rates.min()
    tuning = tuning._replace(learning_rate=float(np.clip(10**centre, 1e-6, 0.03)))
    return Outcome(moved, moved, tuning, n * n_steps, n_invalid.sum())


def gradients_at(
    task: Task, frame: Frame, aims: Aims, particles: Points, u: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """Return the gradient of ``factors @ outputs`` at each row of ``u``.

    The program of the gradient rounds takes them, a population at a time, so nothing compiles.
    """
    problem, frame, aims, _, y = _arguments(task, frame, aims, particles)
    rates = np.zeros(len(y), task.dtype)

    def probe(u: np.ndarray, factors: np.ndarray) -> jax.Array:
        return programs.polish(problem, frame, aims, u, y, rates, np.int32(1), factors).gradient

    gradients = in_chunks(probe, len(y), u.astype(task.dtype), factors.astype(task.dtype))
    return gradients.astype(float)
