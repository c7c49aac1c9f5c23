"""The search methods that ``solve`` runs."""
