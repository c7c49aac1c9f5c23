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
    draws = {name: part.unflatten(values[..., at]) for name, part, at in posterior.space.parts()}
    dimensions = {}
    for name, array in {"f": posterior.f, **posterior.parameters}.items():
        is_by_objective = name in ("f", "weights")
        while name in draws:  # the user's variables keep their names
            name += "_"
        draws[name], dimensions[name] = array, ["objective"] * is_by_objective
    recorded = {"lp": posterior.log_density, **posterior.statistics}
    statistics = {k: a for k, a in recorded.items() if a is not None and a.shape == leading}
    groups: Any = {"posterior": draws, "sample_stats": statistics}
    if posterior._batch_shape:
        groups = {g: {k: np.moveaxis(a, 0, 2) for k, a in d.items()} for g, d in groups.items()}
        dimensions = {name: ["batch", *dimensions.get(name, [])] for name in draws | statistics}
    labels: Any = {"coords": {"objective": list(posterior.names)}, "dims": dimensions}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
