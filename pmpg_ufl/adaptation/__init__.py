"""Error estimates, remeshing and the adaptive loop."""
