"""Gradient descent on many variables: a few directions trained in full, the rest filled in."""
