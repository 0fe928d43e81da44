"""The divergence matrix, its weak modes and their release, and the loads that the multipliers give."""
