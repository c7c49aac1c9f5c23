"""The default method: a tempered particle system with one aim for each particle."""
