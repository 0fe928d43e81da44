"""Flows with scalars and known answers."""

import firedrake as fd
import numpy as np

import pmpg_ufl as pm


def graded(nx, ny, height=1.0, strength=0.7, quadrilateral=True):
    """A box of unit width whose cells shrink towards the walls."""
    mesh = fd.UnitSquareMesh(nx, ny, quadrilateral=quadrilateral)
    x = mesh.coordinates.dat.data
    x[:] = (x - strength * np.sin(2 * np.pi * x) / (2 * np.pi)) * [1, height]
    return mesh


def field(mesh, degree=2, name=None):
    return fd.Function(fd.FunctionSpace(mesh, "CG", degree), name=name)


def cavity(mesh, rayleigh, degree=2, level=0.0, **options):
    """Air between a hot side (1) and a cold one (2), in units of the free-fall speed. Returns it with its scalar."""
    V, T = pm.velocity_space(mesh, degree), field(mesh, degree, "heat").assign(level)
    bcs = [
        fd.DirichletBC(T.function_space(), fd.Constant(level + value), side) for value, side in ((0.5, 1), (-0.5, 2))
    ]
    heat = pm.Scalar(T, (rayleigh * 0.71) ** -0.5, bcs)
    walls = fd.DirichletBC(V, 0, pm.boundary(mesh, "on_boundary"))
    force = fd.as_vector([0, T, 0][: V.value_size])
    return pm.FlowProblem(fd.Function(V), (0.71 / rayleigh) ** 0.5, walls, force, scalars=[heat], **options), heat


def nusselt(solver, heat, height=1.0):
    return solver.flux(heat, 2) / float(heat.diffusivity) / height


def manufactured(mesh, exact, degree=2, t=None, viscosity=lambda T: 0.05, **options):
    """The buoyant flow whose u, p and T are `exact`. T has an influx on 2, and Robin's law on 4."""
    (u, p, T), V = exact, pm.velocity_space(mesh, degree)
    own, n, kappa = field(mesh, degree).interpolate(T), fd.FacetNormal(mesh), 0.04

    def rate(value):
        return fd.dot(fd.grad(value), u) + (0 * value if t is None else fd.diff(value, t))

    force = rate(u) - fd.div(2 * viscosity(T) * fd.sym(fd.grad(u))) + fd.grad(p) - fd.as_vector([0, T])
    influx = kappa * fd.dot(fd.grad(T), n)
    bcs = [fd.DirichletBC(own.function_space(), T, (1, 3)), pm.Influx(influx, 2), pm.Robin(2.0, T + influx / 2, 4)]
    heat = pm.Scalar(own, kappa, bcs, rate(T) - kappa * fd.div(fd.grad(T)) + T**2 - own**2)
    clock = None if t is None else t.ufl_operands[0]
    start, walls = fd.Function(V).interpolate(u), fd.DirichletBC(V, u, "on_boundary")
    force += fd.as_vector([0, own])
    return pm.FlowProblem(start, viscosity(own), walls, force, clock, scalars=heat, **options), heat


def steady_fields(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    u = fd.as_vector([fd.sin(2 * x) * fd.cos(2 * y), -fd.cos(2 * x) * fd.sin(2 * y)]) / 2
    return u, fd.cos(x + y), 1 + fd.sin(2 * x + y) * fd.exp(-y) / 2


def pulsing_fields(mesh):
    """Quadratics, so that only the time scheme errs. Returns them and the time."""
    (x, y), t = fd.SpatialCoordinate(mesh), fd.variable(fd.Constant(0.0))
    u = fd.cos(3 * t) * fd.as_vector([x * x, -2 * x * y]) + fd.sin(2 * t + 1) * fd.as_vector([y * y, x])
    return (u / 2, fd.cos(t) * (x - y), 1 + fd.sin(4 * t + 1) * x * y + fd.cos(3 * t) * (y - x * x) / 2), t


def carried(mesh, wind, diffusivity, start, inlet=None, degree=2, **options):
    """A stabilised scalar in a steady `wind`, which the velocity's space must hold. `inlet` has (value, markers)."""
    V, T = pm.velocity_space(mesh), field(mesh, degree).interpolate(start)
    bcs = [fd.DirichletBC(T.function_space(), *part) for part in inlet or ()]
    dye = pm.Scalar(T, diffusivity, bcs, **({"stabilisation": True} | options))
    return pm.FlowProblem(fd.Function(V).interpolate(wind), 0.1, fd.DirichletBC(V, wind, "on_boundary"), scalars=dye), T


def overshoot(T):
    """Beyond [0, 1], inside the cells too."""
    mesh = T.function_space().mesh()
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    values = fd.Function(fd.FunctionSpace(mesh, family, 5, variant="equispaced")).interpolate(T)
    return max(values.dat.data_ro.max() - 1, -values.dat.data_ro.min())
