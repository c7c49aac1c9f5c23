from pathlib import Path

import numpy as np
import pytest

import jaxmoo as jm
from jaxmoo.decide.stochastic import stochastic_dominance
from jaxmoo.decide.stochastic_trade_offs import StochasticTradeOffs

# The second and third attributes of seven projects in Nowak's (2010) numerical example.
PROJECTS = {
    1: {"X2": [6, 8, 8, 9, 9, 9, 10], "X3": [3, 4, 4, 4, 6, 8, 9]},
    4: {"X2": [3, 4, 6, 8, 8, 8, 9], "X3": [3, 7, 8, 8, 9, 10, 10]},
    5: {"X2": [5, 6, 6, 7, 8, 8, 9], "X3": [2, 2, 2, 3, 4, 5, 5]},
    6: {"X2": [3, 3, 3, 3, 7, 8, 8], "X3": [4, 5, 8, 8, 9, 10, 10]},
    7: {"X2": [6, 7, 8, 8, 8, 9, 9], "X3": [7, 7, 8, 8, 8, 9, 10]},
    9: {"X2": [3, 4, 6, 7, 7, 7, 7], "X3": [3, 4, 4, 5, 5, 7, 7]},
    10: {"X2": [2, 7, 7, 8, 8, 8, 10], "X3": [1, 2, 2, 6, 6, 7, 7]},
}
SURE = {
    "a": {"gain": 1, "cost": 1},
    "b": {"gain": 3, "cost": 3},
    "c": {"gain": 4, "cost": 7},
    "d": {"gain": 9, "cost": 8},
    "e": {"gain": 2, "cost": 2},
}


def test_the_trade_off_distribution_of_nowaks_table_2():
    outcomes = {
        "a1": [[100, 200], {30: 0.75, 50: 0.25}],
        "a2": [{150: 0.25, 250: 0.75}, [20, 40]],
    }
    rates = StochasticTradeOffs(outcomes, maximize=[0, 1]).trade_off("a1", "a2", 0, 1)
    big, expected = np.inf, {}
    printed = [5, big, 5 / 3, 5, 15, big, 5, 15, -big, -big, -big, -big, 5, big, 5 / 3, 5]
    for rate, sixty_fourths in zip(printed, [3, 3, 1, 1, 9, 9, 3, 3] * 2, strict=True):
        expected[rate] = expected.get(rate, 0) + sixty_fourths / 64
    assert rates.to_dict() == expected


def test_nowaks_request_keeps_his_two_candidates_and_proposes_the_first():
    choice = StochasticTradeOffs(PROJECTS, maximize=[0, 1])
    choice._stages = [choice._stages[0]._replace(proposal=3)]  # his start, from all four
    means = choice.summary().xs("mean", level="measure").round(3)
    assert means.proposal.tolist()[:2] == [5, 7.714] and means.best["X2"] == 8.429
    rates = {k: choice.trade_off(6, k, "X2", "X3") for k in PROJECTS if k != 6}
    finite = {k: dict(zip(np.clip(r.index, -1e4, 1e4), r, strict=True)) for k, r in rates.items()}
    beaten = stochastic_dominance(finite, maximize=True).any()
    assert list(beaten.index[~beaten]) == [1, 7]
    assert choice.improve("X2", "X3") == 1
    assert choice.remaining == [1, 4, 5, 7, 9, 10]


def test_sure_outcomes_follow_the_best_rate_and_can_be_relaxed_and_undone():
    choice = StochasticTradeOffs(SURE, maximize="gain")
    assert choice.proposal == "b"  # two others beat it in each attribute
    assert choice.improve("gain") == "d"  # 6 for 5, where c gives 1 for 4
    with pytest.raises(ValueError, match="accept it"):
        choice.improve("gain", relax=True)
    assert choice.improve("cost") == "c"
    with pytest.raises(ValueError, match=r"relax=True brings back \['a', 'b', 'e'\]"):
        choice.improve("cost")
    assert choice.improve("cost", relax=True) == "b"  # 4 for 1
    assert choice.history == list("bdcb")
    assert (choice.undo(), choice.remaining) == ("c", ["c"])


def test_the_summary_is_in_the_users_signs():
    choice = StochasticTradeOffs({"a": {"cost": [1, 2, 2, 7]}, "b": {"cost": [4, 4, 4, 8]}})
    summary = choice.summary({"cost": 2}).loc["cost"]
    assert summary.proposal.tolist() == pytest.approx([3, 2, 2, 5.5**0.5, 2, 0.75])
    assert summary.best.tolist() == pytest.approx([3, 2, 2, 3**0.5, 1.5, 0.75])


def test_a_saved_choice_goes_on(tmp_path):
    choice = StochasticTradeOffs(SURE, maximize="gain")
    choice.improve("gain")
    choice.save(tmp_path / "choice")
    sample = Path(__file__).parents[1] / "samples" / "stochastic-trade-offs-v1.jaxmoo"
    for path in (tmp_path / "choice", sample):
        loaded = jm.load(path)
        assert (loaded.improve("cost"), loaded.history) == ("c", list("bdc"))


def test_the_plot_has_a_curve_for_each_proposal_and_plain_labels():
    choice = StochasticTradeOffs({"$x_$": {"$y_$": [1, 2], "b": 3}, "_c": {"$y_$": 3, "b": 1}})
    choice.improve("b")
    figure = choice.plot()
    figure.canvas.draw()
    assert [len(ax.lines) for ax in figure.axes] == [2, 2]


def test_bad_requests_are_explained_and_change_nothing():
    choice = StochasticTradeOffs(SURE)
    for request, message in [
        (lambda: choice.improve("gian"), "did you mean 'gain'"),
        (lambda: choice.improve("gain", ["gain"]), "other attributes"),
        (lambda: choice.trade_off("a", "z", 0, 1), "new is 'z'"),
        (choice.undo, "no request"),
        (lambda: StochasticTradeOffs({"a": {"p": 1}, "b": {"q": 1}}), "same ones"),
    ]:
        with pytest.raises(ValueError, match=message):
            request()
    assert len(choice.history) == 1
    many = StochasticTradeOffs(np.random.default_rng(0).random((2, 2, 200)))
    with pytest.raises(ValueError, match="round the outcomes"):
        many.trade_off(0, 1, 0, 1)
