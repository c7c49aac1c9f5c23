"""Whether the evaluations in an earlier result still hold for a black box.

There are two tests. The function's signature must not have changed. And since that cannot show a
changed file or program, the function must return the old values right beside an old point.
"""

import numpy as np

from jaxmoo.front.record import EvaluationRecord
from jaxmoo.front.result import Result
from jaxmoo.model.problem import Problem
from jaxmoo.model.simulators.lookup import Lookup
from jaxmoo.run.checkpoint.signature import Signature, has_changed

_NUDGE = 1e-10  # of a probe from its old point, in the unit cube
_AGREEMENT = 1e-6  # of an output's size and spread; enough for a simulator in float32
_SPREAD_POINTS = 16  # the first of a run, which are scattered over the space
_LEAST_CONSTRAINT_SPREAD = 0.1  # on a front, an active constraint has neither size nor spread
_PROBES_WITHOUT_SIGNATURE = 3


def record_in(initial: object, problem: Problem, now: Signature | None) -> EvaluationRecord | None:
    """Return the evaluations in ``initial`` that may hold for the problem's black box."""
    if not isinstance(initial, Result) or not problem.keeps_evaluations:
        return None
    record = _record_of(initial)
    if record is None or initial.names != problem.names:
        return None
    if record.outputs.shape[1] != problem.black_box.n_outputs:
        return None
    if record.signature is not None and now is not None and has_changed(record.signature, now):
        return None
    values = problem.space.flatten(initial.space.unflatten(record.values))
    is_inside = problem.space.contains(values, 0)
    if not is_inside.any():
        return None
    signature = None if now is None else record.signature
    return EvaluationRecord(values[is_inside], record.outputs[is_inside], signature)


def _record_of(result: Result) -> EvaluationRecord | None:
    """A result of jaxmoo 0.1 has no record, and so its own points stand for one."""
    if result.converged is None and result.stderr is None:
        outputs = np.hstack([result.f, result.g, result.h])
        return EvaluationRecord(result.space.flatten(result.x), outputs, None)
    return result._record


def probes(problem: Problem, record: EvaluationRecord, front: np.ndarray) -> np.ndarray:
    """Return the values at which to test a record: beside its rows ``front``, if possible.

    A discrete space has no point beside another. Its points are repeated only if there is no
    signature to go by.
    """
    space = problem.space
    n = _PROBES_WITHOUT_SIGNATURE if record.signature is None else 1
    u = space.encode(record.values)
    is_movable = (space.levels == 0) & (u > 0) & (u < 1)  # a function may be steep at a bound
    valid = np.flatnonzero(np.isfinite(record.outputs).all(axis=1))
    for preferred in (np.intersect1d(front, valid), valid):
        rows = preferred[is_movable[preferred].any(axis=1)]
        if len(rows):
            rows = _spaced(rows, n)
            # Unequal factors, since shares that all shrink alike stay the same.
            factors = 1 - _NUDGE * is_movable[rows] * np.linspace(0.5, 1, space.size)
            return space.decode(u[rows] * factors)
    return record.values[_spaced(valid, n if record.signature is None else 0)]


def _spaced(rows: np.ndarray, n: int) -> np.ndarray:
    """Return the middles of up to ``n`` equal parts of the rows."""
    n = min(n, len(rows))
    return rows[np.linspace(0, len(rows), 2 * n + 1)[1::2].astype(int)]


def agrees(
    problem: Problem, record: EvaluationRecord, values: np.ndarray, outputs: np.ndarray
) -> bool:
    """Tell whether some new evaluations are beside points of the record, and all of those agree."""
    known = Lookup(problem.space, record.values, record.outputs, np.dtype(float))
    rows, matches = known.find(values)
    first = record.outputs[np.isfinite(record.outputs).all(axis=1)][:_SPREAD_POINTS]
    if not len(rows) or not len(first):
        return False
    spread = np.median(np.abs(first - np.median(first, axis=0)), axis=0)
    m = problem.n_objectives
    spread[m:] = np.maximum(spread[m:], _LEAST_CONSTRAINT_SPREAD)
    old = record.outputs[matches]
    return np.allclose(
        outputs[rows], old, rtol=_AGREEMENT, atol=_AGREEMENT * spread, equal_nan=True
    )
