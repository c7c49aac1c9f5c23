"""Before each round: the normalization, each particle's aim, and the elite that it starts from."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.front.thinning import masked_extent
from jaxmoo.methods.decomposition import rays, targets
from jaxmoo.methods.decomposition.backend import backend_of
from jaxmoo.methods.decomposition.elites import (
    Front,
    is_held,
    survey,
    with_pinned_corners,
)
from jaxmoo.methods.decomposition.frame import Frame
from jaxmoo.methods.decomposition.islands import NEIGHBOURS
from jaxmoo.methods.decomposition.rays import Rays
from jaxmoo.methods.decomposition.sizes import Plan
from jaxmoo.methods.decomposition.state import AIMING, EXPLORE, FINISH, SPREAD, Elites, Population
from jaxmoo.methods.decomposition.styles import COLD
from jaxmoo.methods.decomposition.targets import Assignment
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.branching import when
from jaxmoo_kernels.jit import straight_line
from jaxmoo_kernels.moves import Mating, take
from jaxmoo_kernels.noise import scramble, uniforms
from jaxmoo_kernels.objectives import greatest, total
from jaxmoo_kernels.pairs import FAR

_LEAN = 0.15  # the slope on the objectives' sum while it is hot
_GROWTH = 1.03  # of the range under a lattice, in a round of the finish

_SCOUTS_AMONG, _MOST_SCOUTS = 8, 512  # one particle in so many looks for what is missing
_JITTER = 0.4  # of the other aims, in units of their spacing
_SCOUT_JITTER = 0.3  # at most, in ranges
_RIM_NEIGHBOURS, _MOST_RIM_NEIGHBOURS = 3, 12  # for each objective, and in all
# A scout goes so many times the way from its neighbours' centre to its point. A lone point has
# all of its neighbours across the gap, so a share of the scouts go back towards them.
_OUTWARD_REACH, _INWARD_SHARE = 4.0, 0.3
# The share of the particles that push the ends outwards; more where the front has few points.
_PUSHING_SHARE, _SPARSE_PUSHING_SHARE = 1 / 32, 1 / 2


class _Aimed(NamedTuple):
    population: Population
    elites: Elites


def reaim(
    plan: Plan,
    population: Population,
    elites: Elites,
    focus: Array | None,
    violation: Array,
    begins_finish: Array,
) -> tuple[Population, Elites]:
    """Prepare the next round of the present phase. ``violation`` is that of the particles."""
    phase = population.control.phase

    def at_front(aimed: _Aimed) -> _Aimed:
        with jax.named_scope("at_front"):
            return _at_front(plan, *aimed, focus, begins_finish)

    population = for_exploring(plan, population, elites, violation)
    aimed = _Aimed(population, elites)
    population, elites = when((phase == SPREAD) | begins_finish, at_front, aimed)
    if plan.may_use_lattice:
        assert isinstance(population.aims, Rays)
        has_lattice = (phase == FINISH) & (population.aims.steering > 0).any()
        population = when(has_lattice, partial(_follow_lattice, elites), population)
    return population, elites


def for_exploring(
    plan: Plan, population: Population, elites: Elites, violation: Array
) -> Population:
    """Prepare the next round if it explores, and some particle is valid."""
    applies = (population.control.phase == EXPLORE) & (violation < np.inf).any()
    return when(applies, lambda now: _while_exploring(plan, now, elites, violation), population)


@straight_line
def _while_exploring(
    plan: Plan, population: Population, elites: Elites, violation: Array
) -> Population:
    """Normalize by the less violating half of the particles, and by the best values so far."""
    particles, aims, _, frame, control = population
    assert isinstance(aims, Rays)
    xp = frame.namespace
    m, counts = frame.n_objectives, xp.isfinite(violation)
    if particles.y.shape[1] > m:
        middle = (counts.sum(dtype=np.int32) - 1) // 2
        counts &= violation <= xp.sort(violation)[middle]
    low, high = masked_extent(particles.y[:, :m], counts)
    low = xp.minimum(low, masked_extent(elites.points.y[:, :m], is_held(elites))[0])
    frame = frame.fitted(low, high)
    if m == 2:
        # The best values are still falling, so the ideal point is extrapolated. An objective that
        # fell past it would leave the maximum, and all rays would squeeze the other to its least
        # value. With more objectives, a low ideal point would crowd the front's edges.
        fall = xp.where(xp.isnan(control.lowest), frame.scale, control.lowest - low)
        frame = frame._replace(ideal_point=low - plan.style.foresight * xp.maximum(fall, 0))

    # A maximum is blind to all terms but one, so the rays lean on the objectives' sum.
    lean = _LEAN * xp.minimum(plan.style.lean_until / control.inverse_temperature, 1)
    is_ray = (greatest(aims.weights) > 0) & ~aims.is_extreme
    aims = aims._replace(slopes=xp.where(is_ray[:, None], lean, aims.slopes))
    return population._replace(aims=aims, frame=frame, control=control._replace(lowest=low))


def _at_front(
    plan: Plan,
    population: Population,
    elites: Elites,
    focus: Array | None,
    begins_finish: Array,
) -> _Aimed:
    """Restart the particles from the elites: at the gaps between them, or at the last targets."""
    particles, aims, _, frame, control = population
    n = len(particles.u)
    front = survey(elites, frame.n_objectives, focus, plan.focus_is_region)
    frame = settled_frame(plan, frame, front)
    z = frame.normalize(front.f)

    def at_gaps(_: object) -> Assignment:
        return _at_gaps(frame, front, z, n, control.stream(AIMING))

    def at_targets(_: object) -> Assignment:
        with jax.named_scope("at_targets"):
            return targets.assign(plan, frame, front, z, n)

    assert isinstance(aims, Rays)
    unassigned = Assignment(aims, np.zeros(n, np.int32), aims.anchors)
    assignment = when(~begins_finish, at_gaps, unassigned)
    if not plan.precedes_optima:
        assignment = when(begins_finish, at_targets, assignment)
    neighbours = backend_of(z).near_rows(assignment.places, min(NEIGHBOURS, n))
    population = Population(
        particles=elites.points.take(take(front.rows, assignment.rows)),
        aims=assignment.aims,
        mating=Mating(neighbours, np.full(n, n), np.full(n, True)),
        frame=frame,
        control=control._replace(inverse_temperature=COLD),
    )
    return _Aimed(population, with_pinned_corners(elites, front, z))


@straight_line
def settled_frame(plan: Plan, frame: Frame, front: Front) -> Frame:
    """Normalize by the front, and hold the constraints exactly from now on."""
    frame = frame.fitted(*masked_extent(front.f, front.is_present))
    penalties = None if frame.penalties is None else 0 * frame.penalties
    return frame._replace(tie_break=plan.style.tie_break, relaxation=0, penalties=penalties)


@straight_line
def _at_gaps(frame: Frame, front: Front, z: Array, n: int, seed: Array) -> Assignment:
    """Aim most particles beside evenly spread elites, to fill in, and the last few far away."""
    xp = frame.namespace
    m, n_scouts = z.shape[1], min(n // _SCOUTS_AMONG, _MOST_SCOUTS)
    n_fillers = n - n_scouts
    rows = np.arange(n_fillers, dtype=np.int32) % front.count
    spacing = xp.maximum(n ** (-1 / max(m - 1, 1)), 0.5 / front.count) / max(1, m - 2)
    anchors, reach = take(z, rows), xp.full(n_fillers, _JITTER * spacing)
    luck = uniforms(seed, (3, n))
    if n_scouts:
        spread = xp.where(front.is_present[:, None], z, FAR)[:n_fillers]
        anchors = xp.concatenate([anchors, _past_rims(spread, n_scouts, scramble(seed + 1))])
        reach = xp.concatenate([reach, _SCOUT_JITTER * luck[0, n_fillers:] ** 3])
    shift = _bell_noise(scramble(seed + 2), (n, m))
    places = xp.maximum(anchors + reach[:, None] * (shift - total(shift)[:, None] / m), 0)

    # The way into a gap may lead across a plateau, where the tie-break would hold a scout back.
    slopes = np.zeros((n, m), np.float32)
    slopes[n_fillers:] = -frame.tie_break
    aims = rays.through(places)._replace(slopes=slopes)
    if n_scouts:
        scouts = aims.take(slice(n_fillers, None))
        rows = xp.concatenate([rows, scouts.best_rows(frame, z)])

    is_sparse = front.count < n // _SCOUTS_AMONG
    is_pushing = luck[1] < xp.where(is_sparse, _SPARSE_PUSHING_SHARE, _PUSHING_SHARE)
    aims = rays.as_extremes(rays.with_extremes(aims), is_pushing, (luck[2] * m).astype(np.int32))
    ends = xp.argmin(z + frame.tie_break_at(z)[:, None], axis=0).astype(np.int32)
    end_rows = xp.sum(xp.where(aims.weights > 0, ends, 0), axis=1, dtype=np.int32)
    return Assignment(aims, xp.where(aims.is_extreme, end_rows, rows), places.astype(z.dtype))


def _bell_noise(seed: Array, shape: tuple[int, ...]) -> Array:
    """Return logistic draws of unit variance, which compile sooner than normal ones."""
    uniform = uniforms(seed, shape)
    return 3**0.5 / np.pi * seed.__array_namespace__().log(uniform / (1 - uniform))


def _past_rims(z: Array, n: int, seed: Array) -> Array:
    """Return ``n`` places beyond the rims of gaps, where a point's neighbours lie to one side."""
    xp, is_present = z.__array_namespace__(), z[:, :1] < FAR
    k = min(_RIM_NEIGHBOURS * z.shape[1], _MOST_RIM_NEIGHBOURS, len(z))
    near = take(z, backend_of(z).near_rows(z, k).T)  # (k, rows, objectives)
    offsets = xp.where(near < FAR, z - near, 0)
    outward = xp.where(is_present, offsets.mean(axis=0), 0)
    weights = xp.where(is_present[:, 0], total(outward**2) ** 1.5 + 1e-30, 0)
    which, side, how_far = uniforms(seed, (3, n))
    edges = xp.cumsum(weights)
    rows = xp.sum(edges < which[:, None] * edges[-1], axis=1, dtype=np.int32)
    rows = xp.minimum(rows, is_present.sum(dtype=np.int32) - 1)
    distance = xp.where(side < _INWARD_SHARE, -how_far, _OUTWARD_REACH * how_far)
    return take(z, rows) + distance[:, None] * take(outward, rows)


@straight_line
def _follow_lattice(elites: Elites, population: Population) -> Population:
    """Let a lattice follow the particles' range as it settles; the even targets stay in place."""
    particles, aims, _, old, _ = population
    assert isinstance(aims, Rays)
    xp, m = old.namespace, old.n_objectives
    # Rays that miss the front would otherwise chase their own particles outwards.
    highest = masked_extent(elites.points.y[:, :m], is_held(elites))[1]
    highest = xp.minimum(old.ideal_point + _GROWTH * old.scale, highest)
    f = xp.minimum(particles.y[:, :m], highest)
    new = old.fitted(*masked_extent(f, np.True_))
    anchors = new.normalize(old.ideal_point + aims.anchors * old.scale)
    anchors = xp.where(aims.steering[:, None] > 0, aims.anchors, anchors)
    return population._replace(aims=aims._replace(anchors=anchors), frame=new)
