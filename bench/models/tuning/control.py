"""Optimal control, by collocation and by simulation."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import jaxmoo as jm
from bench.models.model import Model


def crane():
    """A gantry crane moves a load 10 m and leaves it at rest: time against the motor's heating.

    Trapezoidal collocation of a nonlinear system: 156 variables and 128 equalities.
    """
    n_nodes, trolley, load, rope, gravity = 31, 500.0, 800.0, 5.0, 9.81
    goal = np.array([10.0, 0, 0, 0])  # position, speed, angle, angular speed

    def rates(speed, angle, spin, force, xp):
        sin, cos = xp.sin(angle), xp.cos(angle)
        pull = load * sin * (rope * spin**2 + gravity * cos)
        acceleration = (force + pull) / (trolley + load * sin**2)
        return [speed, acceleration, spin, -(acceleration * cos + gravity * sin) / rope]

    def objectives(x):
        heating = jnp.trapezoid(x["force"] ** 2, dx=x["duration"] / (n_nodes - 1))
        return {"duration": x["duration"], "heating": heating}

    def dynamics(x):
        states, dt = x["states"], x["duration"] / (n_nodes - 1)
        slopes = jnp.stack(rates(*states[:, 1:].T, x["force"], jnp), axis=1)
        return {
            "defects": jnp.diff(states, axis=0) - dt * (slopes[1:] + slopes[:-1]) / 2,
            "start": states[0],
            "end": states[-1] - goal,
        }

    def restate(program, x):
        states, force, dt = x["states"], x["force"], x["duration"] / (n_nodes - 1)
        slopes = ca.horzcat(*rates(states[:, 1], states[:, 2], states[:, 3], force, ca))
        program.equal(states[1:, :] - states[:-1, :], dt * (slopes[1:, :] + slopes[:-1, :]) / 2)
        program.equal(states[0, :], 0)
        program.equal(states[-1, :].T, goal)
        return x["duration"], dt * (ca.sumsqr(force[1:]) + ca.sumsqr(force[:-1])) / 2

    space = {
        "states": jm.Real([-1, -3, -0.35, -1], [11, 3, 0.35, 1], (n_nodes, 4)),
        "force": jm.Real(-4000, 4000, n_nodes),
        "duration": jm.Real(3, 15),
    }
    return Model(jm.Problem(objectives, space, equalities=dynamics), False, restate)


def epidemic():
    """26 weeks of contact reduction in an SIR model: infections against economic loss.

    A daily simulation in persons, with a limit on the hospital beds in use at each week's end.
    """
    n_weeks, population, first_cases, contacts, recovery = 26, 5e6, 2000.0, 0.3, 0.125
    admitted, beds, weekly_output = 0.02, 6000.0, 4e9

    def day(susceptible, infected, reduction):
        cases = contacts * (1 - reduction) * susceptible * infected / population
        return susceptible - cases, infected + cases - recovery * infected

    def simulate(reduction):
        def step(state, today):
            state = day(*state, today)
            return state, state

        start = (population - first_cases, first_cases)
        return jax.lax.scan(step, start, jnp.repeat(reduction, 7))[1]

    def objectives(reduction):
        susceptible, _ = simulate(reduction)
        loss = weekly_output * jnp.sum(0.05 * reduction + 0.3 * reduction**2)
        return {"infections": population - susceptible[-1], "loss": loss}

    def overflow(reduction):
        _, infected = simulate(reduction)
        return admitted * infected[6::7] - beds

    def restate(program, reduction):
        susceptible, infected = population - first_cases, first_cases
        for week in range(n_weeks):
            for _ in range(7):
                susceptible, infected = day(susceptible, infected, reduction[week])
            program.at_most(admitted * infected, beds, unit=beds)
        loss = weekly_output * (0.05 * ca.sum1(reduction) + 0.3 * ca.sumsqr(reduction))
        return population - susceptible, loss

    problem = jm.Problem(objectives, jm.Real(0, 0.8, n_weeks), inequalities=overflow)
    return Model(problem, False, restate)


def rendezvous():
    """A spacecraft docks in 30 burns (Clohessy-Wiltshire): fuel against its mean square distance.

    Fuel is a sum of 2-norms, most of which are zero at the optimum. Each burn's size is limited.
    """
    n_burns, interval, orbit_rate, largest_burn = 30, 120.0, 1.13e-3, 0.5
    start = np.array([-300.0, -2000.0, 150.0, 0.0, 0.5, 0.0])  # m and m/s
    motion = np.zeros((6, 6))
    motion[:3, 3:] = np.eye(3)
    motion[3, 0], motion[5, 2] = 3 * orbit_rate**2, -(orbit_rate**2)
    motion[3, 4], motion[4, 3] = 2 * orbit_rate, -2 * orbit_rate
    coast = expm(motion * interval)

    def fly(burns):
        def step(state, burn):
            state = coast @ state.at[3:].add(burn)
            return state, state

        return jax.lax.scan(step, jnp.asarray(start), burns)[1]

    def objectives(burns):
        return {
            "fuel": jnp.linalg.norm(burns, axis=1).sum(),
            "distance": jnp.mean(jnp.sum(fly(burns)[:, :3] ** 2, axis=1)),
        }

    def restate(program, burns):
        state, fuel, distance = start, 0, 0
        unit = np.repeat([1000.0, 1.0], 3)
        for burn in ca.horzsplit(burns.T):
            after = unit * program.state(start / unit)
            program.equal(after, coast @ (state + ca.vertcat(0, 0, 0, burn)), unit)
            size = program.norm(burn)
            program.at_most(size, largest_burn)
            state, fuel, distance = after, fuel + size, distance + ca.sumsqr(after[:3])
        program.equal(state, 0, unit)
        return fuel, distance / n_burns

    problem = jm.Problem(
        objectives,
        jm.Real(-1, 1, (n_burns, 3)),
        inequalities=lambda burns: jnp.linalg.norm(burns, axis=1) - largest_burn,
        equalities=lambda burns: fly(burns)[-1],
    )
    return Model(problem, True, restate)
