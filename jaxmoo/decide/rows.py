"""Solutions as plain arrays, which can be joined, saved and turned into a ``Result``."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.decide.engine import Engine
from jaxmoo.front.result import Archive, History, Result
from jaxmoo.methods.batches import evaluate_values
from jaxmoo.model.problem import Problem

# How far saved objectives may be from those that the same problem gives now, in another precision.
_SHARE_OF_SIZE = 1e-5
_SHARE_OF_RANGE = 1e-4
_SHARE_OF_STEPPED_RANGE = 0.05  # an optimum sits on the edge of a step, and may tip over it
_PERTURBATION = 1e-9  # a relative change of the variables that leaves a step function as it is


class Rows(NamedTuple):
    """Arrays with a row for each solution. The fields' names are part of a dialogue's file."""

    values: np.ndarray  # the flattened variables
    f: np.ndarray  # maximized objectives negated
    g: np.ndarray
    h: np.ndarray
    gap: np.ndarray  # NaN where nothing is proved
    converged: np.ndarray  # of the run that found each: 1, 0, or NaN if an older file is silent

    @classmethod
    def of(cls, result: Result) -> "Rows":
        """Return the points of a result."""
        return cls(
            values=result.space.flatten(result.x),
            f=result.f * np.where(result.maximize, -1, 1),
            g=result.g,
            h=result.h,
            gap=np.full(len(result), np.nan) if result.gap is None else result.gap,
            converged=np.full(len(result), result.converged, float),
        )

    @classmethod
    def restore(cls, saved: dict[str, np.ndarray]) -> "Rows":
        """Rebuild rows from a file; version 1 of a dialogue has no ``converged``."""
        unknown = np.full(len(saved["f"]), np.nan)
        fields = {"converged": unknown, **saved}
        return cls(**fields)

    def take(self, rows: Iterable[int]) -> "Rows":
        """Return the rows at these positions."""
        chosen = np.fromiter(rows, int)
        return Rows(*(array[chosen] for array in self))

    def join(self, other: "Rows") -> "Rows":
        """Return these rows, followed by the other's."""
        return Rows(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def belong_to(self, problem: Problem) -> bool:
        """Tell whether a problem gives these objectives; a black box or a noisy one is trusted."""
        if not problem.is_readable:
            return True
        with jax.enable_x64(True):
            points = np.vstack([self.values, self.values * (1 + _PERTURBATION)])
            f, perturbed_f = np.split(evaluate_values(problem, points).f, 2)

        has_real_variables = not problem.space.levels.all()
        is_stepped = np.all(f == perturbed_f, axis=0) & has_real_variables
        share_of_range = np.where(is_stepped, _SHARE_OF_STEPPED_RANGE, _SHARE_OF_RANGE)
        tolerance = share_of_range * np.ptp(f, axis=0) + _SHARE_OF_SIZE * np.abs(f)
        return bool(np.all(np.abs(f - self.f) <= tolerance))

    def result(self, engine: Engine, numbers: Iterable[int]) -> Result:
        """Return some of the rows, with their numbers as the index."""
        problem = engine.problem
        index = np.fromiter(numbers, int)
        rows = self.take(index)
        x = problem.space.unflatten(rows.values)
        f = rows.f * problem.signs + 0.0  # adding 0.0 turns -0.0 into 0.0
        converged, reason = rows._convergence()
        return Result(
            x=x,
            f=f,
            g=rows.g,
            h=rows.h,
            index=index,
            archive=Archive(x, f),
            history=History(np.zeros(0), np.zeros(0), np.zeros(0)),
            least_violating=None,
            status="ok",
            message="",
            method=engine.method.name,
            n_evaluations=engine.n_evaluations,
            n_gradients=engine.n_gradients,
            n_invalid=0,
            names=problem.names,
            constraint_names=problem.inequality_names + problem.equality_names,
            maximize=problem.maximize,
            space=problem.space,
            gap=rows.gap if engine.is_exact else None,
            converged=converged,
            reason=reason,
        )

    def _convergence(self) -> tuple[bool | None, str]:
        """Return ``Result.converged`` and ``Result.reason`` for all these rows together."""
        if np.any(self.converged == 0):
            return False, "a run that found one of these points ended before it converged"
        if np.isnan(self.converged).any():
            return None, ""
        return True, "so did every run that found these points"
