"""Handing a posterior to ArviZ."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxmoo.front.posterior import Posterior


def to_arviz(posterior: "Posterior") -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError('to_arviz needs ArviZ: pip install "jaxmoo[arviz]"') from error
    leading, values = posterior.f.shape[:-1], posterior.space.flatten(posterior.x)
    taken = {"chain", "draw"}

    def unique(name: str) -> str:
        """ArviZ drops a variable that has the name of a dimension. The user's choose first."""
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    parts = sorted(posterior.space.parts(), key=lambda part: part[0] in taken)
    draws = {unique(name): part.unflatten(values[..., at]) for name, part, at in parts}
    objective, batch, dimensions = unique("objective"), unique("batch"), {}
    for name, array in {"f": posterior.f, **posterior.parameters}.items():
        draws[key := unique(name)] = array
        if name in ("f", "weights"):
            dimensions[key] = [objective]
    for name in [name for name in draws if name not in dimensions]:
        n_axes = draws[name].ndim - len(leading)
        dimensions[name] = [unique(f"{name}_dim_{axis}") for axis in range(n_axes)]
    recorded = {"lp": posterior.log_density, **posterior.statistics}
    statistics = {
        unique(name) if dimensions.get(name) else name: array  # the groups share their dimensions
        for name, array in recorded.items()
        if array is not None and array.shape == leading
    }
    groups: Any = {"posterior": draws, "sample_stats": statistics}
    if posterior._batch_shape:
        groups = {g: {k: np.moveaxis(a, 0, 2) for k, a in d.items()} for g, d in groups.items()}
        dimensions = {name: [batch, *dimensions.get(name, [])] for name in draws | statistics}
    labels: Any = {"coords": {objective: list(posterior.names)}, "dims": dimensions}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
