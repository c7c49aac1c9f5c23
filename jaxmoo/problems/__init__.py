"""Test suites and published examples; each function returns a ``Problem``."""

from jaxmoo.problems.dtlz import dtlz1, dtlz2, dtlz3, dtlz4, dtlz5, dtlz6, dtlz7
from jaxmoo.problems.zdt import zdt1, zdt2, zdt3, zdt4, zdt6
