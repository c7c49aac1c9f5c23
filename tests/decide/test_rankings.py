import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxmoo as jm
from jaxmoo.decide.rankings import maximin_weights, rank_by_goals


def binary_program_order(merit, targets, short, surplus, blend):
    """Solve Voces's program again and again, each time without the earlier winners."""
    (n, m), order = merit.shape, []
    eye, costs = np.eye(m), [*np.zeros(n), *blend * short, *blend * surplus, 1 - blend]
    rows = [
        LinearConstraint(np.hstack([merit.T, eye, -eye, np.zeros((m, 1))]), targets, targets),
        LinearConstraint(np.c_[0 * merit.T, short * eye, surplus * eye, -np.ones(m)], ub=0),
        LinearConstraint(np.arange(len(costs)) < n, 1, 1),
    ]
    upper = np.full(len(costs), np.inf)
    for _ in range(n):
        best = milp(costs, constraints=rows, integrality=rows[2].A[0], bounds=Bounds(0, upper))
        order.append(best.x[:n].argmax())
        upper[order[-1]] = 0
    return order


@pytest.mark.parametrize("blend", [0, 0.4, 1])
def test_ranking_by_goals_is_that_of_the_binary_program(blend):
    random = np.random.default_rng(0)
    table, targets = random.random((8, 3)) * [1, 100, 1], np.array([0.3, 70, 0.2])
    short, surplus = random.uniform(1, 2, 3), random.random(3)
    worst = np.where([0, 1, 0], table.min(axis=0), table.max(axis=0))
    merit, goals = ((a - worst) / np.ptp(table, axis=0) * [-1, 1, -1] for a in (table, targets))
    ranking = rank_by_goals(
        table, targets, maximize=1, weights=short, surplus_weights=surplus, blend=blend
    )
    assert list(ranking.index) == binary_program_order(merit, goals, short, surplus, blend)


def test_ties_share_a_rank_and_dicts_name_some_columns():
    table = {"cost": [1, 2, 5], "life": [8, 9, 1], "same": [3, 3, 3]}
    ranking = rank_by_goals(table, {"cost": 2, "life": 8, "same": 0}, maximize="life", blend=1)
    assert ranking["rank"].tolist() == [1, 1, 3]
    assert ranking.achievement.tolist() == [0, 0, 3 / 4 + 7 / 8]
    for options in ({"blend": 2}, {"weights": -1}, {"weights": [1, 2]}, {"weights": {"z": 1}}):
        with pytest.raises(ValueError, match=next(iter(options))):
            rank_by_goals(table, **options)


def test_a_result_is_a_table():
    result = jm.load(Path(__file__).parents[1] / "samples" / "result-v1.jaxmoo")
    expected = rank_by_goals(result.f, maximize=np.flatnonzero(result.maximize))
    pd.testing.assert_frame_equal(rank_by_goals(result), expected)


@pytest.mark.parametrize("maximize", [[], [0, 1], [0, 1, 2, 3]])
def test_no_other_weights_give_a_higher_lowest_score(maximize):
    random = np.random.default_rng(2)
    table, up = random.uniform(1, 3, (12, 4)), np.isin(range(4), maximize)

    def scores(weights):
        outputs, inputs = (weights[:, k] @ table[:, k].T if k.any() else 1 for k in (up, ~up))
        return outputs / inputs

    with warnings.catch_warnings(action="ignore"):
        weights, ranking = maximin_weights(table, maximize=maximize)
    assert scores(weights.values[None])[0] == pytest.approx(ranking.score.sort_index().values)
    assert ranking.score.max() == pytest.approx(1)
    others = scores(random.random((200_000, 4)) ** 3)
    best = (others.min(axis=1) / others.max(axis=1)).max()
    assert best <= ranking.score.min() + 1e-7 < best + 0.01


def test_tofallis_irrelevant_alternative_is_reported():
    rows = {"A": [2, 10], "B": [8, 8], "C": [10, 2], "P": [2, 4], "Q": [7, 4]}
    table = pd.DataFrame(rows).T
    with pytest.warns(RuntimeWarning, match="irrelevant alternatives.*such as 'P'"):
        ranking = maximin_weights(table, maximize=[0, 1]).ranking
    assert set(ranking.index[ranking["rank"] == 1]) == {"A", "B"}


def test_tofallis_ignored_criterion_is_reported():
    table = {"first": [5, 9, 10, 1], "second": [10, 8, 4, 3]}
    with warnings.catch_warnings(record=True, action="always") as caught:
        weights = maximin_weights(table, maximize=[0, 1]).weights
    assert weights.tolist() == [0, pytest.approx(0.1)]
    assert "zero for ['first']" in str(caught[0].message)


@pytest.mark.filterwarnings("error")
def test_a_sound_table_gives_no_warning():
    assert maximin_weights([[1, 4], [4, 1], [2, 2]], maximize=[0, 1]).ranking.score[2] == 0.8
