"""Binaries, cardinalities and permutations."""
