"""Running a method on JAX functions, whose evaluations the method counts by itself."""

import dataclasses

from jaxmoo.methods import superseded
from jaxmoo.methods.base import Method, Task
from jaxmoo.methods.noisy import search_budget
from jaxmoo.run.report import snapshot
from jaxmoo.run.state import Run, concluding, kind_of


class Unmetered:
    """The steps of one run."""

    def __init__(self, task: Task, method: Method) -> None:
        self.method, self._task = method, task

    def task_of(self, run: Run) -> Task:
        """Return the task as the method sees it: less what an earlier engine has spent."""
        task = self._task
        if run.starts is None:
            return task
        left = None if task.max_evaluations is None else task.max_evaluations + run.n_free
        return dataclasses.replace(task, initial=run.starts, max_evaluations=left)

    def resumed(self, run: Run) -> Run:
        """Take over a kept run. One of an engine that is gone begins anew from its points."""
        task, search = self._task, run.search
        if search is None or superseded.superseded_state(search) is None:
            if run.method not in ("", kind_of(self.method)):
                raise ValueError(
                    f"the checkpoint is of a run by {run.method}, and this call would run "
                    f"{kind_of(self.method)}; pass the same method as then, or leave it out as then"
                )
            return run
        if not superseded.is_worth_restarting(task, search):
            self.method = concluding(self.method, task.problem.noisy)
            return run
        run = Run(
            search=None,
            snapshots=run.snapshots,
            n_free=-search.n_evaluations,
            n_free_invalid=-search.n_invalid,
            starts=task.initial,
        )
        left = self.task_of(run)
        budget = search_budget(left) if task.problem.noisy else left.max_evaluations
        return self.advance(run._replace(starts=superseded.starting_points(task, search, budget)))

    def advance(self, run: Run) -> Run:
        """Take the next step, which for a run without a search is the method's ``init``."""
        task, method = self.task_of(run), self.method
        search = method.init(task) if run.search is None else method.step(task, run.search)
        taken = snapshot(search)._replace(n_evaluations=search.n_evaluations - run.n_free)
        return run._replace(
            search=search, snapshots=[*run.snapshots, taken], method=kind_of(method)
        )
