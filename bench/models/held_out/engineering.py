"""Design problems in SI units."""

import casadi as ca
import jax.numpy as jnp
import numpy as np

import jaxmoo as jm
from bench.models.model import Model


def vibration_absorber():
    """A tuned mass on a footbridge: the deck's peak motion, the damper's peak stroke, its mass.

    The peaks are maxima of complex amplitudes over 41 frequencies. All three variables are
    searched on logarithmic scales.
    """
    deck_mass, deck_stiffness, deck_damping, force = 2e4, 3.2e6, 1.5e4, 1500.0
    frequency = np.sqrt(deck_stiffness / deck_mass) * np.linspace(0.7, 1.3, 41)

    def objectives(x):
        mass, stiffness, damping = x
        link = stiffness + 1j * frequency * damping
        inertia = mass * frequency**2
        deck = deck_stiffness + 1j * frequency * deck_damping - deck_mass * frequency**2
        motion = force * (link - inertia) / (deck * (link - inertia) - link * inertia)
        stroke = motion * inertia / (link - inertia)
        return {"motion": jnp.abs(motion).max(), "stroke": jnp.abs(stroke).max(), "mass": mass}

    def restate(program, x):
        mass, stiffness, damping = ca.vertsplit(x)
        inertia, drag = mass * frequency**2, damping * frequency
        deck, deck_drag = deck_stiffness - deck_mass * frequency**2, deck_damping * frequency
        real = deck * (stiffness - inertia) - deck_drag * drag - stiffness * inertia
        imaginary = deck * drag + deck_drag * (stiffness - inertia) - drag * inertia
        gain = force / ca.hypot(real, imaginary)
        motion = program.largest(gain * ca.hypot(stiffness - inertia, drag), unit=0.005)
        return motion, program.largest(gain * inertia, unit=0.005), mass

    space = jm.Real([100, 5e3, 100], [1500, 5e5, 8e3], log=True, names=["kg", "N/m", "Ns/m"])
    return Model(jm.Problem(objectives, space), False, restate)


def stepped_beam():
    """The widths and heights of a cantilever's 40 segments: mass against the tip's deflection."""
    n_segments, length, load, young, density, allowed = 40, 5.0, 5e4, 2e11, 7850.0, 1.4e8
    slenderest = 12.0
    arms = np.linspace(length, 0, n_segments + 1)
    flexibility = 4 * load / young * -np.diff(arms**3)

    def objectives(x):
        return {
            "mass": density * length * jnp.mean(x["width"] * x["height"]),
            "deflection": jnp.sum(flexibility / (x["width"] * x["height"] ** 3)),
        }

    def limits(x):
        return {
            "stress": 6 * load * arms[:-1] / (x["width"] * x["height"] ** 2) - allowed,
            "slenderness": x["height"] - slenderest * x["width"],
            "steps": jnp.abs(jnp.diff(x["height"])) - 0.015,
        }

    def restate(program, x):
        width, height = x["width"], x["height"]
        program.at_most(ca.log(6 * load * arms[:-1] / allowed), ca.log(width) + 2 * ca.log(height))
        program.at_most(height, slenderest * width)
        program.within(height[1:] - height[:-1], -0.015, 0.015, unit=0.1)
        mass = density * length / n_segments * ca.dot(width, height)
        return mass, ca.sum1(flexibility / (width * height**3))

    space = {"width": jm.Real(0.01, 0.15, n_segments), "height": jm.Real(0.05, 0.9, n_segments)}
    return Model(jm.Problem(objectives, space, inequalities=limits), False, restate)
