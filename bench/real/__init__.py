"""Differentiable models of the kind that users bring, beside local solvers and Adam."""
