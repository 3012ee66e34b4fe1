"""The `Problem` contract, and wrappers of it."""
