"""For each demo, a function that sets its results beside their references, with the tolerances of the tests."""
