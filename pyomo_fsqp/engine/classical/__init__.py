"""What the four published methods share: dense subproblems, a Hessian model, a search, and the shape of an iteration."""
