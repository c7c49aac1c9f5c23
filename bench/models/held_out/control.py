"""Optimal control, by collocation and by simulation."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

import jaxmoo as jm
from bench.models.model import Model


def batch_reactor():
    """A turns into B and B into C: most B, least C and the shortest batch.

    The variables are 12 temperatures and the duration. Each stage is integrated exactly.
    """
    n_stages, feed = 12, 2000.0  # mol/m^3

    def stage(a, b, kelvin, seconds, xp):
        first = 5e3 * xp.exp(-5000 / kelvin) * seconds
        second = 2e8 * xp.exp(-9500 / kelvin) * seconds
        formed = a * first / (first - second) * (xp.exp(-second) - xp.exp(-first))
        return a * xp.exp(-first), b * xp.exp(-second) + formed

    def objectives(x):
        def step(state, kelvin):
            return stage(*state, kelvin, x["duration"] / n_stages, jnp), None

        (a, b), _ = jax.lax.scan(step, (feed, 0.0), x["temperature"])
        return {"product": b, "waste": feed - a - b, "duration": x["duration"]}

    def restate(program, x):
        a, b = feed, 0.0
        for kelvin in ca.vertsplit(x["temperature"]):
            a, b = stage(a, b, kelvin, x["duration"] / n_stages, ca)
        program.within(ca.diff(x["temperature"]), -8, 8, unit=8.0)
        return b, feed - a - b, x["duration"]

    problem = jm.Problem(
        objectives,
        {"temperature": jm.Real(310, 390, n_stages), "duration": jm.Real(300, 7200, log=True)},
        inequalities=lambda x: jnp.diff(x["temperature"]) ** 2 - 8.0**2,
        maximize="product",
    )
    return Model(problem, False, restate)


def sounding_rocket():
    """A vertical ascent through thinning air: most altitude against least propellant.

    Trapezoidal collocation with a free duration, and a limit on the dynamic pressure.
    """
    n_nodes, lift_off_mass, exhaust, gravity = 30, 300.0, 2200.0, 9.81
    drag_area, allowed, lowest_apogee = 0.04, 4e4, 5000.0
    ground = np.array([0, 0, lift_off_mass])

    def pressure(altitude, speed, xp):
        return 0.5 * 1.225 * xp.exp(-altitude / 8500) * speed**2

    def rates(altitude, speed, mass, thrust, xp):
        drag = drag_area * pressure(altitude, speed, xp)
        return [speed, (thrust - drag) / mass - gravity, -thrust / exhaust]

    def objectives(x):
        altitude, _, mass = x["states"][-1]
        return {"altitude": altitude, "propellant": lift_off_mass - mass}

    def dynamics(x):
        states, dt = x["states"], x["duration"] / (n_nodes - 1)
        slopes = jnp.stack(rates(*states.T, x["thrust"], jnp), axis=1)
        defects = states[1:] - states[:-1] - dt / 2 * (slopes[1:] + slopes[:-1])
        return jnp.vstack([states[0] - ground, defects])

    def limits(x):
        altitude, speed, _ = x["states"].T
        return {
            "pressure": pressure(altitude, speed, jnp) - allowed,
            "apogee": lowest_apogee - altitude[-1],
        }

    def restate(program, x):
        states, dt = x["states"], x["duration"] / (n_nodes - 1)
        altitude, speed, mass = ca.horzsplit(states)
        slopes = rates(altitude, speed, mass, x["thrust"], ca)
        for state, slope, unit in zip(
            (altitude, speed, mass), slopes, (1e4, 500, 300), strict=True
        ):
            program.equal(ca.diff(state), dt / 2 * (slope[1:] + slope[:-1]), unit)
        program.equal(states[0, :].T, ground, unit=100.0)
        program.at_most(pressure(altitude, speed, ca), allowed, unit=allowed)
        program.at_most(lowest_apogee, altitude[-1], unit=lowest_apogee)
        return altitude[-1], lift_off_mass - mass[-1]

    space = {
        "states": jm.Real([-10, -10, 150], [6e4, 1200, 310], (n_nodes, 3)),
        "thrust": jm.Real(0, 12000, n_nodes),
        "duration": jm.Real(20, 160),
    }
    problem = jm.Problem(
        objectives, space, inequalities=limits, equalities=dynamics, maximize=["altitude"]
    )
    return Model(problem, False, restate)


def heat_pump():
    """48 hours of heating a house: the bill, degree-hours outside the comfort band, and cycling."""
    n_hours, random = 48, np.random.default_rng(21)
    hour = np.arange(n_hours) % 24
    outside = 2 - 5 * np.cos(np.pi * (hour - 4) / 12) + random.normal(0, 0.5, n_hours)
    is_home = ((hour >= 6) & (hour < 9)) | ((hour >= 16) & (hour < 23))
    weather = {
        "outside": outside,
        "efficiency": 3 + 0.08 * outside,
        "price": 2.2e-4 + 2e-4 * is_home + random.uniform(0, 4e-5, n_hours),  # per Wh
        "coolest": np.where(is_home, 20.5, 17.0),
    }
    warmest, start = 23.0, (19.0, 18.0)

    def step(air, walls, heat, outside):
        to_walls = 900 * (air - walls)
        air = air + (heat - to_walls - 120 * (air - outside)) / 2500
        return air, walls + (to_walls - 130 * (walls - outside)) / 15000

    def objectives(power, data):
        def advance(state, inputs):
            state = step(*state, *inputs)
            return state, state[0]

        _, air = jax.lax.scan(advance, start, (data["efficiency"] * power, data["outside"]))
        discomfort = jnp.clip(data["coolest"] - air, min=0) + jnp.clip(air - warmest, min=0)
        return {
            "bill": data["price"] @ power,
            "discomfort": discomfort.sum(),
            "cycling": jnp.abs(jnp.diff(power)).sum(),
        }

    def restate(program, power):
        air, walls = (program.state(np.full(n_hours, first), unit=20.0) for first in start)
        before = ca.vertcat(start[0], air[:-1]), ca.vertcat(start[1], walls[:-1])
        after = step(*before, weather["efficiency"] * power, outside)
        program.equal(ca.vertcat(air, walls), ca.vertcat(*after))
        outside_band = ca.vertcat(weather["coolest"] - air, air - warmest)
        return (
            ca.dot(weather["price"], power),
            ca.sum1(program.positive_part(outside_band)),
            ca.sum1(program.abs(ca.diff(power), unit=1000.0)),
        )

    return Model(jm.Problem(objectives, jm.Real(0, 3500, n_hours), data=weather), True, restate)
