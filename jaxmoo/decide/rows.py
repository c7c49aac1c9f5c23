"""Solutions as plain arrays, which can be joined, saved and turned into a ``Result``."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.decide.engine import Engine
from jaxmoo.front.result import Archive, History, Result
from jaxmoo.methods.batches import evaluate_values
from jaxmoo.model.problem import Problem


class Rows(NamedTuple):
    values: np.ndarray
    f: np.ndarray  # maximized objectives negated
    g: np.ndarray
    h: np.ndarray
    gap: np.ndarray  # NaN where nothing is proved
    converged: np.ndarray  # of the run that found each: 1, 0, or NaN if an older file is silent

    @classmethod
    def of(cls, result: Result) -> "Rows":
        gap = np.full(len(result), np.nan) if result.gap is None else result.gap
        f = result.f * np.where(result.maximize, -1, 1)
        converged = np.full(len(result), result.converged, float)
        return cls(result.space.flatten(result.x), f, result.g, result.h, gap, converged)

    @classmethod
    def restore(cls, saved: dict[str, np.ndarray]) -> "Rows":
        """Rebuild rows from a file; version 1 of a dialogue has no ``converged``."""
        return cls(**{"converged": np.full(len(saved["f"]), np.nan)} | saved)

    def take(self, rows: Iterable[int]) -> "Rows":
        chosen = np.fromiter(rows, int)
        return Rows(*(array[chosen] for array in self))

    def join(self, other: "Rows") -> "Rows":
        return Rows(*map(np.concatenate, zip(self, other, strict=True)))

    def belong_to(self, problem: Problem) -> bool:
        """Tell whether a problem gives these objectives, unless it is costly or noisy to ask."""
        if problem.is_black_box or problem.noisy:
            return True
        with jax.enable_x64(True):
            nudged = np.vstack([self.values, self.values * (1 + 1e-9)])
            f, beside = np.split(evaluate_values(problem, nudged).f, 2)
        # Optima sit on the edges of a step function, and another precision may tip them over.
        is_stepped = np.all(f == beside, axis=0) & (not problem.space.levels.all())
        allowed = np.where(is_stepped, 0.05, 1e-4) * np.ptp(f, axis=0) + 1e-5 * np.abs(f)
        return bool(np.all(np.abs(f - self.f) <= allowed))

    def result(self, engine: Engine, numbers: Iterable[int]) -> Result:
        """Return some of the rows, with their numbers as the index."""
        problem, index = engine.problem, np.fromiter(numbers, int)
        rows = self.take(index)
        x, f = problem.space.unflatten(rows.values), rows.f * problem.signs + 0.0
        converged, reason = rows._verdict()
        return Result(
            x=x,
            f=f,
            g=rows.g,
            h=rows.h,
            index=index,
            archive=Archive(x, f),
            history=History(*np.zeros((3, 0))),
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

    def _verdict(self) -> tuple[bool | None, str]:
        if np.any(self.converged == 0):
            return False, "a run that found one of these points ended before it converged"
        if np.isnan(self.converged).any():
            return None, ""
        return True, "so did every run that found these points"
