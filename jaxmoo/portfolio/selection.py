"""Portfolio selection as a ``Problem``.

All numbers go into the problem's ``data``, so that new returns, limits or settings compile nothing.
"""

import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmoo.model.checks import as_list, one_number, warn
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo.portfolio.aligning import (
    Group,
    PerAsset,
    PerPeriod,
    Returns,
    as_returns,
    market_returns,
    members,
    per_asset,
    shares,
)
from jaxmoo.uncertainty import risk

GroupLimit: TypeAlias = tuple[Group, float | None, float | None]  # the assets, least, most
_Data: TypeAlias = Mapping[str, jax.Array]


class _Measure(NamedTuple):
    """A function of the portfolio's returns."""

    function: Callable[..., jax.Array]
    setting: str | None = None  # its keyword, which is also the key in ``data``


class _Inequality(NamedTuple):
    """``row @ shares <= bound``."""

    row: np.ndarray
    bound: float


_MEASURES = {
    "return": _Measure(risk.mean),
    "variance": _Measure(risk.variance),
    "MAD": _Measure(risk.mean_absolute_deviation),
    "semideviation": _Measure(risk.semideviation),
    "downside risk": _Measure(risk.downside_risk, setting="target"),
    "VaR": _Measure(risk.value_at_risk, setting="level"),
    "CVaR": _Measure(risk.conditional_value_at_risk, setting="level"),
    "Wang": _Measure(risk.wang, setting="shift"),
    "dual power": _Measure(risk.dual_power, setting="power"),
    "upper tail": _Measure(risk.upper_tail_moment),
    "lower tail": _Measure(risk.lower_tail_moment),
}
_BUILT_IN = (*_MEASURES, "beta", "turnover")
_MAXIMIZED = ("return", "upper tail")


def problem(
    returns: Returns,
    objectives: Sequence[str] = ("return", "variance"),
    *,
    maximize: Mapping[str, PerAsset] | None = None,
    minimize: Mapping[str, PerAsset] | None = None,
    lower: PerAsset = 0.0,
    upper: PerAsset = 1.0,
    cardinality: tuple[int, int] | None = None,
    groups: Mapping[str, GroupLimit] | None = None,
    holdings: PerAsset | None = None,
    max_turnover: float | None = None,
    market: PerPeriod | None = None,
    level: float = 0.95,
    target: float = 0.0,
    shift: float = 1.0,
    power: float = 2.0,
) -> Problem:
    """State the choice of long-only shares that sum to one.

    A value for each asset is a number, a sequence in the order of the columns, or a dict or
    Series by name. The measures are those of ``jaxmoo.uncertainty.risk``, taken of the portfolio's
    returns. They cover the portfolios of Tsionas's two papers and of Giagkiozis and Fleming (2012).

    Args:
        returns: Simple returns, periods by assets, as an array or a DataFrame.
        objectives: Any of ``"return"``, ``"variance"``, ``"MAD"``, ``"semideviation"``,
            ``"downside risk"``, ``"VaR"``, ``"CVaR"``, ``"Wang"``, ``"dual power"``,
            ``"upper tail"``, ``"lower tail"``, ``"beta"`` and ``"turnover"``, all per period.
            The return and the upper tail are maximized.
        maximize: Further linear objectives by name, each with a value for each asset.
        minimize: The same, for those to minimize.
        lower: The least share of each asset, as in ``Simplex``.
        upper: The largest share of each asset.
        cardinality: The least and the most assets held, as in ``Simplex``.
        groups: ``{name: (assets, least, most)}`` limits a group's total share; ``None`` is no
            limit. The assets are names, positions or a boolean mask.
        holdings: The present shares, from which the turnover ``sum(|x - holdings|) / 2`` counts.
        max_turnover: A limit on that turnover, from 0 to 1.
        market: The market's return in each period, for beta; by default the assets' average.
        level: Of ``"VaR"`` and ``"CVaR"``; 0.95 looks at the worst 5% of the periods.
        target: The return below which ``"downside risk"`` counts.
        shift: The setting of ``"Wang"``.
        power: The setting of ``"dual power"``.

    Returns:
        A problem over a ``Simplex``. Its ``data["weights"]`` holds a weight for each period, which
            the bootstraps vary.

    >>> returns = pd.DataFrame({"oil": [0.05, -0.03], "rail": [0.0, 0.01]})
    >>> problem(returns, ["return", "CVaR"], maximize={"yield": {"oil": 4, "rail": 2}})
    Problem(max return, min CVaR, max yield; 2 variables, 0 inequalities, 0 equalities)
    """
    table = as_returns("returns", returns)
    assets = table.columns
    names = _objective_names(objectives)

    data: dict[str, np.ndarray | float] = {
        "returns": table.to_numpy(),
        "weights": np.ones(len(table)),
    }
    settings = {"level": level, "target": target, "shift": shift, "power": power}
    data.update(_used_settings(names, settings))
    if "beta" in names:
        data["market"] = market_returns(market, table)
    if holdings is not None:
        data["holdings"] = shares("holdings", holdings, assets)
    elif max_turnover is not None or "turnover" in names:
        raise ValueError("turnover needs holdings, the present share of each asset")
    if max_turnover is not None:
        data["max_turnover"] = one_number("max_turnover", max_turnover, 0, 1)
    attributes = _attributes(maximize, minimize, names, assets)
    if attributes:
        data["attributes"] = np.stack(list(attributes.values()))
    limits = _group_limits(groups or {}, assets)
    if limits:
        data["groups"] = np.array([limit.row for limit in limits.values()])
        data["limits"] = np.array([limit.bound for limit in limits.values()])

    has_inequalities = bool(limits) or max_turnover is not None
    maximized = [name for name in names if name in _MAXIMIZED]
    maximized += [str(name) for name in maximize or ()]
    return Problem(
        _Objectives(names, tuple(attributes)),
        _simplex(assets, lower, upper, cardinality),
        inequalities=_Limits(tuple(limits)) if has_inequalities else None,
        maximize=maximized,
        data=data,
    )


@dataclass(frozen=True)
class _Objectives:
    """Unlike a closure it compares by value, so problems of one structure compile only once."""

    names: tuple[str, ...]  # of the built-in objectives
    attributes: tuple[str, ...]  # of the user's linear ones

    def __call__(self, x: jax.Array, data: _Data) -> dict[str, jax.Array]:
        portfolio_returns = _product(data["returns"], x)
        values = {name: _objective(name, x, portfolio_returns, data) for name in self.names}
        if self.attributes:
            values.update(zip(self.attributes, _product(data["attributes"], x), strict=True))
        return values


@dataclass(frozen=True)
class _Limits:
    """The inequalities of the groups and the turnover; it compares by value too."""

    names: tuple[str, ...]  # of the groups' limits

    def __call__(self, x: jax.Array, data: _Data) -> dict[str, jax.Array]:
        values: dict[str, jax.Array] = {}
        if self.names:
            excess = _product(data["groups"], x) - data["limits"]
            values.update(zip(self.names, excess, strict=True))
        if "max_turnover" in data:
            values["turnover limit"] = _turnover(x, data) - data["max_turnover"]
        return values


def _product(matrix: jax.Array, x: jax.Array) -> jax.Array:
    """Return ``matrix @ x`` in full precision, which an accelerator does not use by default."""
    # With x on the left, a batch of points gives rows of outcomes that lie together in memory.
    return jnp.matmul(x, matrix.T, precision="highest")


def _turnover(x: jax.Array, data: _Data) -> jax.Array:
    return jnp.abs(x - data["holdings"]).sum() / 2


def _objective(name: str, x: jax.Array, portfolio_returns: jax.Array, data: _Data) -> jax.Array:
    weights = data["weights"]
    if name == "turnover":
        return _turnover(x, data)
    if name == "beta":
        centred_market = data["market"] - risk.mean(data["market"], weights)
        covariance = risk.mean(centred_market * portfolio_returns, weights)
        return covariance / risk.variance(centred_market, weights)
    function, setting = _MEASURES[name]
    keywords = {} if setting is None else {setting: data[setting]}
    return function(portfolio_returns, weights, **keywords)


def _objective_names(objectives: Sequence[str]) -> tuple[str, ...]:
    """Return the standard spellings: ``"cvar"`` and ``"lower_tail"`` are understood too."""
    known = {name.lower(): name for name in _BUILT_IN}
    names = []
    for given in as_list(objectives):
        key = str(given).lower().replace("_", " ")
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1)
            hint = f"did you mean {known[close[0]]!r}?" if close else f"choose from {_BUILT_IN}."
            raise ValueError(
                f"objectives has {given!r}; {hint} Your own attributes go in maximize or minimize"
            )
        if known[key] in names:
            raise ValueError(f"objectives has {known[key]!r} twice")
        names.append(known[key])
    return tuple(names)


def _used_settings(names: tuple[str, ...], settings: Mapping[str, float]) -> dict[str, float]:
    """Check and return the settings that the chosen measures take."""
    used = {}
    for function, setting in (_MEASURES[name] for name in names if name in _MEASURES):
        if setting is None:
            continue
        used[setting] = one_number(setting, settings[setting])
        # A measure cannot check its setting once that is traced, so it gets the plain number now.
        jax.eval_shape(partial(function, np.zeros(1), **{setting: settings[setting]}))
    if "level" in used and used["level"] < 0.5:
        warn(
            f"level={settings['level']} counts most periods as the tail; the worst 5% are "
            "level=0.95"
        )
    return used


def _attributes(
    maximize: Mapping[str, PerAsset] | None,
    minimize: Mapping[str, PerAsset] | None,
    taken_names: tuple[str, ...],
    assets: pd.Index,
) -> dict[str, np.ndarray]:
    """Return the coefficients of the user's linear objectives, by name."""
    attributes: dict[str, np.ndarray] = {}
    for argument, given in (("maximize", maximize), ("minimize", minimize)):
        if given is None:
            continue
        if not isinstance(given, Mapping):
            raise TypeError(
                f"{argument} must be a dict from an attribute's name to its value for each asset, "
                f"got {given!r}"
            )
        for name, values in given.items():
            if str(name) in taken_names or str(name) in attributes:
                raise ValueError(f"{argument} has {name!r}, which already names an objective")
            attributes[str(name)] = per_asset(f"{argument}[{name!r}]", values, assets)
    return attributes


def _group_limits(groups: Mapping[str, GroupLimit], assets: pd.Index) -> dict[str, _Inequality]:
    """Return the groups' limits that can bind, by name."""
    if not isinstance(groups, Mapping):
        raise TypeError(f"groups must be a dict of (assets, least, most) by name, got {groups!r}")
    limits = {}
    for name, group in groups.items():
        in_group, least, most = _read_group(f"groups[{name!r}]", group, assets)
        # A sum near 1 rounds in float32, so "all in this group" is put as "none outside it".
        if least > 0:
            limits[f"{name} at least"] = _Inequality(1 - in_group, 1 - least)
        if most < 1:
            limits[f"{name} at most"] = _Inequality(in_group, most)
    return limits


def _read_group(
    argument: str, group: GroupLimit, assets: pd.Index
) -> tuple[np.ndarray, float, float]:
    """Return a vector that is 1 for the group's assets, and its least and its largest share."""
    if not isinstance(group, tuple | list) or len(group) != 3:
        raise ValueError(f"{argument} must be (assets, least, most), got {group!r}")
    labels, least, most = group
    in_group = members(argument, labels, assets).astype(float)
    least = 0.0 if least is None else one_number(f"the least of {argument}", least, 0, 1)
    most = 1.0 if most is None else one_number(f"the most of {argument}", most, 0, 1)
    if least > most:
        raise ValueError(f"{argument} needs least <= most, got {least} and {most}")
    if least > 0 and not in_group.any():
        raise ValueError(f"{argument} has no asset, so it cannot hold {least} or more")
    return in_group, least, most


def _simplex(
    assets: pd.Index, lower: PerAsset, upper: PerAsset, cardinality: tuple[int, int] | None
) -> Simplex:
    least = per_asset("lower", lower, assets, default=0.0)
    most = per_asset("upper", upper, assets, default=1.0)
    if most.max() > 1:
        raise ValueError(f"upper must be shares of at most 1, such as 0.3 for 30%, got {upper!r}")
    return Simplex(len(assets), least, most, cardinality, names=list(assets))
