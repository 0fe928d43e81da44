"""Finding the groups among the cell data of VTU and XDMF, which have no place of their own for them."""

from collections.abc import Mapping

import numpy as np

from ...support.errors import Refusal

_USUAL = "gmsh:physical", "CellEntityIds", "name_to_read", "medit:ref", "su2:tag", "cell_tags"
_OTHER = "gmsh:geometrical", "GlobalElementID", "vtkOriginalCellIds", "vtkGhostType", "gmsh:ghost"


def choose_tags(arrays: Mapping[str, np.ndarray], wanted: list[str], required: bool) -> np.ndarray | None:
    """The array that the user wants, or has a usual name, or is the only one of whole numbers. −1 is no group.

    A choice among several is left to the user if the tags are `required`, as those of boundaries are.
    """
    whole = {
        name: values.ravel()
        for name, values in arrays.items()
        if values.size == len(values) and (values.dtype.kind in "iu" or (values % 1 == 0).all())
    }
    names = [name for name in (*wanted, *_USUAL) if name in whole][:1] or [name for name in whole if name not in _OTHER]
    if len(names) > 1 and required:
        if wanted:
            raise Refusal(f"it has no cell data {wanted[0]!r} of whole numbers. It has: {', '.join(names)}.")
        raise Refusal(f"its boundary tags may be any of {names}. Name the array, as in tags={names[0]!r}.")
    if len(names) != 1:
        return None
    tags = whole[names[0]].astype(float)
    # FEniCS leaves the largest integer where nothing is marked.
    return np.where((tags >= 0) & (tags < 2**31 - 1), tags, -1).astype(np.int64)
