"""Time schemes, the step size, substeps and moving meshes. It knows no PETSc option."""
