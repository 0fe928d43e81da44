"""Incompressible flow in Firedrake by the principle of minimum pressure gradient."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if find_spec("firedrake") is None:
    raise ModuleNotFoundError(
        "pmpg_ufl needs Firedrake. Activate its environment, or install it (https://www.firedrakeproject.org/"
        "install.html). On Debian or Ubuntu, `./run python SCRIPT` in a checkout of pmpg_ufl builds it for you.",
        name="firedrake",
    )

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
    "slit_mesh",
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
    "stability",
    "stream_function",
    "strouhal_number",
    "transfer",
    "velocity_space",
    "vorticity",
    "wall_traction",
]
