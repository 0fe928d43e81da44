"""The scalars in a time step: their stages, and the limits that they put on its size."""
