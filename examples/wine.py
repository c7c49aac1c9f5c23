"""Design a wine supply chain with STEM and the surrogate worth trade-off method.

Four plants may be built, and eight scenarios follow. The model is in jaxmoo/problems/wine.py.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxmoo as jm

problem = jm.problems.wine_supply_chain()
method = jm.Exact(convex=["variance"])

# scale=1 weighs the objectives in their own units, as the source does.
stem = jm.decide.STEM(problem, method, scale=1)
print(stem.payoff.to_pandas().to_string(float_format="{:,.1f}".format))

# The first compromise has hardly any variance. A standard deviation near 32,000 is acceptable.
plan = stem.relax(to={"variance": 1e9})
is_built = plan.x["build"][0].astype(bool)
print("\nBuild the plants", ", ".join(np.array(list("EFGH"))[is_built]))
print(stem.to_pandas().to_string(float_format="{:,.1f}".format))

# What does less variance cost at the margin? SWT shows the rate, and takes a verdict on it.
swt = jm.decide.SWT(problem, "expected_cost", method)
point = swt.explore({"variance": 7.5e8, "downside_risk": 4500})
rate = swt.rates[point.index[0], 1]
print(f"\nAt a variance of 7.5e8, a million less of it costs {1e6 * rate:.0f}.")
swt.assess({"variance": 0, "downside_risk": 0})  # a worth of 0 accepts the price as fair
print(swt.preferred.to_pandas().iloc[:, :3].to_string(float_format="{:,.1f}".format))

plans = {
    "each objective's best": stem.payoff.f,
    "STEM's first compromise": stem.solutions.f[:1],
    "after relaxing the variance": plan.f,
    "accepted in SWT": swt.preferred.f,
}
_, ax = plt.subplots(layout="constrained")
for (label, f), marker in zip(plans.items(), "so^x", strict=True):
    expected_cost, variance, _ = f.T
    ax.scatter(np.sqrt(variance.clip(0)) / 1e3, expected_cost / 1e6, marker=marker, label=label)
ax.set(xlabel="standard deviation of the cost, in thousands", ylabel="expected cost, in millions")
ax.legend()
plt.show()
