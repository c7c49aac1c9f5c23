"""Models that are only reported: no setting may be chosen on them. Their numbers are invented."""

from bench.models.held_out.control import batch_reactor, heat_pump, sounding_rocket
from bench.models.held_out.energy import hydro_cascade, valve_points, wind_bids
from bench.models.held_out.engineering import stepped_beam, vibration_absorber
from bench.models.held_out.statistics import dose_design, group_lasso

MODELS = (
    vibration_absorber,
    stepped_beam,
    batch_reactor,
    sounding_rocket,
    heat_pump,
    valve_points,
    hydro_cascade,
    wind_bids,
    dose_design,
    group_lasso,
)
