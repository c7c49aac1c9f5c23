"""A mass follows a sine wave for ten seconds: tracking error against effort.

The dynamics are linear, so the front is the path of a ridge regression.
"""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import toeplitz

import jaxmoo as jm
from bench.models.field.raced import RacedModel, SmoothForm
from bench.models.model import Front

DURATION = 10.0
EFFORT_IN_ERROR = 1e-3
N_RIDGES = 1000


class _Mass:
    """Euler steps of `position'' = stiffness * position + force`, from rest at position 1."""

    def __init__(self, n_steps, stiffness):
        self.n_steps, self.stiffness, self.dt = n_steps, stiffness, DURATION / n_steps
        self.wave = np.sin(self.dt * np.arange(1, n_steps + 1))

    def step(self, position, speed, force):
        acceleration = self.stiffness * position + force
        return position + self.dt * speed, speed + self.dt * acceleration

    def costs(self, positions, forces):
        effort = jnp.mean(forces**2)
        error = jnp.mean((positions - self.wave) ** 2) + EFFORT_IN_ERROR * effort
        return {"error": error, "effort": effort}

    def simulated_costs(self, forces):
        def advance(state, force):
            state = self.step(*state, force)
            return state, state[0]

        return self.costs(jax.lax.scan(advance, (1.0, 0.0), forces)[1], forces)

    def defects(self, states, forces):
        before = jnp.vstack([jnp.array([1.0, 0.0]), states[:-1]])
        return states - jnp.stack(self.step(*before.T, forces), axis=1)

    def restate(self, program, positions, speeds, forces):
        stepped = self.step(ca.vertcat(1, positions[:-1]), ca.vertcat(0, speeds[:-1]), forces)
        program.equal(ca.vertcat(positions, speeds), ca.vertcat(*stepped))
        effort = ca.sumsqr(forces) / self.n_steps
        return ca.sumsqr(positions - self.wave) / self.n_steps + EFFORT_IN_ERROR * effort, effort

    def trajectories(self, forces):
        """Return `[plan, step, (position, speed)]` for rows of forces, in NumPy."""
        state, states = (np.ones(len(forces)), np.zeros(len(forces))), []
        for force in forces.T:
            state = self.step(*state, force)
            states.append(state)
        return np.transpose(states, (2, 0, 1))

    def ridge_path(self):
        """Return the optimal forces and their objectives, from the least error to no effort."""
        no_force, first_only = np.zeros(self.n_steps), np.eye(1, self.n_steps)[0]
        drift, kicked = self.trajectories(np.array([no_force, first_only]))[:, :, 0]
        response = toeplitz(kicked - drift, no_force)
        u, singular, vt = np.linalg.svd(response)
        wanted = u.T @ (self.wave - drift)
        ridges = np.geomspace(EFFORT_IN_ERROR, 1e4 * singular[0] ** 2, N_RIDGES)
        ridges = np.append(ridges, np.inf)[:, None]
        modes = wanted * singular / (singular**2 + ridges)
        effort = np.mean(modes**2, axis=1)
        error = np.mean((singular * modes - wanted) ** 2, axis=1) + EFFORT_IN_ERROR * effort
        return Front(modes @ vt, np.column_stack([error, effort]))


def _limit(scale):
    """Return a bound that no optimal point reaches. Finer steps resolve a harder first push."""
    return 20.0 if scale == 1 else 40.0


def _simulated(mass, bound):
    def restate(program, forces):
        # IPOPT is far quicker with the states as unknowns, which keeps its matrices sparse.
        positions, speeds = (program.state(np.zeros(mass.n_steps)) for _ in range(2))
        return mass.restate(program, positions, speeds, forces)

    def outputs(forces):
        return tuple(mass.simulated_costs(forces).values()), jnp.zeros(0), jnp.zeros(0)

    limit = np.full(mass.n_steps, bound)
    smooth = SmoothForm(outputs, -limit, limit, 0 * limit, objective_size=10.0)
    problem = jm.Problem(mass.simulated_costs, jm.Real(-bound, bound, mass.n_steps))
    return RacedModel(problem, True, restate, mass.ridge_path, smooth=smooth)


def shooting(scale=1):
    """200 forces on a free mass, through a simulation."""
    return _simulated(_Mass(200 * scale, stiffness=0.0), _limit(scale))


def pendulum(scale=1):
    """100 forces on an inverted pendulum, whose instability ruins the conditioning."""
    return _simulated(_Mass(100 * scale, stiffness=1.0), _limit(scale))


def collocation(scale=1):
    """100 forces and 200 states of a free mass, tied by 200 equalities."""
    n_steps, bound = 100 * scale, _limit(scale)
    mass = _Mass(n_steps, stiffness=0.0)

    def objectives(x):
        return mass.costs(x["states"][:, 0], x["u"])

    def defects(x):
        return mass.defects(x["states"], x["u"])

    def restate(program, x):
        return mass.restate(program, x["states"][:, 0], x["states"][:, 1], x["u"])

    def closed_form():
        forces, f = mass.ridge_path()
        return Front(np.hstack([mass.trajectories(forces).reshape(len(f), -1), forces]), f)

    def outputs(values):
        x = problem.space.unflatten(values)
        return tuple(objectives(x).values()), jnp.zeros(0), defects(x).ravel()

    space = {"states": jm.Real(-bound, bound, (n_steps, 2)), "u": jm.Real(-bound, bound, n_steps)}
    problem = jm.Problem(objectives, space, equalities=defects)
    limit = np.full(3 * n_steps, bound)
    smooth = SmoothForm(outputs, -limit, limit, 0 * limit, objective_size=10.0)
    return RacedModel(problem, True, restate, closed_form, smooth=smooth)
