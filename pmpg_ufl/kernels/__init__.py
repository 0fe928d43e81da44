"""Loops that work on several cells at once, with the processor's vector instructions."""
