"""Drawing points from a problem's feasible set."""
