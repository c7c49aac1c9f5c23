"""The entry points, and the driver that owns budgets, progress and checkpoints."""
