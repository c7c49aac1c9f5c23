"""A model restated as a smooth program in CasADi, and its subproblems solved by IPOPT or HiGHS."""

from functools import reduce
from typing import NamedTuple

import casadi as ca
import numpy as np

import jaxmoo as jm

FEASIBLE = 1e-7  # a program's constraints are scaled to about one
AUGMENTATION = 1e-4  # the weight on the sum of the objectives that rules out weak optima
QUIET_IPOPT = {"print_level": 0, "sb": "yes"}
WARM_IPOPT = {  # start from the given multipliers, and stay near the given point
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
    "mu_init": 1e-6,
}


class Program:
    """Variables, constraints and objectives, with each kink split into a variable and its limits.

    `x` has the structure of the space, in the user's units. The unknowns behind it are scaled to
    about one; `unit` is the typical size of whatever it comes with.
    """

    def __init__(self, space):
        self.unknowns = ca.SX(0, 1)
        self.lower, self.upper, self.start = np.zeros((3, 0))
        self.tight = ca.SX(0, 1)  # the unknowns, with each split kink at its true value
        self.inequalities, self.equalities = ca.SX(0, 1), ca.SX(0, 1)
        self.values = ca.SX(0, 1)
        self.n_variables = space.size
        self._encoders = []  # for each part of the space, from its values to its unknowns
        parts = {name: self._variable(part, where) for name, part, where in space.parts()}
        self.x = parts["x"] if isinstance(space, jm.Real | jm.Simplex) else parts

    def _variable(self, space, where):
        if getattr(space, "log", False):
            lower, upper = np.log(space.lower), np.log(space.upper)
            values = ca.exp(self._add(lower, upper, (lower + upper) / 2))
            self._encoders.append(lambda x: np.log(x[where]))
        else:
            unit = np.maximum(np.abs(space.lower), np.abs(space.upper))
            unit[unit == 0] = 1
            lower, upper = space.lower / unit, space.upper / unit
            values = unit * self._add(lower, upper, (lower + upper) / 2)
            self._encoders.append(lambda x: x[where] / unit)
        if isinstance(space, jm.Simplex):
            self.equal(ca.sum1(values), 1)
        self.values = ca.vertcat(self.values, values)
        return values.reshape(space.shape[::-1]).T if len(space.shape) == 2 else values

    def _add(self, lower, upper, start, true_value=None):
        symbols = ca.SX.sym("z", len(start))
        tight = symbols if true_value is None else self._tightened(true_value)
        self.unknowns = ca.vertcat(self.unknowns, symbols)
        self.tight = ca.vertcat(self.tight, tight)
        self.lower = np.append(self.lower, np.broadcast_to(lower, len(start)))
        self.upper = np.append(self.upper, np.broadcast_to(upper, len(start)))
        self.start = np.append(self.start, start)
        return symbols

    def _tightened(self, expression):
        return ca.substitute(expression, self.unknowns, self.tight)

    def start_at(self, x):
        """Return unknowns that start from a flat point of the space."""
        encoded = [encode(x) for encode in self._encoders]
        return np.concatenate([*encoded, self.start[self.n_variables :]])

    def state(self, start, unit=1.0, lower=-np.inf, upper=np.inf):
        """Add unknowns that the JAX model computes, for equalities to determine."""
        return unit * self._add(lower / unit, upper / unit, np.atleast_1d(start) / unit)

    def at_most(self, left, right, unit=1.0):
        self.inequalities = ca.vertcat(self.inequalities, ca.vec((left - right) / unit))

    def equal(self, left, right, unit=1.0):
        self.equalities = ca.vertcat(self.equalities, ca.vec((left - right) / unit))

    def within(self, value, lower, upper, unit=1.0):
        self.at_most(lower, value, unit)
        self.at_most(value, upper, unit)

    def positive_part(self, vector, unit=1.0):
        """Return max(vector, 0). As for all kinks, less of it must never be worse."""
        top = self._add(0, np.inf, np.zeros(vector.numel()), ca.fmax(vector, 0) / unit)
        self.at_most(vector / unit, top)
        return unit * top

    def abs(self, vector, unit=1.0):
        return 2 * self.positive_part(vector, unit) - vector

    def largest(self, vector, unit=1.0):
        true_value = reduce(ca.fmax, ca.vertsplit(vector)) / unit
        top = self._add(-np.inf, np.inf, [0.0], true_value)
        self.at_most(vector / unit, top)
        return unit * top

    def norm(self, vector, unit=1.0):
        """Return the 2-norm, as a length times a direction: that is smooth at zero too."""
        scaled = vector / unit
        true_length = ca.norm_2(scaled)
        true_direction = scaled / ca.fmax(true_length, np.finfo(float).tiny)
        length = self._add(0, np.inf, [0.0], true_length)
        direction = self._add(-np.inf, np.inf, np.zeros(vector.numel()), true_direction)
        self.equal(scaled, length * direction)
        self.at_most(ca.sumsqr(direction), 1)
        return unit * length

    def tail_mean(self, losses, count, unit=1.0):
        """Return the mean of the `count` largest losses, as Rockafellar and Uryasev do."""
        threshold = self.state(0.0, unit)
        return threshold + ca.sum1(self.positive_part(losses - threshold, unit)) / count

    def minimize(self, objectives, signs):
        self.objectives = ca.vertcat(*objectives) * signs.astype(float)


class Point(NamedTuple):
    """A feasible point of a program, with minimized objectives."""

    unknowns: np.ndarray
    x: np.ndarray
    f: np.ndarray
    multipliers: dict | None = None  # of the projection that found it


class Solver:
    """Minimizes `weights @ f / span + t` subject to `f / span - t <= caps / span`."""

    def __init__(self, program):
        self.program = program
        self.n_objectives = program.objectives.numel()
        unknowns, t = program.unknowns, ca.SX.sym("t")
        weights, span = (ca.SX.sym(name, self.n_objectives) for name in ("weights", "span"))
        scaled = program.objectives / span
        subproblem = {
            "x": ca.vertcat(unknowns, t),
            "p": ca.vertcat(weights, span),
            "f": ca.dot(weights, scaled) + t,
            "g": ca.vertcat(program.equalities, program.inequalities, scaled - t),
        }
        options = {"print_time": False, "error_on_fail": False}
        if ca.is_linear(subproblem["g"], subproblem["x"]):
            highs = {"output_flag": False, "primal_feasibility_tolerance": 1e-9}
            highs |= {"dual_feasibility_tolerance": 1e-9, "presolve": "off"}
            self._cold = ca.qpsol("lp", "highs", subproblem, options | {"highs": highs})
            self._warm = self._cold
        else:
            options |= {"show_eval_warnings": False, "calc_lam_p": False}
            cold = QUIET_IPOPT | {"tol": 1e-9, "bound_relax_factor": 0.0, "max_iter": 300}
            cold |= {"mu_init": 1e-3, "mumps_pivot_order": 6}  # the ordering for dense rows
            warm = cold | WARM_IPOPT | {"max_iter": 50}
            self._cold = ca.nlpsol("cold", "ipopt", subproblem, options | {"ipopt": cold})
            self._warm = ca.nlpsol("warm", "ipopt", subproblem, options | {"ipopt": warm})
        violations = ca.vertcat(0, program.inequalities, ca.fabs(program.equalities))
        self._tighten = ca.Function("tighten", [unknowns], [program.tight])
        self._read = ca.Function(
            "read", [unknowns], [program.values, program.objectives, violations]
        )

    def read(self, unknowns):
        """Return the point with its kinks at their true values, and its largest violation."""
        unknowns = self._tighten(unknowns).full().ravel()
        x, f, violations = (output.full().ravel() for output in self._read(unknowns))
        return Point(unknowns, x, f), violations.max()

    def random_start(self, random):
        start, n = self.program.start.copy(), self.program.n_variables
        start[:n] = random.uniform(self.program.lower[:n], self.program.upper[:n])
        return start

    def minimize(self, index, caps, span, start):
        """Minimize one objective with all of them capped. None means that the solver failed."""
        weights = np.eye(self.n_objectives)[index]
        point = self._run(weights, caps, span, start, t_limit=0.0)
        return point and point._replace(multipliers=None)

    def project(self, anchor, span, start, multipliers=None):
        """Minimize the largest of `(f - anchor) / span`. None means that the solver failed."""
        weights = np.full(self.n_objectives, AUGMENTATION)
        point = multipliers and self._run(weights, anchor, span, start, np.inf, multipliers)
        return point or self._run(weights, anchor, span, start, np.inf)

    def _run(self, weights, caps, span, start, t_limit, multipliers=None):
        program, (first, _) = self.program, self.read(start)
        t = np.clip(np.max((first.f - caps) / span), -t_limit, t_limit)
        n_equalities, n_inequalities = program.equalities.numel(), program.inequalities.numel()
        solve = self._warm if multipliers else self._cold
        found = solve(
            x0=np.append(first.unknowns, t),
            p=np.append(weights, span),
            lbx=np.append(program.lower, -t_limit),
            ubx=np.append(program.upper, t_limit),
            lbg=np.append(np.zeros(n_equalities), np.full(n_inequalities + len(caps), -np.inf)),
            ubg=np.append(np.zeros(n_equalities + n_inequalities), caps / span),
            **(multipliers or {}),
        )
        point, violation = self.read(found["x"][:-1])
        if not (solve.stats()["success"] and violation <= FEASIBLE):
            return None
        return point._replace(multipliers={"lam_x0": found["lam_x"], "lam_g0": found["lam_g"]})
