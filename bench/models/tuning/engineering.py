"""Design problems in SI units."""

import casadi as ca
import jax.numpy as jnp
import numpy as np

import jaxmoo as jm
from bench.models.model import Model


def rotor_shaft():
    """A hollow shaft with a disc: mass against sag, in 3 variables on logarithmic scales.

    The critical speed must stay 25% away from the running speed, which cuts the front in two.
    """
    young, density, disc, torque, running_speed = 210e9, 7850.0, 40.0, 300.0, 600.0
    allowed_shear, margin, gravity = 80e6, 0.25, 9.81

    def analyse(x):
        outer, inner = x["diameter"], x["diameter"] - 2 * x["wall"]
        inertia = np.pi / 64 * (outer**4 - inner**4)
        mass = density * np.pi / 4 * (outer**2 - inner**2) * x["span"]
        stiffness = 48 * young * inertia / x["span"] ** 3
        moving_mass = disc + 17 / 35 * mass
        speed_ratio = (stiffness / moving_mass) ** 0.5 / running_speed
        shear = torque * outer / (4 * inertia)
        return mass, gravity * moving_mass / stiffness, speed_ratio, shear

    def objectives(x):
        mass, sag, _, _ = analyse(x)
        return {"mass": mass, "sag": sag}

    def limits(x):
        _, _, speed_ratio, shear = analyse(x)
        return {
            "resonance": margin - jnp.abs(speed_ratio - 1),
            "shear": shear - allowed_shear,
            "buckling": x["diameter"] / x["wall"] - 20,
            "bore": 2 * x["wall"] - x["diameter"],
            "bearings": 9 * x["diameter"] - x["span"],
        }

    def restate(program, x):
        mass, sag, speed_ratio, shear = analyse(x)
        program.at_most(margin**2, (speed_ratio - 1) ** 2)
        program.at_most(shear, allowed_shear, unit=allowed_shear)
        program.within(x["diameter"] / x["wall"], 2, 20)
        program.at_most(9 * x["diameter"], x["span"])
        return mass, sag

    space = {
        "diameter": jm.Real(0.02, 0.12, log=True),
        "wall": jm.Real(0.001, 0.02, log=True),
        "span": jm.Real(0.6, 1.5),
    }
    return Model(jm.Problem(objectives, space, inequalities=limits), False, restate)


def heat_spreader():
    """84 copper straps of a grid carry three chips' heat to a cooled edge.

    Mass stands against the hottest node: a maximum over the result of a linear solve.
    """
    side, pitch, width, conductivity, density, coolant = 7, 0.01, 0.004, 390.0, 8960.0, 25.0
    nodes = np.arange(side**2).reshape(side, side)
    tails = np.append(nodes[:, :-1], nodes[:-1])
    heads = np.append(nodes[:, 1:], nodes[1:])
    incidence = np.eye(side**2)[heads] - np.eye(side**2)[tails]
    heat = np.zeros(side**2)
    heat[[nodes[2, 1], nodes[5, 3], nodes[3, 5]]] = [6.0, 4.0, 8.0]
    to_coolant = np.full(side**2, 0.002)  # W/K
    to_coolant[nodes[0]] = 0.5

    def objectives(thickness):
        conductance = conductivity * width * thickness / pitch
        network = incidence.T @ (conductance[:, None] * incidence) + jnp.diag(to_coolant)
        temperature = coolant + jnp.linalg.solve(network, heat)
        return {"mass": density * width * pitch * thickness.sum(), "hottest": temperature.max()}

    def restate(program, thickness):
        rise = program.state(np.full(side**2, 30.0), unit=50.0, lower=0.0)
        differences = ca.sparsify(ca.DM(incidence))
        flow = conductivity * width / pitch * thickness * (differences @ rise)
        program.equal(differences.T @ flow + to_coolant * rise, heat)
        mass = density * width * pitch * ca.sum1(thickness)
        return mass, coolant + program.largest(rise, unit=50.0)

    return Model(jm.Problem(objectives, jm.Real(2e-4, 3e-3, len(tails))), False, restate)
