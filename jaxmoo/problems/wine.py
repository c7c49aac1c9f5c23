"""The wine supply chain of Azaron et al., from Jones, Tamiz and Ries (eds.), 2010."""

from functools import cache

import jax.numpy as jnp
import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Array
from jaxmoo.model.spaces.bounded import Binary, Real

Plan = dict[str, Array]

_N_SCENARIOS = 8
_N_WINERIES = 4  # A to D
_N_PLANTS = 4  # E to H
_N_CITIES = 3

# The scenarios are a boom, a good, a fair and a poor economy with winery D at work, and then the
# same four without it. These arrays have a row for each.
_PROBABILITY = np.outer([0.9, 0.1], [0.13, 0.25, 0.45, 0.17]).ravel()
_SUPPLY = np.repeat([[375, 187, 250, 150], [375, 187, 250, 0]], 4, axis=0)  # of each winery
_DEMAND = np.tile(  # of each city
    [[400, 188, 200], [350, 161, 185], [280, 150, 160], [240, 143, 130]], (2, 1)
)
_BOTTLING_COST = np.tile(  # at each plant
    [[755, 650, 700, 800], [700, 600, 650, 750], [675, 580, 620, 720], [650, 570, 600, 700]], (2, 1)
)
_EXPANSION_COST = np.tile([100, 80, 60, 50], 2)

# For each plant.
_INVESTMENT = np.array([475_000, 425_000, 500_000, 450_000])
_CAPACITY = np.array([315, 260, 340, 280])
_EXPANDABLE = np.array([0, 1, 0, 0])
_MOST_EXPANSION = 40

_BULK_COST = np.array(  # from winery to plant
    [
        [65.6, 155.5, 64.3, 175.3],
        [62, 150.5, 59.1, 175.2],
        [84, 174.5, 87.5, 208.9],
        [110.5, 100.5, 109, 97.8],
    ]
)
_DELIVERY_COST = np.array(  # from plant to city
    [[200.5, 300.5, 699.5], [693, 533, 362], [163.8, 307, 594.8], [625, 613.6, 335.5]]
)
_SHORTAGE_COST = np.array([10_000, 13_000, 12_000])  # in each city
_BUDGET = 2_180_000  # the source omits it; this value gives the risks that it prints


def _objectives(x: Plan) -> Plan:
    mean = _PROBABILITY @ x["cost"]
    return {
        "expected_cost": mean,
        "variance": _PROBABILITY @ (x["cost"] - mean) ** 2,
        "downside_risk": _PROBABILITY @ x["overrun"],
    }


def _inequalities(x: Plan) -> Plan:
    capacity = _CAPACITY * x["build"] + _EXPANDABLE * x["expansion"][:, None]
    return {
        "demand": _DEMAND - x["bottled"].sum(axis=1) - x["shortage"],
        "supply": x["bulk"].sum(axis=2) - _SUPPLY,
        "capacity": x["bulk"].sum(axis=1) - capacity,
        "expansion_limit": x["expansion"] - _MOST_EXPANSION * (_EXPANDABLE @ x["build"]),
        "budget": x["cost"] - _BUDGET - x["overrun"],
    }


def _equalities(x: Plan) -> Plan:
    cost = (
        _INVESTMENT @ x["build"]
        + jnp.sum(_BULK_COST * x["bulk"], axis=(1, 2))
        + jnp.sum((_BOTTLING_COST[:, :, None] + _DELIVERY_COST) * x["bottled"], axis=(1, 2))
        + x["shortage"] @ _SHORTAGE_COST
        + _EXPANSION_COST * x["expansion"]
    )
    return {"flow": x["bulk"].sum(axis=1) - x["bottled"].sum(axis=2), "total": cost - x["cost"]}


@cache
def wine_supply_chain() -> Problem:
    """Which of four bottling plants to build, and the flows in each of eight scenarios.

    The objectives are the cost's mean, its variance, and its mean overrun of a budget. Solve the
    problem with ``Exact(convex=["variance"])``. Each scenario's cost is a variable, which keeps the
    cuts sparse.

    The source is Azaron et al., in Jones, Tamiz and Ries (eds.), 2010. It omits the budget;
    2,180,000 gives the risks that it prints.
    """
    shapes = {
        "bulk": (_N_SCENARIOS, _N_WINERIES, _N_PLANTS),
        "bottled": (_N_SCENARIOS, _N_PLANTS, _N_CITIES),
        "shortage": (_N_SCENARIOS, _N_CITIES),
        "expansion": (_N_SCENARIOS,),
        "cost": (_N_SCENARIOS,),
        "overrun": (_N_SCENARIOS,),  # of the budget
    }
    amounts = {name: Real(0, np.inf, shape) for name, shape in shapes.items()}
    space = {"build": Binary(_N_PLANTS, names=list("EFGH")), **amounts}
    return Problem(_objectives, space, inequalities=_inequalities, equalities=_equalities)
