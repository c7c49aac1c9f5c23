"""Whether the exact samplers are right, and how quick they are."""
