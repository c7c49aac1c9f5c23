"""The models on which settings may be chosen. All their numbers are invented."""

from bench.models.tuning.control import crane, epidemic, rendezvous
from bench.models.tuning.energy import dispatch, power_flow, solar_storage
from bench.models.tuning.engineering import heat_spreader, rotor_shaft
from bench.models.tuning.statistics import quantile_lasso, rebalancing

MODELS = (
    rotor_shaft,
    heat_spreader,
    crane,
    epidemic,
    rendezvous,
    dispatch,
    power_flow,
    solar_storage,
    quantile_lasso,
    rebalancing,
)
