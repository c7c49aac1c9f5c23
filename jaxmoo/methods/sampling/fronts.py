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

_CURVE_CHAINS = 128  # for up to two objectives
_SURFACE_CHAINS = 256  # for more
_FEWEST_CHAINS = 4  # unless the budget has fewer evaluations than that
_EVALUATIONS_BEFORE_SHRINKING = 600  # of a chain: a smaller budget has fewer chains
_ROUNDS = 32  # that a budget holds
_WALK_DRAWS = 48  # in a round, each of as many sweeps as a draw of ``sample``


@dataclass(frozen=True, kw_only=True)
class Chains(ChainSampler, Decomposition):
    """Markov chains for both ``sample`` and ``solve``."""

    def sizes(self, task: Task) -> Sizes:
        """Return the budget, the number of chains and the sweeps in a round."""
        problem = task.problem
        refuse_noise(problem)
        chart = make_chart(problem)
        check_move(problem, chart, self._kind)
        max_depth = self._kind.max_depth

        usual_chains = _CURVE_CHAINS if problem.n_objectives <= 2 else _SURFACE_CHAINS
        draws_per_round = N_DRAWS if max_depth else _WALK_DRAWS
        usual_sweeps = self._sweeps(chart) * draws_per_round
        if task.max_evaluations is not None or problem.is_black_box:
            budget = sizing.budget_of(task)
        else:
            budget = usual_chains * _ROUNDS * usual_sweeps * _dearest_move(chart, max_depth)

        affordable_chains = budget / _EVALUATIONS_BEFORE_SHRINKING
        wanted_chains = np.clip(affordable_chains, _FEWEST_CHAINS, usual_chains)
        n_chains = int(min(wanted_chains, budget))
        affordable_sweeps = budget // (n_chains * _ROUNDS)
        n_sweeps = int(np.clip(affordable_sweeps, 1, usual_sweeps))
        return Sizes(budget, n_chains, n_islands=1, n_sweeps=n_sweeps, n_stages=1, style=AMPLE)

    def kernel(self, task: Task, sizes: Sizes) -> MarkovChains:
        """Return the kernel that moves the chains for one round."""
        problem = task.problem
        chart = make_chart(problem)
        kind = self._kind
        if kind.max_depth:  # a tree must fit in a round, or the run would end before it had cooled
            evaluations_per_round = sizes.budget / (sizes.n_particles * _ROUNDS)  # of one chain
            fitting_depth = math.log2(max(evaluations_per_round, 2))  # at least 1
            kind = kind._replace(max_depth=int(min(fitting_depth, kind.max_depth)))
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
