"""The functional and the divergence rows, in UFL."""
