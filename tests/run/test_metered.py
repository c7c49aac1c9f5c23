import moocore
import numpy as np
import pytest

import jaxmoo as jm

SPACES = {
    "real": jm.Real(-0.3, 1.7, 4),
    "logarithmic": jm.Real(1e-6, 3, 4, log=True),
    "shares": jm.Simplex(4, upper=0.6),
    "whole numbers": jm.Integer(0, 30, 4),
}


class Simulator:
    def __init__(self):
        self.calls, self.settings, self.fails_at = [], {"centre": 0.3}, None

    def values(self, x):
        return [x[0], -x[0] + np.sum((x[1:] - self.settings["centre"]) ** 2)]

    def __call__(self, x):
        if len(self.calls) == self.fails_at:
            raise OSError("licence")
        self.calls.append(x.tobytes())
        return self.values(x)

    def problem(self, space=SPACES["real"]):
        return jm.Problem(jm.black_box(self, 2), space)

    def assert_gave(self, result):
        np.testing.assert_allclose(result.f, [self.values(x) for x in result.x], atol=1e-8)


def volume(result):
    return moocore.hypervolume(result.archive.f, [40, 40])


@pytest.mark.parametrize(
    ("space", "method"), [*((name, None) for name in SPACES), ("real", jm.RandomSearch())]
)
def test_continuing_from_a_saved_result_repeats_no_call(space, method, tmp_path):
    simulator = Simulator()
    problem = simulator.problem(SPACES[space])
    result = jm.solve(problem, method, max_evaluations=48)
    for further in (3, 24, 1):
        result.save(tmp_path / "result")
        earlier, n_before = jm.load(tmp_path / "result"), len(simulator.calls)
        result = jm.solve(problem, method, initial=earlier, max_evaluations=further)
        assert 0 < result.n_evaluations == len(simulator.calls) - n_before <= further
        assert result.history.n_evaluations[-1] == result.n_evaluations
        assert result.n_invalid == 0 and volume(result) >= volume(earlier) - 1e-9
    assert len(set(simulator.calls)) == len(simulator.calls)
    simulator.assert_gave(result)


@pytest.mark.parametrize("space", ["real", "whole numbers"])
def test_a_changed_setting_is_seen_and_the_front_is_evaluated_again(space):
    simulator = Simulator()
    problem = simulator.problem(SPACES[space])
    first = jm.solve(problem, max_evaluations=32)
    simulator.settings["centre"] = 0.4
    simulator.assert_gave(jm.solve(problem, initial=first, max_evaluations=48))


def test_a_change_outside_the_program_is_seen_by_one_call(tmp_path):
    def simulate(x):
        return [x[0], float(path.read_text()) - x[0] + x[1]]

    path = tmp_path / "setting"
    path.write_text("1")
    problem = jm.Problem(jm.black_box(simulate, 2), jm.Real(0, 1, 2))
    first = jm.solve(problem, max_evaluations=32)
    path.write_text("1.001")
    with pytest.warns(RuntimeWarning, match="no longer returns the values in initial"):
        second = jm.solve(problem, initial=first, max_evaluations=10)
    assert second.n_evaluations == 10
    np.testing.assert_allclose(second.f, [simulate(x) for x in second.x])


@pytest.mark.parametrize("method", [None, jm.RandomSearch()])
def test_a_checkpoint_takes_a_larger_budget_and_loses_no_call_to_an_exception(method, tmp_path):
    simulator = Simulator()
    problem, options = simulator.problem(), {"checkpoint": tmp_path / "run"}
    for budget, simulator.fails_at in [(40, 5), (40, 27), (90, 52)]:
        with pytest.raises(OSError, match="licence"):
            jm.solve(problem, method, max_evaluations=budget, **options)
    simulator.fails_at = None
    result = jm.solve(problem, method, max_evaluations=90, **options)
    assert 52 < result.n_evaluations == len(simulator.calls) == len(set(simulator.calls)) <= 90
    assert result.n_invalid == 0
    simulator.assert_gave(result)
    with pytest.raises(ValueError, match="max_evaluations was 90"):
        jm.solve(problem, method, max_evaluations=60, **options)


def test_a_continued_run_that_is_cut_short_resumes_to_the_same_bits(tmp_path):
    simulator = Simulator()
    problem = simulator.problem()
    call = {"initial": jm.solve(problem, max_evaluations=24), "max_evaluations": 30}
    whole = jm.solve(problem, **call)

    def stop_once(x):
        if len(seen) == 12 and not seen.append(None):
            raise KeyboardInterrupt
        seen.append(x)
        return values(simulator, x)

    seen, values = [], Simulator.values
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxmoo.run.trust.has_changed", lambda *_: False)
        patch.setattr(simulator, "values", stop_once)
        assert jm.solve(problem, checkpoint=tmp_path / "run", **call).status == "stopped"
        resumed = jm.solve(problem, checkpoint=tmp_path / "run", **call)
    assert len(seen) == 31
    np.testing.assert_equal(vars(resumed), vars(whole))


def test_failures_of_an_earlier_run_are_not_counted_again():
    def simulate(x):
        failed.append(x[1] > 0.6)
        return [np.nan, np.nan] if failed[-1] else [x[0], 1 - x[0] + (x[1] - 0.7) ** 2]

    failed, problem = [], jm.Problem(jm.black_box(simulate, 2), jm.Real(0, 1, 2))
    with pytest.warns(RuntimeWarning, match="NaN"):
        second = jm.solve(
            problem, initial=jm.solve(problem, max_evaluations=40), max_evaluations=40
        )
    assert (second.n_evaluations, second.n_invalid) == (40, sum(failed[40:]))
