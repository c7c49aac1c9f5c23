import dataclasses
from pathlib import Path

import moocore
import numpy as np
import pytest
from scipy import stats
from walking import PROBLEM, Walk, assert_same

import jaxmoo as jm
from jaxmoo.run.sweep.comparison import rank_test
from jaxmoo.run.sweep.runs import Sweep

METHODS = {"=long $x_$": Walk(20), "twin": Walk(20), "short": Walk(1)}


@pytest.fixture(scope="module")
def runs():
    return jm.sweep(PROBLEM, METHODS, seeds=6, data=[np.ones(2), np.full(2, 0.5)])


def test_the_table_agrees_with_moocore(runs):
    t = np.linspace(0, 1, 50)
    front = 2 * np.stack([t**2, (1 - t) ** 2], axis=1)
    table = runs.to_pandas(ref=[3, 3], reference=front)
    assert table.loc[7, ["method", "data", "seed"]].tolist() == ["'=long $x_$", 1, 1]
    for row, result in zip(table.itertuples(), runs, strict=True):
        assert row.hypervolume == pytest.approx(moocore.hypervolume(result.f, [3, 3]))
        assert row.igd == pytest.approx(moocore.igd(result.f, front))
        assert row.igd_plus == pytest.approx(moocore.igd_plus(result.f, front))


def test_default_indicators_ignore_units_and_signs(runs):
    flipped = [dataclasses.replace(r, f=r.f * [1, -1e6] + 5, maximize=(False, True)) for r in runs]
    columns = ["hypervolume", "igd", "igd_plus"]
    tables = (s.to_pandas()[columns] for s in (runs, Sweep(flipped, runs.labels)))
    np.testing.assert_allclose(*tables, atol=1e-9)


def test_an_empty_front_ranks_last(runs):
    results = [dataclasses.replace(r, f=r.f[:0]) for r in runs[:6]] + list(runs[6:])
    emptied = Sweep(results, runs.labels)
    assert emptied.compare("igd").score.tolist()[:3] == [2, 0, 1]
    assert emptied[:2].to_pandas().hypervolume.tolist() == [0, 0]
    assert "6 empty" in emptied.plot("igd").get_yticklabels()[0].get_text()


def test_rank_tests_agree_with_published_values():
    """The pairs' values, after Holm's correction, are those in the README of scikit-posthocs."""
    groups = [np.array(g) for g in ([1, 2, 3, 5, 1], [12, 31, 54], [10, 12, 6, 74, 11])]
    test = rank_test(groups)
    corrected = test.pair_p_values[np.triu_indices(3, 1)] * [3, 2, 1]
    np.testing.assert_allclose(corrected, [0.00119517, 0.00278329, 0.18672227], rtol=1e-5)
    assert test.p_value == pytest.approx(stats.kruskal(*groups).pvalue)
    assert rank_test([np.ones(3), np.ones(4)]).p_value == 1


def test_the_score_counts_the_significantly_better_methods(runs):
    for indicator in ("hypervolume", "igd_plus", lambda result: -len(result)):
        assert runs.compare(indicator).score.tolist() == [0, 0, 2] * 2
    assert runs.compare("n_evaluations").score.tolist() == [1, 1, 0] * 2
    assert not runs.compare(significance=1e-9).score.any()
    ax = runs.plot()
    ax.figure.canvas.draw()
    assert ax.get_yticklabels()[2].get_text() == "data 0, short: score 2"


def test_bad_comparisons_are_named(runs):
    for call, message in [
        (runs[:6].compare, "two methods or more"),
        (lambda: runs.compare("speed"), "indicator must be"),
        (lambda: runs.compare(significance=5), "significance"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_sweep_is_saved_and_the_first_format_still_opens(runs, tmp_path):
    runs.save(tmp_path / "runs")
    loaded = jm.load(tmp_path / "runs")
    assert loaded.labels == runs.labels
    assert_same(loaded[-1], runs[-1])
    old = jm.load(Path(__file__).parents[2] / "samples" / "sweep-v1.jaxmoo")
    assert old.to_pandas().seed.tolist() == [0, 1]
