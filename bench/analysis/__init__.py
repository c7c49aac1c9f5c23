"""What is done with a front: its hypervolume, its uncertainty, and the choice of a point."""
