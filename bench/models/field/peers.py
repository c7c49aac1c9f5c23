"""Warm-started loops of SLSQP and IPOPT, as a practised user of either would write them.

Both minimize the first objective under evenly spaced caps on the second. That leaves a shortfall
of at most one spacing, whatever the front's shape. Each solve starts from the one before.
"""

from collections import Counter
from typing import NamedTuple

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import Bounds, minimize

from bench.models.program import QUIET_IPOPT, WARM_IPOPT

FIRST, SECOND = np.eye(2)
END_TOLERANCE = 1e-8  # the ends are asked for to 0.05%, and are the hardest to converge
TOLERANCE = 1e-4  # the points between them may be 0.5% short


def sweep_caps(peer, n_points, needs_exact_zero):
    """Return the flat points of a front.

    `peer.solve(weights, cap, start)` returns an answer with `.x` and `.f`. Its `hold_kinks` fixes
    at zero the variables that stand for shortages.
    """
    answers = [peer.solve(FIRST, np.inf, None)]
    if needs_exact_zero:
        last = peer.solve(FIRST, np.inf, None, hold_kinks=True)
    else:
        last = peer.solve(SECOND, np.inf, None)
    span = np.abs(last.f - answers[0].f)
    for cap in np.linspace(answers[0].f[1], last.f[1], n_points)[1:-1]:
        answers.append(peer.solve(FIRST, cap, answers[-1], span))
    return np.array([answer.x for answer in [*answers, last]])


class _Answer(NamedTuple):
    x: np.ndarray
    f: np.ndarray
    warm_start: np.ndarray | dict


class Slsqp:
    """SciPy's SLSQP, with one jitted function for all values and one for all derivatives."""

    def __init__(self, model):
        self.form, self.n_variables = model.smooth, model.problem.space.size
        self.counts = Counter()

        def stacked(z):
            f, g, h = self.form.outputs(z)
            self.n_equalities = len(h)
            return jnp.concatenate([jnp.stack(f), h, g])

        values = jax.jit(stacked)
        is_wide = len(values(self.form.start)) < len(self.form.start)
        slopes = jax.jit((jax.jacrev if is_wide else jax.jacfwd)(stacked))
        self.values = self._remembering(values, "evaluations")
        self.slopes = self._remembering(slopes, "gradients")

    def _remembering(self, function, name):
        """SLSQP asks for the objective and each kind of constraint apart, at the same point."""
        last = {}

        def remembered(z):
            if last.get("z") != z.tobytes():
                last.update(z=z.tobytes(), output=np.asarray(function(z)))
                self.counts[name] += 1
            return last["output"]

        return remembered

    def solve(self, weights, cap, start, span=None, hold_kinks=False):
        form = self.form
        z = form.start if start is None else start.warm_start
        upper = form.upper.copy()
        if hold_kinks:
            upper[self.n_variables :] = 0
        if span is not None:
            weights = weights * form.objective_size / span
        equalities, inequalities = np.split(np.arange(2, len(self.values(z))), [self.n_equalities])
        constraints = [
            self._constraint(kind, rows)
            for kind, rows in (("eq", equalities), ("ineq", inequalities))
            if len(rows)
        ]
        if np.isfinite(cap):
            constraints.append(self._constraint("ineq", [1], cap, unit=span[1]))
        found = minimize(
            lambda z: weights @ self.values(z)[:2],
            z,
            jac=lambda z: weights @ self.slopes(z)[:2],
            method="SLSQP",
            bounds=Bounds(form.lower, upper),
            constraints=constraints,
            options={"maxiter": 1000, "ftol": END_TOLERANCE if start is None else TOLERANCE},
        )
        return _Answer(form.to_x(found.x), self.values(found.x)[:2], found.x)

    def _constraint(self, kind, rows, limit=0.0, unit=1.0):
        return {
            "type": kind,
            "fun": lambda z: (limit - self.values(z)[rows]) / unit,
            "jac": lambda z: -self.slopes(z)[rows] / unit,
        }


class Ipopt:
    """IPOPT on the model's CasADi program, restarted from the last point and its multipliers."""

    def __init__(self, model, tolerance=TOLERANCE):
        self.program = program = model.program()
        self.counts = Counter()
        weights, cap_unit = ca.SX.sym("weights", 2), ca.SX.sym("cap_unit")
        capped = program.objectives[1] / cap_unit
        nlp = {
            "x": program.unknowns,
            "p": ca.vertcat(weights, cap_unit),
            "f": ca.dot(weights, program.objectives),
            "g": ca.vertcat(program.equalities, program.inequalities, capped),
        }
        options = {"print_time": False, "calc_lam_p": False, "no_nlp_grad": True}
        cold = QUIET_IPOPT | {"tol": END_TOLERANCE, "mumps_pivot_order": 6}
        warm = cold | WARM_IPOPT | {"tol": tolerance}
        self.cold = ca.nlpsol("cold", "ipopt", nlp, options | {"ipopt": cold})
        derivatives = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
        options |= {option: self.cold.get_function(name) for option, name in derivatives.items()}
        self.warm = ca.nlpsol("warm", "ipopt", nlp, options | {"ipopt": warm})
        self.tighten = ca.Function("tighten", [program.unknowns], [program.tight])
        self.read = ca.Function("read", [program.unknowns], [program.values, program.objectives])
        self.lower_limits = np.append(
            np.zeros(program.equalities.numel()), np.full(program.inequalities.numel() + 1, -np.inf)
        )

    def solve(self, weights, cap, start, span=(1.0, 1.0), hold_kinks=False):
        program, upper = self.program, self.program.upper.copy()
        if hold_kinks:
            upper[program.n_variables :] = 0
        solver = self.cold if start is None else self.warm
        found = solver(
            p=np.append(weights / span, span[1]),
            lbx=program.lower,
            ubx=upper,
            lbg=self.lower_limits,
            ubg=np.append(np.zeros(len(self.lower_limits) - 1), cap / span[1]),
            **({"x0": program.start} if start is None else start.warm_start),
        )
        calls = solver.stats()
        self.counts.update(evaluations=calls["n_call_nlp_f"], gradients=calls["n_call_nlp_jac_g"])
        # Where the second objective has no weight, nothing presses on its split kinks.
        unknowns = self.tighten(found["x"]) if start is None else found["x"]
        x, f = (output.full().ravel() for output in self.read(unknowns))
        return _Answer(x, f, {"x0": unknowns, "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]})
