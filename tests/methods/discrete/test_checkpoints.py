"""Each stage resumes from a checkpoint to the same bits, and from its kept sample.

Run as a script, this writes the samples that are missing, in today's format version.
"""

import contextlib
from functools import partial
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.methods.discrete import enumeration, handover, proof, search, swaps
from jaxmoo.methods.discrete.method import Staged
from jaxmoo.run.checkpoint import file as checkpoint

SAMPLES = Path(__file__).parents[2] / "samples"
RANDOM = np.random.default_rng(0)
PROFITS, WEIGHTS = RANDOM.integers(1, 40, (2, 6)), RANDOM.integers(1, 30, 6)
HOURS, DUE = RANDOM.integers(1, 9, 8), RANDOM.integers(5, 30, 8)
RETURNS = RANDOM.normal(0.01 * RANDOM.random(6), 0.03, (30, 6))


def delays(order):
    done = jnp.cumsum(jnp.asarray(HOURS)[order])
    return [done.sum(), jnp.max(done - jnp.asarray(DUE)[order])]


def boiler_costs(x):
    cost = x["heat"] @ np.array([2.0, 5]) + x["on"] @ np.array([40.0, 10])
    return [cost**2 / 100, x["heat"] @ np.array([1, 0.1])]


KNAPSACK = jm.Problem(lambda x: -PROFITS @ x, jm.Binary(6), inequalities=lambda x: WEIGHTS @ x - 45)
SCHEDULE = jm.Problem(delays, jm.Permutation(8))
BOILERS = jm.Problem(
    boiler_costs,
    {"heat": jm.Real(0, 60, 2), "on": jm.Binary(2)},
    inequalities=lambda x: x["heat"] - 60 * x["on"],
    equalities=lambda x: x["heat"].sum() - 50,
)
PORTFOLIO = jm.portfolio.problem(RETURNS, cardinality=(1, 2))

# By the name of its sample: when a run is stopped, from the state of its stage.
STOPS = {
    "proof": lambda state: isinstance(state, proof.State) and state.n_proved > 1,
    "enumeration": lambda state: isinstance(state, enumeration.State),
    "walks": lambda state: isinstance(state, search.State) and state.walks.n_steps,
    "bounds": lambda state: isinstance(state, search.State) and len(state.bounds.empty.levels),
    "finish": lambda state: isinstance(state, handover.FinishState),
    "particles": lambda state: (
        isinstance(state, handover.ParticleState) and state.particles.progress
    ),
    "swaps": lambda state: isinstance(state, swaps.State) and state.advance,
}
# By the stops that it passes: a call.
CALLS = {
    ("proof",): partial(jm.solve, KNAPSACK, n_points=2),
    ("enumeration",): partial(jm.solve, SCHEDULE),
    ("walks",): partial(jm.solve, SCHEDULE, max_evaluations=400),
    ("bounds", "finish"): partial(jm.solve, BOILERS, n_points=4, max_evaluations=1300),
    ("particles", "swaps"): partial(jm.solve, PORTFOLIO, n_points=3, max_evaluations=700),
}


@contextlib.contextmanager
def little_work():
    with mock.patch.multiple(search, _FEWEST_PROGRAMS=8, _PROGRAM_WORK=1.0, _BOUND_WORK=0.3):
        yield


@little_work()
def stopped(call, name, path):
    """Run, or resume from ``path``, until the stop of that name."""
    step, init = Staged.step, Staged.init

    def stopping(self, task, search):
        if STOPS[name](search.state.inner):
            raise KeyboardInterrupt
        return step(self, task, search)

    def starting(self, task):  # whose own first step leaves no state to keep
        with mock.patch.object(Staged, "step", step):
            return init(self, task)

    with mock.patch.object(Staged, "step", stopping), mock.patch.object(Staged, "init", starting):
        return call(checkpoint=path)


@contextlib.contextmanager
def only_resuming(sample):
    """Forbid a fresh start, and accept the sample's problem however this JAX prints it."""
    problem, describe = jm.load(sample).arguments["problem"], checkpoint.fingerprint

    def fingerprint(item):
        return problem if isinstance(item, jm.Problem) else describe(item)

    with (
        mock.patch.object(checkpoint, "fingerprint", fingerprint),
        mock.patch.object(Staged, "init", None),
    ):
        yield


@pytest.mark.filterwarnings("ignore:.*resumes under")
@pytest.mark.parametrize("names", CALLS, ids="-".join)
@little_work()
def test_each_stage_resumes(names, tmp_path):
    call, path = CALLS[names], tmp_path / "run"
    whole = call()
    for name in names:
        assert stopped(call, name, path).status == "stopped"
    with only_resuming(path):
        resumed = call(checkpoint=path)
    np.testing.assert_equal((resumed.x, resumed.f), (whole.x, whole.f))
    np.testing.assert_equal(resumed.archive, whole.archive)
    for field in ("n_evaluations", "method", "converged", "reason"):
        assert getattr(resumed, field) == getattr(whole, field)

    for name in names:
        samples = sorted(SAMPLES.glob(f"checkpoint-v*-discrete-{name}.jaxmoo"))
        assert samples
        for sample in samples:
            path.write_bytes(sample.read_bytes())
            with only_resuming(sample):
                resumed = call(checkpoint=path)
            assert (resumed.status, resumed.method) == ("ok", whole.method)
            assert resumed.n_evaluations > jm.load(sample).result.n_evaluations
            np.testing.assert_allclose(resumed.f.min(axis=0), whole.f.min(axis=0), rtol=0.1)


if __name__ == "__main__":
    for names, call in CALLS.items():
        for name in names:
            sample = SAMPLES / f"checkpoint-v{checkpoint.LAYOUT.version}-discrete-{name}.jaxmoo"
            if not sample.exists():
                stopped(call, name, sample)
                print(sample.name, np.round(jm.load(sample).progress, 2))
