"""What ``sample`` returns."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.front import storage
from jaxmoo.model.aliases import PyTree
from jaxmoo.model.checks import objective_index, one_number, one_of, whole_number
from jaxmoo.model.spaces.base import Space, rebuild_space

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Columns = list[tuple[str, np.ndarray]]  # labels and draws
Quantity: TypeAlias = str | ArrayLike | Mapping[str, PyTree]  # a name, or values for each draw
Labels: TypeAlias = str | Iterable[str]  # of rows of ``Posterior.summary``
_MOST_PANELS = 12  # in a plot, unless labels are given


class Estimate(NamedTuple):
    """A value and its Monte Carlo standard error."""

    value: float | np.ndarray
    stderr: float | np.ndarray


class Draws(NamedTuple):
    """What a sampler hands over. Arrays begin with the axes ``(*batch, chains, draws)``."""

    values: np.ndarray
    f: np.ndarray  # maximized objectives negated
    log_density: np.ndarray | None = None
    parameters: Mapping[str, np.ndarray] = {}  # other sampled quantities
    statistics: Mapping[str, np.ndarray] = {}  # of each draw, or of each chain
    are_particles: bool = False
    settings: Any = None  # the numbers of the density, for a later run to move on from


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws shaped ``(chains, draws, ...)``, after a leading axis for a batch of weights.

    ``x`` and ``f`` are in the user's units and signs. ``parameters`` holds other sampled
    quantities, such as joint ``"weights"``, and ``statistics`` what the sampler recorded, such as
    ``"acceptance"`` and ``"diverging"``. ``status`` is ``"ok"``, or ``"stopped"`` after Ctrl-C.

    ``log_density`` is that of each draw, up to a constant, if the sampler gives it. ``names``,
    ``maximize`` and ``space`` are the problem's, and ``method`` is the sampler's name.
    ``n_evaluations``, ``n_gradients`` and ``n_invalid`` count over the whole run.

    Each summary takes ``of``: ``"x"``, ``"f"``, a name in ``parameters``, or any array computed
    from the draws. It pools the chains, and keeps the batch axis and the quantity's own structure.
    """

    x: PyTree
    f: np.ndarray
    log_density: np.ndarray | None
    names: tuple[str, ...]
    maximize: tuple[bool, ...]
    space: Space
    method: str
    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    statistics: dict[str, np.ndarray] = field(default_factory=dict)
    status: str = "ok"
    n_evaluations: int = 0
    n_gradients: int = 0
    n_invalid: int = 0
    _are_particles: bool = False  # the chains are independent groups of particles
    _settings: Any = None  # as in ``Draws``

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.f.shape[:-3]

    @property
    def weights(self) -> np.ndarray | None:
        """The draws of the weights, if they were sampled jointly with ``x``."""
        return self.parameters.get("weights")

    @property
    def n_divergences(self) -> int:
        """How many draws the sampler marked as ``"diverging"``."""
        return int(np.sum(self.statistics.get("diverging", 0)))

    @property
    def log_normalizer(self) -> Estimate | None:
        """The log of the integral of ``exp(log_density)``, which ``SMC`` estimates.

        Without a ``prior`` the integrand has a prior density of 1, not one over the volume.
        """
        groups = self.statistics.get("log_normalizer")
        if groups is None:
            return None
        n = groups.shape[-1]
        peak = groups.max(axis=-1)
        ratios = np.exp(groups - peak[..., None])
        spread = groups.std(axis=-1, ddof=1) if n > 1 else np.nan * peak
        return Estimate(peak + np.log(ratios.mean(axis=-1)), spread / np.sqrt(n))

    def mean(self, of: Quantity = "x") -> PyTree:
        """Return the mean of the quantity ``of`` over all chains."""
        return self._reduce(of, lambda draws: draws.mean(axis=(0, 1)))

    def std(self, of: Quantity = "x") -> PyTree:
        """Return the standard deviation of the quantity ``of`` over all chains."""
        return self._reduce(of, lambda draws: draws.std(axis=(0, 1)))

    def interval(self, of: Quantity = "x", level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Return the lower and upper ends of the equal-tailed interval of probability ``level``."""
        level = one_number("level", level, 0, 1, exclusive=True)

        def quantile(share: float) -> PyTree:
            return self._reduce(of, lambda draws: np.quantile(draws, share, axis=(0, 1)))

        return quantile((1 - level) / 2), quantile((1 + level) / 2)

    def stderr(self, of: Quantity = "x") -> PyTree:
        """Return the numerical standard error of ``mean``."""
        return self._diagnose(of, "stderr", self._are_particles)

    def r_hat(self, of: Quantity = "x") -> PyTree:
        """Return the rank-normalized, folded split R-hat; it is near 1 where the chains agree."""
        return self._diagnose(of, "r_hat")

    def effective_sample_size(self, of: Quantity = "x", kind: str = "mean") -> PyTree:
        """Return how many independent draws would give ``mean`` as precisely.

        With ``kind="bulk"`` it is for the ranks and with ``"tail"`` for the outer 5%, as in ArviZ.
        """
        one_of("kind", kind, ("mean", "bulk", "tail"))
        if kind == "mean":
            return self._diagnose(of, "effective_size", self._are_particles)
        return self._diagnose(of, f"{kind}_effective_size")

    def relative_efficiency(self, of: Quantity = "x") -> PyTree:
        """Return Geweke's relative numerical efficiency: the effective share of the draws."""
        total = self.f.shape[-3] * self.f.shape[-2]
        return _map(lambda size: size / total, self.effective_sample_size(of))

    def geweke(self, of: Quantity = "x", first: float = 0.1, last: float = 0.5) -> PyTree:
        """Return each chain's z-score between the means of its ``first`` and ``last`` shares."""
        if not (first > 0 and last > 0 and first + last <= 1):
            raise ValueError(
                f"first and last must be positive and sum to at most 1, got {first!r} and {last!r}"
            )
        return self._diagnose(of, "geweke", first, last, has_axis=True)

    def autocorrelation(self, of: Quantity = "x", max_lag: int = 50) -> PyTree:
        """Return the chains' mean autocorrelation, with an axis for the lags 0 to ``max_lag``."""
        max_lag = whole_number("max_lag", max_lag, 0)
        return self._diagnose(of, "autocorrelation", max_lag, has_axis=True)

    def _diagnose(
        self, of: Quantity, name: str, *arguments: float, has_axis: bool = False
    ) -> PyTree:
        from jaxmoo.front import diagnostics

        return self._reduce(of, lambda a: getattr(diagnostics, name)(a, *arguments), has_axis)

    def _reduce(
        self, of: Quantity, function: Callable[[np.ndarray], ArrayLike], has_axis: bool = False
    ) -> PyTree:
        """Apply a function of ``(chains, draws, ...)`` to each batch member and array."""
        n_batch = len(self._batch_shape)
        leading = self.f.shape[:-1]

        def apply(array: ArrayLike) -> np.ndarray:
            array = np.asarray(array, float)
            if array.shape[: len(leading)] != leading:
                raise ValueError(f"of must begin with the axes {leading}, got shape {array.shape}")
            reduced = np.asarray(function(np.moveaxis(array, 0, 2) if n_batch else array))
            return np.moveaxis(reduced, 0, n_batch) if has_axis else reduced[()]

        quantities = {"x": self.x, "f": self.f, **self.parameters}
        if isinstance(of, str) and of not in quantities:
            raise ValueError(f"of must be one of {list(quantities)} or an array, got {of!r}")
        return _map(apply, quantities[of] if isinstance(of, str) else of)

    def _columns(self) -> Columns:
        """Return a label and the draws for each objective, variable and parameter."""
        leading = self.f.shape[:-1]
        values = self.space.flatten(self.x).reshape(-1, self.space.size)
        labels = [*self.names, *(label for label, _ in self.space.columns(values[:1]))]
        arrays = [self.f, values]
        for name, array in self.parameters.items():
            shape = array.shape[len(leading) :]
            labels += [f"{name}{list(index) if index else ''}" for index in np.ndindex(shape)]
            arrays.append(array)
        draws: list[np.ndarray] = []
        for array in arrays:
            by_column = np.moveaxis(array.reshape(*leading, -1), -1, 0)
            draws.extend(by_column)
        return list(zip(labels, draws, strict=True))

    def summary(self, level: float = 0.95) -> "pd.DataFrame":
        """Tabulate each quantity's mean, credible interval at ``level`` and diagnostics."""
        from jaxmoo.front.tables import to_frame

        labels, columns = zip(*self._columns(), strict=True)
        draws = np.stack(columns, axis=-1)
        lower, upper = self.interval(draws, level)
        table = {
            "name": np.broadcast_to(np.array(labels, object), lower.shape),
            "mean": self.mean(draws),
            "std": self.std(draws),
            "lower": lower,
            "upper": upper,
            "stderr": self.stderr(draws),
            "effective_sample_size": self.effective_sample_size(draws),
            "r_hat": self.r_hat(draws),
            "ess_bulk": self.effective_sample_size(draws, "bulk"),
            "ess_tail": self.effective_sample_size(draws, "tail"),
        }
        members = np.arange(lower.size) // len(labels)
        frame = to_frame([(name, column.ravel()) for name, column in table.items()], members)
        return frame.set_index("name", append=bool(self._batch_shape))

    def free_ranges(
        self, along: str | int = 0, n_stretches: int = 5, level: float = 0.95
    ) -> "pd.DataFrame":
        """Return a table of how far each variable ranges, in equal stretches of one objective.

        ``lower`` and ``upper`` enclose the share ``level`` of a stretch's draws; 1 gives the
        extremes. ``share_of_bounds`` is their distance over that of the variable's bounds.

        Args:
            along: The name or index of that objective.
            n_stretches: Into how many stretches its range is cut.
            level: A share of the draws.
        """
        from jaxmoo.front.posterior_ranges import as_table, measure

        return as_table(measure(self, along, n_stretches, level))

    def __getitem__(self, index: int) -> "Posterior":
        """Return the posterior of one member of a batch of weights."""
        if not self._batch_shape:
            raise TypeError("only the posterior of a batch of weights can be indexed")
        index = range(self._batch_shape[0])[index]
        content: dict[str, Any] = {item.name: getattr(self, item.name) for item in fields(self)}
        for name in ("x", "f", "log_density", "parameters", "statistics"):
            content[name] = _map(lambda a: None if a is None else a[index], content[name])
        content["_settings"] = None
        return Posterior(**content)

    def __repr__(self) -> str:
        batch = f"{self._batch_shape[0]} x " if self._batch_shape else ""
        return (
            f"Posterior: {batch}{self.f.shape[-3]} chains of {self.f.shape[-2]:,} draws by "
            f"{self.method}, status {self.status!r}, {self.n_evaluations:,} evaluations"
            + (f", {self.n_divergences:,} divergences" if self.n_divergences else "")
        )

    def plot_trace(self, labels: Labels | None = None) -> "Figure":
        """Draw each chain's path, for ``labels`` from ``summary`` or its first twelve rows."""
        from jaxmoo.front.posterior_plots import plot_trace

        return plot_trace(*self._chosen(labels, self._columns()))

    def plot_marginals(self, labels: Labels | None = None, level: float = 0.95) -> "Figure":
        """Draw histograms with intervals at ``level``, for ``labels`` as in ``plot_trace``."""
        from jaxmoo.front.posterior_plots import plot_marginals

        chosen, n_left_out = self._chosen(labels, self._columns())
        columns = [(label, draws, self.interval(draws, level)) for label, draws in chosen]
        return plot_marginals(columns, level, n_left_out)

    def plot_free_ranges(
        self,
        labels: Labels | None = None,
        along: str | int = 0,
        n_stretches: int = 15,
        level: float = 0.95,
    ) -> "Figure":
        """Draw ``free_ranges`` as bands, for the variables in ``labels`` or the first twelve.

        ``along``, ``n_stretches`` and ``level`` are as in ``free_ranges``.
        """
        from jaxmoo.front.posterior_plots import plot_free_ranges
        from jaxmoo.front.posterior_ranges import measure, variable_columns

        ranges = measure(self, along, n_stretches, level)
        columns, n_left_out = self._chosen(labels, variable_columns(self))
        objective = self.f[..., objective_index("along", along, self.names)]
        return plot_free_ranges(ranges, columns, objective, level, n_left_out)

    def _chosen(self, labels: Labels | None, columns: Columns) -> tuple[Columns, int]:
        """Return the columns to plot, and how many the default leaves out."""
        if self._batch_shape:
            raise ValueError("a plot shows one member of a batch; index it, as in posterior[0]")
        if labels is None:
            return columns[:_MOST_PANELS], max(len(columns) - _MOST_PANELS, 0)
        labels = [labels] if isinstance(labels, str) else list(labels)
        known = dict(columns)
        if not labels or not set(labels) <= set(known):
            raise ValueError(f"labels must be among {list(known)}, got {labels!r}")
        return [(label, known[label]) for label in labels], 0

    def to_arviz(self) -> Any:
        """Return ArviZ's ``InferenceData``; a batch of weights is the dimension ``batch``."""
        from jaxmoo.front.posterior_export import to_arviz

        return to_arviz(self)

    def save(self, path: storage.PathLike) -> None:
        """Write everything to the one file ``path``, which ``load`` reads."""
        storage.write(path, *self._stored())

    def _stored(self) -> storage.Stored:
        content = {item.name.lstrip("_"): getattr(self, item.name) for item in fields(self)}
        return LAYOUT.holding(content | {"space": self.space.describe()})


def _from_content(content: dict[str, Any], _: storage.PathLike) -> Posterior:
    arguments = {item.name: content[item.name.lstrip("_")] for item in fields(Posterior)}
    arguments["space"] = rebuild_space(content["space"])
    return Posterior(**arguments)


LAYOUT = storage.Layout("posterior", 1, _from_content)


def _map(function: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """Unlike JAX's, this keeps the user's order of keys."""
    if isinstance(tree, Mapping):
        return {name: _map(function, branch) for name, branch in tree.items()}
    return function(tree)
