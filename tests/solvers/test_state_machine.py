"""Two long-lived solvers are edited at random. Each of their answers must be that of a solver that is never edited."""

import tempfile
from pathlib import Path

import firedrake as fd
import flows
import numpy as np
import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test

import pmpg_ufl as pm

VALUES = {"nu": (0.1, 0.03), "speed": (1.0, 0.0, 0.5), "drag": (2.0, 20.0), "push": (0.0, 1.0), "cfl": (0.15, 0.05)}
PARTS = {
    "fluid": ("constant", "field", "carreau"),
    "walls": ("cavity", "slip", "open"),
    "porous": (False, True),
    "stokes": (False, True),
    "constraint": (pm.GaussPoints, pm.TaylorHood),
}
# Unlike the parts, these leave the scheme's history as it is.
SETTINGS = {"dt": (0.02, 0.01, None), "smooth": (False, True)}
CHOICES = VALUES | PARTS | SETTINGS


def options(table):
    return st.sampled_from([(name, value) for name, values in table.items() for value in values])


class Flow:
    """The problem that a dict of choices describes."""

    def __init__(self, choices, height):
        self.mesh = fd.RectangleMesh(3, 3, 1, height, quadrilateral=True)
        self.V, self.u = flows.velocity(self.mesh)
        self.t, self.x = fd.Constant(0.0), fd.SpatialCoordinate(self.mesh)[0]
        self.numbers = {name: fd.Constant(choices[name]) for name in VALUES}
        self.force = fd.Function(self.V)
        self.set_force(choices["push"])
        self.lid = fd.DirichletBC(self.V, self.lid_data(choices["smooth"]), 4)
        nu, bcs = self.fluid(choices["fluid"]), self.walls(choices["walls"])
        self.problem = pm.FlowProblem(self.u, nu, bcs, self.force, self.t, choices["constraint"]())
        self.convection = self.problem.convection
        for name in ("porous", "stokes"):
            self.replace(name, choices[name])

    def set_force(self, size):
        self.force.dat.data[:, 0] = size * np.sin(np.arange(self.V.node_count))

    def lid_data(self, smooth):
        shape = 16 * (self.x * (1 - self.x)) ** 2 if smooth else 1
        return fd.as_vector([self.numbers["speed"] * (1 + self.t) * shape, 0])

    def fluid(self, kind):
        nu = self.numbers["nu"]
        return {"constant": nu, "field": nu * (1 + self.x), "carreau": pm.Carreau(2 * nu, 1, 0.5)}[kind]

    def walls(self, kind):
        sides = {"cavity": (1, 2, 3), "slip": (1, 2), "open": (1, 3)}[kind]
        others = {"cavity": [], "slip": [pm.Slip(3)], "open": [pm.Pressure(self.numbers["push"], 2)]}[kind]
        return [self.lid, fd.DirichletBC(self.V, 0, sides), *others]

    def replace(self, name, value):
        problem = self.problem
        if name == "fluid":
            problem.nu = self.fluid(value)
        elif name == "walls":
            problem.bcs = self.walls(value)
        elif name == "constraint":
            problem.constraint = value()
        elif name == "stokes":
            problem.convection = None if value else self.convection
        elif value:
            problem.add_term("porous", lambda v: self.numbers["drag"] * fd.inner(v, v) * problem.dx)
        else:
            problem.terms.pop("porous", None)

    def stepper(self, order, dt):
        stepper = pm.TimeStepper(self.problem, order=order, cfl=self.numbers["cfl"])
        stepper.dt = dt
        return stepper


def figures(result):
    fields = result.velocity().dat.data_ro.ravel(), result.pressure().dat.data_ro
    return np.concatenate([[result.time], *fields, result.force(4), [result.torque(3)]])


class Edits(RuleBasedStateMachine):
    @initialize(
        order=st.sampled_from([2, 1, 3]),
        first=st.fixed_dictionaries({k: st.sampled_from(v) for k, v in CHOICES.items()}),
    )
    def begin(self, order, first):
        self.folder, self.order, self.choices, self.height = tempfile.TemporaryDirectory(), order, dict(first), 1.0
        self.flow = Flow(self.choices, self.height)
        self.stepper, self.steady = self.flow.stepper(order, first["dt"]), pm.SteadySolver(self.flow.problem)
        #: The unedited solver that took the last step, if the run goes on from there.
        self.reference = None
        self.saved, self.results = None, []

    def teardown(self):
        for result, expected in getattr(self, "results", ()):
            assert (figures(result) == expected).all()
        if hasattr(self, "folder"):
            self.folder.cleanup()

    def afresh(self):
        flow = Flow(self.choices, self.height)
        flow.u.dat.data[:] = self.flow.u.dat.data_ro
        flow.t.assign(self.flow.t)
        return flow

    def compare(self, solver, reference):
        self.results.append((solver.result, figures(solver.result)))
        assert self.results[-1][1] == pytest.approx(figures(reference.result), abs=2e-7)
        assert (self.flow.u.dat.data_ro == solver.result.velocity().dat.data_ro).all()
        assert [cell.reason for cell in solver.released] == [cell.reason for cell in reference.released]

    @rule(change=options(VALUES | SETTINGS), then_step=st.booleans())
    def assign(self, change, then_step):
        name, value = change
        self.choices[name] = value
        if name == "dt":
            self.stepper.dt = value
        elif name == "smooth":
            self.flow.lid.set_value(self.flow.lid_data(value))
        else:
            self.flow.numbers[name].assign(value)
            self.flow.set_force(self.choices["push"])
        if then_step:
            self.step(1)

    @rule(change=options(PARTS))
    def replace(self, change):
        name, value = change
        if self.choices[name] != value:
            self.choices[name], self.reference = value, None
            self.flow.replace(name, value)
            self.step(1)

    @rule(scale=st.sampled_from([0.0, 0.5]), height=st.sampled_from([1.0, 0.5]))
    def start_again(self, scale, height):
        self.flow.u.dat.data[:] *= scale
        self.flow.t.assign(0.0 if self.stepper.has_solution and self.stepper.result.time else 0.25)
        self.flow.mesh.coordinates.dat.data[:, 1] *= height / self.height
        self.height, self.reference = height, None

    @rule(count=st.integers(1, 3))
    def step(self, count):
        reference = self.afresh().stepper(self.order, self.choices["dt"])
        if self.reference is not None:
            self.reference.save(path := Path(self.folder.name, "reference.h5"))
            reference.restore(path)
        self.compare(flows.advanced(self.stepper, count), flows.advanced(reference, count))
        self.reference = reference

    @rule()
    def solve(self):
        reference, before = flows.steady(self.afresh().problem), self.flow.u.dat.data_ro.copy()
        self.steady.solve()
        self.compare(self.steady, reference)
        if (self.flow.u.dat.data_ro != before).any():
            self.reference = None

    @precondition(lambda self: self.reference is not None)
    @rule()
    def save(self):
        self.stepper.save(Path(self.folder.name, "saved.h5"))
        self.saved = {name: self.choices[name] for name in PARTS}, self.height, self.reference

    @precondition(lambda self: self.saved is not None)
    @rule()
    def restore(self):
        parts, height, self.reference = self.saved
        for name, value in parts.items():
            if self.choices[name] != value:
                self.choices[name] = value
                self.flow.replace(name, value)
        self.flow.mesh.coordinates.dat.data[:, 1] *= height / self.height
        self.height = height
        self.stepper.restore(Path(self.folder.name, "saved.h5"))
        self.step(1)


@pytest.mark.slow
def test_an_edited_solver_equals_one_built_afresh():
    phases = [Phase.generate]
    run_state_machine_as_test(Edits, settings=settings(max_examples=60, stateful_step_count=16, phases=phases))
