"""Axisymmetric flows with known answers. x is the axis and y the radius."""

import firedrake as fd
import numpy as np

import pmpg_ufl as pm


def mapped(mesh, mapping, degree):
    coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree))
    return fd.Mesh(coordinates.interpolate(fd.as_vector(mapping(*fd.SpatialCoordinate(mesh)))))


def shell(rings, sectors, outer=2.0, degree=2, quadrilateral=True):
    """Between spheres of radii 1 (marker 1) and `outer` (marker 2). 3 and 4 lie on the axis."""
    square = fd.UnitSquareMesh(rings, sectors, quadrilateral=quadrilateral)
    return mapped(square, lambda s, a: (outer**s * fd.cos(np.pi * a), outer**s * fd.sin(np.pi * a)), degree)


def pipe(quadrilateral=True, swirl=False, degree=2, **options):
    """Radius 1/2 and length 2, at a mean speed of 1 with nu = 0.1. Returns the problem and the exact velocity."""
    mesh = fd.RectangleMesh(4, 3, 2, 0.5, quadrilateral=quadrilateral)
    pm.name_boundaries(mesh, {1: "inlet", 2: "outlet", 3: "axis", 4: "wall"})
    V, r = pm.velocity_space(mesh, degree, swirl), fd.SpatialCoordinate(mesh)[1]
    bcs = [fd.DirichletBC(V, 0, 4), pm.Inflow("inlet", np.pi / 4)]
    exact = fd.as_vector([2 * (1 - 4 * r**2), 0, 0][: 2 + swirl])
    return pm.FlowProblem(fd.Function(V), 0.1, bcs, axisymmetric=True, **options), exact


def in_space(field):
    """The Cartesian field that an axisymmetric one stands for, as a function of a 3D position."""

    def cartesian(x, y, z):
        r = fd.sqrt(y**2 + z**2)
        axial, radial, swirl = field(x, r)
        return fd.as_vector([axial, (radial * y - swirl * z) / r, (radial * z + swirl * y) / r])

    return cartesian


def force_for(field, pressure, nu, mesh, t=None):
    """The force that makes these a solution. It is derived in Cartesian coordinates, on the plane z = 0."""
    x, y = fd.SpatialCoordinate(mesh)
    place = [fd.variable(x), fd.variable(y), fd.variable(fd.Constant(0.0))]
    u, p = in_space(field)(*place), pressure(place[0], fd.sqrt(place[1] ** 2 + place[2] ** 2))
    force = sum(u[i] * fd.diff(u, s) - nu * fd.diff(fd.diff(u, s), s) for i, s in enumerate(place))
    force += fd.as_vector([fd.diff(p, s) for s in place])
    return force if t is None else force + fd.diff(u, t)


def manufactured(mesh, degree=2, **options):
    """A steady flow with swirl. Returns the problem, and the exact velocity and pressure."""

    def field(x, r):
        return (
            (2 * fd.cos(r**2) - 2 * r**2 * fd.sin(r**2)) * fd.sin(2 * x),
            -2 * r * fd.cos(r**2) * fd.cos(2 * x),
            r * fd.exp(x - r**2),
        )

    def pressure(x, r):
        return fd.cos(x + r**2)

    V, x = pm.velocity_space(mesh, degree, swirl=True), fd.SpatialCoordinate(mesh)
    exact, force = fd.as_vector(field(*x)), force_for(field, pressure, 0.2, mesh)
    bc = fd.DirichletBC(V, exact, "on_boundary")
    return pm.FlowProblem(fd.Function(V), 0.2, bc, force, axisymmetric=True, **options), exact, pressure(*x)


def pulsing(mesh, **options):
    """A flow with swirl that lies in the space at all times. Returns the problem and the exact velocity."""
    t = fd.Constant(0.0)
    time = fd.variable(t)

    def field(x, r):
        a, b = fd.cos(3 * time), fd.sin(2 * time + 1)
        return b * r**2 - a * x**2, a * x * r, b * r * x

    V = pm.velocity_space(mesh, swirl=True)
    exact = fd.as_vector(field(*fd.SpatialCoordinate(mesh)))
    force = force_for(field, lambda x, r: x * fd.cos(time), 0.05, mesh, time)
    u, bc = fd.Function(V).interpolate(exact), fd.DirichletBC(V, exact, "on_boundary")
    return pm.FlowProblem(u, 0.05, bc, force, t, axisymmetric=True, **options), exact


def turning_sphere(mesh, degree=2, **options):
    """The inner sphere of a `shell` turns at the rate 1e-3, with nu = 1. Its torque is -8e-3 pi 8 / 7."""
    V = pm.velocity_space(mesh, degree, swirl=True)
    bcs = [fd.DirichletBC(V, (0, 0, 1e-3 * fd.SpatialCoordinate(mesh)[1]), 1), fd.DirichletBC(V, 0, 2)]
    return pm.FlowProblem(fd.Function(V), 1.0, bcs, axisymmetric=True, **options)


def can(n, reynolds, degree=2, quadrilateral=True, **options):
    """Radius 1 and height 2. The lid at x = 2 turns at the rate 1."""
    mesh = fd.RectangleMesh(2 * n, n, 2, 1, quadrilateral=quadrilateral)
    V = pm.velocity_space(mesh, degree, swirl=True)
    bcs = [fd.DirichletBC(V, (0, 0, fd.SpatialCoordinate(mesh)[1]), 2), fd.DirichletBC(V, 0, (1, 4))]
    return pm.FlowProblem(fd.Function(V), 1 / reynolds, bcs, axisymmetric=True, **options)


def reversals(u, start, end):
    """Where the axial velocity on the axis changes its sign."""
    x = np.linspace(start, end, 2001)
    speeds = pm.probe(u, np.column_stack([x, 0 * x]))[:, 0]
    i = np.flatnonzero(speeds[:-1] * speeds[1:] < 0)
    return x[i] + (x[1] - x[0]) * speeds[i] / (speeds[i] - speeds[i + 1])
