"""``SMC``: annealed particles in ``solve``, and exact sequential Monte Carlo in ``sample``."""

from dataclasses import dataclass

from jaxmoo.methods.annealing.kernel import Annealing
from jaxmoo.methods.base import Task
from jaxmoo.methods.decomposition.method import Decomposition
from jaxmoo.methods.decomposition.sizes import Sizes, plan_sizes
from jaxmoo.methods.sampling.particles import ParticleSampler
from jaxmoo.model.checks import true_or_false


@dataclass(frozen=True, kw_only=True)
class SMC(ParticleSampler, Decomposition):
    """Tempered sequential Monte Carlo, the default method of ``solve`` and of ``sample``.

    ``n_particles`` overrides the population that is chosen from the problem and the budget.
    In ``solve``, ``Continuation`` finishes a front that is not stationary, and a problem that is
    proved convex goes to it at once unless ``n_particles`` is given. ``gradients=False`` leaves out
    the gradient moves and that finish.

    In ``sample`` it is exact. ``n_particles`` is then the size of each group, and the keywords
    ``move``, ``n_moves``, ``resampling`` and ``effective_share`` apply; ``solve`` refuses them.

    >>> import jaxmoo as jm
    >>> jm.solve(jm.problems.zdt1(), SMC(gradients=False)).n_gradients
    0
    """

    n_particles: int | None = None
    gradients: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        true_or_false("gradients", self.gradients)

    def sizes(self, task: Task) -> Sizes:
        self.refuse_sampling_settings()
        sizes = plan_sizes(task, self.n_particles, anneals=True)
        return sizes if self.gradients else sizes._replace(uses_gradients=False)

    def kernel(self, task: Task, sizes: Sizes) -> Annealing:
        return Annealing(sizes.n_sweeps, sizes.n_stages, sizes.style, sizes.is_unrolled)
