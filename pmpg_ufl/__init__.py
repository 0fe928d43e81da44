"""Incompressible flow in Firedrake by the principle of minimum pressure gradient."""

from importlib.util import find_spec

if find_spec("firedrake") is None:
    raise ModuleNotFoundError(
        "pmpg_ufl needs Firedrake. Activate its environment, or install it (https://www.firedrakeproject.org/"
        "install.html). On Debian or Ubuntu, `./run python SCRIPT` in a checkout of pmpg_ufl builds it for you.",
        name="firedrake",
    )

from .analysis.probes import Probe, probe
from .boundaries.conditions import Outflow, Pressure, Slip, Traction
from .errors import InputError, SolverError
from .forms.constraints import GaussPoints, TaylorHood
from .forms.problem import FlowProblem
from .meshes.curve import curve_mesh
from .meshes.generate import Circle, generate_mesh, polygon_mesh
from .meshes.markers import boundary, boundary_names, name_boundaries
from .meshes.read import read_mesh
from .solvers.steady import SteadySolver
from .solvers.stepper import TimeStepper
