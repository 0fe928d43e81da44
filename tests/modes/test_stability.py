"""Eigenvalues and modes against exact ones, and against time steps."""

import sys

import firedrake as fd
import flows
import heated
import numpy as np
import pytest
import revolved
from scipy.special import jn_zeros

import pmpg_ufl as pm

slow = pytest.mark.slow
pytest.importorskip("slepc4py")


def channel(nu, length=2 * np.pi, cells=(6, 20), degree=5, force=None, **options):
    """Plane Poiseuille flow between y = −1 and 1, with a top speed of 1."""
    mesh = fd.PeriodicRectangleMesh(*cells, length, 2, "x", quadrilateral=True)
    y = mesh.coordinates.dat.data[:, 1]
    y[:] = 0.7 * np.sin(np.pi * (y - 1) / 2) + 0.3 * (y - 1)
    V, force = pm.velocity_space(mesh, degree), fd.as_vector([2 * nu, 0]) if force is None else force
    return pm.SteadySolver(pm.FlowProblem(fd.Function(V), nu, fd.DirichletBC(V, 0, "on_boundary"), force, **options))


def box(quadrilateral=True, degree=2, **options):
    """Fluid at rest between slip walls. Its eigenvalues are −0.1 π² (m² + n²)."""
    V = pm.velocity_space(flows.square(6, 0.2) if quadrilateral else fd.UnitSquareMesh(6, 6), degree)
    return pm.SteadySolver(pm.FlowProblem(fd.Function(V), 0.1, pm.Slip("on_boundary"), **options))


def layer(rayleigh, width=np.pi / 3.117, cells=(4, 4), degree=4, quadrilateral=True):
    """Heated from below, between rigid plates and with slip sides. It holds one roll."""
    mesh = fd.RectangleMesh(*cells, width, 1, quadrilateral=quadrilateral)
    V, T = pm.velocity_space(mesh, degree), heated.field(mesh, degree)
    heat = pm.Scalar(T, 1.0, fd.DirichletBC(T.function_space(), 301 - fd.SpatialCoordinate(mesh)[1], (3, 4)))
    bcs = [fd.DirichletBC(V, 0, (3, 4)), fd.DirichletBC(V.sub(0), 0, (1, 2))]
    return pm.SteadySolver(
        pm.FlowProblem(fd.Function(V), 0.71, bcs, fd.as_vector([0, 0.71 * rayleigh * T]), scalars=heat)
    )


def cylinder(nu, box=(-40, 80, 40), size=0.12, degree=3, **options):
    """On the domain of Fabre et al. (2018), whose sides and outlet are free of traction."""
    left, right, top = box
    mesh = pm.polygon_mesh(
        [(left, -top), (right, -top), (right, top), (left, top)],
        ["open", "open", "open", "inlet"],
        lambda x, y: size * (1 + 1.5 * (np.hypot(x - np.clip(x, 0, 60), y) - 0.5).clip(0) + 0.35 * np.clip(x, 0, 60)),
        holes={"cylinder": pm.Circle((0, 0), 0.5)},
        degree=degree,
    )
    V = pm.velocity_space(mesh, degree)
    bcs = [fd.DirichletBC(V, (1, 0), pm.boundary(mesh, "inlet")), fd.DirichletBC(V, 0, pm.boundary(mesh, "cylinder"))]
    return pm.SteadySolver(pm.FlowProblem(fd.Function(V), nu, bcs, stress="symmetric", **options))


def product(adjoint, direct):
    """∫ conj(adjoint)·direct dx."""
    pairs = (
        (adjoint, direct, 1),
        (adjoint.imag, direct.imag, 1),
        (adjoint, direct.imag, 1j),
        (adjoint.imag, direct, -1j),
    )
    return sum(factor * fd.assemble(fd.inner(a, b) * fd.dx) for a, b, factor in pairs)


@pytest.mark.parametrize(
    ("quadrilateral", "constraint"),
    [(True, None), pytest.param(True, pm.TaylorHood(), marks=slow), pytest.param(False, None, marks=slow)],
)
def test_only_the_flows_own_modes_appear(quadrilateral, constraint):
    spectrum = pm.stability(box(quadrilateral, constraint=constraint), 6)
    assert spectrum.eigenvalues / (-0.1 * np.pi**2) == pytest.approx([2, 5, 5, 8, 10, 10], rel=0.03)
    assert spectrum.stable is True and spectrum.residuals.max() < 1e-8
    assert "stable" in repr(spectrum) and "growth rates from 0" in spectrum.searched
    mode = spectrum.modes[0]
    x, y = np.pi * fd.SpatialCoordinate(mode.function_space().mesh())
    exact = fd.as_vector([fd.sin(x) * fd.cos(y), -fd.cos(x) * fd.sin(y)])
    assert min(flows.error(mode, exact), flows.error(mode, -exact)) < 0.01
    assert fd.norm(mode.imag) < 1e-8 and fd.norm(mode.pressure) < 0.02


def test_a_search_near_a_point_does_not_call_the_flow_stable():
    spectrum = pm.stability(box(), 2, near=-7.9)
    assert spectrum.eigenvalues / (-0.1 * np.pi**2) == pytest.approx([8, 10], rel=0.03)
    assert spectrum.stable is None and "within" in spectrum.searched


def test_a_growth_that_the_scales_do_not_suggest_is_found():
    solver, gain = box(), fd.Constant(-1.0)
    solver.problem.add_term("gain", lambda v: -0.5 * gain * fd.inner(v, v) * solver.problem.dx)
    assert pm.stability(solver, 1).eigenvalues == pytest.approx([-1 - 0.2 * np.pi**2], rel=1e-3)
    gain.assign(20)
    spectrum = pm.stability(solver, 1)
    assert spectrum.stable is False and spectrum.eigenvalues == pytest.approx([20 - 0.2 * np.pi**2], rel=1e-3)
    onset = pm.find_onset(solver, gain)
    assert (onset.value, onset.frequency, float(gain)) == pytest.approx((0.2 * np.pi**2, 0, onset.value), rel=1e-3)


@pytest.mark.slow
def test_a_mode_evolves_as_its_eigenvalue_says_and_its_adjoint_measures_it():
    problem = flows.cavity(8, 400, shake=0.2)
    spectrum = pm.stability(pm.SteadySolver(problem), 3, near=1j)
    index = int(np.argmax(spectrum.eigenvalues.imag))
    eigenvalue, mode, adjoint = (own[index] for own in (spectrum.eigenvalues, spectrum.modes, spectrum.adjoint_modes))
    products = [[product(left, right) for right in spectrum.modes] for left in spectrum.adjoint_modes]
    assert eigenvalue.imag > 0.3 and np.array(products) == pytest.approx(np.eye(3), abs=1e-6)
    base = problem.u.copy(deepcopy=True)
    problem.u.assign(base + 1e-6 * mode)
    (stepper := pm.TimeStepper(problem, 0.01, 3)).run(1.0)
    factor = complex(1e-6 * np.exp(eigenvalue))
    assert flows.error(problem.u, base + factor.real * mode - factor.imag * mode.imag) < 1e-4 * 1e-6
    pressure = spectrum.operators.result.pressure() + factor.real * mode.pressure - factor.imag * mode.pressure.imag
    assert flows.error(stepper.pressure(), pressure) < 1e-3 * 1e-6
    # A weak drag moves the eigenvalue by the product of the two modes.
    x, y = fd.SpatialCoordinate(problem.mesh)
    drag = 1e-4 * fd.exp(-20 * ((x - 0.4) ** 2 + (y - 0.5) ** 2))
    problem.add_term("drag", lambda v: 0.5 * drag * fd.inner(v - base, v - base) * problem.dx)
    moved = pm.stability(pm.SteadySolver(problem), 1, near=eigenvalue).eigenvalues[0] - eigenvalue
    weighted = lambda a, b: fd.assemble(drag * fd.inner(a, b) * problem.dx)  # noqa: E731
    expected = -weighted(adjoint, mode) - weighted(adjoint.imag, mode.imag)
    assert moved.real == pytest.approx(expected, rel=0.01)
    assert abs(moved) < fd.assemble(drag * spectrum.sensitivity(index) * fd.dx)


def test_the_operators_give_the_response_to_a_steady_force():
    problem = flows.cavity(8, 400, shake=0.2)
    system = pm.linearise(solver := pm.SteadySolver(problem))
    push = fd.as_vector([fd.SpatialCoordinate(problem.mesh)[1], 0])
    load, ksp = system.load(fd.inner(push, fd.TestFunction(problem.space)) * fd.dx), fd.PETSc.KSP().create()
    ksp.setOperators(system.A)
    ksp.pc.setType("lu")
    ksp.pc.setFactorSolverType("mumps")
    ksp.solve(-load, x := load.duplicate())
    base, problem.body_force = problem.u.copy(deepcopy=True), 1e-6 * push
    solver.solve()
    assert flows.error(system.fields(x)[0], 1e6 * (problem.u - base)) < 1e-4 * fd.norm(system.fields(x)[0])


def test_the_same_flow_in_other_units():
    unit, small = (flows.cavity(8, 400, 0.2, size, speed) for size, speed in ((1, 1), (1e-4, 1e-2)))
    first, second = (pm.stability(pm.SteadySolver(problem), 2) for problem in (unit, small))
    assert second.eigenvalues == pytest.approx(100 * first.eigenvalues, rel=1e-7)
    assert first.stable and second.stable


@slow
def test_plane_poiseuille_flow():
    """Orszag (1971)."""
    spectrum = pm.stability(channel(1e-4, cells=(6, 24), degree=6), 1, near=0.24j)
    assert spectrum.eigenvalues[0] == pytest.approx(0.00373967 + 0.23752649j, abs=1e-6)
    nu = fd.Constant(1 / 5000)
    onset = pm.find_onset(channel(nu, 2 * np.pi / 1.02056), nu, near=0.27j)
    assert 1 / onset.value == pytest.approx(5772.22, rel=1e-4)
    assert onset.frequency / 1.02056 == pytest.approx(0.264, abs=1e-4)


@slow
def test_a_scan_finds_the_one_unstable_mode_of_plane_poiseuille_flow():
    """So coarse a mesh also has a growing wave of its own."""
    with pytest.warns(UserWarning, match="mode of the mesh"):
        spectrum = pm.stability(channel(1e-4, cells=(4, 16)), 2)
    assert spectrum.eigenvalues[1].real < 0 < spectrum.unresolved.real.max()
    assert spectrum.stable is False and spectrum.eigenvalues[0] == pytest.approx(0.00374 + 0.23753j, abs=1e-4)


@slow
def test_squires_theorem():
    """The wave (0.8, 0.6) at Re = 12,500 is the plane one of wavenumber 1 at Re = 10,000, slowed by 0.8."""
    solver = channel(1 / 12500, 2 * np.pi / 0.8)
    spectrum = pm.stability(solver, 1, near=0.19j, wavenumber=0.6)
    assert spectrum.eigenvalues[0] / 0.8 == pytest.approx(0.00373967 + 0.23752649j, abs=1e-5)
    mode = spectrum.modes[0]
    assert fd.norm(mode[0].dx(0) + mode[1].dx(1) - 0.6 * mode.imag[2]) < 1e-3 * fd.norm(mode[2])
    assert product(spectrum.adjoint_modes[0], mode) == pytest.approx(1)
    with pytest.raises(pm.InputError, match="third direction"):
        mode.add_to(solver.problem, 1e-3)


@slow
@pytest.mark.parametrize("quadrilateral", [True, False])
def test_the_onset_of_convection(quadrilateral):
    """Chandrasekhar (1961)."""
    solver = layer(rayleigh := fd.Constant(1000), quadrilateral=quadrilateral)
    onset = pm.find_onset(solver, rayleigh)
    assert (onset.value, onset.frequency) == pytest.approx((1707.76, 0), rel=1e-5, abs=1e-6)
    rayleigh.assign(2500)
    spectrum = pm.stability(solver)
    spectrum.modes[0].add_to(solver.problem, 1e-4)
    pm.TimeStepper(solver.problem).run(0.3)
    assert np.log(fd.norm(solver.problem.u) / fd.norm(1e-4 * spectrum.modes[0])) / 0.3 == pytest.approx(
        spectrum.eigenvalues[0].real, rel=0.01
    )
    pairs = zip(*([own[0], *own[0].scalars] for own in (spectrum.adjoint_modes, spectrum.modes)), strict=True)
    assert sum(product(*pair) for pair in pairs) == pytest.approx(1)


@slow
def test_rolls_across_the_plane():
    solver = layer(rayleigh := fd.Constant(2000), 0.2, (1, 4))
    assert pm.stability(solver, 1).stable
    assert pm.find_onset(solver, rayleigh, 0, wavenumber=3.117).value == pytest.approx(1707.76, rel=1e-5)


@slow
def test_a_conserved_scalar_has_no_mode_of_its_level():
    solver = box()
    solver.problem.scalars = pm.Scalar(heated.field(solver.problem.mesh).assign(5), 0.01)
    spectrum = pm.stability(solver, 3)
    assert spectrum.eigenvalues / (-0.01 * np.pi**2) == pytest.approx([1, 1, 2], rel=1e-3)
    assert abs(spectrum.modes[0].scalars[0].dat.data_ro).max() == pytest.approx(1)


@slow
def test_a_flow_rate_takes_away_the_modes_that_would_change_it():
    free, held = (channel(0.1, 0.5, (3, 6), 4, force) for force in (None, pm.FlowRate(2 / 3)))
    assert pm.stability(free, 2).eigenvalues == pytest.approx(-0.1 * np.pi**2 * np.array([0.25, 1]), rel=1e-5)
    # The first root of tan k = k.
    assert pm.stability(held, 2).eigenvalues == pytest.approx(-0.1 * np.array([np.pi, 4.4934095]) ** 2, rel=1e-5)


@slow
def test_a_windkessel_makes_a_duct_ring():
    """Between slip walls the fluid is a mass L / H, so λ L / H + R + R_d / (1 + λ R_d C) = 0."""
    V = pm.velocity_space(fd.RectangleMesh(4, 2, 2, 1, quadrilateral=True))
    bcs = [fd.DirichletBC(V.sub(1), 0, "on_boundary"), pm.Windkessel(2, 0.1, 0.05, 100.0)]
    spectrum = pm.stability(pm.SteadySolver(pm.FlowProblem(fd.Function(V), 0.1, bcs)), 1, near=3j)
    roots = np.roots(np.polyadd(np.polymul([2, 0.1], [5, 1]), [100]))
    assert spectrum.eigenvalues[0] == pytest.approx(roots[roots.imag > 0][0], rel=1e-8)


@slow
@pytest.mark.parametrize("quadrilateral", [True, False])
def test_waves_round_a_pipe(quadrilateral):
    """In a turning pipe, those without an axial wavenumber are diffusion's own, carried round at its rate."""
    mesh = fd.PeriodicRectangleMesh(3, 6, 0.3, 1, "x", quadrilateral=quadrilateral)
    for swirl in False, True:
        V, r = pm.velocity_space(mesh, 4, swirl), fd.SpatialCoordinate(mesh)[1]
        wall = fd.DirichletBC(V, (0, 0, 2 * r)[: 2 + swirl], "on_boundary")
        solver = pm.SteadySolver(pm.FlowProblem(fd.Function(V), 0.1, wall, axisymmetric=True))
        for m in 1, -1, 2:
            zeros = np.r_[jn_zeros(abs(m), 1), jn_zeros(abs(m) + 1, 1), jn_zeros(abs(m), 2)[1:]]
            spectrum = pm.stability(solver, 3, wavenumber=m)
            assert spectrum.eigenvalues == pytest.approx(-0.1 * zeros**2 - 2j * m * swirl, rel=1e-4)
            assert spectrum.stable


@slow
def test_pipe_flow():
    """Schmid and Henningson (2001) have the wave speed 0.950481 − 0.023171i at Re = 9600, for m = 1."""
    mesh = fd.PeriodicRectangleMesh(5, 16, 2 * np.pi, 1, "x", quadrilateral=True)
    V, nu = pm.velocity_space(mesh, 5), 1 / 9600
    problem = pm.FlowProblem(fd.Function(V), nu, fd.DirichletBC(V, 0, "on_boundary"), (4 * nu, 0), axisymmetric=True)
    spectrum = pm.stability(pm.SteadySolver(problem), 1, near=-0.02 + 0.95j, wavenumber=1)
    assert spectrum.eigenvalues[0] == pytest.approx(-0.023171 + 0.950481j, abs=5e-6)


@slow
def test_the_wake_of_a_cylinder():
    """Fabre et al. (2018) and their code StabFem."""
    solver = cylinder(nu := fd.Constant(1 / 60))
    spectrum = pm.stability(solver, 1)
    assert spectrum.eigenvalues[0] == pytest.approx(0.04684 + 0.74511j, abs=1e-3)
    base = solver.problem.u.copy(deepcopy=True)
    spectrum.modes[0].add_to(solver.problem, 1e-5)
    pm.TimeStepper(solver.problem, implicit=True, dt=0.05).run(period := 2 * np.pi / spectrum.eigenvalues[0].imag)
    growth = np.log(fd.errornorm(base, solver.problem.u) / (1e-5 * fd.norm(spectrum.modes[0]))) / period
    assert growth == pytest.approx(spectrum.eigenvalues[0].real, rel=0.01)
    nu.assign(1 / 100)
    assert pm.stability(solver, near=0.7j).eigenvalues[0] == pytest.approx(0.12265 + 0.72595j, abs=1e-3)
    onset = pm.find_onset(solver, nu, near=0.7j)
    assert 1 / onset.value == pytest.approx(46.7785, abs=0.2) and onset.frequency == pytest.approx(0.7333, rel=0.003)


@slow
def test_a_sudden_expansion_loses_its_symmetry():
    """Fearn, Mullin and Cliffe (1990), with the inlet's half height and its top speed."""
    grid = fd.TensorRectangleMesh(
        np.r_[-6, -3, -1.5, -0.7, -0.3, -0.1, 0, 0.1, 0.3, 0.7, 1.3, np.geomspace(2, 80, 28)],
        np.r_[(half := np.array([-3, -2.5, -2, -1.5, -1.25, -1.08, -1, -0.92, -0.7, -0.4])), 0, -half[::-1]],
        quadrilateral=True,
    )
    x, y = fd.SpatialCoordinate(grid)
    fluid = fd.Function(fd.FunctionSpace(grid, "DQ", 0)).interpolate(fd.conditional(fd.Or(x > 0, abs(y) < 1), 1, 0))
    mesh = fd.Submesh(fd.RelabeledMesh(grid, [fluid], [1]), 2, 1)
    V, y, nu = pm.velocity_space(mesh, 3), fd.SpatialCoordinate(mesh)[1], fd.Constant(1 / 30)
    bcs = [fd.DirichletBC(V, (1 - y * y, 0), 1), fd.DirichletBC(V, 0, (3, 4, 5))]
    onset = pm.find_onset(pm.SteadySolver(pm.FlowProblem(fd.Function(V), nu, bcs)), nu)
    assert 1 / onset.value == pytest.approx(40.45, rel=0.005) and onset.frequency < 1e-6


RUN = """
import heated
problem, heat = heated.cavity(flows.square(5, 0.25), 1e4)
problem.bcs = [fd.DirichletBC(problem.space, 0, (1, 2)), pm.Slip(3), pm.Windkessel(4, 1.0, 0.5, 2.0)]
solver, result = pm.SteadySolver(problem), []
for options in {}, {"near": 0.5j, "wavenumber": 2}:
    spectrum = pm.stability(solver, 3, **options)
    result += [*spectrum.eigenvalues.real, *spectrum.eigenvalues.imag]
    result += [fd.norm(spectrum.sensitivity()), fd.norm(spectrum.modes[0].pressure.magnitude())]
"""


@slow
def test_on_three_ranks():
    assert flows.in_new_process(RUN, 3) == pytest.approx(flows.in_new_process(RUN), rel=1e-6, abs=1e-8)


@slow
def test_a_cube():
    """Between slip walls the slowest modes have the eigenvalue −2 ν π², three times."""
    V = pm.velocity_space(fd.UnitCubeMesh(3, 3, 3, hexahedral=True))
    solver = pm.SteadySolver(pm.FlowProblem(fd.Function(V), 0.1, pm.Slip("on_boundary")), "fieldsplit")
    assert pm.stability(solver, 4, 0).eigenvalues / (-0.1 * np.pi**2) == pytest.approx([2, 2, 2, 3], rel=0.01)
    with pytest.raises(pm.InputError, match="3D already"):
        pm.stability(solver, wavenumber=1)


def test_the_plots():
    spectrum = pm.stability(box(), 2)
    assert pm.plot_spectrum(spectrum).collections[0].get_offsets()[:, 1].tolist() == spectrum.eigenvalues.real.tolist()
    assert pm.plot_mode(spectrum.modes[0], 0).collections[0].get_clim() == pytest.approx((-1, 1), abs=0.02)
    assert spectrum.table().column("growth rate") == spectrum.eigenvalues.real.tolist()


def test_refusals(monkeypatch):
    solver, nu = box(), fd.Constant(0.1)
    solver.problem.nu, pipe = nu, pm.SteadySolver(revolved.pipe()[0])
    (curved := box()).problem.add_term("bend", lambda v: fd.div(v) ** 2 * fd.dx)
    cases = {
        "needs a pm.SteadySolver": lambda: pm.stability(pm.TimeStepper(solver.problem)),
        "count must be": lambda: pm.stability(solver, 0),
        "near must be": lambda: pm.stability(solver, near="0.7j"),
        "must start with": lambda: pm.stability(solver, solver_parameters={"pc_type": "lu"}),
        "whole number": lambda: pm.stability(pipe, wavenumber=0.5),
        "the term 'bend'": lambda: pm.stability(curved, wavenumber=1),
        "scalar Constant": lambda: pm.find_onset(solver, 0.1),
        "does not hold this Constant": lambda: pm.find_onset(solver, fd.Constant(0.1)),
    }
    for message, case in cases.items():
        with pytest.raises(pm.InputError, match=message):
            case()
    with pytest.raises(pm.SolverError, match="decays at every value"):
        pm.find_onset(solver, nu, near=0)
    assert float(nu) == 0.1
    monkeypatch.setitem(sys.modules, "slepc4py", None)
    with pytest.raises(ModuleNotFoundError, match="needs SLEPc"):
        pm.stability(solver)
