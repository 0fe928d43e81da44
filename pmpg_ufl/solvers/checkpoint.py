"""What a checkpoint holds: the state of a run, as Firedrake functions and a header."""

import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..elements.cells import degree_of, family_of, is_lagrange, is_split
from ..elements.spaces import as_nodal, broken_space
from ..forms.constraints import Collocation
from ..forms.formulation import Formulation
from ..meshes.match import copy_field
from ..stepping.state import LinearisationPoint, RunState, State, StepSizeState
from ..support.errors import InputError, warn
from ..support.fields import function_of
from ..support.io import storage
from ..support.parallel import largest, top_speed
from .stored_scalars import StoredScalars, to_store


@dataclass
class Means:
    """What an `Average` has gathered over this `duration`."""

    fields: dict[str, fd.Function]
    duration: float

    def copy(self) -> "Means":
        return Means({name: field.copy(deepcopy=True) for name, field in self.fields.items()}, self.duration)


class Stored(NamedTuple):
    """The contents of a file. `fields` are the values of those that were asked for, out of all its `field_names`."""

    states: list[State]
    released: np.ndarray
    order: int
    steps: int
    first_speed: float
    step_size: StepSizeState
    linearisation: LinearisationPoint | None
    fields: list[np.ndarray]
    field_names: list[str]
    means: dict[str, Means]


class Restored:
    """One call of `restore`, which took the run back to the time `t`."""

    def __init__(self, t: float, path: str | os.PathLike, field_names: list[str], means: dict[str, Means]) -> None:
        #: Those of each `Average` at that time, by its arguments.
        self.means = means
        self.t, self._path, self._field_names = t, Path(path).resolve(), set(field_names)
        #: The files whose records after `t` have been dropped, which must happen only once.
        self.rewound: set[Any] = set()

    def warn_of_dropped_fields(self, path: str | os.PathLike, fields: list[fd.Function], comm: MPI.Comm) -> None:
        dropped = sorted(self._field_names - {field.name() for field in fields})
        if dropped and Path(path).resolve() == self._path and comm.rank == 0:
            warnings.warn(
                f"The checkpoint '{path}' will be replaced by one without its fields {dropped}. To keep them, pass "
                "them to restore.",
                stacklevel=3,
            )


def listed(fields: Any, mesh: fd.MeshGeometry) -> list[fd.Function]:
    """The user's own fields, checked."""
    fields = [fields] if isinstance(fields, fd.Function) else list(fields)
    for field in fields:
        if not isinstance(field, fd.Function) or field.function_space().mesh() is not mesh:
            raise InputError("fields must be Functions on the problem's mesh.")
        if not is_lagrange(field) or not re.fullmatch(r"(?!function_\d)\w+", field.name(), re.A):
            raise InputError(
                "Each of the fields needs a CG, DG, Q or DQ space and a plain name: Function(Q, name='heat')."
            )
    if len({field.name() for field in fields}) < len(fields):
        raise InputError("Two of the fields have the same name.")
    return fields


def _freedoms(flow: Formulation) -> list[list[str]] | None:
    return None if flow.motion is None else [body.free for body in flow.motion.bodies]


def _outlet_names(flow: Formulation) -> list[str]:
    return [" ".join(sorted(map(str, where))) for where in flow.outlets.markers] if flow.outlets else []


def _with_outlets(states: list[State], flow: Formulation, stored: dict[str, Any], mismatch: str) -> list[State]:
    """Without stored pressures the outlets start as steady ones, and the scheme starts afresh."""
    names = _outlet_names(flow)
    if not (names and stored):
        return states[:1] if names else states
    if set(names) != set(stored):
        raise InputError(f"{mismatch}: its Windkessel outlets have the markers {list(stored)}, not {names}.")
    pressures = np.stack([stored[name] for name in names], axis=-1)
    return [state._replace(outlets=own) for state, own in zip(states, pressures, strict=True)]


def shifted(states: list[State], flow: Formulation, sign: int) -> list[State]:
    """The states with the present hydrostatic pressure added to their multipliers, or taken from them."""
    known = sign * flow.hydrostatic_multipliers()
    return [state if state.p is None else state._replace(p=state.p + known) for state in states]


def save(
    path: str | os.PathLike,
    flow: Formulation,
    run: RunState,
    order: int,
    steps: int,
    own: list[fd.Function],
    means: dict[str, Means],
) -> None:
    # A modal basis depends on each cell's orientation, which a new partition may change.
    fields = {f"field_{field.name()}": as_nodal(field) for field in own}
    fields["released"] = function_of(broken_space(flow.mesh), run.rows.released.reasons)
    # So does the numbering of Collocation's multipliers.
    portable = not isinstance(flow.constraint, Collocation)
    for age, state in enumerate(run.states):
        fields[f"velocity_{age}"] = function_of(flow.space, state.u)
        if flow.motion is not None and state.shift is not None and state.mesh_velocity is not None:
            fields[f"shift_{age}"] = function_of(flow.motion.space, state.shift)
            fields[f"drift_{age}"] = function_of(flow.motion.space, state.mesh_velocity)
        if state.p is not None and portable:
            fields[f"multipliers_{age}"] = function_of(run.rows.space, state.p)
    if (reactions := run.states[0].reactions) is not None and portable:
        fields["reactions"] = function_of(flow.space, reactions, nodes=flow.conditions.nodes)
    if run.linearisation is not None:
        fields["anchor"] = function_of(flow.space, run.linearisation.u)
    scalars, about_scalars = to_store(flow, run)
    fields |= scalars
    header = about_scalars | {
        "free": _freedoms(flow),
        "bodies": [None if state.bodies is None else state.bodies.tolist() for state in run.states],
        "anchor": run.linearisation and run.linearisation.sigma,
        "anchor_trust": run.linearisation and run.linearisation[2:4],
        "fields": list(fields),
        "axisymmetric": flow.metric.axisymmetric,
        "constraint": type(flow.constraint).__name__,
        "times": [state.t for state in run.states],
        "step_sizes": [state.dt for state in run.states],
        "order": order,
        "steps": steps,
        "pace": run.step_size._asdict(),
        "first_speed": run.first_speed,
    }
    if flow.drive is not None:
        header["pushes"] = [state.push for state in run.states]
    if run.states[0].outlets is not None:
        pressures = np.array([state.outlets for state in run.states])
        header["outlets"] = {name: pressures[..., i].tolist() for i, name in enumerate(_outlet_names(flow))}
    header["averages"] = {key: {"duration": mean.duration, "fields": list(mean.fields)} for key, mean in means.items()}
    for number, average in enumerate(means.values()):
        fields |= {f"mean{number}_{name}": field for name, field in average.fields.items()}
    with flow.at_rest():
        storage.write(Path(path), flow.mesh, fields, header)


def load(path: str | os.PathLike, flow: Formulation, multipliers: Any, own: list[fd.Function]) -> Stored:
    """Read a file, and check that it fits a flow with this space of `multipliers`. Nothing is changed."""
    mismatch, nodes = f"The checkpoint '{path}' does not match this solver", flow.conditions.nodes
    spaces = {"velocity": flow.space, "reactions": flow.space, "anchor": flow.space, "multipliers": multipliers}
    spaces["released"] = broken_space(flow.mesh)
    spaces["shift"] = spaces["drift"] = flow.mesh.coordinates.function_space()
    own_spaces = {f"field_{field.name()}": field.function_space() for field in own}
    with storage.opened(Path(path), flow.comm) as (file, mesh, header):
        if header is None:
            raise InputError(f"The file '{path}' is not a checkpoint of pmpg_ufl: solver.save did not write it.")
        if header["constraint"] != (kind := type(flow.constraint).__name__):
            raise InputError(f"{mismatch}: its constraint is {header['constraint']}, not {kind}.")
        if header.get("axisymmetric", False) != flow.metric.axisymmetric:
            raise InputError(f"{mismatch}: one of the two is axisymmetric, and the other is not.")
        if header.get("free") != _freedoms(flow):
            raise InputError(f"{mismatch}: one of the two has a moving boundary, or a body, that the other lacks.")
        names = [name.removeprefix("field_") for name in header["fields"] if name.startswith("field_")]
        if missing := [field.name() for field in own if field.name() not in names]:
            raise InputError(f"{mismatch}: it has no field {missing[0]!r}.")
        spaces |= (scalars := StoredScalars(flow, header)).spaces
        wanted = [name for name in header["fields"] if name in own_spaces or name.split("_")[0] in spaces]
        stored = {name: file.load_function(mesh, name) for name in wanted}
        means = {
            key: Means(
                {name: file.load_function(mesh, f"mean{number}_{name}") for name in average["fields"]},
                average["duration"],
            )
            for number, (key, average) in enumerate(header.get("averages", {}).items())
        }

    values = {}
    for name, source in stored.items():
        target = fd.Function(own_spaces[name] if name in own_spaces else spaces[name.split("_")[0]])
        if (theirs := _describe(source)) != (ours := _describe(target)):
            raise InputError(
                f"{mismatch}: its {name.removeprefix('field_').removesuffix('_0')} has {theirs}, not {ours}."
            )
        with flow.at_rest():
            if not copy_field(source, target):
                raise InputError(f"{mismatch}: it was written on another mesh. Use the mesh of pm.read_mesh('{path}').")
        values[name] = target.dat.data_ro.copy()

    for average in means.values():
        for name, source in average.fields.items():
            average.fields[name] = fd.Function(fd.FunctionSpace(flow.mesh, source.ufl_element()))
            with flow.at_rest():
                copy_field(source, average.fields[name])

    if (reactions := values.get("reactions")) is not None:
        # Under new boundary conditions the old reactions mean nothing.
        stray = reactions.copy()
        flow.conditions.zero_constrained(stray)
        fits = largest(flow.comm, abs(stray)) <= 1e-9 * largest(flow.comm, abs(reactions))
        reactions = reactions[nodes] if fits else None
    states = [
        State(t, values[f"velocity_{age}"], dt, values.get(f"multipliers_{age}"), None if age else reactions)
        for age, (t, dt) in enumerate(zip(header["times"], header["step_sizes"], strict=True))
    ]
    if flow.drive is not None and "pushes" not in header:
        # Another force drove that run, so its reactions and its history are not this flow's.
        states = [states[0]._replace(reactions=None)]
    for age, push in enumerate(header.get("pushes", ()) if flow.drive else ()):
        states[age] = states[age]._replace(push=push)
    for age, bodies in enumerate(header["bodies"] if flow.motion else ()):
        states[age] = states[age]._replace(
            shift=values[f"shift_{age}"], mesh_velocity=values[f"drift_{age}"], bodies=np.reshape(bodies, (2, -1))
        )
    # Not every file of version 1 has this entry. The others were continued with the speed of the solver's own start.
    if (first_speed := header.get("first_speed")) is None:
        first_speed = max(top_speed(flow.comm, part) for part in (flow.conditions.values(), flow.u.dat.data_ro))
    point, step_size = None, StepSizeState(**header["pace"])
    if "anchor" in values and (scalars.joined(values, "anchor") is not None or not flow.is_coupled):
        point = LinearisationPoint(values["anchor"], header["anchor"], *header.get("anchor_trust") or ())
        point = point._replace(scalars=scalars.joined(values, "anchor") if flow.is_coupled else None)
    states = scalars.added_to(_with_outlets(states, flow, header.get("outlets", {}), mismatch), values)
    if flow.comm.rank == 0:
        warn(*(f"The checkpoint '{path}' {remark}." for remark in scalars.remarks))
    return Stored(
        states,
        values["released"].round().astype(int),
        header["order"],
        header["steps"],
        first_speed,
        step_size._replace(calm_spreads=scalars.reordered(step_size.calm_spreads)),
        point,
        [values[name] for name in own_spaces],
        names,
        means,
    )


def _describe(field: fd.Function) -> str:
    shape = f" and shape {field.ufl_shape}" if field.ufl_shape else ""
    return f"{'split ' * is_split(field)}{family_of(field)} elements of degree {degree_of(field)}{shape}"
