"""The default ``solve`` of a problem with discrete structure: HiGHS, local search and swaps."""
