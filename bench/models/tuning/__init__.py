"""The models on which settings may be chosen. All their numbers are invented."""

from models.tuning.control import crane, epidemic, rendezvous
from models.tuning.energy import dispatch, power_flow, solar_storage
from models.tuning.engineering import heat_spreader, rotor_shaft
from models.tuning.statistics import quantile_lasso, rebalancing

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
