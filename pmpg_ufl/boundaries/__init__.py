"""Conditions, the nodal constraints that they become, and the motion that they give the mesh."""
