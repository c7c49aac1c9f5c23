"""Plan a brachytherapy treatment with NIMBUS.

The anatomy is SYNTHETIC, four ellipsoids in jaxmoo/problems/radiotherapy.py, and the dose model is
crude: this shows the method and is no basis for a treatment.
"""

import matplotlib.pyplot as plt

import jaxmoo as jm

# Coverage counts points, so it is a step function and its gradient is zero. Newton steps would
# stall on it and warn; without gradients, the particles work alone.
method = jm.SMC(gradients=False)
nimbus = jm.decide.NIMBUS(jm.problems.brachytherapy(), method, max_evaluations=100_000)
print("The first plan:")
print(nimbus.current.to_pandas().iloc[:, :5].round(3))

# Too little of the target gets its dose. Let the organs take more, within bounds in Gy.
plans = nimbus.classify(
    aspire={"coverage": 0.9}, relax={"bladder": 2.4, "rectum": 2.5}, free=["tissue", "peak"]
)

# The first plan holds the bounds, and the second comes near the aspiration. Look between them.
between = nimbus.intermediate(plans.index[0], plans.index[1], 3)
nimbus.select(between.index[-1])

# Keep that coverage, and give the organs and normal tissue a little more for a lower peak.
bladder, rectum = nimbus.current.f[0, 2:4] + 0.1
final = nimbus.classify(
    improve="peak", relax={"bladder": bladder, "rectum": rectum}, free="tissue", n_solutions=1
)
nimbus.select(final.index[0])
nimbus.shortlist()

print("\nAll plans:")
print(nimbus.to_pandas().drop(columns="request").round(3))
print("\nDwell times of the candidate, in seconds:")
print(nimbus.candidates.x[0].round(1))
nimbus.plot().suptitle("Plans for a synthetic anatomy; longer is better, orange is the candidate")
plt.show()
