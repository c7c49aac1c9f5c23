"""Drawing which inputs matter where along a front."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxmoo.front.plot_parts import axes, legend
from jaxmoo.front.result import Result

_MOST_INPUTS = 8
_BODY = (5, 95)  # percentiles of the points; towards an end, an effect may grow without bound
_ROOM = 0.5  # beyond the body, as a share of its range


def plot_effects(
    result: Result,
    objective: str,
    effects: np.ndarray,
    labels: Sequence[str],
    unit: str,
    ax: Axes | None,
) -> Axes:
    """Draw the largest columns of ``effects`` against the first objective that is held."""
    held = next((name for name in result.names if name != objective), objective)
    along = result.f[:, result.names.index(held)]
    order = np.argsort(along)
    effects = np.ma.masked_invalid(effects)
    sizes = np.ma.filled(np.ma.mean(np.abs(effects), axis=0), -1)
    shown = [i for i in np.argsort(-sizes, kind="stable")[:_MOST_INPUTS] if sizes[i] >= 0]

    ax = axes(ax, held, f"change in {objective} {unit}")
    is_curve = len(result.names) == 2 and len(result) > 1
    look = {"linestyle": "-"} if is_curve else {"linestyle": "", "marker": "o", "markersize": 3}
    lines = [ax.plot(along[order], effects[order, i], **look)[0] for i in shown]  # type: ignore[arg-type]
    ax.axhline(0, color="0.3", linewidth=0.8)
    if not shown:
        return ax
    body = np.nanpercentile(effects[:, shown].filled(np.nan), _BODY, axis=0)
    low, high = min(body.min(), 0), max(body.max(), 0)
    if high > low:
        bottom, top = ax.get_ylim()
        room = _ROOM * (high - low)
        ax.set_ylim(max(bottom, low - room), min(top, high + room))
    legend(ax, lines, [labels[i] for i in shown], loc="upper left", bbox_to_anchor=(1, 1))
    return ax
