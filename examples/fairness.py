"""Accuracy against fairness: a whole front of Equinox networks from one call.

The network predicts whether diabetes progresses faster than the median, on the data that
scikit-learn ships. The second objective is the gap between its mean risks for older and for
younger patients.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_diabetes

import jaxmoo as jm

features, progression = load_diabetes(return_X_y=True)
patients = {
    "inputs": features / features.std(axis=0),
    "is_fast": 1.0 * (progression > np.median(progression)),
    "is_older": features[:, 0] > 0,
}
training = {name: column[:300] for name, column in patients.items()}
held_out = {name: column[300:] for name, column in patients.items()}


def error_and_gap(model, data):
    logits = jax.vmap(model)(data["inputs"])
    risk = jax.nn.sigmoid(logits)
    gap = risk.mean(where=data["is_older"]) - risk.mean(where=~data["is_older"])
    return optax.sigmoid_binary_cross_entropy(logits, data["is_fast"]).mean(), gap


def objectives(model, data):
    error, gap = error_and_gap(model, data)
    decay = 0.01 * sum(jnp.sum(layer.weight**2) for layer in model.layers)
    return {"loss": error + decay, "gap": jnp.abs(gap)}


start = eqx.nn.MLP(10, "scalar", 16, depth=1, activation=jnp.tanh, key=jax.random.key(0))
problem = jm.Problem(objectives, jm.Parameters(start), data=training)
result = jm.solve(problem, jm.GradientDescent(), n_points=30, max_evaluations=10_000)
print(result)

# result.x is one module whose arrays have a row for each point, as filter_vmap expects.
measure = eqx.filter_jit(eqx.filter_vmap(error_and_gap, in_axes=(eqx.if_array(0), None)))
_, ax = plt.subplots(layout="constrained")
for label, data in (("training", training), ("held out", held_out)):
    error, gap = measure(result.x, data)
    ax.plot(np.abs(gap), error, "o-", markersize=4, label=label)
ax.set(xlabel="gap in mean risk between the age groups", ylabel="cross-entropy")
ax.legend()
plt.show()
