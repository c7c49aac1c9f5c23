"""Power systems and storage."""

import casadi as ca
import jax.numpy as jnp
import numpy as np

import jaxmoo as jm
from bench.models.model import Model


def dispatch():
    """12 plants over 25 hours, with ramp limits: fuel cost against CO2, in 300 variables (MW)."""
    n_hours, n_plants, random = 25, 12, np.random.default_rng(3)
    capacity = np.geomspace(900, 60, n_plants)
    ramp = capacity * np.linspace(0.08, 0.6, n_plants)
    price = np.linspace(18, 85, n_plants) * random.uniform(0.9, 1.1, n_plants)
    curvature = 0.15 * price / capacity
    co2 = np.linspace(1.1, 0.3, n_plants) * random.uniform(0.75, 1.25, n_plants)
    hours = np.arange(n_hours)
    demand = 2100 - 550 * np.cos(np.pi * (hours - 3) / 12) - 250 * np.cos(np.pi * (hours - 2) / 6)

    def objectives(power):
        return {"cost": jnp.sum(price * power + curvature * power**2), "co2": jnp.sum(co2 * power)}

    def restate(program, power):
        program.equal(ca.sum2(power), demand, unit=1000.0)
        change = (power[1:, :] - power[:-1, :]) @ ca.diag(1 / ramp)
        program.within(change, -1, 1)
        return ca.sum1(power @ price + power**2 @ curvature), ca.sum1(power @ co2)

    problem = jm.Problem(
        objectives,
        jm.Real(0.15 * capacity, capacity, (n_hours, n_plants)),
        inequalities=lambda power: jnp.abs(jnp.diff(power, axis=0)) - ramp,
        equalities=lambda power: power.sum(axis=1) - demand,
    )
    return Model(problem, True, restate)


def power_flow():
    """AC optimal power flow on 12 buses, in complex numbers: cost, emissions and losses."""
    n_buses, base, rating, random = 12, 100.0, 130.0, np.random.default_rng(5)
    lines = [(bus, (bus + 1) % n_buses) for bus in range(n_buses)] + [(0, 5), (2, 8), (4, 10)]
    tails, heads = np.array(lines).T
    reactance = random.uniform(0.05, 0.15, len(lines))
    admittance = 1 / (reactance * (random.uniform(0.15, 0.4, len(lines)) + 1j))
    incidence = np.eye(n_buses)[tails] - np.eye(n_buses)[heads]
    bus_admittance = incidence.T @ (admittance[:, None] * incidence)
    plants = np.eye(n_buses)[:, [0, 3, 6, 9]]
    load = random.uniform(25, 70, n_buses) * (1 - plants.sum(axis=1)) * (1 + 0.3j)  # MVA
    price, co2 = np.array([18.0, 27, 42, 33]), np.array([1.0, 0.45, 0.3, 0.8])

    def voltages(x):
        return x["voltage"] * jnp.exp(1j * jnp.append(0.0, x["angle"]))

    def objectives(x):
        power = x["active"]
        return {
            "cost": price @ power + 0.04 * power @ power,
            "emissions": co2 @ power + 8e-4 * power @ power,
            "losses": power.sum() - load.real.sum(),
        }

    def balance(x):
        voltage = voltages(x)
        injected = base * voltage * jnp.conj(bus_admittance @ voltage)
        mismatch = plants @ (x["active"] + 1j * x["reactive"]) - load - injected
        return {"active": mismatch.real, "reactive": mismatch.imag}

    def overload(x):
        voltage = voltages(x)
        flow = base * voltage[tails] * jnp.conj(admittance * (incidence @ voltage))
        return jnp.abs(flow) - rating

    def restate(program, x):
        angle, power = ca.vertcat(0, x["angle"]), x["active"]
        active = (plants @ power - load.real) / base
        reactive = (plants @ x["reactive"] - load.imag) / base
        for (tail, head), line in zip(lines, admittance, strict=True):
            for here, there in ((tail, head), (head, tail)):
                product = x["voltage"][here] * x["voltage"][there]
                along = x["voltage"][here] ** 2 - product * ca.cos(angle[here] - angle[there])
                across = product * ca.sin(angle[here] - angle[there])
                p = line.real * along - line.imag * across
                q = -line.imag * along - line.real * across
                active[here] -= p
                reactive[here] -= q
                if here == tail:
                    program.at_most(p**2 + q**2, (rating / base) ** 2)
        program.equal(ca.vertcat(active, reactive), 0)
        squares = ca.sumsqr(power)
        cost, emissions = ca.dot(price, power) + 0.04 * squares, ca.dot(co2, power) + 8e-4 * squares
        return cost, emissions, ca.sum1(power) - load.real.sum()

    space = {
        "active": jm.Real(10, [300, 200, 200, 150]),
        "reactive": jm.Real(-60, 100, 4),
        "voltage": jm.Real(0.94, 1.06, n_buses),
        "angle": jm.Real(-0.6, 0.6, n_buses - 1),
    }
    problem = jm.Problem(objectives, space, inequalities=overload, equalities=balance)
    return Model(problem, False, restate)


def solar_storage():
    """A shop's battery over 48 half hours: the bill, the peak import and the wear.

    Power is bought dearer than it is sold, written with `where`. The forecasts are data.
    """
    n_steps, dt, capacity, first_level, random = 48, 0.5, 60.0, 20.0, np.random.default_rng(7)
    hours = dt * np.arange(n_steps)
    demand = 12 + 22 * np.exp(-(((hours - 18.5) / 2) ** 2)) + random.uniform(0, 4, n_steps)
    solar = 38 * np.maximum(np.sin(np.pi * (hours - 6) / 12), 0) ** 2
    buy = np.select([hours < 6, (hours >= 7) & (hours < 10), hours >= 21], [0.14, 0.45, 0.2], 0.28)
    forecast = {"net_load": demand - solar, "buy": buy, "sell": np.full(n_steps, 0.06)}

    def objectives(charge, data):
        grid = data["net_load"] + charge
        bill = dt * jnp.sum(jnp.where(grid > 0, data["buy"] * grid, data["sell"] * grid))
        return {"bill": bill, "peak": grid.max(), "wear": dt * jnp.sum(charge**2)}

    def levels(charge, data):
        level = first_level + dt * jnp.cumsum(charge)
        return {"full": level - capacity, "empty": -level, "refilled": first_level - level[-1]}

    def restate(program, charge):
        grid = forecast["net_load"] + charge
        level = program.state(np.full(n_steps, first_level), unit=capacity, lower=0.0)
        program.equal(level, ca.vertcat(first_level, level[:-1]) + dt * charge, unit=capacity)
        program.at_most(level, capacity, unit=capacity)
        program.at_most(first_level, level[-1], unit=capacity)
        bought = program.positive_part(grid, unit=20.0)
        bill = dt * (ca.dot(forecast["sell"], grid) + ca.dot(buy - forecast["sell"], bought))
        return bill, program.largest(grid, unit=20.0), dt * ca.sumsqr(charge)

    problem = jm.Problem(objectives, jm.Real(-25, 25, n_steps), inequalities=levels, data=forecast)
    return Model(problem, True, restate)
