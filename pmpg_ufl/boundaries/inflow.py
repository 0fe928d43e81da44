"""From a flow rate to the velocity at a flat inlet."""

from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from scipy.sparse.linalg import spsolve

from ..elements.cells import degree_of, scalar_space, surface
from ..meshes.markers import has_inner_facets, markers, nodes_on, on_facets
from ..meshes.metric import Metric
from ..meshes.parts import facets_on
from ..support.derived import Computed, Inputs, Snapshot, derived, with_sources
from ..support.errors import InputError, finite, positive
from ..support.fields import as_parameter, function_of, is_uniform
from ..support.internals import inputs, writer
from ..support.parallel import anywhere, gathered, total
from ..support.sparse import submatrix_rows
from .axis import Axis
from .conditions import Inflow
from .flux import Flux

# A period is sampled this often, and the harmonics up to an eighth of that get their own profiles.
SAMPLES = 512


class Section:
    """An inlet's own Poisson problem. Every rank holds it whole, since it is small against the mesh."""

    def __init__(self, V: Any, metric: Metric, inflow: Inflow, others: list[Any]) -> None:
        mesh, self._space, self._metric = V.mesh(), V, metric
        where, comm = markers(mesh, inflow.boundary), mesh.comm
        flux, inside, n = Flux(V, metric, where), on_facets(mesh, where), fd.FacetNormal(mesh)
        self._nodes, areas = flux.nodes, flux.areas(None)
        outward, ds = total(comm, areas.sum(axis=0)), metric.measure(surface(mesh, 2 * degree_of(V) + 1))
        if has_inner_facets(mesh, where) or np.linalg.norm(outward) < (1 - 1e-6) * fd.assemble(inside * ds):
            raise InputError(f"The inlet {inflow.boundary!r} must be a flat part of the outer boundary.")
        if metric.axisymmetric and not anywhere(comm, (facets_on(mesh, where) & ~Axis(V).facets).any()):
            raise InputError(f"The inlet {inflow.boundary!r} lies on the axis, and so has no area.")
        self._inward = -outward / np.linalg.norm(outward)
        self._areas, self._first = gathered(comm, -areas @ self._inward), comm.exscan(len(areas)) or 0
        self._free = np.flatnonzero(~gathered(comm, np.isin(self._nodes, self._rim(others))))
        if not self._areas[self._free].sum() > 0:
            raise InputError(
                f"Other conditions give the velocity on all of the inlet {inflow.boundary!r}, so its pm.Inflow would "
                "have no effect."
            )
        self._has_rim = len(self._free) < len(self._areas)

        scalar = scalar_space(V)
        p, q = fd.TrialFunction(scalar), fd.TestFunction(scalar)
        along = [fd.grad(f) - fd.dot(fd.grad(f), n) * n for f in (p, q)]
        self._mass, self._stiffness = inside * p * q * ds, inside * fd.dot(*along) * ds

    def _rim(self, others: list[Any]) -> np.ndarray:
        """The nodes at which another condition gives the speed along the inlet's normal."""
        V, nodes = self._space, [np.empty(0, int)]
        for other in others:
            if isinstance(other, Inflow):
                nodes.append(nodes_on(V, markers(V.mesh(), other.boundary)))
            elif (component := other.function_space().component) is None or abs(self._inward[component]) > 1e-6:
                nodes.append(other.nodes)
        return np.setdiff1d(np.concatenate(nodes), Axis(V).nodes if self._metric.axisymmetric else [])

    @derived
    def _matrices(self) -> list[scipy.sparse.csc_array]:
        comm, found = self._space.comm, []
        for form in (self._mass, self._stiffness):
            matrix = fd.assemble(form, mat_type="aij").petscmat
            rows = submatrix_rows(matrix, self._nodes)
            mine = scipy.sparse.csr_array(rows.getValuesCSR()[::-1], shape=(len(self._nodes), matrix.size[1]))
            columns = gathered(comm, self._nodes + matrix.owner_range[0])[self._free]
            found.append(scipy.sparse.vstack(comm.allgather(mine[:, columns]), format="csr")[self._free].tocsc())
        return found

    def profile(self, frequency: float | None) -> np.ndarray:
        """The speed at the owned nodes for a unit flow, as a plug or at this angular frequency over ν."""
        speeds = np.zeros(len(self._areas), complex)
        if frequency is None or not self._has_rim:
            speeds[self._free] = 1
        else:
            mass, stiffness = self._matrices()
            speeds[self._free] = spsolve(stiffness + 1j * frequency * mass, self._areas[self._free] + 0j)
        return speeds[self._first : self._first + len(self._nodes)] / (self._areas @ speeds)

    def velocity(self, speeds: np.ndarray) -> fd.Function:
        return function_of(self._space, np.outer(speeds, self._inward), nodes=self._nodes)


class _Womersley:
    """Each harmonic of a periodic flow rate enters with the profile that it would have in a long straight duct."""

    def __init__(self, section: Section, rate: Any, period: Any, t: Any, nu: Any) -> None:
        self._section, self._rate, self._period, self._t, self._nu = section, rate, period, t, nu
        self._plug = section.profile(None).real
        self.field = section.velocity(self._plug)
        items = [item for item in with_sources(inputs(rate)) if item is not t and not getattr(item, "computed", None)]
        self._others, self._write = Inputs(self.field.comm, nu, period, *items), writer(self.field)
        self.field.computed = Computed([rate, period, t, nu], self._update)

    @derived
    def _harmonics(self, others: Snapshot) -> tuple[np.ndarray, np.ndarray]:
        """Their angular frequencies, and what each adds to a plug."""
        period, nu, now = positive("period", self._period), positive("The viscosity nu", self._nu), float(self._t)
        set_time, samples = writer(self._t), []
        try:
            for time in np.linspace(0, period, SAMPLES + 1):
                set_time(time)
                samples.append(finite("flow_rate", self._rate))
        finally:
            set_time(now)
        if abs(samples[-1] - samples[0]) > 1e-3 * np.ptp(samples):
            raise InputError(f"A Womersley profile needs a flow rate that repeats after the period of {period:g}.")
        amplitudes = np.fft.rfft(samples[:-1])[: SAMPLES // 8 + 1] * 2 / SAMPLES
        amplitudes[0] /= 2
        orders = np.flatnonzero(abs(amplitudes) >= 1e-9 * abs(amplitudes).max())
        frequencies = 2 * np.pi / period * orders
        profiles = np.array([self._section.profile(frequency / nu) for frequency in frequencies])
        return frequencies, amplitudes[orders, None] * (profiles - self._plug)

    def _update(self) -> None:
        frequencies, parts = self._harmonics(self._others.snapshot())
        # Still higher harmonics enter as a plug, so that the flux is exact.
        speeds = finite("flow_rate", self._rate) * self._plug + (np.exp(1j * frequencies * float(self._t)) @ parts).real
        self._write(self._section.velocity(speeds).dat.data_ro)


def dirichlet_condition(inflow: Inflow, V: Any, metric: Metric, others: list[Any], t: Any, nu: Any) -> fd.DirichletBC:
    """The condition that gives this inflow, beside the `others` on the velocity."""
    section, rate = Section(V, metric, inflow, others), as_parameter("flow_rate", inflow.flow_rate)
    if inflow.profile != "womersley":
        velocity = rate * section.velocity(section.profile(None if inflow.profile == "plug" else 0.0).real)
        return fd.DirichletBC(V, velocity, markers(V.mesh(), inflow.boundary))
    if not isinstance(nu, ufl.core.expr.Expr) or not is_uniform(nu):
        raise InputError("A Womersley profile needs a viscosity that is the same everywhere.")
    periods = {item.series.period for item in inputs(rate) if hasattr(item, "series")}
    if (period := inflow.period) is None and (len(periods) != 1 or (period := periods.pop()) is None):
        raise InputError("A Womersley profile needs the flow rate's period: give it to pm.Inflow, or to its pm.Series.")
    velocity = _Womersley(section, rate, as_parameter("period", period), t, nu).field
    return fd.DirichletBC(V, velocity, markers(V.mesh(), inflow.boundary))
