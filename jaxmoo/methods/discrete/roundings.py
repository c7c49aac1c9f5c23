"""The integer points near a linear relaxation, listed in the order of their reduced costs.

A point is worse than the relaxation by at least the reduced costs of the variables in which it
differs. So the best points are among the cheapest sets of changes to the rounded relaxation. Tens
of thousands of those are tested on the coefficients in less time than HiGHS takes for one program,
and they hold a whole stretch of the front.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmoo.front.archive import nondominated
from jaxmoo.methods.discrete.integers import IntegerProgram, is_met
from jaxmoo.methods.exact.work import Meter

_N_CHANGES = 63  # the cheapest; a set of them is the bits of one integer
_NUMBERS = 600_000  # in the rows of all sets
_FEWEST_SETS = 2000
_MOST_SETS = 40_000
_SPARE_SETS = 1.2  # times as many are gathered before the dearest are dropped
_WORK_PER_SET = 1e-6
_WORK_PER_NUMBER = 3e-8
_SIZE_COST = 1e-6  # of each change, so that among free changes the small sets come first
_COST_NOISE = 0.1  # sigma of a lognormal factor on the costs, so that visits list different sets
_BYTE_BITS = 8
_BYTE_VALUES = 2**_BYTE_BITS


class _Changes(NamedTuple):
    steps: sparse.csr_array  # a row over the variables for each
    costs: np.ndarray
    families: np.ndarray  # a set holds at most one change of a family


def near(
    program: IntegerProgram,
    relaxed: np.ndarray,
    reduced_costs: np.ndarray,
    objectives: np.ndarray,
    random: np.random.Generator,
    meter: Meter,
) -> np.ndarray:
    """Return the feasible rows of variables that are not dominated in ``objectives``."""
    feasible = program.feasible
    is_real = ~program.feasible.integer
    start = program.rounded(relaxed, random)
    changes = _cheapest_changes(program, start, np.abs(reduced_costs), random)
    rows = sparse.vstack([feasible.inequalities, feasible.equalities, objectives], "csr")
    effects = (rows @ changes.steps.T).toarray()
    levels = rows @ np.where(is_real, 0, start)
    levels[: -len(objectives)] -= np.append(feasible.limits, feasible.targets)
    n_sets = int(np.clip(_NUMBERS / len(levels), _FEWEST_SETS, _MOST_SETS))
    sets = _cheapest_sets(changes, n_sets)
    meter.work += len(sets) * (_WORK_PER_SET + _WORK_PER_NUMBER * len(levels))

    splits = np.cumsum([len(feasible.limits), len(feasible.targets)])
    g, h, z = np.split(_sums(effects, sets) + levels, splits, axis=1)
    g, reals = program.tighten(g, np.tile(start[is_real], (len(sets), 1)))
    is_feasible = is_met(g, h)
    sets = sets[is_feasible]
    reals = reals[is_feasible]
    z = z[is_feasible]
    best = nondominated(z + reals @ objectives[:, is_real].T)
    is_made = (sets[best, None] >> np.arange(len(changes.costs))) & 1
    found = start + is_made @ changes.steps
    found[:, is_real] = reals[best]
    return found


def _cheapest_changes(
    program: IntegerProgram, start: np.ndarray, costs: np.ndarray, random: np.random.Generator
) -> _Changes:
    """Return the cheapest steps of one integer, where a binary displaces its group's choice."""
    feasible = program.feasible
    n = len(start)
    can_rise = program.is_free & (start < feasible.upper)
    can_fall = program.is_free & (start > feasible.lower) & ~program.must_stay_set
    families = np.arange(n)
    displaced = np.full(n, -1)
    for group in program.groups:
        families[group] = group[0]
        if start[group].any():
            displaced[group] = group[start[group].argmax()]
    columns = np.append(np.flatnonzero(can_rise), np.flatnonzero(can_fall))
    signs = np.repeat([1.0, -1.0], [can_rise.sum(), can_fall.sum()])
    displaced = np.where(signs > 0, displaced[columns], -1)
    totals = costs[columns] + np.append(costs, 0)[displaced] + _SIZE_COST
    totals *= random.lognormal(0, _COST_NOISE, len(totals))
    kept = np.argsort(totals)[:_N_CHANGES]
    unit = sparse.eye_array(n + 1, n, format="csr")  # its last row is zero
    steps = sparse.diags_array(signs[kept]) @ unit[columns[kept]] - unit[displaced[kept]]
    return _Changes(sparse.csr_array(steps), totals[kept], families[columns[kept]])


def _cheapest_sets(changes: _Changes, count: int) -> np.ndarray:
    """Return about ``count`` sets of the least total cost, as bits."""
    sets = np.zeros(1, np.int64)
    totals = np.zeros(1)
    most = np.inf
    bits = np.int64(1) << np.arange(len(changes.costs))
    for bit, cost, family in zip(bits, changes.costs, changes.families, strict=True):
        grows = np.flatnonzero(totals < most - cost)
        family_bits = bits[changes.families == family].sum()
        grows = grows[(sets[grows] & family_bits) == 0]
        sets = np.append(sets, sets[grows] | bit)
        totals = np.append(totals, totals[grows] + cost)
        if len(sets) > _SPARE_SETS * count:
            most = np.partition(totals, count)[count]
            sets, totals = sets[totals <= most], totals[totals <= most]
    return sets


def _sums(effects: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """Add up the columns of each set, by a table for each byte of its bits."""
    total = np.zeros((len(sets), len(effects)))
    subsets = (np.arange(_BYTE_VALUES)[:, None] >> np.arange(_BYTE_BITS)) & 1
    for first in range(0, effects.shape[1], _BYTE_BITS):
        part = effects[:, first : first + _BYTE_BITS]
        byte = (sets >> first) & (_BYTE_VALUES - 1)
        rows = np.flatnonzero(byte)
        total[rows] += (subsets[:, : part.shape[1]] @ part.T)[byte[rows]]
    return total
