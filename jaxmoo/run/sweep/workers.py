"""The threads that carry out one host's share of a sweep."""

import collections
import contextlib
import io
import os
import threading
from typing import NamedTuple, Self

import jax
import numpy as np
from jax.sharding import Mesh

from jaxmoo.front import storage
from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method, Task
from jaxmoo.methods.compiled import AXIS, placed
from jaxmoo.model.simulators.caller import Caller, Relay, calling_from_here
from jaxmoo.run.checkpoint.packing import pack, unpack
from jaxmoo.run.devices import exchange, hosts, using
from jaxmoo.run.driver import Keeper, Stopwatch
from jaxmoo.run.solve import run_task
from jaxmoo.run.state import Run
from jaxmoo.run.sweep.batching import Batcher
from jaxmoo.run.unfinished import unfinished
from jaxmoo_kernels.device_memory import device_memory, working_set

THREAD_NAME = "jaxmoo sweep"
_STEP_SECONDS = 0.1  # that the caller's thread waits before it takes stock again
# In one batch on a device. A wider one runs no faster on a CPU; an accelerator is held back by
# launching its kernels, whose number does not depend on the width.
_RUNS_IN_TURN = 4  # without ``vmap``
_RUNS_ON_A_CPU = 32
_RUNS_ON_AN_ACCELERATOR = 1024
_MOST_THREADS = 4  # for unbatched runs, whose host work holds Python's lock for half of the time
_MEMORY = 4 * 2**30  # for a batch, on a device that does not report its own
_MOST_UNFINISHED_PROGRESS = 0.99  # a progress of 1 would end the sweep

# The format of a message between hosts.
_NEWS_KIND = "news"
_NEWS_VERSION = 1

# The rough estimate of a run's memory.
_USUAL_POPULATION = 1024  # where the method does not state its own
_PARTICLE_COPIES = 16
_ARCHIVE_COPIES = 4
_SPARE_COLUMNS = 8  # of a row, beside its variables, objectives and inequalities


class Job(NamedTuple):
    """One run of a sweep."""

    task: Task
    method: Method


class Tally(NamedTuple):
    """A sweep between two steps of the driver, by the numbers of its jobs."""

    finished: dict[int, Result]
    under_way: dict[int, Run]
    progress: float


class _News(NamedTuple):
    """What a host tells the others after a step."""

    finished: dict[int, Result]
    stopped: dict[int, Result]
    partial: float  # the summed progress of its unfinished runs
    failure: str


class _Slot(NamedTuple):
    """The keeper of one job, which leaves its state for the sweep's checkpoint."""

    runs: dict[int, Run]
    number: int

    def resume(self) -> Run | None:
        return self.runs.get(self.number)

    def keep(self, state: Run, is_last: bool) -> None:
        self.runs[self.number] = state


class Workers:
    """Runs jobs in threads, while the caller's thread takes stock through ``advance``.

    Hosts take every n-th job and pass each other the results, so that all of them see one tally.
    """

    def __init__(
        self,
        jobs: list[Job],
        mesh: Mesh,
        batch_size: int | None,
        vectorize: bool | None,
        stopwatch: Stopwatch,
        caller: Caller | None,
    ) -> None:
        self._jobs = jobs
        self._stopwatch = stopwatch
        self._rank, self._n_hosts = hosts(mesh)
        self._mesh = Mesh(mesh.local_devices, (AXIS,))
        self._device = mesh.local_devices[0]
        self._vectorize = self._device.platform != "cpu" if vectorize is None else vectorize
        # On one CPU, threads that share the unbatched program overlap host and device work.
        self._is_batched = self._vectorize or self._mesh.size > 1
        self._batch_size = batch_size or self._fitting_size()
        self._relay: Relay | None = None
        if caller is not None:  # of a black box, whose calls are counted and stopped run by run
            self._relay = Relay(caller)
            self._is_batched = False
            self._batch_size = 1
        self._pending: collections.deque[int] = collections.deque()
        self._runs: dict[int, Run] = {}
        self._outcomes: dict[int, Result | BaseException] = {}
        self._stopped: dict[int, Result] = {}
        self._threads: list[threading.Thread] | None = None
        self._batcher: Batcher | None = None

    def _fitting_size(self) -> int:
        """Return how many runs may be under way at once, within half of the device's memory."""
        statistics = self._device.memory_stats() or {}
        limit = statistics["bytes_limit"] // 2 if "bytes_limit" in statistics else _MEMORY
        if self._is_batched:  # a batched call takes its runs in chunks, if their functions need it
            fitting = max(1, limit // max(map(_footprint, self._jobs)))
            if not self._vectorize:
                most = _RUNS_IN_TURN
            elif self._device.platform == "cpu":
                most = _RUNS_ON_A_CPU
            else:
                most = _RUNS_ON_AN_ACCELERATOR
            return min(fitting, most) * self._mesh.size
        with using(Mesh([self._device], (AXIS,))):
            limit = min(limit, device_memory().available / 2)
            working = working_set()
        largest = max(_footprint(job) + _evaluation_bytes(job, working) for job in self._jobs)
        fitting = max(1, int(limit // largest))
        return min(fitting, _MOST_THREADS, os.cpu_count() or 1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._pending.clear()
        self._stopwatch.interrupted = True
        if kind is not KeyboardInterrupt or self._relay is not None:  # or it would wait for ever
            self._join()

    def advance(self, tally: Tally) -> Tally:
        """Wait a moment, and add what has happened meanwhile."""
        if self._threads is None:
            self._start(tally)
        self._join(_STEP_SECONDS)
        return self._take_stock(tally)

    def finish(self, tally: Tally, keeper: Keeper | None) -> list[Result]:
        """Return every job's result; once the sweep is stopped, the jobs left end at once."""
        if tally.progress < 1:
            if self._threads is None:
                self._start(tally)
            self._join()
            tally = self._take_stock(tally)
            if keeper is not None:
                keeper.keep(tally, True)
        results = self._stopped | tally.finished
        return [results[number] for number in range(len(self._jobs))]

    def _start(self, tally: Tally) -> None:
        """Queue this host's unfinished jobs, and start the threads."""
        mine = range(self._rank, len(self._jobs), self._n_hosts)
        self._pending.extend(number for number in mine if number not in tally.finished)
        self._runs = {i: run for i, run in tally.under_way.items() if i in mine}
        size = min(self._batch_size, len(mine))
        if self._is_batched and size:
            data = [job.task.problem.data for job in self._jobs]
            shared = jax.tree.leaves(data[0]) if all(item is data[0] for item in data) else []
            self._batcher = Batcher(size, self._mesh, self._vectorize, shared)
        self._threads = [
            threading.Thread(target=self._work, name=THREAD_NAME, daemon=True) for _ in range(size)
        ]
        for thread in self._threads:
            thread.start()

    def _join(self, timeout: float | None = None) -> None:
        """Wait for the threads, and meanwhile call their black box."""
        for thread in self._threads or ():
            if self._relay is None:
                thread.join(timeout)
            else:
                self._relay.answer(_STEP_SECONDS)
                while timeout is None and thread.is_alive():
                    self._relay.answer(_STEP_SECONDS)
            if thread.is_alive():
                return

    def _work(self) -> None:
        """Solve pending jobs on this thread until none is left."""
        with contextlib.ExitStack() as settings:
            if self._batcher is not None:
                settings.enter_context(self._batcher.taking_part())
            if self._relay is not None:
                settings.enter_context(calling_from_here(self._relay))
            settings.enter_context(using(Mesh([self._device], (AXIS,))))
            settings.enter_context(placed(runner=self._batcher))
            while (number := self._next()) is not None:
                self._outcomes[number] = self._solve(number)

    def _next(self) -> int | None:
        try:
            return self._pending.popleft()
        except IndexError:
            return None

    def _solve(self, number: int) -> Result | BaseException:
        task, method = self._jobs[number]
        reason = self._stopwatch.reason()
        if reason and number not in self._runs:
            return unfinished(task, method, None, f"{reason} before this run began")
        keeper = _Slot(self._runs, number)
        try:
            with jax.enable_x64(task.dtype == np.float64):
                return run_task(task, method, self._stopwatch, progress=False, keeper=keeper)
        except BaseException as error:
            self._pending.clear()
            error.add_note(f"This was run {number} of the sweep.")
            return error

    def _take_stock(self, tally: Tally) -> Tally:
        """Add the new outcomes of all hosts to the tally, or raise the first failure."""
        told = tally.finished.keys() | self._stopped.keys()
        results: dict[int, Result] = {}
        failure: BaseException | None = None
        for number, outcome in self._outcomes.copy().items():  # the threads go on adding to it
            if number in told:
                continue
            if isinstance(outcome, Result):
                results[number] = outcome
            elif failure is None:
                failure = outcome

        stopped = {
            number
            for number, result in results.items()
            if result.status == "stopped" and self._stopwatch.reason()
        }
        ended = results.keys() - stopped
        for number in ended:
            self._runs.pop(number, None)
        runs = self._runs.copy()
        mine = _News(
            finished={number: results[number] for number in ended},
            stopped={number: results[number] for number in stopped},
            partial=sum(run.progress for run in runs.values()),
            failure=repr(failure) if failure else "",
        )

        finished = dict(tally.finished)
        partial = 0.0
        for news in self._exchange(mine):
            if news.failure:
                raise failure or RuntimeError(f"the sweep failed on another host: {news.failure}")
            finished |= news.finished
            self._stopped |= news.stopped
            partial += news.partial
        if len(finished) == len(self._jobs):
            return Tally(finished, runs, progress=1.0)
        share = (len(finished) + partial) / len(self._jobs)
        return Tally(finished, runs, progress=min(share, _MOST_UNFINISHED_PROGRESS))

    def _exchange(self, news: _News) -> list[_News]:
        """Send this host's news, and return that of every host."""
        if self._n_hosts == 1:
            return [news]
        known = [self._jobs[0].task.problem.space]
        file = io.BytesIO()
        storage.write_to(file, _NEWS_KIND, _NEWS_VERSION, pack(news, known))
        all_news = []
        for message in exchange(file.getvalue()):
            stored = storage.read_from(
                io.BytesIO(message), "a message", {_NEWS_KIND: _NEWS_VERSION}
            )
            all_news.append(unpack(stored.content, known))
        return all_news


def _footprint(job: Job) -> int:
    """Return roughly the bytes of one run: its particles' working copies, archive and data."""
    task = job.task
    problem = task.problem
    n_rows = _PARTICLE_COPIES * _population(job) + _ARCHIVE_COPIES * task.archive_capacity
    width = problem.space.size + problem.n_objectives + problem.n_inequalities + _SPARE_COLUMNS
    data_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(problem.data))
    return n_rows * width * task.dtype.itemsize + data_bytes


def _evaluation_bytes(job: Job, working: int) -> int:
    """Return roughly the bytes of the user's functions: a working set at most, or one point's."""
    with jax.enable_x64(job.task.dtype == np.float64):
        one_point = job.task.problem.estimated_bytes
    return max(one_point, min(_population(job) * one_point, working))


def _population(job: Job) -> int:
    return getattr(job.method, "n_particles", None) or max(_USUAL_POPULATION, 2 * job.task.n_points)
