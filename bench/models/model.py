"""A benchmark model, and its reference front: checked, then cached."""

import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxmoo as jm
from bench.models.program import Program, Solver
from bench.models.tracing import trace_front

CACHE = Path(tempfile.gettempdir()) / "jaxmoo-reference-fronts"
VALUE_TOLERANCE = 1e-5  # of an objective's range, between the two statements of a model
VIOLATION_TOLERANCE = 1e-6  # of a constraint's typical size


class Front(NamedTuple):
    """Rows of flat variables, and of objectives in the user's signs."""

    x: np.ndarray
    f: np.ndarray


@dataclass(frozen=True)
class Model:
    """A problem as a user states it, with a second statement that does not use JAX.

    `convex` is about the variables as stated. `restate(program, x)` adds the constraints to a
    CasADi program and returns the objectives. `closed_form()` returns a `Front`; without it the
    front is traced from the program. Where local optima abound, `grid()` returns feasible flat
    points, the best of which start the tracing.
    """

    problem: jm.Problem
    convex: bool
    restate: Callable
    closed_form: Callable[[], Front] | None = None
    grid: Callable[[], np.ndarray] | None = None

    def program(self):
        program = Program(self.problem.space)
        program.minimize(self.restate(program, program.x), self.problem.signs)
        return program

    def find_front(self):
        if self.closed_form is not None:
            return self.closed_form()
        x, f = trace_front(Solver(self.program()), self.convex, self.grid() if self.grid else ())
        return Front(x, f * self.problem.signs)


def reference_front(build, **options):
    """Return the reference front of the model that `build(**options)` makes."""
    sources = [inspect.getsourcefile(part) for part in (build, Model, Program, trace_front)]
    digest = hashlib.sha256(b"".join(Path(source).read_bytes() for source in sources))
    digest.update(repr(options).encode())
    path = CACHE / f"{build.__name__}-{digest.hexdigest()[:16]}.npz"
    if not path.exists():
        front = build(**options).find_front()
        check_front(build, front, **options)
        CACHE.mkdir(exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(draft, **front._asdict())
        draft.replace(path)
    with np.load(path) as saved:
        return Front(**saved)


def check_front(build, front, **options):
    """Raise unless the JAX problem, in float64, finds each point feasible and of these values."""
    with jax.enable_x64():
        # JAX keeps a NumPy constant in the precision in which it first saw it, so build afresh.
        problem = build(**options).problem
        space = problem.space
        evaluate = jax.jit(lambda rows: jax.lax.map(problem.evaluate, space.unflatten(rows)))
        f, g, h = map(np.asarray, evaluate(front.x))
        anywhere = space.decode(np.random.default_rng(0).random(front.x.shape))
        _, typical_g, typical_h = (np.nanmedian(np.abs(a), axis=0) for a in evaluate(anywhere))

    faults = {
        "lies outside the space": ~space.contains(front.x),
        "has other objectives": ~(np.abs(f - front.f) <= VALUE_TOLERANCE * np.ptp(f, axis=0)),
        "breaks an inequality": ~(g <= VIOLATION_TOLERANCE * typical_g),
        "breaks an equality": ~(np.abs(h) <= VIOLATION_TOLERANCE * typical_h),
    }
    for fault, is_wrong in faults.items():
        if is_wrong.any():
            row = np.argwhere(is_wrong)[0, 0]
            raise ValueError(
                f"reference point {row} of {build.__name__} {fault}; its objectives are stated "
                f"as {front.f[row]} and evaluate to {f[row]}"
            )
