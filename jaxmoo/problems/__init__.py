"""Test suites and published examples; each function returns a ``Problem``.

>>> dtlz2(n_objectives=2).evaluate([0] + [0.5] * 10).f.tolist()
[1.0, 0.0]
"""

# A checkpoint recognizes its problem by the traced operations and their order. Reordering or
# merging any in these functions would keep saved runs from resuming.

from jaxmoo.problems.dtlz import dtlz1, dtlz2, dtlz3, dtlz4, dtlz5, dtlz6, dtlz7
from jaxmoo.problems.martin import benson_sayin, martin_disconnected, martin_linear
from jaxmoo.problems.nurses import nurse_schedule
from jaxmoo.problems.published import deb_disconnected, fonseca_fleming, four_bar_truss, qu, yun
from jaxmoo.problems.radiotherapy import brachytherapy
from jaxmoo.problems.wfg import wfg1, wfg2, wfg3, wfg4, wfg5, wfg6, wfg7, wfg8, wfg9
from jaxmoo.problems.wine import wine_supply_chain
from jaxmoo.problems.zdt import zdt1, zdt2, zdt3, zdt4, zdt6

__all__ = [
    "benson_sayin",
    "brachytherapy",
    "deb_disconnected",
    "dtlz1",
    "dtlz2",
    "dtlz3",
    "dtlz4",
    "dtlz5",
    "dtlz6",
    "dtlz7",
    "fonseca_fleming",
    "four_bar_truss",
    "martin_disconnected",
    "martin_linear",
    "nurse_schedule",
    "qu",
    "wfg1",
    "wfg2",
    "wfg3",
    "wfg4",
    "wfg5",
    "wfg6",
    "wfg7",
    "wfg8",
    "wfg9",
    "wine_supply_chain",
    "yun",
    "zdt1",
    "zdt2",
    "zdt3",
    "zdt4",
    "zdt6",
]
