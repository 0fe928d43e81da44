"""Mesh files: telling their format, and reading each into the same arrays."""
