"""Size a farm between the most profitable design and a copy of one that has proved itself.

The figures are Ballestero's, from Jones, Tamiz and Ries (eds.), 2010.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxmoo as jm

USES = ["meadows", "dry farming", "orchards"]
BENEFIT = np.array([8.30, 5.93, 9.49])  # for each hectare
INVESTMENT = np.array([67.05, 53.18, 35.84])
PATTERN = np.array([255.57, 125.35, 273.83])  # the hectares of the proven farm

problem = jm.Problem(
    lambda hectares: {"benefit": BENEFIT @ hectares},
    jm.Real(0, np.inf, 3, names=USES),
    inequalities=lambda hectares: {
        "land": hectares.sum() - 772.80,
        "investment": INVESTMENT @ hectares - 41_924.19,
        "environment": hectares[2] - 282.34,
    },
    maximize="benefit",
)
design = jm.decide.pattern_compromise(problem, PATTERN, weight=0.45, method=jm.Exact())

designs = {"most benefit": design.optimum, "replica": design.replica, "compromise": design.x}
hectares = pd.DataFrame({"proven farm": PATTERN, **designs}, index=USES)
print("Hectares, as multiples of the proven farm's:")
print(hectares.div(PATTERN, axis=0).round(3))

_, ax = plt.subplots(layout="constrained")
hectares.T.plot.bar(ax=ax, stacked=True, rot=0, ylabel="hectares")
ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(USES), frameon=False)
plt.show()
