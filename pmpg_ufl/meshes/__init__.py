"""Reading, naming, measuring and generating meshes."""
