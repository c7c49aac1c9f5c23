"""How far each variable ranges among the draws, in stretches of one objective."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmoo.model.checks import objective_index, one_number, whole_number

if TYPE_CHECKING:
    import pandas as pd

    from jaxmoo.front.posterior import Columns, Posterior


class Ranges(NamedTuple):
    """The last three arrays are shaped ``(variables, stretches)``, and NaN without draws."""

    objective: str
    edges: np.ndarray
    n_draws: np.ndarray
    labels: list[str]
    bounds: np.ndarray  # (variables, 2)
    lower: np.ndarray
    median: np.ndarray
    upper: np.ndarray


def variable_columns(posterior: "Posterior") -> "Columns":
    """Return the label and the draws of each variable."""
    return posterior._columns()[len(posterior.names) :][: posterior.space.size]


def measure(posterior: "Posterior", along: str | int, n_stretches: int, level: float) -> Ranges:
    """Cut the draws' range in one objective into equal stretches, and take quantiles in each."""
    if posterior._batch_shape:
        raise ValueError("the ranges are of one member of a batch; index it, as in posterior[0]")
    objective = objective_index("along", along, posterior.names)
    n_stretches, level = whole_number("n_stretches", n_stretches), one_number("level", level, 0, 1)
    f = posterior.f[..., objective].ravel()
    edges = np.linspace(f.min(), f.max(), n_stretches + 1)
    stretch = np.searchsorted(edges[1:-1], f, side="right")
    labels, columns = zip(*variable_columns(posterior), strict=True)
    values = np.reshape(columns, (len(labels), -1))
    quantiles = np.full((3, len(labels), n_stretches), np.nan)
    for k in np.unique(stretch):
        shares = [(1 - level) / 2, 0.5, (1 + level) / 2]
        # Each is the value of a draw, so a whole number stays whole.
        quantiles[..., k] = np.quantile(values[:, stretch == k], shares, axis=1, method="nearest")
    counts = np.bincount(stretch, minlength=n_stretches)
    bounds = np.column_stack([posterior.space.lower, posterior.space.upper])
    return Ranges(posterior.names[objective], edges, counts, list(labels), bounds, *quantiles)


def as_table(ranges: Ranges) -> "pd.DataFrame":
    """Return a row for each variable and stretch."""
    from jaxmoo.front.tables import to_frame

    widths = np.diff(ranges.bounds)
    table = {
        "variable": np.array(ranges.labels, object)[:, None],
        f"{ranges.objective} from": ranges.edges[:-1],
        f"{ranges.objective} to": ranges.edges[1:],
        "n_draws": ranges.n_draws,
        "lower": ranges.lower,
        "median": ranges.median,
        "upper": ranges.upper,
        "share_of_bounds": (ranges.upper - ranges.lower) / np.where(widths > 0, widths, np.inf),
    }
    shape = ranges.lower.shape
    columns = [(name, np.broadcast_to(column, shape).ravel()) for name, column in table.items()]
    frame = to_frame(columns, np.tile(np.arange(shape[1]), shape[0])).rename_axis("stretch")
    return frame.set_index("variable", append=True).swaplevel()
