"""Objectives that JAX cannot trace: black boxes and pymoo's problems."""
