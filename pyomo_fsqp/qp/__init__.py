"""Quadratic programs: one contract, dense and sparse back ends, KKT solves."""
