"""Accelerators, several devices and hosts, and runs that are killed."""
