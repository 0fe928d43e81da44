"""Linear stability: the linearised operators, their eigenvalues and modes, and the onset of instability."""
