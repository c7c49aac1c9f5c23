"""The entry point, and the driver that owns time limits and progress."""
