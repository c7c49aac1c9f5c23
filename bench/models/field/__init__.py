"""Six models on which particles alone fall short, and which local solvers are raced on.

All but the tank take a `scale`, which multiplies the number of variables.
"""

from bench.models.field.design import tank, truss
from bench.models.field.storage import battery
from bench.models.field.tracking import collocation, pendulum, shooting

MODELS = (battery, shooting, pendulum, collocation, truss, tank)
