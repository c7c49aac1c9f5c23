from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.decide import NIMBUS, STEM, SWT, check_efficiency

# The front is the triangle cost + risk / 2 - gain / 4 = 1.
PLANE = jm.Problem(
    lambda x, sizes: dict(zip(("cost", "risk", "gain"), sizes * x, strict=True)),
    jm.Simplex(3),
    maximize="gain",
    data=np.array([1.0, 2, -4]),
)
CURVE = jm.Problem(lambda x: {"cost": x, "risk": (2 - x) ** 2}, jm.Real(0, 2))


def test_nimbus_subproblems_match_their_closed_forms():
    nimbus = NIMBUS(PLANE)
    assert nimbus.current.x[0] == pytest.approx([1 / 3] * 3)
    new = nimbus.classify(aspire={"cost": 0.1}, relax={"gain": -2})
    point = np.array([0.1, 1 / 3, 0.5])
    strict, stom = [1 / 6, 1 / 3, 0.5], (point + 1e-3) * 1.003 / (point + 1e-3).sum() - 1e-3
    achievement, guess = point + (1 - point.sum()) / 3, 1 - (1 - point) * 2 / (1 - point).sum()
    assert new.x == pytest.approx(np.array([strict, stom, achievement, guess]))
    assert new.index.tolist() == [1, 2, 3, 4] and nimbus.current.index == [0]
    between = nimbus.intermediate(0, 1, 5)
    assert between.x == pytest.approx(np.linspace([1 / 3] * 3, strict, 7)[1:-1])


def test_history_undo_and_candidates():
    nimbus = NIMBUS(PLANE)
    new = nimbus.classify(improve="gain", free=["cost"], n_solutions=1)
    assert new.f[0, 2] == pytest.approx(0) and new.f[0, 1] <= 2 / 3 + 1e-9
    nimbus.select(1)
    assert nimbus.shortlist().index == [1] and nimbus.shortlist(0).index.tolist() == [1, 0]
    assert nimbus.discard(1).index == [0]
    assert nimbus.to_pandas()["request"].tolist() == ["start", "free cost, keep risk, improve gain"]
    for _ in range(5):
        nimbus.undo()
    assert len(nimbus.solutions) == len(nimbus.history) == 1 and len(nimbus.candidates) == 0


def test_a_solution_worse_than_the_nadir_updates_it():
    table = np.array([[0.0, 4, 4], [4, 0, 4], [4, 4, 0], [1, 1, 9], [2, 2, 2]])
    problem = jm.Problem(lambda x: x @ table, jm.Binary(5), equalities=lambda x: x.sum() - 1)
    nimbus = NIMBUS(problem)
    assert nimbus.nadir_point.tolist() == [4, 4, 4]
    assert "nothing improves" in nimbus.classify(improve=0, relax={2: 3}, n_solutions=1).message
    nimbus.classify(improve=[0, 1], free=2, n_solutions=1)
    assert nimbus.nadir_point.tolist() == [4, 4, 9]
    nimbus.undo()
    assert nimbus.nadir_point.tolist() == [4, 4, 4]


def test_stem_cycles():
    stem = STEM(PLANE)
    assert stem.current.x[0] == pytest.approx([1 / 3] * 3)
    assert stem.relax(to={"gain": -2}).x[0] == pytest.approx([0.25, 0.25, 0.5])
    assert stem.relax({"risk": 0.2}).x[0] == pytest.approx([0.15, 0.35, 0.5])
    with pytest.raises(ValueError, match="none to improve"):
        stem.relax({"cost": 0.1})


def test_swt_finds_the_slope_that_the_decision_maker_is_willing_to_pay():
    swt = SWT(CURVE, "cost", jm.Exact("risk"))
    for step in range(9):
        risk = swt.current.f[0, 1]
        rate = swt.rates[swt.current.index[0], 1]
        assert rate == pytest.approx(0.5 / np.sqrt(risk), rel=5e-3)
        swt.assess({"risk": np.clip(round(10 * (0.7 - rate), 1), -10, 10)})
        if len(swt.preferred):
            break
        swt.propose() if step else swt.explore({"risk": 0.3})
    assert swt.preferred.f[0, 1] == pytest.approx((0.5 / 0.7) ** 2, rel=0.02)


def test_swt_rates_with_three_objectives():
    swt = SWT(PLANE, "risk")
    assert swt.explore({"cost": 0.2, "gain": -2}).x[0] == pytest.approx([0.2, 0.3, 0.5])
    assert swt.rates[1] == pytest.approx([2, np.nan, 0.5], nan_ok=True)
    assert "rate of gain" in swt.to_pandas()
    clash = SWT(jm.Problem(lambda x: [x[1], x[0], 4 - 4 * x[0]], jm.Real(0, 1, 2)))
    with pytest.raises(ValueError, match=r"the nearest is f1 = 0\.5, f2 = 2"):
        clash.explore({1: 0.1, 2: 0.4})


def test_the_wine_chapter():
    problem, method = jm.problems.wine_supply_chain(), jm.Exact("variance")
    stem = STEM(problem, method, scale=1)
    assert stem.ideal_point[[0, 2]] == pytest.approx([1_853_384.5, 4467.3], abs=0.06)
    assert stem.payoff.x["build"][0].tolist() == [0, 1, 1, 0]
    second = stem.relax(to={"variance": 1e9})
    assert second.f[0] == pytest.approx([2_132_615, 1e9, 4467.3], rel=5e-3)
    assert check_efficiency(problem, second.x, method)


def test_a_sampled_step_is_accurate_repeatable_and_not_compiled_again(tmp_path):
    circle = jm.Problem(
        lambda x: (1 + x[1]) * jnp.array([jnp.cos(x[0]), jnp.sin(x[0])]), jm.Real(0, [np.pi / 2, 1])
    )
    nimbus, events = NIMBUS(circle, max_evaluations=30_000), []
    jax.monitoring.register_event_duration_secs_listener(lambda e, *_, **__: events.append(e))
    request = {"improve": 0, "relax": {1: 0.8}}
    new = nimbus.classify(**request)
    assert new.f[0] == pytest.approx([0.6, 0.8], abs=1e-3)
    assert np.hypot(*nimbus.intermediate(0, 1, 5).f.T) == pytest.approx(1, abs=1e-3)
    assert not any("compile" in event for event in events)
    nimbus.undo(), nimbus.undo(), nimbus.save(tmp_path / "talk")
    np.testing.assert_array_equal(
        NIMBUS.load(tmp_path / "talk", circle).classify(**request).f, new.f
    )


@pytest.mark.parametrize("kind", [STEM, SWT, NIMBUS])
def test_saved_files_open_and_go_on(kind, tmp_path):
    sample = Path(__file__).parents[1] / "samples" / f"{kind.__name__.lower()}-v1.jaxmoo"
    kind.load(sample, PLANE).save(tmp_path / "again")
    loaded = kind.load(tmp_path / "again", PLANE)
    assert len(loaded.solutions) > 1 and loaded.solutions.x.sum(axis=1) == pytest.approx(1)
    assert loaded.undo().x[0] == pytest.approx(kind(PLANE).current.x[0])
    with pytest.raises(ValueError, match="another problem"):
        kind.load(sample, PLANE.with_data(np.array([1.001, 2, -4])))
    with pytest.raises(ValueError, match="not a"):
        (STEM if kind is SWT else SWT).load(sample, PLANE)


def test_a_key_and_numpy_options_survive_a_file(tmp_path):
    options = {"seed": jax.random.key(7), "dtype": np.float64, "max_seconds": np.float32(90)}
    STEM(PLANE, **options).save(tmp_path / "stem")
    kept = STEM.load(tmp_path / "stem", PLANE)._engine.options
    assert (kept["seed"].tolist(), kept["dtype"], kept["max_seconds"]) == ([0, 7], "float64", 90)


def test_a_file_keeps_the_method_or_asks_for_it(tmp_path):
    class Own(jm.Exact):
        pass

    STEM(PLANE, jm.Exact(gap=1e-3)).save(tmp_path / "stem")
    assert jm.load(tmp_path / "stem", PLANE)._engine.method == jm.Exact(gap=1e-3)
    STEM(PLANE, Own()).save(tmp_path / "stem")
    with pytest.raises(ValueError, match="pass the method again"):
        jm.load(tmp_path / "stem", PLANE)
    assert STEM.load(tmp_path / "stem", PLANE, Own()).history == [("start", (0,), 0)]


def test_the_plot_shows_each_value_and_keeps_labels_as_text():
    stem = STEM(jm.Problem(lambda x: {"$x_$": x, "=gain": x}, jm.Real(0, 4), maximize=1))
    stem.relax({0: 1})
    figure = stem.plot()
    figure.canvas.draw()
    widths = [[bar.get_width() for bar in ax.patches] for ax in figure.axes]
    assert widths == pytest.approx(np.array([[0.5, 0.25], [0.5, 0.75]]))
    assert "'=gain" in stem.to_pandas()
    plt.close(figure)


@pytest.fixture(scope="module")
def dialogues():
    return {kind: kind(PLANE) for kind in (STEM, SWT, NIMBUS)}


@pytest.mark.parametrize(
    ("kind", "step", "message"),
    [
        (NIMBUS, lambda d: d.classify(improve="cost"), "something must worsen"),
        (NIMBUS, lambda d: d.classify(free="cost"), "nothing is to improve"),
        (NIMBUS, lambda d: d.classify(improve="cost", free="cost"), "both"),
        (NIMBUS, lambda d: d.classify(aspire={"gain": -3}, free=0), "no gain"),
        (NIMBUS, lambda d: d.classify(aspire={"gain": 1}, free=0), "its best is 0"),
        (NIMBUS, lambda d: d.classify(improve=0, relax={"risk": 0.1}), "frees nothing"),
        (NIMBUS, lambda d: d.classify(improve=0, relax=["risk"]), "dict"),
        (NIMBUS, lambda d: d.classify(improve=0, free=1, n_solutions=5), "n_solutions"),
        (NIMBUS, lambda d: d.intermediate(0, 1), "no solution 1"),
        (NIMBUS, lambda d: d.discard(0), "candidates"),
        (NIMBUS, lambda d: d.undo(), "no step"),
        (STEM, lambda d: d.relax(), "something must worsen"),
        (STEM, lambda d: d.relax(to={"gain": 0}), "would be an improvement"),
        (SWT, lambda d: d.explore({"risk": -1}), "its best is 0"),
        (SWT, lambda d: d.explore({"cost": 1}), "primary"),
        (SWT, lambda d: d.assess({"risk": 11}), "-10 to 10"),
        (SWT, lambda d: d.propose(), "needs 3"),
    ],
)
def test_an_impossible_request_is_explained_and_changes_nothing(dialogues, kind, step, message):
    with pytest.raises((TypeError, ValueError), match=message):
        step(dialogues[kind])
    assert len(dialogues[kind].history) == len(dialogues[kind].solutions) == 1


def test_nothing_to_trade():
    with pytest.raises(ValueError, match="one objective"):
        STEM(jm.Problem(lambda x: x, jm.Real(0, 1)))
    with pytest.raises(ValueError, match="do not conflict"):
        NIMBUS(jm.Problem(lambda x: [x, 2 * x], jm.Real(0, 1)))


@pytest.mark.parametrize("kind", [STEM, SWT, NIMBUS])
def test_solutions_remember_whether_their_runs_converged_where_the_file_tells(kind):
    samples, name = Path(__file__).parents[1] / "samples", kind.__name__.lower()
    assert kind.load(samples / f"{name}-v1.jaxmoo", PLANE).current.converged is None
    assert kind.load(samples / f"{name}-v2.jaxmoo", PLANE).current.converged is True
