"""Going on from a checkpoint whose engine is gone: from its archive and its particles."""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.thinning import decimate, normalize
from jaxmoo.methods import standstill
from jaxmoo.methods.base import Method, Search, Task, Verdict
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.noisy import unwrapped

_STARTING_SHARE = 0.25  # of the evaluations that are left, for evaluating the old points again
_SMALLEST_DEFAULT = 4000  # that the default budget of any method has room for
_FEWEST_EVALUATIONS = 100  # that are worth a new start, beside one for each of the result's points


class Superseded(NamedTuple):
    """Stands in for the state of an earlier release's engine."""

    particles: Points


def superseded_state(search: Search | None) -> Superseded | None:
    """Return what is left of the search's engine, or None if that is today's."""
    state = None if search is None else unwrapped(search).state
    return state if isinstance(state, Superseded) else None


def is_worth_restarting(task: Task, search: Search) -> bool:
    """Tell whether the search is unfinished, with room to evaluate its front again and go on."""
    left = (task.max_evaluations or np.inf) - search.n_evaluations
    is_searching = unwrapped(search).progress < 1
    return is_searching and left >= _FEWEST_EVALUATIONS + task.n_points / _STARTING_SHARE


def starting_points(task: Task, search: Search, budget: int | None) -> np.ndarray:
    """Return rows of the unit cube: the archive, evenly thinned if need be, then the particles."""
    state = superseded_state(search)
    assert state is not None
    most = int(np.clip(_STARTING_SHARE * (budget or _SMALLEST_DEFAULT), 1, task.archive_capacity))
    best = search.archive
    best = best.take(decimate(normalize(best.f), most)) if len(best.f) else search.closest
    u = np.concatenate([best.u, state.particles.u])
    first_rows = np.sort(np.unique(u, axis=0, return_index=True)[1])
    return u[first_rows[:most]].astype(float)


class Concluded(Method[Superseded]):
    """Reports such a search as it stands, since it is finished or has no evaluations to spare."""

    def __init__(self, name: str) -> None:
        self._name = name

    @property
    def name(self) -> str:
        return self._name

    def init(self, task: Task) -> Search[Superseded]:
        raise TypeError("Concluded only reports a search that another method has made")

    def step(self, task: Task, search: Search[Superseded]) -> Search[Superseded]:
        return search._replace(progress=1.0)

    def select(self, task: Task, search: Search[Superseded]) -> np.ndarray:
        return front_rows(task, search.archive.f)

    def verdict(self, task: Task, search: Search[Superseded]) -> Verdict:
        return standstill.verdict(task, self, search)
