"""Incompressible flow in Firedrake by the principle of minimum pressure gradient.

Describe a flow with a `FlowProblem`, and give it to a `SteadySolver` or a `TimeStepper`. Forces and pressures are
divided by the density. Wherever a function takes a boundary, it accepts a name, a marker, a list of them, or
"on_boundary".

Examples
--------
The example of each name goes on from this channel, whose exact solution is a parabola.

>>> import numpy as np
>>> from firedrake import *
>>> import pmpg_ufl as pm
>>> mesh = RectangleMesh(8, 4, 2, 1, quadrilateral=True)
>>> pm.name_boundaries(mesh, {1: "inlet", 2: "outlet", 3: "wall", 4: "wall"})
>>> V = pm.velocity_space(mesh)
>>> u, nu, t = Function(V), Constant(0.1), Constant(0.0)
>>> x, y = SpatialCoordinate(mesh)
>>> parabola = as_vector([6 * y * (1 - y), 0])
>>> inlet = DirichletBC(V, parabola, pm.boundary(mesh, "inlet"))
>>> walls = DirichletBC(V, 0, pm.boundary(mesh, "wall"))
>>> problem = pm.FlowProblem(u, nu, [inlet, walls], t=t)
>>> solver = pm.SteadySolver(problem)
>>> result = solver.solve()

The examples for measured vectors use this frame of Kovasznay's flow, whose viscosity is 0.025.

>>> X, Y = np.meshgrid(np.linspace(-0.5, 1, 41), np.linspace(-0.5, 0.7, 31))
>>> rate, k = 20 - np.sqrt(400 + 4 * np.pi**2), 2 * np.pi
>>> U, W = 1 - np.exp(rate * X) * np.cos(k * Y), rate / k * np.exp(rate * X) * np.sin(k * Y)
>>> np.savez("frame.npz", x=X, y=Y, u=U, v=W)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .support import installation as _installation

__version__ = "0.2.0"

# The command loads only what it needs. So its help is quick, and `pmpg doctor` can report a broken installation.
if TYPE_CHECKING or not _installation.is_command():
    _installation.require_firedrake()

    from .adaptation.functional import functional_density, functional_gap, functional_value
    from .adaptation.goal import force_error
    from .adaptation.loop import adapt
    from .adaptation.remesh import interpolate_across, remesh, transfer
    from .adaptation.sizes import equidistribute
    from .analysis.compare import compare
    from .analysis.fields import divergence_norm, mass_imbalance, q_criterion, stream_function, vorticity
    from .boundaries.conditions import Inflow, Outflow, Pressure, Slip, Traction
    from .boundaries.moving import Moving, RigidBody
    from .boundaries.series import Series
    from .boundaries.windkessel import Windkessel
    from .elements.spaces import velocity_space
    from .forms.constraints import SCHEMES, Collocation, GaussPoints, TaylorHood
    from .forms.drive import FlowRate
    from .forms.eddies import WALE, Smagorinsky
    from .forms.fluids import Bingham, Carreau, Fluid, PowerLaw
    from .forms.problem import FlowProblem
    from .forms.scalars.scalar import Influx, Robin, Scalar
    from .meshes.building.curve import curve_mesh
    from .meshes.building.generate import Circle, generate_mesh, polygon_mesh
    from .meshes.building.layers import Layers, add_layers
    from .meshes.building.read import read_mesh
    from .meshes.building.slit import slit_mesh
    from .meshes.markers import boundary, boundary_names, name_boundaries
    from .meshes.probes import Probe, probe
    from .meshes.summary import mesh_summary
    from .output.history import History
    from .output.plots import plot_field, plot_mesh, plot_profile, plot_streamlines, save_figure
    from .output.vtk import VTKSeries
    from .solvers.result import Result
    from .solvers.running import every
    from .solvers.steady import SteadySolver
    from .solvers.stepper import TimeStepper
    from .support.errors import InputError, SolverError, UndeterminedError
    from .support.io.printing import Table

if TYPE_CHECKING:
    from .analysis import leakage
    from .analysis.average import Average
    from .analysis.signals import force_coefficients, strouhal_number
    from .analysis.walls import wall_traction
    from .modes.onset import find_onset
    from .modes.operators import linearise
    from .modes.spectrum import stability
    from .output.panels import plot_piv
    from .output.spectra import plot_mode, plot_spectrum
    from .piv.clean import clean_piv
    from .piv.force import estimate_force
    from .piv.formats.read import read_piv
    from .piv.pressure import estimate_pressure
    from .piv.viscosity import estimate_viscosity

# These need xarray, or parts of SciPy, which take half a second to import, so they load on first use.
_LATE = {
    "leakage": "analysis.leakage",
    "Average": "analysis.average",
    "force_coefficients": "analysis.signals",
    "strouhal_number": "analysis.signals",
    "wall_traction": "analysis.walls",
    "stability": "modes.spectrum",
    "find_onset": "modes.onset",
    "linearise": "modes.operators",
    "plot_mode": "output.spectra",
    "plot_spectrum": "output.spectra",
    "read_piv": "piv.formats.read",
    "estimate_viscosity": "piv.viscosity",
    "estimate_pressure": "piv.pressure",
    "estimate_force": "piv.force",
    "clean_piv": "piv.clean",
    "plot_piv": "output.panels",
}


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f".{_LATE[name]}", __name__)
    return getattr(module, name, module)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LATE})


__all__ = [
    "Average",
    "Bingham",
    "Carreau",
    "Circle",
    "Collocation",
    "FlowProblem",
    "FlowRate",
    "Fluid",
    "GaussPoints",
    "History",
    "Inflow",
    "Influx",
    "InputError",
    "Layers",
    "Moving",
    "Outflow",
    "PowerLaw",
    "Pressure",
    "Probe",
    "Result",
    "RigidBody",
    "Robin",
    "Scalar",
    "SCHEMES",
    "Series",
    "Slip",
    "Smagorinsky",
    "SolverError",
    "SteadySolver",
    "Table",
    "TaylorHood",
    "TimeStepper",
    "Traction",
    "UndeterminedError",
    "VTKSeries",
    "WALE",
    "Windkessel",
    "adapt",
    "add_layers",
    "boundary",
    "boundary_names",
    "clean_piv",
    "compare",
    "curve_mesh",
    "divergence_norm",
    "equidistribute",
    "estimate_force",
    "estimate_pressure",
    "estimate_viscosity",
    "every",
    "find_onset",
    "force_coefficients",
    "force_error",
    "functional_density",
    "functional_gap",
    "functional_value",
    "generate_mesh",
    "interpolate_across",
    "leakage",
    "linearise",
    "mass_imbalance",
    "mesh_summary",
    "name_boundaries",
    "plot_field",
    "plot_mesh",
    "plot_mode",
    "plot_piv",
    "plot_profile",
    "plot_spectrum",
    "plot_streamlines",
    "polygon_mesh",
    "probe",
    "q_criterion",
    "read_mesh",
    "read_piv",
    "remesh",
    "save_figure",
    "slit_mesh",
    "stability",
    "stream_function",
    "strouhal_number",
    "transfer",
    "velocity_space",
    "vorticity",
    "wall_traction",
]
