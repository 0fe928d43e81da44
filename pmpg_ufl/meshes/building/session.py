"""Using Gmsh in this process."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def new_model() -> Iterator[Any]:
    """An empty Gmsh model, which leaves a session of the user's own as it was."""
    import gmsh

    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    options: dict[str, float] = {
        "General.Terminal": 0,
        "Mesh.RecombineAll": 1,
        "Mesh.RecombinationAlgorithm": 1,
        "Mesh.Smoothing": 1,
    }
    options |= {"Mesh.MeshSizeExtendFromBoundary": 1, "Mesh.SubdivisionAlgorithm": 0, "Mesh.MeshSizeFromPoints": 1}
    options |= {"Mesh.MeshSizeFactor": 1, "Mesh.LcIntegrationPrecision": 1e-9}
    previous, theirs = gmsh.model.getCurrent(), {name: gmsh.option.getNumber(name) for name in options}
    views = set(gmsh.view.getTags())
    gmsh.model.add("pmpg_ufl")
    try:
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        yield gmsh
    finally:
        if ours:
            gmsh.finalize()
        else:
            for view in set(gmsh.view.getTags()) - views:
                gmsh.view.remove(view)
            gmsh.model.remove()
            gmsh.model.setCurrent(previous)
            for name, number in theirs.items():
                gmsh.option.setNumber(name, number)
