"""The Python preconditioners that the presets name."""
