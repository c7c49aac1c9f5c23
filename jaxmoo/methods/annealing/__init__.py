"""``SMC`` in ``solve``: annealed particles as the kernel of the front loop."""
