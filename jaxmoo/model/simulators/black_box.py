"""NumPy and simulator code as objectives."""

import contextlib
import inspect
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np

from jaxmoo.model.aliases import PyTree
from jaxmoo.model.checks import true_or_false, whole_number, within_limit
from jaxmoo.model.simulators.callback import call_on_host
from jaxmoo.model.simulators.caller import Caller, calling_from_here
from jaxmoo.model.simulators.ledger import Ledger
from jaxmoo.model.simulators.lookup import Lookup
from jaxmoo.model.simulators.returned import OutputNames, as_outputs, as_rows
from jaxmoo.model.spaces.base import Array, Space

FEW_EVALUATIONS = 25_000  # the default budget of a function that takes one point at a time
_VECTORIZED_EVALUATIONS = 300_000  # that of one that takes batches


@dataclass
class Calls:
    """What a black box did during one run.

    An exception cannot cross compiled code, so it waits here. After one, or once ``should_stop``
    says so, the remaining points of the compiled chunk get NaN without a call.
    """

    should_stop: Callable[[], bool]
    caller: Caller | None = None
    batches: list[np.ndarray] = field(default_factory=list)  # rows of values, then their outputs
    count: int = 0  # the evaluations that the run has paid for
    error: BaseException | None = None
    cut_short: bool = False
    ledger: Ledger | None = None  # without one, a point that comes again is evaluated again
    inherited: Lookup | None = None  # from an earlier run, and not counted
    prepaid: Lookup | None = None  # from an earlier attempt at the same step, and counted


def takes_key(function: Callable[..., PyTree]) -> bool | None:
    """Tell whether a function has a parameter ``key``; None if its signature leaves that open."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return None
    if "key" in parameters:
        return True
    is_open = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())
    return None if is_open else False


class BlackBox:
    """A function that JAX cannot trace; made by ``black_box``."""

    def __init__(
        self,
        fn: Callable[..., PyTree],
        output_names: OutputNames,
        vectorized: bool,
        executor: Executor | None,
    ) -> None:
        self.fn = fn
        self.output_names = output_names
        self.vectorized = vectorized
        self.executor = executor
        self.default_budget = _VECTORIZED_EVALUATIONS if vectorized else FEW_EVALUATIONS
        self.takes_key = bool(takes_key(fn))
        self._sizes = [len(names) for names in output_names]
        self._calls: Calls | None = None
        self._in_use = threading.Lock()

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.fn(*arguments)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_calls": None, "_in_use": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _in_use=threading.Lock())

    @property
    def n_outputs(self) -> int:
        """The length of a row of ``f``, ``g`` and ``h``."""
        return sum(self._sizes)

    @property
    def has_constraints(self) -> bool:
        """Whether the function returns any of its own."""
        return any(self._sizes[1:])

    @property
    def is_cut_short(self) -> bool:
        """Whether the present run has had an exception or been stopped, and gets no more calls."""
        return self._calls is not None and self._calls.cut_short

    @contextlib.contextmanager
    def recording(self, should_stop: Callable[[], bool]) -> Iterator[Calls]:
        """Record the calls of one run, and hold back its exception."""
        if not self._in_use.acquire(blocking=False):
            raise RuntimeError("this black_box is in another run; make one for each thread")
        try:
            with calling_from_here() as caller:
                self._calls = Calls(lambda: caller.is_interrupted or should_stop(), caller)
                yield self._calls
        finally:
            self._calls = None
            self._in_use.release()

    def split(self, outputs: Array) -> tuple[Array, Array, Array]:
        """Cut the last axis into objectives, inequalities and equalities."""
        m, n_inequalities, _ = self._sizes
        end = m + n_inequalities
        return outputs[..., :m], outputs[..., m:end], outputs[..., end:]

    def call_from_jax(
        self, space: Space, data: PyTree, values: jax.Array, keys: jax.Array | None
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Evaluate one point from traced code; under ``vmap`` the whole batch is one callback."""

        def on_host(rows: np.ndarray, shared: PyTree) -> np.ndarray:
            host_data, host_keys = shared
            return self.run(space, host_data, rows, host_keys)

        return self.split(call_on_host(on_host, values, (data, keys), self.n_outputs))

    def run(
        self, space: Space, data: PyTree, values: np.ndarray, keys: np.ndarray | None = None
    ) -> np.ndarray:
        """Evaluate rows of values on the host, and return rows of ``f``, ``g`` and ``h``.

        With ``keys``, each point is evaluated once for each of them, and the mean is returned.
        """
        values = np.clip(values.astype(np.float64), space.lower, space.upper)
        if self._calls is None or self._calls.ledger is None:
            outputs, _ = self._unless_known(space, data, values, keys)
            return outputs
        return self._calls.ledger.look_up(values, partial(self._unless_known, space, data))

    def _present_calls(self) -> Calls:
        """Return the record of the present run or, outside any, one that nobody reads."""
        return self._calls or Calls(should_stop=lambda: False)

    def _unless_known(
        self, space: Space, data: PyTree, values: np.ndarray, keys: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the rows that nothing has paid for yet; also tell which rows have an answer."""
        outputs = np.full((len(values), self.n_outputs), np.nan)
        is_answered = np.zeros(len(values), bool)
        calls = self._present_calls()
        for known in (calls.inherited, calls.prepaid):
            if known is None:
                continue
            unanswered = np.flatnonzero(~is_answered)
            found, matches = known.find(values[unanswered])
            outputs[unanswered[found]] = known.outputs[matches]
            is_answered[unanswered[found]] = True
            if known is calls.prepaid:
                calls.count += len(found)
        rows = np.flatnonzero(~is_answered)
        if len(rows):
            outputs[rows], n_done = self._mean(space, data, values[rows], keys)
            is_answered[rows[:n_done]] = True
        return outputs, is_answered

    def _mean(
        self, space: Space, data: PyTree, values: np.ndarray, keys: np.ndarray | None
    ) -> tuple[np.ndarray, int]:
        """Return each row's mean over the keys, and how many rows got all their draws."""
        n = len(values)
        n_repeats = 1 if keys is None else len(keys)
        key_of_draw = None if keys is None else np.tile(np.asarray(keys), (n, 1))
        draws, n_drawn = self.draw(space, data, np.repeat(values, n_repeats, axis=0), key_of_draw)
        with np.errstate(all="ignore"):
            outputs = draws.reshape(n, n_repeats, -1).mean(axis=1)
        n_done = n_drawn // n_repeats
        if self._calls is not None and n_done:
            self._calls.batches.append(np.hstack([values, outputs])[:n_done])
        return outputs, n_done

    def draw(
        self, space: Space, data: PyTree, values: np.ndarray, keys: np.ndarray | None
    ) -> tuple[np.ndarray, int]:
        """Evaluate each row with its own key, if any; also return how many rows were reached."""
        calls = self._present_calls()
        job = partial(self._draw, space, data, values, keys, calls)
        return job() if calls.caller is None else calls.caller.call(job)

    def _draw(
        self, space: Space, data: PyTree, values: np.ndarray, keys: np.ndarray | None, calls: Calls
    ) -> tuple[np.ndarray, int]:
        outputs = np.full((len(values), self.n_outputs), np.nan)
        n_done = 0
        try:
            with contextlib.closing(self._results(space, data, values, keys, calls)) as results:
                for rows in results:
                    outputs[n_done : n_done + len(rows)] = rows
                    n_done += len(rows)
        except BaseException as error:
            failed = values if self.vectorized else values[min(n_done, len(values) - 1)]
            x = space.unflatten(failed)
            error.add_note(f"The black box was called with x = {x!r}")
            error.jaxmoo_x = x  # type: ignore[attr-defined]
            if self._calls is None:
                raise
            calls.error = error
        calls.cut_short |= n_done < len(values)
        calls.count += n_done
        return outputs, n_done

    def _results(
        self, space: Space, data: PyTree, values: np.ndarray, keys: np.ndarray | None, calls: Calls
    ) -> Generator[np.ndarray, None, None]:
        """Yield the checked rows of each call of the function, until the run should stop."""
        if calls.cut_short or (calls.count and calls.should_stop()):
            return

        def job_for(rows: int | slice) -> Callable[[], PyTree]:
            arguments = () if data is None else (data,)
            noise = {"key": keys[rows].copy()} if keys is not None and self.takes_key else {}
            return partial(self.fn, space.unflatten(values[rows].copy()), *arguments, **noise)

        if self.vectorized:
            jobs, batch_size = [job_for(slice(None))], len(values)
        else:
            jobs, batch_size = [job_for(row) for row in range(len(values))], None
        futures = [self.executor.submit(job) for job in jobs] if self.executor else []
        try:
            for i, job in enumerate(jobs):
                returned = futures[i].result() if futures else job()
                outputs = as_outputs(returned, self.output_names, is_batch=self.vectorized)
                yield as_rows(outputs, self.output_names, batch_size, "the black_box returned")
                if calls.should_stop():
                    return
        finally:
            for future in futures:
                future.cancel()


def black_box(
    fn: Callable[..., PyTree],
    n_objectives: int,
    *,
    n_inequalities: int = 0,
    n_equalities: int = 0,
    names: Sequence[str] | None = None,
    vectorized: bool = False,
    executor: Executor | None = None,
) -> BlackBox:
    """Wrap NumPy or simulator code for use as a problem's ``objectives``.

    In a noisy problem, a ``fn`` with a parameter ``key`` gets two uint32 for each point, which can
    seed ``np.random.default_rng``. Points are then compared under the same noise.

    An exception from ``fn`` reaches the caller of ``solve`` as it is, with the point in its
    attribute ``jaxmoo_x`` and the front so far in ``jaxmoo_result``.

    Args:
        fn: Receives one point of the space, with its reals in float64, and then the problem's
            ``data`` if it has any. It returns the objectives or, with constraints, ``Outputs`` or a
            plain ``(f, g, h)``, where an absent part is ``None`` or empty. NaN marks a failure.
        n_objectives: The length of ``f``.
        n_inequalities: The length of ``g``. A feasible point has ``g <= 0``.
        n_equalities: The length of ``h``. A feasible point has ``h = 0``.
        names: One for each objective, by which ``fn`` may also return them in a dict.
        vectorized: Whether ``fn`` takes and returns a batch along the first axis.
        executor: Evaluates a batch's points at the same time. Without one, ``fn`` runs on the
            thread that called ``solve``, with its NumPy error state.

    >>> import numpy as np, jaxmoo as jm
    >>> box = black_box(lambda x: [np.sum(x), np.prod(1 - x)], 2, names=["cost", "risk"])
    >>> jm.Problem(box, jm.Real(0, 1, shape=2)).evaluate([0.5, 0.5]).f
    array([1.  , 0.25])
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, got {fn!r}")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}")
    counts = {
        "f": within_limit("objectives", whole_number("n_objectives", n_objectives)),
        "g": within_limit("inequalities", whole_number("n_inequalities", n_inequalities, 0)),
        "h": within_limit("equalities", whole_number("n_equalities", n_equalities, 0)),
    }
    labels = [tuple(f"{letter}{i}" for i in range(count)) for letter, count in counts.items()]
    if names is not None:
        labels[0] = (names,) if isinstance(names, str) else tuple(map(str, names))
        if not len(labels[0]) == len(set(labels[0])) == n_objectives:
            raise ValueError(f"names must hold {n_objectives} distinct names, got {names!r}")
    return BlackBox(fn, tuple(labels), true_or_false("vectorized", vectorized), executor)
