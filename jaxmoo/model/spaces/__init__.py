"""The kinds of variables, and their coordinates in the unit cube."""
