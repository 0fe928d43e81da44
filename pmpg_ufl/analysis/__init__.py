"""Figures derived from a computed flow."""
