"""The ways in which programs propose points, shared by the neighbourhoods and the bounds."""

import numpy as np

from jaxmoo.front.archive import Points, nondominated
from jaxmoo.methods.discrete import roundings, tabu
from jaxmoo.methods.discrete.achievement import Achievement
from jaxmoo.methods.discrete.aims import END_TIE_BREAK, Outline
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.integers import IntegerProgram
from jaxmoo.methods.discrete.moves import Batch, Moves
from jaxmoo.methods.discrete.programs import Relaxation, feasible_set
from jaxmoo.methods.discrete.stage import Frame, Workspace
from jaxmoo.methods.discrete.surrogates import Surrogates
from jaxmoo.methods.exact.work import Meter

STEP_WORK = 0.04  # of any step, beside HiGHS's
_BLOCKS_WORK = 0.04  # of setting the reals, likewise
_FIT_WORK = 2e-10  # of one product in the fit of a surrogate
_MOST_LISTED = 128  # roundings that are evaluated
# One linear program sets the reals of many points. It gets about so many columns, within limits.
_BLOCK_COLUMNS = 3000
_FEWEST_BLOCKS = 6
_MOST_BLOCKS = 36
_LOCAL_SHARE = 0.5  # of those points keep their reals within a radius
_RADIUS_EXPONENTS = (-1, 0.5)  # of 10: that radius, as a multiple of the places' spread
_PROBING_SHARE = 0.02  # of the evaluations that finite differences may take in one step
_MOST_TERMS = 2000  # of a surrogate


class Proposals:
    """What programs can do for one run, which may evaluate about ``budget`` points.

    Attributes:
        feasible: The affine constraints as a program.
        is_held: The variables of that program which no program may change.
        is_exact: Whether the programs need no surrogate.
        needs_samples: Whether the surrogates are fitted to points that other moves evaluated.
        is_useful: Whether programs can propose anything.
        is_self_sufficient: Whether they reach every variable without the help of the walks.
        has_lists: Whether the roundings of a relaxation can be listed.
        has_tabu_search: Whether a tabu search can run on the coefficients.
    """

    def __init__(self, constraints: Constraints, moves: Moves, budget: int) -> None:
        self.constraints = constraints
        self._moves = moves
        self.feasible = feasible_set(constraints)
        self.surrogates = surrogates = Surrogates(constraints)
        n_added = len(self.feasible.lower) - constraints.space.size
        self.is_held = np.pad(surrogates.is_held, (0, n_added))
        self._integers = IntegerProgram(constraints, self.feasible, self.is_held)
        self.has_lists = self._integers.applies
        self.has_tabu_search = tabu.applies(self._integers)

        model, n_terms = constraints.model, surrogates.n_terms
        self.is_exact = not len(surrogates.rows)
        can_probe = not model.problem.is_black_box and n_terms <= _PROBING_SHARE * budget
        self.needs_samples = not (self.is_exact or can_probe)
        has_rows = constraints.is_known[model.n_objectives :].any()
        is_modelled = self.is_exact or (has_rows and n_terms <= _MOST_TERMS)
        self.is_useful = bool(n_terms and is_modelled)
        holds_choices = np.any(surrogates.is_held & (constraints.space.levels > 1))
        self.is_self_sufficient = self.is_useful and not (self.needs_samples or holds_choices)

    def model_at(
        self,
        work: Workspace,
        point: Points,
        frame: Frame,
        meter: Meter,
        samples: Points | None = None,
    ) -> Achievement:
        """Return the programs at a point; ``samples`` serve where it cannot be probed."""
        surrogates = self.surrogates
        if self.needs_samples or work.room <= surrogates.n_probes:
            samples = point if samples is None else samples
            surrogate = surrogates.fit(point, samples, frame)
            meter.work += _FIT_WORK * len(samples.f) * surrogates.n_terms**2
        else:
            surrogate = surrogates.measure(work, point)
        return Achievement(self.constraints, self.feasible, surrogate, surrogates.rows, frame)

    def roundings(
        self, work: Workspace, model: Achievement, relaxation: Relaxation, meter: Meter
    ) -> np.ndarray:
        """Return the best of the points near a relaxation's solution, as rows of values."""
        width = len(self.is_held)
        v = relaxation.v[:width]
        reduced_costs = relaxation.reduced_costs[:width]
        found = roundings.near(self._integers, v, reduced_costs, model.slopes, work.random, meter)
        return self._as_values(found, work.random)

    def tabu_points(
        self,
        work: Workspace,
        model: Achievement,
        relaxation: Relaxation,
        outline: Outline,
        anchor: np.ndarray,
        meter: Meter,
    ) -> np.ndarray:
        """Return the best points of a tabu search near an anchor, as rows of values."""
        if not self.has_tabu_search:
            return outline.points.u[:0]
        place = outline.place_of(anchor)
        rows = work.random.choice(outline.around(place[None])[0], tabu.N_WALKERS)
        known = np.array([self.constraints.model.complete(row) for row in outline.points.u[rows]])
        found = tabu.search(
            self._integers, relaxation, known, model.slopes, model.unit, work.random, meter
        )
        return self._as_values(found, work.random)

    def _as_values(self, found: np.ndarray, random: np.random.Generator) -> np.ndarray:
        chosen = random.permutation(found)[:_MOST_LISTED]
        return self.constraints.tidy(chosen[:, : self.constraints.space.size])

    def with_best_reals(
        self,
        work: Workspace,
        model: Achievement,
        outline: Outline,
        found: np.ndarray,
        anchor: np.ndarray,
        spread: float,
        meter: Meter,
    ) -> np.ndarray:
        """Return rows whose reals are optimized for places within ``spread`` of an anchor.

        A third have the discrete values of ``found``, which is one row or none. A third have those
        of the best known point for their place, and the rest those of a random move from it.
        """
        random, constraints = work.random, self.constraints
        count = int(np.clip(_BLOCK_COLUMNS // model.n_reals, _FEWEST_BLOCKS, _MOST_BLOCKS))
        third = count // 3
        place = outline.place_of(anchor)
        anchors = place + spread * random.uniform(-1, 1, (count, len(place)))
        anchors[::third] = anchor
        rows = outline.best_rows(anchors)
        values = outline.points.u[rows]
        is_moved = np.arange(count) >= 2 * third
        is_moved[1:third] = not len(found)
        values[is_moved] = self._moved(outline, rows[is_moved], random)
        if len(found):
            values[:third] = found

        # A surrogate may hold only nearby, so half of the rows keep their reals within a radius.
        is_met = constraints.violation(values) == 0  # otherwise the reals may have far to go
        is_local = is_met & (random.random(count) < _LOCAL_SHARE) & (not self.is_exact)
        local_radii = spread * 10 ** random.uniform(*_RADIUS_EXPONENTS, count)
        radii = np.where(is_local, local_radii, np.inf)
        is_kept = np.all(constraints.whole_rows.excess(values) <= 0, axis=0)
        is_kept[third] = True  # no move has changed it, and a program needs a block
        meter.work += _BLOCKS_WORK
        blocks = values[is_kept], anchors[is_kept], radii[is_kept]
        return model.reoptimize(*blocks, END_TIE_BREAK, meter, work.task.deadline)

    def _moved(self, outline: Outline, rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Return some points of the front, each after a random discrete move."""
        values = outline.points.u[rows]
        n_kinds = len(self._moves.discrete)
        if not n_kinds:
            return values
        near = random.permuted(outline.around(outline.z[rows]), axis=1)
        batch = Batch(values, outline.points.u[near[:, 0]], outline.points.u[near[:, -1]])
        counts = random.multinomial(len(values), np.full(n_kinds, 1 / n_kinds))
        return self._moves.propose(batch, counts, random)

    def evaluate(self, work: Workspace, values: np.ndarray) -> Points:
        """Evaluate the different rows that meet the affine constraints."""
        if len(values):
            first_rows = np.unique(values, axis=0, return_index=True)[1]
            values = values[np.sort(first_rows)]
        return work.evaluate(values[self.constraints.violation(values) == 0])


def adds_to_archive(work: Workspace, new: Points) -> bool:
    """Tell whether a feasible point is one that the archive does not cover."""
    f = new.f[work.violation(new) == 0]
    known = work.archive.f
    return not all(np.all(known <= row, axis=1).any() for row in f[nondominated(f)])
