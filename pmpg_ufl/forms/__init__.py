"""The functional, fluids and multiplier spaces, in UFL."""
