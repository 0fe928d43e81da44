"""A problem's list of conditions, sorted into constraints on the velocity, loads and outlets."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from pyadjoint import no_annotations
from ufl.algorithms.analysis import extract_type

from ..boundaries.conditions import Inflow, Load, Slip
from ..boundaries.inflow import dirichlet_condition
from ..boundaries.motion import Motion
from ..boundaries.moving import Moving, RigidBody
from ..boundaries.nodal import NodalConditions
from ..boundaries.windkessel import Circuit, Outlets, Windkessel
from ..meshes.geometry import cell_centres, point_text
from ..meshes.markers import EVERYWHERE, Markers, all_markers, everywhere, has_inner_facets, markers
from ..meshes.metric import Metric, normal
from ..meshes.parts import facets_on
from ..support.derived import Snapshot, derived
from ..support.errors import InputError
from ..support.fields import as_field
from ..support.parallel import gathered

MOVERS, LOADS = (Moving, RigidBody), (Load, Windkessel)


def listed(bcs: Any) -> tuple[Any, ...]:
    """One condition, several or none, as a checked tuple."""
    kinds = (fd.DirichletBC, Inflow, Slip, *LOADS, *MOVERS)
    found = () if bcs is None else tuple(bcs) if isinstance(bcs, Iterable) else (bcs,)
    for bc in found:
        if not isinstance(bc, kinds):
            raise InputError(
                "bcs takes DirichletBC, pm.Inflow, pm.Slip, pm.Traction, pm.Pressure, pm.Outflow, pm.Windkessel, "
                f"pm.Moving and pm.RigidBody, not {bc!r}. A scalar's conditions go to its pm.Scalar."
            )
    return found


def of_kind(bcs: Iterable[Any], kind: Any) -> list[Any]:
    return [bc for bc in bcs if isinstance(bc, kind)]


class Kinds(NamedTuple):
    on_velocity: list[Any]
    loads: list[Load | Windkessel]
    movers: list[Moving | RigidBody]
    corner_angles: list[Any]
    #: Whether some inlet reads ν.
    pulsatile: bool


class Sorter:
    """Each of its products is kept for as long as the conditions that it is made of stay."""

    def __init__(self, u: fd.Function, t: Any, motion: Motion | None, metric: Metric) -> None:
        self._u, self._space, self._mesh, self._t, self._motion = u, (V := u.function_space()), V.mesh(), t, motion
        self._metric = metric
        self._circuits: dict[frozenset, Circuit] = {}

    @derived
    def kinds(self, *bcs: Any) -> Kinds:
        return Kinds(
            [bc for bc in listed(bcs) if not isinstance(bc, LOADS)],
            of_kind(bcs, LOADS),
            of_kind(bcs, MOVERS),
            [wall.corner_angle for wall in of_kind(bcs, Slip)],
            any(inlet.profile == "womersley" for inlet in of_kind(bcs, Inflow)),
        )

    @derived
    @no_annotations
    def conditions(self, geometry: Snapshot, nu: Any, *bcs_and_angles: Any) -> NodalConditions:
        bcs, slips, motion = list(bcs_and_angles), of_kind(bcs_and_angles, Slip), self._motion
        inlets = of_kind(bcs, Inflow)
        if motion is not None:
            if any(self._moves(wall.boundary) for wall in slips):
                raise InputError("A slip wall cannot move. Leave it still, or set one component with a DirichletBC.")
            if any(self._moves(inlet.boundary) for inlet in inlets):
                raise InputError("The inlet of a pm.Inflow cannot move. Leave it still, or give it a DirichletBC.")
            walls = iter(motion.walls)
            bcs = [next(walls) if isinstance(bc, MOVERS) else bc for bc in bcs]
        dirichlet = of_kind(bcs, fd.DirichletBC)
        # Last, so that no other condition changes their flux.
        dirichlet += [
            dirichlet_condition(
                inlet, self._space, self._metric, dirichlet + [i for i in inlets if i is not inlet], self._t, nu
            )
            for inlet in inlets
        ]
        return NodalConditions(self._space, dirichlet, slips, motion, self._metric)

    def _circuit(self, outlet: Windkessel) -> Circuit:
        where = markers(self._mesh, outlet.boundary)
        return self._circuits.setdefault(frozenset(where), Circuit(outlet.boundary))

    def as_loads(self, bcs: Iterable[Any]) -> list[Load]:
        return [self._circuit(bc).load if isinstance(bc, Windkessel) else bc for bc in of_kind(bcs, LOADS)]

    def outlets(self, bcs: Iterable[Any], conditions: NodalConditions) -> Outlets | None:
        if not (outlets := of_kind(bcs, Windkessel)):
            return None
        if any(self._moves(outlet.boundary) for outlet in outlets):
            raise InputError("The outlet of a pm.Windkessel cannot move. Leave it still, or give it a pm.Pressure.")
        return Outlets(conditions, outlets, [self._circuit(outlet) for outlet in outlets])

    def _moves(self, boundary: Any) -> bool:
        if (motion := self._motion) is None:
            return False
        whole, own = any(item.boundary is None for item in motion.conditions), markers(self._mesh, boundary)
        return whole or EVERYWHERE in (*own, *motion.moved) or bool(set(own) & set(motion.moved))

    @derived
    def tractions(self, *given: Load | Windkessel) -> list[tuple[Any, Markers]]:
        """Each traction with its markers."""
        mesh, n, loads = self._mesh, normal(self._space), self.as_loads(given)
        tractions = [as_field("The traction", load.traction(self._u, n), self._u.ufl_shape, mesh) for load in loads]
        for g, load in zip(tractions, loads, strict=True):
            if extract_type(g, ufl.FacetNormal) and has_inner_facets(mesh, markers(mesh, load.boundary)):
                raise InputError(
                    f"{load.boundary!r} lies inside the mesh, where it has no outward normal. Give it a pm.Traction "
                    "that does not use the normal."
                )
        return [(g, markers(mesh, load.boundary)) for g, load in zip(tractions, loads, strict=True)]

    @derived
    def warn_of_untagged(self, conditions: NodalConditions, loaded: bool) -> None:
        """Facets in no group are open unless the whole boundary is held or `loaded`, which is seldom meant."""
        mesh = self._mesh
        if loaded or getattr(mesh.topology, "has_warned_of_untagged", False):
            return
        bare = conditions.open_facets() & ~facets_on(mesh, (*all_markers(mesh), *everywhere(mesh)[1:]))
        places = gathered(mesh.comm, cell_centres(mesh)[bare.nonzero()[0]]).tolist()
        if places and mesh.comm.rank == 0:
            warnings.warn(
                f"{len(places)} boundary facets have no marker, one near {point_text(min(places))}, so they are open "
                "(free outflow). Tag them, or set a condition on 'on_boundary' before the others.",
                stacklevel=2,
            )
