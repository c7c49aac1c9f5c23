"""Which methods of a sweep differ beyond chance: rank tests, the performance score, box plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 12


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


def box_plots(runs: pd.DataFrame, scored: pd.DataFrame | None, label: str, ax: Any) -> "Axes":
    """Draw a box of each method's ``value``, grouped by ``data`` where there are few of them."""
    import matplotlib.pyplot as plt

    n_cases = runs.data.nunique()
    keys = ["data", "method"] if 1 < n_cases <= _MOST_PANELS else ["method"]
    boxes = runs.groupby(keys, sort=False).value
    totals = None if scored is None else scored.groupby(keys).score.sum()
    if ax is None:
        ax = plt.figure(figsize=(7, 1.4 + 0.4 * len(boxes)), layout="constrained").add_subplot()
    colours = {name: f"C{i}" for i, name in enumerate(runs.method.unique())}
    labels = []
    for row, (key, values) in enumerate(sorted(boxes, key=lambda box: box[0][:-1])):
        finite = values[np.isfinite(values)].to_numpy()
        ax.boxplot(
            finite, positions=[row], widths=0.6, orientation="horizontal", showfliers=False,
            medianprops={"color": "black"},
        )  # fmt: skip
        heights = row + np.linspace(-0.2, 0.2, len(finite) + 2)[1:-1]
        ax.scatter(finite, heights, s=12, alpha=0.7, color=colours[key[-1]])
        text = f"data {key[0]}, {key[1]}" if len(key) == 2 else key[0]
        text += "" if totals is None else f": score {totals[key if len(key) == 2 else key[0]]}"
        labels.append(text + f" ({len(values) - len(finite)} empty)" * (len(finite) < len(values)))
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.set_xlabel(label, parse_math=False)
    ax.locator_params(axis="x", nbins=5)
    ax.grid(axis="x", alpha=0.3)
    return ax
