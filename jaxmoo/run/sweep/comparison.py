"""Which methods of a sweep differ beyond chance: rank tests and the performance score."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

_TINY = 1e-300  # in place of a zero standard error, when the values within each group all tie


class RankTest(NamedTuple):
    """What ``rank_test`` has found."""

    p_value: float  # Kruskal-Wallis: do any of the groups differ?
    mean_ranks: np.ndarray  # (groups,); the smallest value has rank 1
    pair_p_values: np.ndarray  # (groups, groups); Conover-Iman, two-sided


def rank_test(groups: Sequence[np.ndarray]) -> RankTest:
    """Compare groups by the Kruskal-Wallis test, and each pair by the Conover-Iman test.

    The second is the t test on the joint ranks, with a variance that is pooled over all groups.

    Args:
        groups: The values of each group.
    """
    n_groups = len(groups)
    sizes = np.array([len(group) for group in groups])
    ranks = stats.rankdata(np.hstack(groups))
    ranks_by_group = np.split(ranks, np.cumsum(sizes)[:-1])
    mean_ranks = np.array([group.mean() for group in ranks_by_group])
    if np.ptp(ranks) == 0:  # all values tie, so neither statistic is defined
        return RankTest(1.0, mean_ranks, np.ones((n_groups, n_groups)))

    degrees_of_freedom = len(ranks) - n_groups
    pooled_variance = np.sum((ranks - np.repeat(mean_ranks, sizes)) ** 2) / degrees_of_freedom
    standard_errors = np.sqrt(pooled_variance * (1 / sizes + 1 / sizes[:, None]))
    t = np.abs(mean_ranks - mean_ranks[:, None]) / np.maximum(standard_errors, _TINY)
    return RankTest(
        p_value=stats.kruskal(*ranks_by_group).pvalue,
        mean_ranks=mean_ranks,
        pair_p_values=2 * stats.t.sf(t, degrees_of_freedom),
    )


def scores(runs: pd.DataFrame, is_larger_better: bool, significance: float) -> pd.DataFrame:
    """Count for each item of data and each method the methods that are significantly better.

    This is the performance score of Bader and Zitzler, in Jones, Tamiz and Ries (eds.) 2010.

    Args:
        runs: A row for each run, with the columns ``method``, ``data`` and ``value``.
        is_larger_better: The sense of ``value``.
        significance: The level of both tests.
    """
    tables = []
    for data, case in runs.groupby("data"):
        groups = {name: part.value.to_numpy() for name, part in case.groupby("method", sort=False)}
        losses = [-values if is_larger_better else values for values in groups.values()]
        test = rank_test(losses)
        differs = (test.pair_p_values < significance) & (test.p_value < significance)
        is_beaten = differs & (test.mean_ranks < test.mean_ranks[:, None])  # [i, k]: by k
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
