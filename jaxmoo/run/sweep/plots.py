"""Drawing the runs of a sweep."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmoo.front.plot_parts import axes, fit

_MOST_PANELS = 12


def box_plots(runs: pd.DataFrame, scored: pd.DataFrame | None, label: str, ax: Axes | None) -> Axes:
    """Draw a box of each method's ``value``, grouped by ``data`` where there are few of them."""
    n_cases = runs.data.nunique()
    keys = ["data", "method"] if 1 < n_cases <= _MOST_PANELS else ["method"]
    boxes = runs.groupby(keys, sort=False).value
    totals = None if scored is None else scored.groupby(keys).score.sum()
    ax = axes(ax, label, size=(8, 1.4 + 0.4 * len(boxes)))
    if totals is not None:
        ax.set_title("A score counts the methods that are significantly better", fontsize="medium")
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
        text = f"data {key[0]}, " * (len(key) == 2) + fit(key[-1], 24, 2)
        text += "" if totals is None else f": score {totals[key if len(key) == 2 else key[0]]}"
        labels.append(text + f" ({len(values) - len(finite)} empty)" * (len(finite) < len(values)))
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=5)
    ax.grid(False, axis="y")
    return ax
