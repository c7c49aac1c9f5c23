"""Order a van's stops between the shortest round trip and the least waiting of urgent customers."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmoo as jm

N_STOPS = 25
stops = np.random.default_rng(4).uniform(-10, 10, (N_STOPS, 2))  # km from the depot
is_urgent = np.arange(N_STOPS) < 6


def trip(order):
    """Return the places in the order of the visits, from the depot and back to it."""
    depot = jnp.zeros((1, 2))
    return jnp.concatenate([depot, jnp.asarray(stops)[order], depot])


def objectives(order):
    driven = jnp.cumsum(jnp.linalg.norm(jnp.diff(trip(order), axis=0), axis=1))
    waits = jnp.where(jnp.asarray(is_urgent)[order], driven[:-1], 0)
    return {
        "round trip in km": driven[-1],
        "mean km to an urgent stop": waits.sum() / is_urgent.sum(),
    }


result = jm.solve(jm.Problem(objectives, jm.Permutation(N_STOPS)), max_evaluations=100_000)
print(result)

figure, (front, *maps) = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
result.plot(ax=front)
for ax, row, title in zip(maps, (0, -1), ("Shortest", "Urgent stops first"), strict=True):
    ax.plot(*trip(result.x[row]).T, color="0.6", zorder=1)
    ax.scatter(*stops[is_urgent].T, color="tab:red", label="urgent stop")
    ax.scatter(*stops[~is_urgent].T, color="tab:blue", label="other stop")
    ax.scatter(0, 0, marker="s", color="black", label="depot")
    ax.set(title=title, xlabel="km east", ylabel="km north", aspect="equal")
figure.legend(*maps[0].get_legend_handles_labels(), loc="outside right center")
plt.show()
