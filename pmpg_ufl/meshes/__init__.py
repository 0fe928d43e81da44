"""Naming, measuring and probing a mesh."""
