"""Runs the demos, compares their results with published ones, and writes the pages of the gallery."""
