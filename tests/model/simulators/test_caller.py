import signal
import sqlite3
import threading

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.model.simulators.caller import calling_from_here

CALLS = {
    "default": lambda problem: jm.solve(problem, max_evaluations=40),
    "SMC": lambda problem: jm.solve(problem, jm.SMC(), max_evaluations=60),
    "RandomSearch": lambda problem: jm.solve(problem, jm.RandomSearch(), max_evaluations=60),
    "sweep": lambda problem: jm.sweep(problem, seeds=2, max_evaluations=40)[1],
    "sample": lambda problem: jm.sample(
        problem,
        jm.WeightedSum([1, 1]),
        jm.RandomWalk(n_warmup=100, thin=1),
        inverse_temperature=1,
        n_draws=10,
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_black_box_runs_on_the_callers_thread_with_their_error_state_and_denormals(name):
    def simulate(x):
        signal.signal(signal.SIGUSR1, signal.getsignal(signal.SIGUSR1))  # main thread only
        seen.add((threading.current_thread(), np.geterr()["under"], float(tiny) / 4 > 0))
        return [database.execute("select ?", (float(x[0]),)).fetchone()[0], 1 - x[0] + x[1]]

    database, seen, tiny = sqlite3.connect(":memory:"), set(), np.finfo(float).tiny
    problem = jm.Problem(jm.black_box(simulate, 2), jm.Real(0, 1, 2))
    with np.errstate(under="raise"):
        assert CALLS[name](problem).status == "ok"
    database.close()
    assert seen == {(threading.current_thread(), "raise", True)}


def test_a_black_box_that_uses_jax_keeps_its_own_precision():
    seen = set()
    box = jm.black_box(lambda x: seen.add(jnp.result_type(float).name) or [x, -x], 2)
    jm.solve(jm.Problem(box, jm.Real(0, 1)), max_evaluations=8)
    assert seen == {"float32"}


def test_an_interrupt_while_the_caller_waits_lets_the_program_end_first():
    def interrupt():
        raise KeyboardInterrupt

    def program():
        with pytest.raises(KeyboardInterrupt):
            caller.call(interrupt)
        seen.append(caller.call(lambda: (caller.is_here, caller.is_interrupted)))

    seen = []
    with calling_from_here() as caller, pytest.raises(KeyboardInterrupt):
        caller.serve(program)
    assert seen == [(True, True)]
