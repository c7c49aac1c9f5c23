"""Many runs from one compiled program, and their comparison."""
