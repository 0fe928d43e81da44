"""The KKT system, its preconditioners, and the steady and unsteady solvers."""
