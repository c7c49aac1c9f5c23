"""Markov chains as a method of ``solve``: how many there are, and how long a round is."""

import math
from dataclasses import dataclass

import numpy as np

from jaxmoo.methods import sizing
from jaxmoo.methods.base import Task
from jaxmoo.methods.decomposition.method import Decomposition
from jaxmoo.methods.decomposition.sizes import Sizes
from jaxmoo.methods.decomposition.styles import AMPLE
from jaxmoo.methods.sampling.bookkeeping import check_move
from jaxmoo.methods.sampling.chains import ChainSampler
from jaxmoo.methods.sampling.kernel import N_DRAWS, MarkovChains
from jaxmoo.model.densities.chart import Chart, make_chart
from jaxmoo.model.densities.density import refuse_noise

_CURVE_CHAINS, _SURFACE_CHAINS, _FEWEST_CHAINS = 128, 256, 4
_EVALUATIONS_BEFORE_SHRINKING = 600  # of a chain: a smaller budget has fewer chains
_ROUNDS = 32  # that a budget holds
_WALK_DRAWS = 48  # in a round, each of as many sweeps as a draw of ``sample``


@dataclass(frozen=True, kw_only=True)
class Chains(ChainSampler, Decomposition):
    """Markov chains for both ``sample`` and ``solve``."""

    def sizes(self, task: Task) -> Sizes:
        problem = task.problem
        refuse_noise(problem)
        chart = make_chart(problem)
        check_move(problem, chart, self._kind)
        n = _CURVE_CHAINS if problem.n_objectives <= 2 else _SURFACE_CHAINS
        n_moves = self._sweeps(chart) * (N_DRAWS if self._kind.max_depth else _WALK_DRAWS)
        budget = n * _ROUNDS * n_moves * _dearest_move(chart, self._kind.max_depth)
        if task.max_evaluations is not None or problem.is_black_box:
            budget = sizing.budget_of(task)
        n = int(min(np.clip(budget / _EVALUATIONS_BEFORE_SHRINKING, _FEWEST_CHAINS, n), budget))
        n_sweeps = int(np.clip(budget // (n * _ROUNDS), 1, n_moves))
        return Sizes(budget, n, n_islands=1, n_sweeps=n_sweeps, n_stages=1, style=AMPLE)

    def kernel(self, task: Task, sizes: Sizes) -> MarkovChains:
        problem, chart, kind = task.problem, make_chart(task.problem), self._kind
        if kind.max_depth:  # a tree must fit in a round, or the run would end before it had cooled
            share = sizes.budget / (sizes.n_particles * _ROUNDS)
            kind = kind._replace(max_depth=int(min(math.log2(max(share, 2)), kind.max_depth)))
        has_constraints = problem.n_inequalities + problem.n_equalities > 0
        return MarkovChains(
            kind=kind,
            target_acceptance=self.target_acceptance,
            n_chains=sizes.n_particles,
            n_moves=sizes.n_sweeps,
            n_rounds=_ROUNDS,
            is_rechecked=has_constraints and not problem.is_black_box,
            coupled=chart.coupled,
            dearest_move=_dearest_move(chart, kind.max_depth),
            chart=chart,
        )


def _dearest_move(chart: Chart, max_depth: int) -> int:
    """Return the most evaluations that one sweep over all variables can take."""
    return 2**max_depth + len(chart.jumping)
