"""Copying Gmsh's current model into arrays.

Run as a script, it converts one file. It imports nothing of the package or of Firedrake, so that this starts fast.
"""

import sys
from typing import Any

import numpy as np


def dump(gmsh: Any, tagged_entities: bool = False) -> dict[str, np.ndarray]:
    """The nodes in the order of their numbers, the elements of each type with their groups' tags, and the names."""
    numbers, points, _ = gmsh.model.mesh.getNodes()
    order = np.argsort(numbers)
    arrays = {"numbers": (numbers := numbers[order]), "points": points.reshape(-1, 3)[order]}
    found: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    names: dict[tuple[int, int], str] = {}
    for dim, entity in (entity for entity in gmsh.model.getEntities() if entity[0]):
        groups = [entity] if tagged_entities else np.abs(gmsh.model.getPhysicalGroupsForEntity(dim, entity)).tolist()
        # The MED format pads names with blanks.
        names |= {(dim, tag): gmsh.model.getPhysicalName(dim, tag).strip() for tag in groups}
        for kind, elements, nodes in zip(*gmsh.model.mesh.getElements(dim, entity), strict=True):
            nodes = np.searchsorted(numbers, nodes).reshape(len(elements), -1)
            found.setdefault(kind, []).extend((np.full(len(elements), tag), nodes) for tag in groups or [-1])
    for kind, parts in found.items():
        arrays[f"tags{kind}"], arrays[f"nodes{kind}"] = map(np.concatenate, zip(*parts, strict=True))
    return arrays | {
        "types": np.array(list(found)),
        "type_names": np.array([gmsh.model.mesh.getElementProperties(kind)[0] for kind in found]),
        "groups": np.array(list(names)),
        "group_names": np.array(list(names.values())),
    }


def _convert(source: str, target: str, *flags: str) -> None:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    # MSH 2 tags each element. Gmsh would merge the tags of one entity's elements, and drop tag 0.
    gmsh.option.setNumber("Mesh.SwitchElementTags", "msh2" in flags)
    try:
        gmsh.merge(source)
        result = dump(gmsh, tagged_entities="msh2" in flags)
    except Exception as error:
        result = {"refusal": np.array(f"it is damaged. Gmsh says: {str(error).replace(source, 'the file')}")}
    np.savez(target, allow_pickle=False, **result)


if __name__ == "__main__":
    _convert(*sys.argv[1:])
