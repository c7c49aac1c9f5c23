"""The three kinds of Markov chain. Each serves ``sample``, ``solve`` and as a move of ``SMC``."""

from dataclasses import dataclass

from jaxmoo.methods.sampling.depth import FIRST_DEPTH
from jaxmoo.methods.sampling.fronts import Chains
from jaxmoo.methods.sampling.programs import Kind
from jaxmoo.model.checks import whole_fields

_DEEPEST = 15


class _Unset(int):
    """A default that reads as its number, in checkpoints too, yet differs from a user's."""


_UNSET_DEPTH = _Unset(FIRST_DEPTH)


@dataclass(frozen=True, kw_only=True)
class RandomWalk(Chains):
    """Random-walk Metropolis with a fitted covariance; it needs no gradients.

    ``n_warmup`` draws tune it to ``target_acceptance`` and are dropped. A draw is ``thin`` passes
    over the variables, by default ``2 + 1.5 * dimension``.

    >>> import jaxmoo as jm
    >>> bowl = jm.Problem(lambda x: [x**2, (x - 2) ** 2], jm.Real(-5, 5))
    >>> both = jm.WeightedSum([1, 1])
    >>> draws = jm.sample(bowl, both, RandomWalk(), inverse_temperature=25)
    >>> f"{draws.mean():.1f} +- {draws.std():.1f}"
    '1.0 +- 0.1'
    """

    @property
    def _kind(self) -> Kind:
        return Kind("random_walk")


@dataclass(frozen=True, kw_only=True)
class IndependenceMetropolis(Chains):
    """Metropolis-Hastings with proposals from a normal and a Student's t that the warm-up fits.

    It suits densities of few variables and one mode. ``n_warmup`` and ``thin`` are as for
    ``RandomWalk``, and ``target_acceptance`` tunes the random walk with which the warm-up begins.

    >>> import jaxmoo as jm
    >>> bowl = jm.Problem(lambda x: [x**2, (x - 2) ** 2], jm.Real(-5, 5))
    >>> both = jm.WeightedSum([1, 1])
    >>> draws = jm.sample(bowl, both, IndependenceMetropolis(), inverse_temperature=25)
    >>> f"{draws.mean():.1f} +- {draws.std():.1f}"
    '1.0 +- 0.1'
    """

    @property
    def _kind(self) -> Kind:
        return Kind("independence")


@dataclass(frozen=True, kw_only=True)
class NUTS(Chains):
    """NumPyro's No-U-Turn sampler (Hoffman and Gelman 2014), for smooth densities.

    A trajectory has fewer than ``2**max_depth`` steps. Unless ``max_depth`` is given, the warm-up
    of ``sample`` raises it up to 10 where it cuts trajectories short, and lowers it where many
    chains would wait for a few long ones. ``n_warmup`` draws tune the step to
    ``target_acceptance`` and fit the mass matrix. A draw is ``thin`` trajectories, by default one.

    >>> import jaxmoo as jm
    >>> bowl = jm.Problem(lambda x: [x**2, (x - 2) ** 2], jm.Real(-5, 5))
    >>> both = jm.WeightedSum([1, 1])
    >>> draws = jm.sample(bowl, both, NUTS(), inverse_temperature=25)
    >>> f"{draws.mean():.1f} +- {draws.std():.1f}"
    '1.0 +- 0.1'
    """

    target_acceptance: float = 0.85
    max_depth: int = _UNSET_DEPTH

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._adapts_depth:
            whole_fields(self, max_depth=1)
        if self.max_depth > _DEEPEST:
            raise ValueError(f"max_depth must be at most {_DEEPEST}, got {self.max_depth}")

    @property
    def _kind(self) -> Kind:
        return Kind("no_u_turn", self.max_depth)

    @property
    def _adapts_depth(self) -> bool:
        return isinstance(self.max_depth, _Unset)
