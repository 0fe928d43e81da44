"""Cells, their reference shapes and the spaces on them."""
