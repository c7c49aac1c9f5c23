"""The problem of least worst regret over scenarios, for one weight."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoo.model.functions.outputs import ROLES, Outputs
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.model.simulators.black_box import black_box
from jaxmoo.uncertainty import risk
from jaxmoo.uncertainty.evaluation import evaluate


class Yardstick(NamedTuple):
    """What turns objectives into regrets: a bound scalarization, and numbers for each scenario."""

    scalarization: Scalarization
    optima: Any
    units: Any
    level: Any  # None for the largest regret

    def regrets(self, f: Any) -> jax.Array:
        """Return the regret in each scenario, from a row of minimized objectives for each."""
        return self._table(f).max(axis=1)

    def terms(self, f: Any) -> jax.Array:
        """Return the vector whose largest entry is to be minimized."""
        if self.level is None:
            return self._table(f).ravel()
        return risk.conditional_value_at_risk(-self.regrets(f), level=self.level)[None]

    def worst(self, f: Any) -> jax.Array:
        return self.terms(f).max()

    def _table(self, f: Any) -> jax.Array:
        return (jax.vmap(self.scalarization.terms)(f) - self.optima[:, None]) / self.units[:, None]


@dataclass(frozen=True)
class Stack:
    """The structure of one problem's scenarios, whose varying leaves have a first axis."""

    structure: Any
    varies: tuple[bool, ...]
    n_scenarios: int

    def problem(self, leaves: list[Any]) -> Problem:
        return self.structure.unflatten(leaves)

    def call(
        self, leaves: list[Any], roles: Sequence[str], values: jax.Array
    ) -> dict[str, jax.Array]:
        """Return some functions' outputs in each scenario, with maximized objectives negated."""
        axes = [0 if yes else None for yes in self.varies]
        rows = jax.vmap(
            lambda one: self.problem(one).call_together(roles, values),
            (axes,),
            axis_size=self.n_scenarios,
        )(leaves)
        if "objectives" in rows:
            rows["objectives"] *= self.problem(leaves).signs
        return rows


def stacked(scenarios: Sequence[Problem]) -> tuple[Stack, list[Any]]:
    """Stack only what differs, so that the work on what all scenarios share is done once."""
    columns = list(zip(*map(jax.tree.leaves, scenarios), strict=True))
    varies = tuple(any(not np.array_equal(a, column[0]) for a in column) for column in columns)
    leaves = [np.stack(c) if yes else c[0] for c, yes in zip(columns, varies, strict=True)]
    return Stack(jax.tree.structure(scenarios[0]), varies, len(scenarios)), leaves


def worst_case_problems(
    scenarios: Sequence[Problem], yardsticks: Sequence[Yardstick], own_equalities: bool
) -> list[Problem]:
    """Return a problem for each yardstick, feasible where every scenario is.

    Without ``own_equalities``, the first scenario's equalities stand for those of all.
    """
    first = scenarios[0]
    if first.is_black_box:
        problem = _on_host(scenarios, yardsticks[0], own_equalities)
        return [problem.with_data(yardstick) for yardstick in yardsticks]
    stack, leaves = stacked(scenarios)
    worst = partial(_Worst, stack, own_equalities)
    roles = [role for role in ROLES if getattr(first, f"n_{role}")]
    if first.simulation is None:
        functions = {role: worst((role,)) for role in roles}
    else:
        functions = {"objectives": worst(tuple(roles))}
    problem = Problem(
        functions["objectives"],
        first.space,
        inequalities=functions.get("inequalities"),
        equalities=functions.get("equalities"),
        data=(leaves, yardsticks[0]),
    )
    return [problem.with_data((leaves, yardstick)) for yardstick in yardsticks]


@dataclass(frozen=True)
class _Worst:
    """Compares by value, so that new scenarios and weights reuse the compiled programs."""

    stack: Stack
    own_equalities: bool
    roles: tuple[str, ...]  # several share one simulation, and are returned as Outputs

    def __call__(self, x: Any, data: Any) -> Any:
        leaves, yardstick = data
        problem = self.stack.problem(leaves)
        rows = self.stack.call(leaves, self.roles, problem.space.flatten(x))
        parts = {role: self._worst(problem, yardstick, role, rows[role]) for role in self.roles}
        return parts[self.roles[0]] if len(parts) == 1 else Outputs(*map(parts.get, ROLES))

    def _worst(self, problem: Problem, yardstick: Yardstick, role: str, rows: jax.Array) -> Any:
        if role == "objectives":
            return {"regret": yardstick.worst(rows)}
        if role == "equalities":
            return rows.ravel() if self.own_equalities else rows[0]
        return dict(zip(problem.inequality_names, rows.max(axis=0), strict=True))


def _on_host(scenarios: Sequence[Problem], yardstick: Yardstick, own_equalities: bool) -> Problem:
    first, n_copies = scenarios[0], len(scenarios) if own_equalities else 1

    def simulate(x: Any, yardstick: Yardstick) -> Any:
        with jax.enable_x64():
            f, g, h = (rows[:, 0] for rows in evaluate(scenarios, first.space.flatten(x)[None]))
            worst = np.asarray(_worst(yardstick, f))[None]
        return (worst, g.max(axis=0), h[:n_copies].ravel()) if g.size + h.size else worst

    box = black_box(
        simulate, 1, n_inequalities=first.n_inequalities, n_equalities=n_copies * first.n_equalities
    )
    return Problem(box, first.space, data=yardstick)


_worst = jax.jit(Yardstick.worst)
