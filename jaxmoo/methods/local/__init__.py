"""The local finish: Newton steps on each subproblem, continued from neighbour to neighbour."""
