"""The default ``solve`` of a differentiable problem: read, explore, finish and verify."""
