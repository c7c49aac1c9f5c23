"""A truss and a tank."""

from itertools import combinations, product

import casadi as ca
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csc_matrix

import jaxmoo as jm
from bench.models.field.peers import Ipopt, sweep_caps
from bench.models.field.raced import RacedModel, SmoothForm
from bench.models.model import Front


def _cantilever(n_bays, depth):
    """Return a braced grid's bar lengths, its bars' elongation per displacement, and its load.

    The first column of joints is fixed. A unit force pulls the middle of the last one down.
    """
    joints = list(product(range(n_bays + 1), range(depth + 1)))
    n_fixed = depth + 1
    lengths, rows = [], []
    for (tail, here), (head, there) in combinations(enumerate(joints), 2):
        offset = (there[0] - here[0], there[1] - here[1])
        if head >= n_fixed and max(map(abs, offset)) == 1:
            lengths.append(np.hypot(*offset))
            row = np.zeros((len(joints), 2))
            row[head], row[tail] = offset, np.negative(offset)
            rows.append(row[n_fixed:].ravel() / lengths[-1])
    load = np.zeros((len(joints), 2))
    load[joints.index((n_bays, depth // 2)), 1] = -1
    return np.array(lengths), np.array(rows), load[n_fixed:].ravel()


def truss(scale=1):
    """The areas of 108 bars: volume against compliance, with every stress between -1 and 1.

    A larger truss is deeper as well as longer, or no areas would bear the load.
    """
    thinnest, thickest, depth = 0.05, 10.0, round(2 * np.sqrt(scale))
    lengths, elongation, load = _cantilever(round(108 * scale / (4 * depth + 1)), depth)

    def displacements(areas):
        stiffness = elongation.T @ ((areas / lengths)[:, None] * elongation)
        return jnp.linalg.solve(stiffness, load)

    def excess_stress(moved):
        stress = elongation @ moved / lengths
        return jnp.concatenate([stress - 1, -1 - stress])

    def objectives(areas):
        return {"volume": lengths @ areas, "compliance": load @ displacements(areas)}

    def restate(program, areas):
        sparse = ca.DM(csc_matrix(elongation))
        moved = program.state(np.zeros(len(load)), unit=10.0)
        stress = program.state(np.zeros(len(lengths)), lower=-1.0, upper=1.0)
        program.equal(stress * lengths, sparse @ moved)
        program.equal(sparse.T @ (areas * stress), load)
        return ca.dot(lengths, areas), ca.dot(ca.sparsify(ca.DM(load)), moved)

    def outputs(areas):
        moved = displacements(areas)
        return (lengths @ areas, load @ moved), excess_stress(moved), jnp.zeros(0)

    ones = np.ones(len(lengths))
    smooth = SmoothForm(outputs, thinnest * ones, thickest * ones, 4 * ones, objective_size=30.0)
    problem = jm.Problem(
        objectives,
        jm.Real(thinnest, thickest, len(lengths)),
        inequalities=lambda areas: excess_stress(displacements(areas)),
    )

    def by_caps():
        # Tracing a larger truss takes too long. This has one start, and its stiffest end keeps
        # some volume in bars that carry nothing.
        x = sweep_caps(Ipopt(model, tolerance=1e-7), n_points=120, needs_exact_zero=False)
        stiffnesses = (elongation.T @ ((areas / lengths)[:, None] * elongation) for areas in x)
        compliances = [load @ np.linalg.solve(stiffness, load) for stiffness in stiffnesses]
        return Front(x, np.column_stack([x @ lengths, compliances]))

    model = RacedModel(problem, False, restate, None if scale == 1 else by_caps, smooth=smooth)
    return model


def tank():
    """A tank's wall, radius and length: cost against its shortages of volume and of wall."""
    volume, wall_per_radius = 1.3e6, 0.02
    lower, upper = np.array([0.06, 10, 10]), np.array([6.0, 200, 240])
    typical = np.array([1.0, 50, 200])
    margin = 1 + 1e-5  # a solver aims past each demand, so that its tolerance leaves no shortage

    def cost(wall, radius, length):
        return wall * radius * (length + 3 * radius)

    def deficits(wall, radius, length, margin=1.0):
        missing_volume = margin * volume - np.pi * radius**2 * length
        return missing_volume, margin * wall_per_radius * radius - wall

    def objectives(x):
        shortage = sum(jnp.maximum(deficit, 0) for deficit in deficits(*x))
        return {"cost": cost(*x), "shortage": shortage}

    def restate(program, x):
        of_volume, of_wall = deficits(*ca.vertsplit(x), margin)
        shortage = program.positive_part(of_volume, unit=volume) + program.positive_part(of_wall)
        return cost(*ca.vertsplit(x)), shortage

    def closed_form():
        # The thinnest tank grows until it holds the volume, and only then does its wall thicken.
        # For a given volume the cheapest length is six radii, as far as the bounds allow.
        held = np.linspace(np.pi * lower[1] ** 2 * lower[2], volume * (1 + 1e-14), 200)
        radius = np.maximum(np.cbrt(held / (6 * np.pi)), np.sqrt(held / (np.pi * upper[2])))
        radius = np.maximum(radius, lower[1])
        length = np.clip(held / (np.pi * radius**2), lower[2], upper[2])
        growing = np.column_stack([np.full(len(held), lower[0]), radius, length])
        walls = np.linspace(lower[0], wall_per_radius * radius[-1], 100)[1:]
        x = np.vstack([growing, [(wall, radius[-1], length[-1]) for wall in walls]])
        return Front(x, np.column_stack([cost(*x.T), np.maximum(deficits(*x.T), 0).sum(axis=0)]))

    def to_x(z):
        return typical * z[:3]

    def split_outputs(z):
        units, shortages = np.array([volume, 1.0]), z[3:]
        uncovered = jnp.stack(deficits(*to_x(z), margin)) / units - shortages
        return (cost(*to_x(z)), units @ shortages), uncovered, jnp.zeros(0)

    smooth = SmoothForm(
        split_outputs,
        lower=np.append(lower / typical, [0, 0]),
        upper=np.append(upper / typical, [1, wall_per_radius * upper[1]]),
        start=np.ones(5),
        to_x=to_x,
        objective_size=100.0,
    )
    problem = jm.Problem(objectives, jm.Real(lower, upper))
    return RacedModel(problem, False, restate, closed_form, smooth=smooth, needs_exact_zero=True)
