"""The problem of least worst regret over scenarios, for one weight."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxmoo.model.aliases import PyTree
from jaxmoo.model.functions.outputs import ROLES, Outputs
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo.model.simulators.black_box import black_box
from jaxmoo.uncertainty import risk
from jaxmoo.uncertainty.evaluation import evaluate

_Array: TypeAlias = np.ndarray | jax.Array
Leaves: TypeAlias = list[_Array]  # of a ``Problem``, which is a pytree of its data


class Yardstick(NamedTuple):
    """One weight's measure of regret: ``(scalarization(f) - optima) / units`` in each scenario.

    In its methods, ``f`` holds one point's minimized objectives, shaped (scenarios, objectives).
    """

    scalarization: Scalarization  # bound to the problem
    optima: _Array  # (scenarios,): the scalarization's least value in each
    units: _Array  # (scenarios,)
    level: _Array | None  # of the conditional value at risk; None for the largest regret

    def regrets(self, f: jax.Array) -> jax.Array:
        """Return the regret in each scenario."""
        return self._regret_of_each_term(f).max(axis=1)

    def terms(self, f: jax.Array) -> jax.Array:
        """Return the vector whose largest entry is to be minimized."""
        if self.level is None:
            return self._regret_of_each_term(f).ravel()
        gains = -self.regrets(f)
        return risk.conditional_value_at_risk(gains, level=self.level)[None]

    def worst(self, f: jax.Array) -> jax.Array:
        """Return the largest regret or, with a ``level``, the mean of the worst ones."""
        return self.terms(f).max()

    def _regret_of_each_term(self, f: jax.Array) -> jax.Array:
        terms = jax.vmap(self.scalarization.terms)(f)  # (scenarios, terms)
        return (terms - self.optima[:, None]) / self.units[:, None]


@dataclass(frozen=True)
class Stack:
    """The static part of one problem's scenarios. The leaves that vary have a first axis."""

    structure: jax.tree_util.PyTreeDef
    varies: tuple[bool, ...]  # for each leaf
    n_scenarios: int

    def problem(self, leaves: Leaves) -> Problem:
        """Return the problem that has these leaves."""
        return jax.tree.unflatten(self.structure, leaves)

    def call(self, leaves: Leaves, roles: Sequence[str], values: jax.Array) -> dict[str, jax.Array]:
        """Return some functions' outputs in each scenario, with maximized objectives negated."""

        def in_scenario(own_leaves: Leaves) -> dict[str, jax.Array]:
            return self.problem(own_leaves).call_together(roles, values)

        leaf_axes = [0 if varies else None for varies in self.varies]
        outputs = jax.vmap(in_scenario, in_axes=(leaf_axes,), axis_size=self.n_scenarios)(leaves)
        if "objectives" in outputs:
            outputs["objectives"] *= self.problem(leaves).signs
        return outputs


def stacked(scenarios: Sequence[Problem]) -> tuple[Stack, Leaves]:
    """Stack only the leaves that differ, so that the work on what all share is done once."""
    leaves: Leaves = []
    varies = []
    for versions in zip(*map(jax.tree.leaves, scenarios), strict=True):
        differs = any(not np.array_equal(version, versions[0]) for version in versions)
        varies.append(differs)
        leaves.append(np.stack(versions) if differs else versions[0])
    return Stack(jax.tree.structure(scenarios[0]), tuple(varies), len(scenarios)), leaves


def worst_case_problems(
    scenarios: Sequence[Problem], yardsticks: Sequence[Yardstick], equalities_vary: bool
) -> list[Problem]:
    """Return for each yardstick the problem of least worst regret, feasible in every scenario.

    The problems differ only in their data, so one sweep solves them. Unless ``equalities_vary``,
    the first scenario's equalities stand for those of all.
    """
    first = scenarios[0]
    if first.is_black_box:
        problem = _black_box_problem(scenarios, yardsticks[0], equalities_vary)
        return [problem.with_data(yardstick) for yardstick in yardsticks]

    stack, leaves = stacked(scenarios)
    roles = tuple(role for role in ROLES if getattr(first, f"n_{role}"))
    if first.simulation is None:
        functions = {role: _WorstCase(stack, equalities_vary, (role,)) for role in roles}
    else:  # one simulation gives all roles, and must still run only once
        functions = {"objectives": _WorstCase(stack, equalities_vary, roles)}
    problem = Problem(
        functions["objectives"],
        first.space,
        inequalities=functions.get("inequalities"),
        equalities=functions.get("equalities"),
        data=(leaves, yardsticks[0]),
    )
    return [problem.with_data((leaves, yardstick)) for yardstick in yardsticks]


@dataclass(frozen=True)
class _WorstCase:
    """A function of the worst-case problem: the worst of some roles over the scenarios.

    Unlike a closure it compares by value, so new scenarios and weights reuse compiled programs.
    """

    stack: Stack
    equalities_vary: bool
    roles: tuple[str, ...]  # several share one simulation, and are returned as Outputs

    def __call__(self, x: PyTree, data: tuple[Leaves, Yardstick]) -> PyTree:
        leaves, yardstick = data
        problem = self.stack.problem(leaves)
        outputs = self.stack.call(leaves, self.roles, problem.space.flatten(x))
        worst = {role: self._worst(problem, yardstick, role, outputs[role]) for role in self.roles}
        if len(self.roles) == 1:
            return worst[self.roles[0]]
        return Outputs(*(worst.get(role) for role in ROLES))

    def _worst(
        self, problem: Problem, yardstick: Yardstick, role: str, outputs: jax.Array
    ) -> jax.Array | dict[str, jax.Array]:
        """Reduce one role's outputs, which have a row for each scenario."""
        if role == "objectives":
            return {"regret": yardstick.worst(outputs)}
        if role == "equalities":
            return outputs.ravel() if self.equalities_vary else outputs[0]
        return dict(zip(problem.inequality_names, outputs.max(axis=0), strict=True))


_compiled_worst = jax.jit(Yardstick.worst)


def _black_box_problem(
    scenarios: Sequence[Problem], yardstick: Yardstick, equalities_vary: bool
) -> Problem:
    """Return the worst-case problem as a black box that calls each scenario's in turn."""
    first = scenarios[0]
    n_equality_sets = len(scenarios) if equalities_vary else 1

    def simulate(x: PyTree, yardstick: Yardstick) -> np.ndarray | tuple[np.ndarray, ...]:
        with jax.enable_x64():
            outputs = evaluate(scenarios, first.space.flatten(x)[None])
            f, g, h = (part[:, 0] for part in outputs)  # each is (scenarios, outputs)
            regret = np.asarray(_compiled_worst(yardstick, f))[None]
        if not g.size and not h.size:
            return regret
        return regret, g.max(axis=0), h[:n_equality_sets].ravel()

    box = black_box(
        simulate,
        1,
        n_inequalities=first.n_inequalities,
        n_equalities=n_equality_sets * first.n_equalities,
    )
    return Problem(box, first.space, data=yardstick)
