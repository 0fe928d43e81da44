"""The KKT system and its PETSc solvers. It knows no time scheme."""
