"""From measured vectors to a smooth, divergence-free velocity, with its noise and its faults."""
