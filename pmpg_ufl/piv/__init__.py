"""Measured velocity fields, and the viscosity and pressure that they imply."""
