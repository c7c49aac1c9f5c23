"""Drawing a backtest."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter

from jaxmoo.front.plot_parts import axes, legend, name_columns

_MOST_ASSETS = 20  # more names do not fit under the bars
_SIZE = (8, 4.8)  # in inches
_GROUP_WIDTH = 0.8  # of one asset's bars together; the assets are 1 apart


def plot_wealth(
    wealth: pd.DataFrame, lower: pd.DataFrame, upper: pd.DataFrame, ax: Axes | None
) -> Axes:
    """Draw each portfolio's wealth, within its band if it has one."""
    has_dates = isinstance(wealth.index, pd.DatetimeIndex)
    ax = axes(ax, "" if has_dates else "period", "wealth, from 1", _SIZE)
    handles: list[Artist | tuple[Artist, Artist]] = []
    for name, values in wealth.items():
        (line,) = ax.plot(values)
        if name in lower:
            band = ax.fill_between(
                wealth.index,
                lower[name],
                upper[name],
                color=line.get_color(),
                alpha=0.2,
                linewidth=0,
            )
            handles.append((band, line))  # the legend draws one over the other
        else:
            handles.append(line)
    if has_dates:
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    legend(ax, handles, wealth.columns)
    return ax


def plot_shares(shares: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw a table of portfolios by assets as bars; of many assets, the most held."""
    most_held = shares.max().nlargest(_MOST_ASSETS).index
    shown = shares[most_held]
    n_portfolios, n_shown = shown.shape
    x_label = "asset" if n_shown == shares.shape[1] else f"asset, the {_MOST_ASSETS} most held"
    ax = axes(ax, x_label, "share", _SIZE)

    left_edges = np.arange(n_shown) - _GROUP_WIDTH / 2
    width = _GROUP_WIDTH / n_portfolios
    bars = [
        ax.bar(left_edges + i * width, row, width, align="edge")
        for i, row in enumerate(shown.to_numpy())
    ]
    ax.set_xlim(-0.5, n_shown - 0.5)
    ax.grid(False, axis="x")
    name_columns(ax, list(shown.columns))
    legend(ax, bars, shown.index)
    return ax
