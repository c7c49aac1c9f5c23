"""How good the fronts are on test suites and public data."""
