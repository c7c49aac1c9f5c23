"""An evolutionary search that models a black box from the evaluations already paid for."""
