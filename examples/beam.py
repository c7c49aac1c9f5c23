"""Design a hollow cantilever: mixed variables, constraints, a front, and one point chosen from it.

A rectangular tube of 2 m carries 5 kN at its free end.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxmoo as jm

LENGTH, LOAD = 2.0, 5e3  # m, N
MATERIALS = ["steel", "aluminium"]
MODULUS = jnp.array([210e9, 70e9])  # Pa
STRENGTH = jnp.array([250e6, 200e6])  # Pa
DENSITY = jnp.array([7850, 2700])  # kg/m3

space = {
    "width": jm.Real(0.03, 0.1),
    "height": jm.Real(0.03, 0.2),
    "wall in mm": jm.Integer(2, 8),
    "material": jm.Categorical(MATERIALS),  # reaches the functions as an index
}


def section(x):
    """Return the area and its second moment."""
    width, height, walls = x["width"], x["height"], 2e-3 * x["wall in mm"]
    area = width * height - (width - walls) * (height - walls)
    return area, (width * height**3 - (width - walls) * (height - walls) ** 3) / 12


def objectives(x):
    area, moment = section(x)
    return {
        "mass in kg": DENSITY[x["material"]] * area * LENGTH,
        "deflection in mm": 1e3 * LOAD * LENGTH**3 / (3 * MODULUS[x["material"]] * moment),
    }


def limits(x):
    """Each must be at most zero."""
    stress = LOAD * LENGTH * x["height"] / 2 / section(x)[1]
    return {
        "overstress": stress / STRENGTH[x["material"]] - 1,
        "slenderness": x["height"] / x["width"] - 4,
    }


result = jm.solve(jm.Problem(objectives, space, inequalities=limits))
choice = jm.decide.knee(result)
print(result)
print(result.to_pandas().iloc[::11, :6].round(3).to_string())

_, ax = plt.subplots(layout="constrained")
for index, material in enumerate(MATERIALS):
    ax.scatter(*result.f[result.x["material"] == index].T, s=14, label=material)
choice.plot(ax=ax, s=160, marker="*", color="black", label="the knee")
ax.legend()
plt.show()
