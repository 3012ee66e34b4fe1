"""A feasible SQP and minimax solver for Pyomo."""
