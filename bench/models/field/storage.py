"""A linear program with an `abs` in it."""

import casadi as ca
import jax.numpy as jnp
import numpy as np

import jaxmoo as jm
from bench.models.field.raced import RacedModel, SmoothForm


def battery(scale=1):
    """48 hours of a home battery: the bill against the energy that passes through it."""
    n_hours, power, room, reserve = 48 * scale, 3.0, 5.0, 4.0
    daily = np.sin(2 * np.pi * (np.arange(n_hours) - 12) / 24)
    tariff = 0.25 + 0.12 * daily + 0.04 * np.random.default_rng(1).normal(size=n_hours)

    def objectives(charge):
        return {"bill": tariff @ charge, "throughput": jnp.sum(jnp.abs(charge))}

    def levels(charge):
        stored = jnp.cumsum(charge)
        return {"full": stored - room, "empty": -reserve - stored}

    def restate(program, charge):
        stored = program.state(np.zeros(n_hours), lower=-reserve, upper=room)
        program.equal(stored, ca.vertcat(0, stored[:-1]) + charge)
        program.equal(stored[-1], 0)
        return ca.dot(tariff, charge), ca.sum1(program.abs(charge))

    def net(flows):
        return flows[:n_hours] - flows[n_hours:]

    def split_outputs(flows):
        charge = net(flows)
        limits = jnp.concatenate(list(levels(charge).values()))
        return (tariff @ charge, flows.sum()), limits, charge.sum(keepdims=True)

    idle = np.zeros(2 * n_hours)
    smooth = SmoothForm(split_outputs, idle, idle + power, idle, net, objective_size=1000.0)
    space = jm.Real(-power, power, n_hours)
    problem = jm.Problem(objectives, space, inequalities=levels, equalities=lambda x: x.sum())
    return RacedModel(problem, True, restate, smooth=smooth)
