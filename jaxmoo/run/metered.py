"""Running a method on a black box, so that every call is counted and none is made twice.

To go on from earlier evaluations, a method begins anew with their points as its initial ones. It
believes that it evaluates them, and its budget is larger by as many; but they are looked up.
"""

import dataclasses

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.record import EvaluationRecord
from jaxmoo.methods.base import Method, Task
from jaxmoo.methods.noisy import Averaged, unwrapped
from jaxmoo.methods.sizing import budget_of
from jaxmoo.methods.superseded import superseded_state
from jaxmoo.methods.surrogate.method import Surrogate
from jaxmoo.model.checks import warn
from jaxmoo.model.chunks import with_traced_constraints
from jaxmoo.model.simulators.black_box import Calls
from jaxmoo.model.simulators.ledger import Ledger
from jaxmoo.model.simulators.lookup import Lookup
from jaxmoo.run import trust
from jaxmoo.run.driver import CutShort
from jaxmoo.run.report import snapshot
from jaxmoo.run.state import Run, concluding, kind_of

_IDLE_ROUNDS = 30  # without a new point, after which the space counts as exhausted


def evaluations_of(task: Task, run: Run) -> np.ndarray:
    """Return all that a run knows of its black box, as rows of values followed by outputs."""
    problem = task.problem
    _, n_own_g, n_own_h = map(len, problem.black_box.output_names)
    width = problem.space.size + problem.n_objectives + n_own_g + n_own_h
    blocks = [np.empty((0, width)), *run.evaluated]
    if run.search is not None and sum(map(len, blocks)) < run.search.n_evaluations:
        u, f, c = run.search.archive  # the ledger was full, and may lack the best points
        g, h = np.split(c, [problem.n_inequalities], axis=1)
        own = [f * problem.signs, g[:, :n_own_g], h[:, :n_own_h]]
        blocks.append(np.hstack([problem.space.decode(u), *own]))
    return np.vstack(blocks if run.prepaid is None else [*blocks, run.prepaid])


def reopened(task: Task, run: Run) -> Run:
    """Return a run that begins anew from the evaluations of ``run``, and counts them."""
    n_evaluations, n_invalid = run.counts
    if run.prepaid is not None:
        n_evaluations += len(run.prepaid)
        n_invalid += _n_failed(run.prepaid)
    evaluated = (evaluations_of(task, run),)
    return Run(None, run.snapshots, evaluated, n_free=-n_evaluations, n_free_invalid=-n_invalid)


class Metered:
    """The steps of one run on a black box. ``record`` holds evaluations that cost it nothing."""

    def __init__(
        self, task: Task, method: Method, calls: Calls, record: EvaluationRecord | None
    ) -> None:
        self.method = method
        self._task = task
        self._calls = calls
        self._record = record
        self._box = task.problem.black_box

    def task_of(self, run: Run) -> Task:
        """Return the task as the method sees it."""
        if run.starts is None:
            return self._task
        allowed = budget_of(self._task) + run.n_free
        return dataclasses.replace(self._task, initial=run.starts, max_evaluations=allowed)

    def resumed(self, run: Run) -> Run:
        """Take over a kept run. One by another engine begins anew from its evaluations."""
        search = run.search
        is_foreign = run.method not in ("", kind_of(self.method))
        if search is None or not (is_foreign or superseded_state(search)):
            return run
        if unwrapped(search).progress < 1:
            return reopened(self._task, run)
        self.method = concluding(self.method, self._task.problem.noisy)
        return run

    def advance(self, run: Run) -> Run:
        """Take the next step, which for a run without a search is the method's ``init``."""
        calls, problem = self._calls, self._task.problem
        calls.prepaid = None if run.prepaid is None else self._lookup(run.prepaid, None)
        if run.search is None:
            after = self._begin(run)
        else:
            calls.count = run.search.n_evaluations
            if not problem.noisy:
                calls.ledger = calls.ledger or self._new_ledger()
                calls.ledger.restore(run.evaluated)
            after = run._replace(search=self.method.step(self.task_of(run), run.search))
        after = self._settled(after._replace(method=kind_of(self.method)))
        paid = calls.batches
        calls.batches = []
        calls.inherited = None
        if not calls.cut_short:
            return after
        if paid and not problem.noisy:  # the step will be taken again, and need not pay twice
            blocks = paid if run.prepaid is None else [run.prepaid, *paid]
            run = run._replace(prepaid=np.vstack(blocks))
        is_worth_keeping = run.search or run.evaluated or paid
        raise CutShort(after, run if is_worth_keeping else None)

    def _begin(self, run: Run) -> Run:
        """Call the method's ``init``, from the evaluations that are known already if any are."""
        task, calls = self._task, self._calls
        known = evaluations_of(task, run._replace(prepaid=None))
        others = task.initial[:0]  # initial points that are not among those
        n_counted, n_invalid = run.counts
        ledger = None if task.problem.noisy else self._new_ledger()
        if not len(known) and self._record is not None:
            known, others, probed = self._tested(self._record, ledger)
            n_counted, n_invalid = len(probed), _n_failed(probed)
        calls.ledger = ledger
        if calls.cut_short:  # while the record was tested
            task = dataclasses.replace(task, initial=others)
        if not len(known):
            return run._replace(search=self.method.init(task))

        starts, known = self._distinct(known)
        calls.inherited = self._lookup(known, task.dtype)
        method = self.method
        n_seen = len(starts)  # the evaluations that the method will count for them
        if isinstance(method, Surrogate):
            method = Surrogate(continues=True)
        if isinstance(method, Averaged):
            method = Averaged(method.method, n_drawn=n_counted)
            n_seen = n_counted
        others = others[: budget_of(task) - n_counted]
        calls.count = n_seen
        run = run._replace(
            starts=np.vstack([starts, others]),
            n_free=n_seen - n_counted,
            n_free_invalid=_n_failed(known) - n_invalid,
        )
        return run._replace(search=method.init(self.task_of(run)))

    def _tested(
        self, record: EvaluationRecord, ledger: Ledger | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Probe a record. Return the evaluations to start from, other starts, and the probes."""
        task, problem = self._task, self._task.problem
        known = np.hstack([record.values, record.outputs])
        found, front = self._lookup(known, task.dtype).find(problem.space.decode(task.initial))
        values = trust.probes(problem, record, front)[: budget_of(task)]
        probed = known[:0]
        if len(values):
            outputs = self._box.run(problem.space, problem.data, values)
            probed = np.hstack([values, outputs])[: self._calls.count]
            if self._calls.cut_short:
                return probed, task.initial[:0], probed
            if not trust.agrees(problem, record, values, outputs):
                warn(
                    "the black box no longer returns the values in initial, so they are dropped "
                    "and its points are evaluated again; if it is random, pass noisy=True"
                )
                return probed, task.initial, probed
        if not isinstance(self.method, Surrogate) and ledger is not None:
            ledger.restore((np.delete(known, front, axis=0),))  # only the models can use the rest
            known = known[front]
        return np.vstack([known, probed]), np.delete(task.initial, found, axis=0), probed

    def _distinct(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point once, in order: its ``u``, and its values with their mean outputs."""
        space = self._task.problem.space
        u = space.encode(known[:, : space.size])
        seen_as = space.decode(space.settle(u.astype(self._task.dtype)))
        _, first, group = np.unique(seen_as, axis=0, return_index=True, return_inverse=True)
        distinct = known[first]
        if self._task.problem.noisy:
            totals = np.zeros_like(distinct)
            np.add.at(totals, group, known)
            distinct[:, space.size :] = totals[:, space.size :] / np.bincount(group)[:, None]
        order = np.argsort(first)
        return u[first[order]], distinct[order]

    def _settled(self, run: Run) -> Run:
        """Count only real calls, keep what an unfinished step has paid for, and close the round."""
        task, calls, search = self._task, self._calls, run.search
        assert search is not None
        if calls.cut_short and calls.batches:
            search = search.keep(task, self._as_points(np.vstack(calls.batches)))
        surplus = calls.ledger.surplus if calls.ledger else 0
        n_valid = min(max(search.n_evaluations - search.n_invalid - surplus, 0), calls.count)
        search = search._replace(n_evaluations=calls.count, n_invalid=calls.count - n_valid)
        count = calls.count - run.n_free
        earlier = run.snapshots
        snapshots = [*earlier, snapshot(search)._replace(n_evaluations=count)]
        if calls.ledger is None:
            return run._replace(search=search, snapshots=snapshots, evaluated=(), prepaid=None)
        is_idle = len(earlier) >= _IDLE_ROUNDS and earlier[-_IDLE_ROUNDS].n_evaluations == count
        if is_idle and calls.inherited is None:
            search = search._replace(progress=1.0)
        evaluated = calls.ledger.close_round()
        return run._replace(search=search, snapshots=snapshots, evaluated=evaluated, prepaid=None)

    def _as_points(self, block: np.ndarray) -> Points:
        problem, dtype = self._task.problem, self._task.dtype
        values, outputs = np.split(block, [problem.space.size], axis=1)
        y = np.hstack(with_traced_constraints(problem, values, outputs)).astype(dtype)
        f, c = np.split(y, [problem.n_objectives], axis=1)
        return Points(problem.space.encode(values).astype(dtype), f, c)

    def _lookup(self, block: np.ndarray, dtype: np.dtype | None) -> Lookup:
        space = self._task.problem.space
        return Lookup(space, block[:, : space.size], block[:, space.size :], dtype)

    def _new_ledger(self) -> Ledger:
        return Ledger(self._task.problem.space.size, self._box.n_outputs)


def _n_failed(block: np.ndarray) -> int:
    """Count the rows that hold a NaN or an infinity."""
    return int(np.sum(~np.isfinite(block).all(axis=1)))
