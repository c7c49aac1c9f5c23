"""Portfolio selection as a ``Problem``."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxmoo.model.checks import as_list, one_number, warn
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo.portfolio.aligning import as_returns, market_returns, members, per_asset, shares
from jaxmoo.uncertainty import risk

# Each measure of the portfolio's returns, and the setting in ``data`` that it takes.
_MEASURES: dict[str, tuple[Callable[..., jax.Array], str | None]] = {
    "return": (risk.mean, None),
    "variance": (risk.variance, None),
    "MAD": (risk.mean_absolute_deviation, None),
    "semideviation": (risk.semideviation, None),
    "downside risk": (risk.downside_risk, "target"),
    "VaR": (risk.value_at_risk, "level"),
    "CVaR": (risk.conditional_value_at_risk, "level"),
    "Wang": (risk.wang, "shift"),
    "dual power": (risk.dual_power, "power"),
    "upper tail": (risk.upper_tail_moment, None),
    "lower tail": (risk.lower_tail_moment, None),
}
_BUILT_IN = (*_MEASURES, "beta", "turnover")
_MAXIMIZED = ("return", "upper tail")


def problem(
    returns: Any,
    objectives: Sequence[str] = ("return", "variance"),
    *,
    maximize: Mapping[str, Any] | None = None,
    minimize: Mapping[str, Any] | None = None,
    lower: Any = 0.0,
    upper: Any = 1.0,
    cardinality: tuple[int, int] | None = None,
    groups: Mapping[str, tuple[Any, float | None, float | None]] | None = None,
    holdings: Any = None,
    max_turnover: float | None = None,
    market: Any = None,
    level: float = 0.95,
    target: float = 0.0,
    shift: float = 1.0,
    power: float = 2.0,
) -> Problem:
    """State the choice of long-only shares that sum to one.

    A value for each asset is a number, a sequence in the order of the columns, or a dict or
    Series by name.

    Args:
        returns: Simple returns, periods by assets, as an array or a DataFrame.
        objectives: Any of ``"return"``, ``"variance"``, ``"MAD"``, ``"semideviation"``,
            ``"downside risk"``, ``"VaR"``, ``"CVaR"``, ``"Wang"``, ``"dual power"``,
            ``"upper tail"``, ``"lower tail"``, ``"beta"`` and ``"turnover"``, all per period.
            The return and the upper tail are maximized.
        maximize, minimize: Further linear objectives by name, each with a value for each asset.
        lower, upper, cardinality: As in ``Simplex``.
        groups: ``{name: (assets, least, most)}`` limits a group's total share; ``None`` is no
            limit. The assets are names or a boolean mask.
        holdings: The present shares, from which the turnover ``sum(|x - holdings|) / 2`` counts.
        market: The market's return in each period, for beta; by default the assets' average.
        level, target, shift, power: The settings of the risk measures that take them.

    ``data["weights"]`` holds a weight for each period, which the bootstraps vary.

    >>> returns = pd.DataFrame({"oil": [0.05, -0.03], "rail": [0.0, 0.01]})
    >>> problem(returns, ["return", "CVaR"], maximize={"yield": {"oil": 4, "rail": 2}})
    Problem(max return, min CVaR, max yield; 2 variables, 0 inequalities, 0 equalities)
    """
    table = as_returns("returns", returns)
    assets, names = table.columns, _objective_names(objectives)
    data: dict[str, Any] = {"returns": table.to_numpy(), "weights": np.ones(len(table))}
    settings = {"level": level, "target": target, "shift": shift, "power": power}
    for measure, setting in (_MEASURES[name] for name in names if name in _MEASURES):
        if setting is not None:
            data[setting] = one_number(setting, settings[setting])
            jax.eval_shape(lambda m=measure, s=setting: m(np.zeros(1), **{s: settings[s]}))
    if data.get("level", 1) < 0.5:
        warn(f"level={level} counts most periods as the tail; the worst 5% are level=0.95")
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
    limits = _limits(groups or {}, assets)
    if limits:
        data["groups"], data["limits"] = map(np.array, zip(*limits.values(), strict=True))
    bounds = per_asset("lower", lower, assets, 0.0), per_asset("upper", upper, assets, 1.0)
    if bounds[1].max() > 1:
        raise ValueError(f"upper must be shares of at most 1, such as 0.3 for 30%, got {upper!r}")
    return Problem(
        _Objectives(names, tuple(attributes)),
        Simplex(len(assets), *bounds, cardinality, names=list(assets)),
        inequalities=_Limits(tuple(limits)) if limits or max_turnover is not None else None,
        maximize=[*(name for name in names if name in _MAXIMIZED), *map(str, maximize or ())],
        data=data,
    )


@dataclass(frozen=True)
class _Objectives:
    """Compares by value, so that problems of one structure share their compiled programs."""

    names: tuple[str, ...]
    attributes: tuple[str, ...]

    def __call__(self, x: jax.Array, data: Any) -> dict[str, jax.Array]:
        outcomes = _product(data["returns"], x)
        values = {name: _objective(name, x, outcomes, data) for name in self.names}
        if self.attributes:
            values.update(zip(self.attributes, _product(data["attributes"], x), strict=True))
        return values


@dataclass(frozen=True)
class _Limits:
    names: tuple[str, ...]

    def __call__(self, x: jax.Array, data: Any) -> dict[str, jax.Array]:
        excess = _product(data["groups"], x) - data["limits"] if self.names else ()
        values = dict(zip(self.names, excess, strict=True))
        if "max_turnover" in data:
            values["turnover limit"] = _turnover(x, data) - data["max_turnover"]
        return values


def _product(matrix: jax.Array, x: jax.Array) -> jax.Array:
    # With x on the left, a batch of points gives rows of outcomes that lie together in memory.
    return jnp.matmul(x, matrix.T, precision="highest")


def _turnover(x: jax.Array, data: Any) -> jax.Array:
    return jnp.abs(x - data["holdings"]).sum() / 2


def _objective(name: str, x: jax.Array, outcomes: jax.Array, data: Any) -> jax.Array:
    weights = data["weights"]
    if name == "turnover":
        return _turnover(x, data)
    if name == "beta":
        market = data["market"] - risk.mean(data["market"], weights)
        return risk.mean(market * outcomes, weights) / risk.variance(market, weights)
    measure, setting = _MEASURES[name]
    return measure(outcomes, weights, **({setting: data[setting]} if setting else {}))


def _objective_names(objectives: Any) -> tuple[str, ...]:
    """Return the standard spellings: ``"cvar"`` and ``"lower_tail"`` are understood too."""
    known, names = {name.lower(): name for name in _BUILT_IN}, []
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


def _attributes(
    maximize: Any, minimize: Any, taken: tuple[str, ...], assets: pd.Index
) -> dict[str, np.ndarray]:
    attributes: dict[str, np.ndarray] = {}
    for argument, given in (("maximize", maximize), ("minimize", minimize)):
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(
                f"{argument} must be a dict from an attribute's name to its value for each asset, "
                f"got {given!r}"
            )
        for name, values in (given or {}).items():
            if str(name) in (*taken, *attributes):
                raise ValueError(f"{argument} has {name!r}, which already names an objective")
            attributes[str(name)] = per_asset(f"{argument}[{name!r}]", values, assets)
    return attributes


def _limits(groups: Mapping[str, Any], assets: pd.Index) -> dict[str, tuple[np.ndarray, float]]:
    """Return each limit as a row and a bound with ``row @ x <= bound``."""
    if not isinstance(groups, Mapping):
        raise TypeError(f"groups must be a dict of (assets, least, most) by name, got {groups!r}")
    limits = {}
    for name, group in groups.items():
        argument = f"groups[{name!r}]"
        if not isinstance(group, tuple | list) or len(group) != 3:
            raise ValueError(f"{argument} must be (assets, least, most), got {group!r}")
        row = members(argument, group[0], assets).astype(float)
        least = 0.0 if group[1] is None else one_number(f"the least of {argument}", group[1], 0, 1)
        most = 1.0 if group[2] is None else one_number(f"the most of {argument}", group[2], 0, 1)
        if least > most:
            raise ValueError(f"{argument} needs least <= most, got {least} and {most}")
        if least > 0 and not row.any():
            raise ValueError(f"{argument} has no asset, so it cannot hold {least} or more")
        # A sum near 1 rounds in float32, so "all in this group" is put as "none outside it".
        if least > 0:
            limits[f"{name} at least"] = (1 - row, 1 - least)
        if most < 1:
            limits[f"{name} at most"] = (row, most)
    return limits
