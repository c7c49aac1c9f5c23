"""Power plants and markets."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

import jaxmoo as jm
from bench.models.model import Model


def valve_points():
    """Three steam units meet a demand: cost, with a ripple at each valve, against NOx.

    The ripples are rectified sines, so the front comes in concave pieces with gaps between them.
    """
    demand, least, most = 800.0, np.array([100.0, 90, 50]), np.array([550.0, 400, 220])
    price, curvature = np.array([7.2, 8.9, 10.5]), np.array([1.5e-3, 2e-3, 4.5e-3])
    ripple, pitch = np.array([110.0, 80, 50]), np.array([0.03, 0.04, 0.06])
    nox, nox_curvature = np.array([0.9, 0.45, 0.2]), np.array([1.2e-3, 9e-4, 1.1e-3])

    def objectives(power):
        valves = jnp.abs(ripple * jnp.sin(pitch * (power - least)))
        return {
            "cost": jnp.sum(price * power + curvature * power**2 + valves),
            "nox": jnp.sum(nox * power + nox_curvature * power**2),
        }

    def restate(program, power):
        program.equal(ca.sum1(power), demand, unit=demand)
        valves = ripple * program.abs(ca.sin(pitch * (power - least)))
        cost = ca.sum1(price * power + curvature * power**2 + valves)
        return cost, ca.sum1(nox * power + nox_curvature * power**2)

    def grid():
        others = np.linspace(least[1:], most[1:], 120)
        second, third = (axis.ravel() for axis in np.meshgrid(*others.T))
        power = np.column_stack([demand - second - third, second, third])
        return power[space.contains(power, rounding=0)]

    space = jm.Real(least, most)
    problem = jm.Problem(objectives, space, equalities=lambda power: power.sum() - demand)
    return Model(problem, False, restate, grid=grid)


def hydro_cascade():
    """Three dams over 96 hours: most revenue against the river's swings, in 288 releases (m^3/s).

    The reservoirs, in cubic metres, stay within their limits and end as they began.
    """
    n_hours, seconds, random = 96, 3600.0, np.random.default_rng(23)
    hours = np.arange(n_hours)
    price = 60 - 20 * np.cos(np.pi * (hours - 2) / 12) - 15 * np.cos(np.pi * (hours - 2) / 6)
    price = price + random.normal(0, 4, n_hours)
    inflow = np.outer(1 + 0.3 * np.sin(hours / 15), [60.0, 15, 10])
    leeway, turbines = np.array([2e6, 4e5, 6e5]), np.array([140.0, 160, 190])
    megawatts = np.array([0.9, 0.35, 0.5])  # for each m^3/s, before friction
    friction = 0.12 * megawatts / turbines
    routing = np.eye(3, k=1) - np.eye(3)

    def objectives(release):
        return {
            "revenue": price @ (release @ megawatts - release**2 @ friction),
            "swings": jnp.sum(jnp.diff(release, axis=0) ** 2),
        }

    def stored(release):
        return seconds * jnp.cumsum(inflow + release @ routing, axis=0)

    def restate(program, release):
        gains = seconds * (inflow + release @ ca.sparsify(ca.DM(routing)))
        for gain, limit in zip(ca.horzsplit(gains), leeway, strict=True):
            level = program.state(np.zeros(n_hours - 1), limit, lower=-limit, upper=limit)
            program.equal(ca.diff(ca.vertcat(0, level, 0)), gain, unit=limit)
        revenue = ca.dot(price, release @ megawatts - release**2 @ friction)
        return revenue, ca.sumsqr(release[1:, :] - release[:-1, :])

    problem = jm.Problem(
        objectives,
        jm.Real(10, turbines, (n_hours, 3)),
        inequalities=lambda release: jnp.abs(stored(release)) - leeway,
        equalities=lambda release: stored(release)[-1],
        maximize=["revenue"],
    )
    return Model(problem, True, restate)


def wind_bids():
    """A wind farm's day-ahead bids for four blocks, and a hedge: mean profit against its worst 10%.

    In each of 200 scenarios, a surplus is sold below the day's price and a deficit bought above it.
    """
    n_scenarios, n_blocks, n_worst, hours, random = 200, 4, 20, 6.0, np.random.default_rng(25)
    weather = 0.8 * random.normal(size=(n_scenarios, 1)) + 0.6 * random.normal(
        size=(n_scenarios, n_blocks)
    )
    wind = 80 / (1 + np.exp(-weather - np.array([0.6, 0.1, -0.4, 0.3])))
    level = np.exp(0.3 * random.normal(size=(n_scenarios, 1)) - 0.15 * weather)
    price = np.array([45.0, 70, 60, 85]) * level
    scenarios = {
        "wind": wind,
        "price": price,
        "sell": price * random.uniform(0.4, 0.9, price.shape),
        "buy": price * random.uniform(1.05, 1.5, price.shape),
        "swap": 24 * (0.95 * price.mean() - price.mean(axis=1)),
    }

    def objectives(x, data):
        surplus = data["wind"] - x["bids"]
        settled = data["sell"] * jnp.maximum(surplus, 0) + data["buy"] * jnp.minimum(surplus, 0)
        profit = hours * jnp.sum(data["price"] * x["bids"] + settled, axis=1)
        profit += x["hedge"] * data["swap"]
        return {"mean": profit.mean(), "worst": -jax.lax.top_k(-profit, n_worst)[0].mean()}

    def restate(program, x):
        profit = x["hedge"] * scenarios["swap"]
        for block, bid in enumerate(ca.vertsplit(x["bids"])):
            buy, sell = scenarios["buy"][:, block], scenarios["sell"][:, block]
            surplus = wind[:, block] - bid
            penalty = (buy - sell) * program.positive_part(-surplus, unit=80.0)
            profit += hours * (price[:, block] * bid + sell * surplus - penalty)
        return ca.sum1(profit) / n_scenarios, -program.tail_mean(-profit, n_worst, unit=5e4)

    space = {"bids": jm.Real(0, 80, n_blocks), "hedge": jm.Real(0, 60)}
    return Model(jm.Problem(objectives, space, maximize=True, data=scenarios), True, restate)
