"""The refusal that ``feasible_points`` can make up for."""


class NotUniformError(ValueError):
    """No uniform draw is defined or could be made, though there may be feasible points."""
