"""The new points that a model of the recent evaluations helps to make."""

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.surrogate import moves
from jaxmoo.methods.surrogate.coordinates import coordinates_of
from jaxmoo.methods.surrogate.descent import Goals, descend
from jaxmoo.methods.surrogate.moves import Move, log_uniform
from jaxmoo.methods.surrogate.parents import NO_END, Parents
from jaxmoo.methods.surrogate.regression import Model, squared_distances
from jaxmoo.methods.surrogate.state import Knowledge
from jaxmoo_kernels.violation import total_violation

_POINTS_PER_INPUT, _FEWEST_POINTS, _MOST_POINTS = 14, 40, 160  # that a model is fitted to
_MOST_CENTRES = 24  # parents around which those are gathered
_MOST_CONSTRAINTS = 32  # in a model; the most often violated are taken

# Half the width of a descent's box, in standard deviations of the model's points.
_SHORT_RADII, _LONG_RADII = (0.05, 0.5), (0.5, 3.0)
_DEPTHS = (0.02, 2.0)  # of a target beyond the front, in its ranges, for a radius of 1
_START_SPREAD = 0.3  # of the radius: descents start apart, so that their ends span all directions
_CONSTRAINT_WEIGHT = 2.0  # beside the objectives, all in units of their spread near the parents
_MARGINS = (1e-5, 3e-2)  # by which to stay inside an inequality, in units of its spread
_NEARLY_EQUAL = 1e-3  # of its scale: an equality that a later move can restore
_JUMPING_SHARE = 0.5  # of the descents, which first change a discrete variable
_RELAXED_SHARE = 0.5  # of the descents, which move whole numbers as reals and then round them


def training_size(task: Task) -> int:
    """Return how many evaluations a model is fitted to."""
    n_features = coordinates_of(task.problem.space).n_features
    return int(np.clip(_POINTS_PER_INPUT * n_features, _FEWEST_POINTS, _MOST_POINTS))


class Guide:
    """A model of the objectives, and of the constraints that matter, around some parents.

    It is fitted to every ``stride``-th of the nearest evaluations. A wide one sees past ripples.
    """

    def __init__(self, task: Task, search: Search, centres: np.ndarray, stride: int) -> None:
        state: Knowledge = search.state
        assert state.frame is not None
        self._coordinates, self._frame = coordinates_of(task.problem.space), state.frame
        self._m = task.problem.n_objectives
        points = self._gather(task, search, centres, stride)

        is_equality = np.arange(points.c.shape[1]) >= task.problem.n_inequalities
        n_violated = np.sum((points.c > 0) | is_equality, axis=0)
        most_violated = np.argsort(-n_violated, kind="stable")[:_MOST_CONSTRAINTS]
        columns = np.sort(most_violated[n_violated[most_violated] > 0])
        self._is_equality = is_equality[columns]
        self._scale = search.constraint_scale[columns]
        self._tolerance = _NEARLY_EQUAL * self._scale * self._is_equality

        f, c = points.f.astype(float), points.c[:, columns].astype(float)
        outputs = np.hstack([f, c])
        origins = np.concatenate([f.min(axis=0), np.zeros(len(columns))])
        self._model = Model(self._coordinates.features(points.u), outputs, origins)
        low, high = np.sort(outputs, axis=0)[[len(f) // 8, -1 - len(f) // 8]]
        self._spread = np.where(high > low, high - low, [*self._frame.scale, *self._scale])

    def _gather(self, task: Task, search: Search, centres: np.ndarray, stride: int) -> Points:
        """Return valid evaluations near the centres, about as many for each of them."""
        state: Knowledge = search.state
        points = state.recent.join(state.population)
        features, size = self._coordinates.features, training_size(task)
        distinct = self._coordinates.distinct(points.u)
        points = points.take(distinct[np.isfinite(search.violation(task, points))[distinct]])
        if len(points.u) <= size:
            return points
        centres = centres[:: 1 + len(centres) // _MOST_CENTRES]
        distances = squared_distances(features(centres), features(points.u))
        rank = size // 4
        reach = np.partition(distances, rank, axis=1)[:, rank, None] + np.finfo(float).eps ** 2
        order = np.argsort((distances / reach).min(axis=0))
        return points.take(order[:: min(stride, len(order) // size)][:size])

    def predict(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the objectives and the total violation that the model expects."""
        outputs = self._model.predict(self._model.standardize(self._coordinates.features(u)))
        f, c = np.split(outputs, [self._m], axis=1)
        n_inequalities = int(np.sum(~self._is_equality))
        return f, total_violation(c, n_inequalities, self._tolerance, self._scale)

    def descend(
        self,
        parents: Parents,
        kinds: np.ndarray,
        ends: np.ndarray,
        radii: np.ndarray,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Return where each parent's descent on the model ends."""
        coordinates, model, n = self._coordinates, self._model, len(kinds)
        ordered, is_restoring = coordinates.ordered, (kinds == Move.RESTORE)[:, None]
        # A descent cannot change a label, nor does it often round to another whole number.
        is_discrete = coordinates.levels > 0
        jumps = is_discrete & ~is_restoring & (random.random((n, 1)) < _JUMPING_SHARE)
        u = np.where(jumps, moves.jump(parents.u, coordinates, random), parents.u)
        u = coordinates.standard(u)

        features = coordinates.features(u)
        reach = np.zeros_like(features)
        is_relaxed = ~is_restoring & (random.random((n, 1)) < _RELAXED_SHARE)
        is_moving = ~is_discrete[ordered] | is_relaxed
        reach[:, : len(ordered)] = is_moving * radii[:, None] * model.spread[: len(ordered)]
        lower, upper = np.maximum(features - reach, 0), np.minimum(features + reach, 1)
        scatter = np.zeros_like(features)  # a coordinate on which the partners agree is settled
        scatter[:, : len(ordered)] = radii[:, None] * parents.partners.std(axis=1)[:, ordered]
        scatter = _START_SPREAD * ~is_restoring * np.minimum(scatter, reach)
        noise = scatter * random.normal(size=features.shape)
        start = np.clip(features + noise, lower, upper)

        z, lower, upper = map(model.standardize, (start, lower, upper))
        goals = self._goals(z, parents.aims, is_restoring, ends, radii, random)
        z = descend(model, z, lower, upper, goals)
        u[:, ordered] = _snapped(model.centre + model.unit * z)[:, : len(ordered)]
        return u

    def _goals(
        self,
        z: np.ndarray,
        aims: np.ndarray,
        is_restoring: np.ndarray,
        ends: np.ndarray,
        radii: np.ndarray,
        random: np.random.Generator,
    ) -> Goals:
        n, m, frame = len(aims), self._m, self._frame
        local_range = np.mean(self._spread[:m] / frame.scale)
        depths = local_range * radii * log_uniform(random, _DEPTHS, n)
        targets = frame.denormalize(aims - depths[:, None])
        is_end = (ends != NO_END)[:, None]
        targets = np.where(is_end, frame.ideal - self._spread[:m], targets)
        counts = ~is_restoring & (~is_end | (ends[:, None] == np.arange(m)))
        units = np.broadcast_to(self._spread[m:], (n, len(self._is_equality)))
        if units.size:  # the values of an active constraint hardly spread, but it has a slope
            units = np.maximum(units, np.linalg.norm(self._model.linearize(z)[1][:, m:], axis=2))
        margins = log_uniform(random, _MARGINS, (n, 1)) * units * ~self._is_equality
        return Goals(
            targets=np.hstack([targets, -margins]),
            weights=np.hstack([counts / (frame.scale * local_range), _CONSTRAINT_WEIGHT / units]),
            is_equality=np.concatenate([np.zeros(m, bool), self._is_equality]),
            n_objectives=m,
        )


def draw_radii(kinds: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return the size of the box for each descent."""
    short, long = (log_uniform(random, radii, len(kinds)) for radii in (_SHORT_RADII, _LONG_RADII))
    return np.where(kinds == Move.SHORT_DESCENT, short, long)


def _snapped(u: np.ndarray) -> np.ndarray:
    """Put a coordinate back on its bound, if only the rounding of a change of units took it off."""
    rounding = 8 * np.finfo(float).eps
    return np.where(u < rounding, 0, np.where(u > 1 - rounding, 1, u))
