"""Solves and their loads as blocks on the tape of `firedrake.adjoint`."""
