"""Which methods of a sweep differ beyond chance: rank tests and the performance score."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats


class RankTest(NamedTuple):
    p_value: float  # Kruskal-Wallis: do any of the groups differ?
    mean_ranks: np.ndarray
    pair_p_values: np.ndarray  # Conover-Iman, two-sided


def rank_test(groups: Sequence[np.ndarray]) -> RankTest:
    """Test groups of values by their ranks; Conover and Iman's is the t test on those ranks."""
    sizes, ranks = np.array([len(group) for group in groups]), stats.rankdata(np.hstack(groups))
    ranked = np.split(ranks, np.cumsum(sizes)[:-1])
    means = np.array([group.mean() for group in ranked])
    if not np.ptp(ranks):
        return RankTest(1.0, means, np.ones((len(groups), len(groups))))
    freedom = len(ranks) - len(groups)
    variance = np.sum((ranks - np.repeat(means, sizes)) ** 2) / freedom
    error = np.sqrt(variance * (1 / sizes + 1 / sizes[:, None]))
    t = np.abs(means - means[:, None]) / np.maximum(error, 1e-300)
    return RankTest(stats.kruskal(*ranked).pvalue, means, 2 * stats.t.sf(t, freedom))


def scores(runs: pd.DataFrame, is_larger_better: bool, significance: float) -> pd.DataFrame:
    """Count for each ``data`` and ``method`` those whose ``value`` is significantly better."""
    tables = []
    for data, case in runs.groupby("data"):
        groups = {name: part.value.to_numpy() for name, part in case.groupby("method", sort=False)}
        test = rank_test([-values if is_larger_better else values for values in groups.values()])
        differs = (test.pair_p_values < significance) & (test.p_value < significance)
        is_beaten = differs & (test.mean_ranks < test.mean_ranks[:, None])
        columns = {
            "method": list(groups),
            "data": data,
            "score": is_beaten.sum(axis=1),
            "median": [np.median(values) for values in groups.values()],
            "mean_rank": test.mean_ranks,
            "p_value": test.p_value,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
