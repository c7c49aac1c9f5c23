"""The search methods that ``solve`` and ``sample`` run."""
