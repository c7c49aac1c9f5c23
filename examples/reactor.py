"""Optimal control through diffrax, with a solver that can fail.

A batch reactor turns A into B and gives off heat, which speeds the reaction up. The control is the
heating over time. With too much of it the temperature runs away, and the ODE solver gives up.
`solve` rejects those points, and warns once to say how many there were.
"""

import diffrax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmoo as jm

TIMES = np.linspace(0, 1, 12)  # the heating is linear between these


def rates(time, state, heating):
    remaining, temperature = state
    reaction = 0.3 * remaining * jnp.exp(temperature)
    heat = 2 * reaction - 2 * temperature + jnp.interp(time, TIMES, heating)
    return jnp.stack([-reaction, heat])


def objectives(heating):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Bosh3(),
        t0=0.0,
        t1=1.0,
        dt0=0.05,
        y0=jnp.array([1.0, 0.0]),
        args=heating,
        stepsize_controller=diffrax.PIDController(rtol=1e-4, atol=1e-6),
        max_steps=48,
        # By default a failure raises, and one bad trial point would end the whole search.
        throw=False,
    )
    # What a failed solve returns means nothing. A NaN tells solve to reject the point.
    has_succeeded = solution.result == diffrax.RESULTS.successful
    remaining = jnp.where(has_succeeded, solution.ys[-1, 0], jnp.nan)
    return {"heating effort": jnp.mean(heating**2), "unconverted share": remaining}


problem = jm.Problem(objectives, jm.Real(0, 12, len(TIMES)))
result = jm.solve(
    problem, jm.GradientDescent(), initial=np.ones(len(TIMES)), n_points=20, max_evaluations=6000
)
print(result)
print(f"The solver failed at {result.n_invalid} trial points, which were rejected.")

_, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
colors = plt.cm.viridis(np.linspace(0, 1, len(result)))
result.plot(ax=left, color=colors)
for heating, color in zip(result.x, colors, strict=True):
    right.plot(TIMES, heating, color=color)
right.set(xlabel="time", ylabel="heating")
plt.show()
