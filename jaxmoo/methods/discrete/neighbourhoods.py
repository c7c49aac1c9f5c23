"""Large neighbourhoods of the front's points, searched by HiGHS.

A step aims at one place. It frees the integers in which the best point there differs from the
linear relaxation or from a neighbour, and those of least reduced cost, and solves that smaller
program (as in RINS). Then it re-optimizes the real variables of the new point, of its neighbours
and of random moves from them, for places all around. Where the reals only bound maxima, the
roundings of the relaxation are listed first, which is quicker.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points, nondominated
from jaxmoo.methods.discrete.aims import END_TIE_BREAK, UNLIMITED, Outline
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.moves import Batch, Moves
from jaxmoo.methods.discrete.programs import Achievement, Program, feasible_set
from jaxmoo.methods.discrete.roundings import Roundings
from jaxmoo.methods.discrete.stage import Frame, Workspace
from jaxmoo.methods.discrete.surrogates import Surrogates
from jaxmoo.methods.exact.work import Meter

_NODE_LIMIT = 15
_GAP, _END_GAP = 2e-3, 1e-4  # in ranges of the front
_TIE_BREAK = 0.02
_IDLE_LISTS = 3  # after which HiGHS is asked too
_MOST_LISTED = 128  # points that are evaluated
_WHOLE = 1e-6
_SMALL_SHARE = 0.25  # of the neighbourhoods are cut down, as a surrogate may hold only nearby
_END_EVERY = 7  # steps
# How many integers are freed for their reduced costs: more after a program that had nothing to
# offer, and fewer after one that was too hard. With the others they are at most the factor more.
_FIRST_FREE, _FEWEST_FREE, _GROWTH = 30.0, 10.0, 1.3
_MOST_FREE_FACTOR = 5
_BLOCK_COLUMNS, _FEWEST_BLOCKS, _MOST_BLOCKS = 3000, 6, 36
_DESCENT_RADII = np.array([np.inf, 0.2, 0.05, 0.01])
_DESCENT_STEPS = 2
_PROBING_SHARE = 0.02  # of the evaluations that finite differences may take in one step
_MOST_TERMS = 2000  # of a surrogate
_STEP_WORK, _FIT_WORK = 0.02, 2e-10  # beside HiGHS's: of a step, and of a product in a fit


class Neighbourhoods(NamedTuple):
    tried: np.ndarray  # the places that steps aimed at, in the objectives
    n_whole_ends: int  # that are still to be sought with every integer free
    n_free: float = _FIRST_FREE
    n_idle_lists: int = 0  # the latest lists of roundings that held nothing new
    work: float = 0.0


class _Aim(NamedTuple):
    anchor: np.ndarray
    is_end: bool

    @property
    def gap(self) -> float:
        return _END_GAP if self.is_end else _GAP

    @property
    def tie_break(self) -> float:
        return END_TIE_BREAK if self.is_end else _TIE_BREAK


class NeighbourhoodSearch:
    """The programs of one run, which may evaluate about ``budget`` points."""

    def __init__(self, constraints: Constraints, moves: Moves, budget: int) -> None:
        self._constraints, self._moves = constraints, moves
        self.feasible, self.surrogates = feasible_set(constraints), Surrogates(constraints)
        self._roundings = Roundings(constraints, self.feasible)
        self.has_lists = self._roundings.applies
        n_added = len(self.feasible.lower) - constraints.space.size
        self._is_held = np.pad(self.surrogates.is_held, (0, n_added))
        n_terms = self.surrogates.n_terms
        self._is_exact = not len(self.surrogates.rows)
        can_probe = (
            not constraints.model.problem.is_black_box and n_terms <= _PROBING_SHARE * budget
        )
        self.needs_samples = not (self._is_exact or can_probe)
        has_rows = constraints.is_known[constraints.model.n_objectives :].any()
        is_modelled = self._is_exact or (has_rows and n_terms <= _MOST_TERMS)
        self.is_useful = bool(n_terms and is_modelled)
        holds_choices = np.any(self.surrogates.is_held & (constraints.space.levels > 1))
        self.is_self_sufficient = self.is_useful and not (self.needs_samples or holds_choices)

    def first(self, has_ends: bool) -> Neighbourhoods:
        m = self._constraints.model.n_objectives
        # A surrogate at a random start may mislead, and whole ends are then sought once more.
        n_whole_ends = 0 if has_ends else m * (1 if self._is_exact or self.has_lists else 2)
        return Neighbourhoods(np.zeros((0, m)), n_whole_ends)

    def step(
        self, work: Workspace, state: Neighbourhoods, samples: Points
    ) -> tuple[Neighbourhoods, Points]:
        """Aim at one more place. Return the new state, and what was evaluated."""
        outline, meter = Outline(work), Meter(_NODE_LIMIT, _STEP_WORK)
        aim = _next_aim(work, outline, state)
        row = outline.best_rows(aim.anchor[None])
        base, z = outline.points.take(row), outline.z[row[0]]
        model_at = partial(self._achievement, work, samples, outline.frame, meter)
        achievement, new, values = model_at(base), base.take(slice(0)), base.u[:0]

        is_listed = self.has_lists and not state.n_whole_ends
        if is_listed:
            new = self._evaluate(work, self._listed(work, achievement, aim, base.u[0], z, meter))
            is_idle = not _adds_to(work, new)
            state = state._replace(n_idle_lists=is_idle * (state.n_idle_lists + 1))
        if not is_listed or state.n_idle_lists >= _IDLE_LISTS:
            program = achievement.at(
                aim.anchor, aim.tie_break, z, aim.gap if len(work.archive.f) else None
            )
            neighbours = outline.points.u[outline.around(z[None])[0]]
            values, n_free = self._solved(work, program, aim, base.u[0], neighbours, state, meter)
            state = state._replace(n_free=n_free, n_idle_lists=0)

        place = z if aim.is_end else aim.anchor
        if self._constraints.has_free_reals or (len(values) and self._constraints.is_real.any()):
            spread = (len(state.tried) + 2) ** (-1 / max(len(place) - 1, 1))
            blocks = self._blocks(work, outline, values, aim, place, spread, achievement.n_reals)
            values = achievement.reoptimize(*blocks, END_TIE_BREAK, meter, work.task.deadline)
        new = self._evaluate(work, values).join(new)
        if self._constraints.has_free_reals and not self._is_exact and len(new.f):
            first = new.take(slice(1))
            new = new.join(self._descend(work, first, aim, outline.frame, model_at, meter))
        return state._replace(
            tried=np.vstack([state.tried, outline.frame.low + place * outline.frame.span]),
            n_whole_ends=max(state.n_whole_ends - 1, 0),
            work=state.work + meter.work,
        ), new

    def _listed(
        self,
        work: Workspace,
        achievement: Achievement,
        aim: _Aim,
        base: np.ndarray,
        z: np.ndarray,
        meter: Meter,
    ) -> np.ndarray:
        """Return the best of the points near the relaxation, as rows of values."""
        x, is_held = self._constraints.model.complete(base), self._is_held
        program = achievement.at(aim.anchor, aim.tie_break, z, None).holding(is_held, x)
        if (relaxed := program.relax(meter, work.task.deadline)) is None:
            return base[None][:0]
        v, reduced_costs = (part[: len(x)] for part in relaxed)
        found = self._roundings.near(
            v, reduced_costs, is_held, achievement.slopes, work.random, meter
        )
        return self._constraints.tidy(work.random.permutation(found)[:_MOST_LISTED, : len(base)])

    def _solved(
        self,
        work: Workspace,
        program: Program,
        aim: _Aim,
        base: np.ndarray,
        neighbours: np.ndarray,
        state: Neighbourhoods,
        meter: Meter,
    ) -> tuple[np.ndarray, float]:
        """Return a neighbourhood's best point as one row or none, and the next ``n_free``."""
        n_free, none = state.n_free, base[None][:0]
        size = np.inf if state.n_whole_ends else n_free
        if (smaller := self._neighbourhood(work, program, base, neighbours, size, meter)) is None:
            return none, n_free
        v, n_nodes = smaller.solve(aim.gap, meter, work.task.deadline)
        if n_nodes >= _NODE_LIMIT:
            n_free = max(n_free / _GROWTH, _FEWEST_FREE)
        elif v is None:
            n_free *= _GROWTH
        return none if v is None else self._constraints.tidy(v[None, : len(base)]), n_free

    def _achievement(
        self, work: Workspace, samples: Points, frame: Frame, meter: Meter, point: Points
    ) -> Achievement:
        surrogates = self.surrogates
        if self.needs_samples or work.room <= surrogates.n_probes:
            surrogate = surrogates.fit(point, samples, frame)
            meter.work += _FIT_WORK * len(samples.f) * surrogates.n_terms**2
        else:
            surrogate = surrogates.measure(work, point)
        return Achievement(self._constraints, self.feasible, surrogate, surrogates.rows, frame)

    def _neighbourhood(
        self,
        work: Workspace,
        program: Program,
        base: np.ndarray,
        neighbours: np.ndarray,
        n_free: float,
        meter: Meter,
    ) -> Program | None:
        """Hold most integers at their values in ``base``; return None if nothing could gain."""
        model, random = self._constraints.model, work.random
        x = model.complete(base)
        is_held = self._is_held.copy()
        program, integers = program.holding(is_held, x), np.flatnonzero(model.integer & ~is_held)
        if len(integers) <= n_free:
            return program if len(integers) else None
        if (relaxed := program.relax(meter, work.task.deadline)) is None:
            return None
        v, reduced_costs = (part[integers] for part in relaxed)
        other = model.complete(neighbours[random.integers(len(neighbours))])
        is_moved = (np.abs(v - x[integers]) > _WHOLE) | (other[integers] != x[integers])
        keys = np.where(is_moved, -1, np.abs(reduced_costs) * random.lognormal(0, 0.5, len(v)))
        order = np.lexsort((random.random(len(v)), keys))
        count = min(np.sum(keys <= _WHOLE) + n_free, _MOST_FREE_FACTOR * n_free)
        if not self._is_exact and random.random() < _SMALL_SHARE:
            count = np.ceil(count * random.uniform(0.1, 0.5))
        is_held[integers[order[int(count) :]]] = True
        return program.holding(is_held, x)

    def _blocks(
        self,
        work: Workspace,
        outline: Outline,
        found: np.ndarray,
        aim: _Aim,
        place: np.ndarray,
        spread: float,
        n_reals: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows whose reals are to be re-optimized, their anchors and their radii.

        A third are HiGHS's new point, a third the best known for their anchors, and a third moves.
        """
        random, constraints = work.random, self._constraints
        count = int(np.clip(_BLOCK_COLUMNS // n_reals, _FEWEST_BLOCKS, _MOST_BLOCKS))
        offsets = spread * random.uniform(-1, 1, (count, len(place)))
        anchors, third = place + offsets, count // 3
        anchors[::third] = aim.anchor
        rows = outline.best_rows(anchors)
        values = outline.points.u[rows]
        n_kinds = len(self._moves.discrete)
        if n_kinds:
            is_moved = np.arange(count) >= 2 * third
            is_moved[1:third] = not len(found)
            partners = random.permuted(outline.around(outline.z[rows[is_moved]]), axis=1)
            batch = Batch(values[is_moved], *outline.points.u[partners[:, [0, -1]].T])
            counts = random.multinomial(len(batch.values), np.full(n_kinds, 1 / n_kinds))
            values[is_moved] = self._moves.propose(batch, counts, random)
        if len(found):
            values[:third] = found
        is_met = constraints.violation(values) == 0  # otherwise the reals may have far to go
        is_local = is_met & (random.random(count) < 0.5) & (not self._is_exact)
        radii = np.where(is_local, spread * 10 ** random.uniform(-1, 0.5, count), np.inf)
        is_kept = np.all(constraints.whole_rows.excess(values) <= 0, axis=0)
        is_kept[third] = True  # no move has changed it, and a program needs a block
        return values[is_kept], anchors[is_kept], radii[is_kept]

    def _evaluate(self, work: Workspace, values: np.ndarray) -> Points:
        """Evaluate the different rows that meet the affine constraints."""
        if len(values):
            values = values[np.sort(np.unique(values, axis=0, return_index=True)[1])]
        return work.evaluate(values[self._constraints.violation(values) == 0])

    def _descend(
        self,
        work: Workspace,
        point: Points,
        aim: _Aim,
        frame: Frame,
        model_at: Callable[[Points], Achievement],
        meter: Meter,
    ) -> Points:
        """Re-optimize a new point's reals under its own surrogates; return what was evaluated."""
        evaluated, count = point.take(slice(0)), len(_DESCENT_RADII)
        for _ in range(_DESCENT_STEPS):
            if np.isinf(work.violation(point)[0]):
                break
            blocks = np.tile(point.u, (count, 1)), np.tile(aim.anchor, (count, 1)), _DESCENT_RADII
            values = model_at(point).reoptimize(*blocks, END_TIE_BREAK, meter, work.task.deadline)
            new = self._evaluate(work, values)
            evaluated, both = evaluated.join(new), point.join(new)
            levels = np.max(frame.normalize(both.f) - aim.anchor, axis=1)
            best = np.lexsort((levels, work.violation(both)))[:1]
            if levels[0] - levels[best[0]] < _GAP and not work.violation(point)[0]:
                break
            point = both.take(best)
        return evaluated


def _adds_to(work: Workspace, new: Points) -> bool:
    """Tell whether a feasible point is one that the archive does not cover."""
    f, known = new.f[work.violation(new) == 0], work.archive.f
    return not all(np.all(known <= row, axis=1).any() for row in f[nondominated(f)])


def _next_aim(work: Workspace, outline: Outline, state: Neighbourhoods) -> _Aim:
    """Take the ends in turn, then mostly the least tried place or a scalarization's optimum."""
    random, (n_steps, m) = work.random, state.tried.shape
    if state.n_whole_ends or n_steps % _END_EVERY == _END_EVERY - 1 or len(outline.z) == 1:
        objective = n_steps if state.n_whole_ends or len(outline.z) == 1 else n_steps // _END_EVERY
        return _Aim(np.where(np.arange(m) == objective % m, 0, UNLIMITED), is_end=True)
    if len(work.optima.f) and n_steps % 3:
        optimum = outline.frame.normalize(random.choice(work.optima.f))
        return _Aim(optimum + 10 ** random.uniform(-3, -1) * random.standard_normal(m), False)
    return _Aim(outline.farthest_from(outline.frame.normalize(state.tried), random), False)
