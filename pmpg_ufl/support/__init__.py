"""What every other folder builds on: errors, MPI, change tracking, safe files and Firedrake's private names."""
