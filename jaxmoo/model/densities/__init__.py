"""Scalarizations as log-densities, their priors, and the coordinates of the exact samplers."""
