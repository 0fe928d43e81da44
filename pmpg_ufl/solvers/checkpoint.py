"""What a checkpoint holds: a solver's snapshot, as Firedrake functions and a header."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np

from .. import storage
from ..errors import InputError
from ..fields import function_of
from ..forms.constraints import Collocation
from ..forms.problem import FlowProblem
from ..meshes.cells import degree_of, family_of
from ..meshes.match import copy_field
from ..parallel import largest
from .rows import DivergenceRows
from .state import Snapshot, State


def _freedoms(problem: FlowProblem) -> list[list[str]] | None:
    return None if problem.motion is None else [body.free for body in problem.motion.bodies]


def _own_fields(fields: Sequence[fd.Function], mesh: fd.MeshGeometry) -> dict[str, fd.Function]:
    for field in fields:
        if not isinstance(field, fd.Function) or field.function_space().mesh() is not mesh:
            raise InputError("fields must be Functions on the problem's mesh.")
        if family_of(field) not in ("Q", "DQ") or not re.fullmatch(r"(?!function_\d)\w+", field.name(), re.A):
            raise InputError("Each of the fields needs a Q or DQ space and a plain name: Function(Q, name='heat').")
    named = {f"field_{field.name()}": field for field in fields}
    if len(named) < len(fields):
        raise InputError("Two of the fields have the same name.")
    return named


def save(
    path: str | os.PathLike,
    problem: FlowProblem,
    rows: DivergenceRows,
    snapshot: Snapshot,
    extra: Sequence[fd.Function],
) -> None:
    fields = _own_fields(extra, problem.mesh)
    fields["released"] = function_of(fd.FunctionSpace(problem.mesh, "DQ", 0), rows.reasons)
    # Collocation's multipliers are numbered by the cell's orientation, which a new partition may change.
    portable = not isinstance(problem.constraint, Collocation)
    for age, state in enumerate(snapshot.states):
        fields[f"velocity_{age}"] = function_of(problem.space, state.u)
        if problem.motion is not None and state.shift is not None and state.mesh_velocity is not None:
            fields[f"shift_{age}"] = function_of(problem.motion.space, state.shift)
            fields[f"drift_{age}"] = function_of(problem.motion.space, state.mesh_velocity)
        if state.p is not None and portable:
            fields[f"multipliers_{age}"] = function_of(rows.space, state.p)
    if (reactions := snapshot.states[0].reactions) is not None and portable:
        fields["reactions"] = function_of(problem.space, reactions, nodes=problem.held.nodes)
    if snapshot.anchor is not None:
        fields["anchor"] = function_of(problem.space, snapshot.anchor[0])
    header = {
        "free": _freedoms(problem),
        "bodies": [None if state.bodies is None else state.bodies.tolist() for state in snapshot.states],
        "anchor": snapshot.anchor and snapshot.anchor[1],
        "fields": list(fields),
        "constraint": type(problem.constraint).__name__,
        "times": [state.t for state in snapshot.states],
        "step_sizes": [state.dt for state in snapshot.states],
        "order": snapshot.order,
        "steps": snapshot.steps,
        "pace": snapshot.pace,
    }
    storage.write(Path(path), problem.mesh, fields, header)


def load(path: str | os.PathLike, problem: FlowProblem, rows: DivergenceRows, extra: Sequence[fd.Function]) -> Snapshot:
    """Nothing of the solver or of `extra` changes until the whole file has been read and found to fit."""
    own, mismatch = _own_fields(extra, problem.mesh), f"The checkpoint '{path}' does not match this solver"
    spaces = {"velocity": problem.space, "reactions": problem.space, "anchor": problem.space, "multipliers": rows.space}
    spaces["released"] = fd.FunctionSpace(problem.mesh, "DQ", 0)
    spaces["shift"] = spaces["drift"] = problem.mesh.coordinates.function_space()
    with storage.opened(Path(path), problem.mesh.comm) as (file, mesh, header):
        if header is None:
            raise InputError(f"The file '{path}' is not a checkpoint of pmpg_ufl: solver.save did not write it.")
        if header["constraint"] != (kind := type(problem.constraint).__name__):
            raise InputError(f"{mismatch}: its constraint is {header['constraint']}, not {kind}.")
        if header.get("free") != _freedoms(problem):
            raise InputError(f"{mismatch}: one of the two has a moving boundary, or a body, that the other lacks.")
        if missing := [field.name() for name, field in own.items() if name not in header["fields"]]:
            raise InputError(f"{mismatch}: it has no field {missing[0]!r}.")
        wanted = [name for name in header["fields"] if name in own or not name.startswith("field_")]
        stored = {name: file.load_function(mesh, name) for name in wanted}

    values = {}
    for name, source in stored.items():
        target = fd.Function(own[name].function_space() if name in own else spaces[name.split("_")[0]])
        theirs, ours = (_describe(field) for field in (source, target))
        if theirs != ours:
            raise InputError(
                f"{mismatch}: its {name.removeprefix('field_').removesuffix('_0')} has {theirs}, not {ours}."
            )
        if not copy_field(source, target):
            raise InputError(f"{mismatch}: it was written on another mesh. Use the mesh of pm.read_mesh('{path}').")
        values[name] = target.dat.data_ro.copy()

    reactions = values.get("reactions")
    if reactions is not None:
        elsewhere = np.delete(reactions, problem.held.nodes, axis=0)
        # Under new boundary conditions the old reactions mean nothing.
        stray, size = (largest(problem.mesh.comm, abs(part)) for part in (elsewhere, reactions))
        reactions = None if stray > 1e-12 * size else reactions[problem.held.nodes]
    states = [
        State(t, values[f"velocity_{age}"], dt, values.get(f"multipliers_{age}"), None if age else reactions)
        for age, (t, dt) in enumerate(zip(header["times"], header["step_sizes"], strict=True))
    ]
    for age, bodies in enumerate(header["bodies"] if problem.motion else ()):
        motion = {
            "shift": values[f"shift_{age}"],
            "mesh_velocity": values[f"drift_{age}"],
            "bodies": np.reshape(bodies, (2, -1)),
        }
        states[age] = replace(states[age], **motion)
    rows.resume(values["released"].round().astype(int))
    for name, field in own.items():
        field.dat.data_wo[:] = values[name]
    anchor = (values["anchor"], header["anchor"]) if "anchor" in values else None
    return Snapshot(states, header["order"], header["steps"], header["pace"], anchor)


def _describe(field: fd.Function) -> str:
    element = field.ufl_element()
    variant = "" if element.variant() in (None, "spectral") else f" {element.variant()}"
    shape = f" and shape {element.reference_value_shape}" if element.reference_value_shape else ""
    return f"{family_of(field)}{variant} elements of degree {degree_of(field)}{shape}"
