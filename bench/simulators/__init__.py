"""Black boxes, for which the count of evaluations is the cost."""
