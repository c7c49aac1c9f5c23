"""Drawing a backtest."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter

from jaxmoo.front.plot_parts import axes, legend, name_columns

_MOST_ASSETS = 20
_SIZE = (8, 4.8)


def plot_wealth(
    wealth: pd.DataFrame, lower: pd.DataFrame, upper: pd.DataFrame, ax: Axes | None
) -> Axes:
    """Draw each portfolio's wealth, within its band if it has one."""
    has_dates = isinstance(wealth.index, pd.DatetimeIndex)
    ax = axes(ax, "" if has_dates else "period", "wealth, from 1", _SIZE)
    handles: list[Any] = []
    for name, values in wealth.items():
        (line,) = ax.plot(values)
        handles.append(line)
        if name in lower:
            look: dict[str, Any] = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
            handles[-1] = (ax.fill_between(wealth.index, lower[name], upper[name], **look), line)
    if has_dates:
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    legend(ax, handles, wealth)
    return ax


def plot_shares(shares: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw a table of portfolios by assets as bars; of many assets, the most held."""
    shown = shares[shares.max().nlargest(_MOST_ASSETS).index]
    part = f", the {_MOST_ASSETS} most held" * (shown.shape[1] < shares.shape[1])
    ax = axes(ax, f"asset{part}", "share", _SIZE)
    places, width = np.arange(shown.shape[1]), 0.8 / len(shown)
    bars = [
        ax.bar(places - 0.4 + i * width, row, width, align="edge")
        for i, row in enumerate(shown.to_numpy())
    ]
    ax.set_xlim(-0.5, len(places) - 0.5)
    ax.grid(False, axis="x")
    name_columns(ax, list(shown))
    legend(ax, bars, shown.index)
    return ax
