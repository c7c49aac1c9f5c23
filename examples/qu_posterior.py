"""Draws of near-optimal designs for a non-smooth problem, with fixed and with sampled weights.

The problem is that of Qu et al. (2014), as in Figures 4 and 5 of Tsionas's paper on sequential
Monte Carlo. On the left are the draws and their means for 40 fixed weights. On the right, the first
weight is sampled together with x. It piles up where the weighted sum can be lowest, so sampled
weights do not cover a front.
"""

import matplotlib.pyplot as plt
import numpy as np
from numpyro.distributions import Dirichlet, Gamma

import jaxmoo as jm

problem = jm.problems.qu()
first = np.linspace(0.0125, 0.9875, 40)
weights = np.column_stack([first, 1 - first])
fixed = jm.sample(
    problem, jm.WeightedSum(weights), inverse_temperature=300, n_chains=2, n_draws=200
)

# The gamma prior needs a scalarization that is never negative, hence the ideal point.
ideal_point = fixed.f.min(axis=(0, 1, 2)) - 0.01
joint = jm.sample(
    problem,
    jm.WeightedSum([0.5, 0.5], ideal_point=ideal_point),
    inverse_temperature=Gamma(10.0, 1.0),
    weight_prior=Dirichlet(np.ones(2)),
    n_draws=2500,
)
print(joint.summary().round(3).to_string())

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
draws = fixed.f[:, :, ::5].reshape(-1, 2)
left.scatter(*draws.T, s=2, color="0.75", label="draws")
means = left.scatter(*fixed.mean("f").T, c=first, edgecolor="black", label="posterior means")
left.set(xlabel="f0", ylabel="f1", title="Objectives for 40 fixed weights")
left.legend()
figure.colorbar(means, ax=left, label="first weight")
right.hist(joint.weights[..., 0].ravel(), bins=40, range=(0, 1), density=True)
right.set(xlabel="first weight", ylabel="density", title="Joint posterior of the weights")
plt.show()
