"""Boundary conditions, and the nodal constraints that they become."""
