"""What the user states: problems, spaces, scalarizations and densities."""
