"""Blood flow through a bifurcation

What pressure does a heartbeat build up in an artery that branches in two?

The inlet gets a pulsatile flow rate from a table, with Womersley's profile. Each outlet is a three-element Windkessel,
which stands for the vessels beyond it. All the numbers are in SI units. The bifurcation itself has little resistance,
so the two Windkessel circuits alone, solved as ordinary differential equations, give nearly the same pressure.
"""

import matplotlib.pyplot as plt
import numpy as np
from firedrake import *

import pmpg_ufl as pm

rho, nu, period, mmHg = 1060.0, 3.5e-6, 1.0, 133.322
corners = [(0, -4), (30, -4), (58, -18), (60.5, -13), (34.5, 0), (60.5, 13), (58, 18), (30, 4), (0, 4)]
names = ["wall", "wall", "lower", "wall", "wall", "upper", "wall", "wall", "inlet"]
mesh = pm.polygon_mesh(1e-3 * np.array(corners), names, size=1e-3)
V, t = pm.velocity_space(mesh), Constant(0.0)

# In the plane a flow rate is in m²/s, a resistance in Pa s/m² and a capacitance in m²/Pa.
phases = np.linspace(0, period, 40, endpoint=False)
heart = pm.Series(phases, 2e-4 + 1.6e-3 * np.sin(np.pi * np.minimum(phases / 0.4, 1)) ** 2, period=period)
circuits = {"upper": (2e6, 2.5e-8, 3.8e7), "lower": (3e6, 1.5e-8, 5.7e7)}
start = 80 * mmHg
bcs = [pm.Inflow("inlet", heart(t), "womersley"), DirichletBC(V, 0, pm.boundary(mesh, "wall"))]
for name, (R, C, R_d) in circuits.items():
    # The solver divides pressures by the density. pm.Outflow keeps the run stable while the flow reverses.
    bcs += [pm.Windkessel(name, R / rho, C * rho, R_d / rho, initial_pressure=start / rho), pm.Outflow(name)]

u, width = Function(V), 8e-3
history = pm.History(flow_rates=["inlet", *circuits], values={"p": lambda solver: -solver.force("inlet")[0] / width})
stepper = pm.TimeStepper(pm.FlowProblem(u, nu, bcs, t=t))
figure, axes = plt.subplot_mosaic([["field", "flow"], ["field", "pressure"]], figsize=(11, 5), layout="constrained")
stepper.run(1.25 * period, history)
pm.plot_streamlines(u, axes["field"]).set_title("Just after the peak of the flow")
stepper.run(2 * period, history)
inflow, pressure = -history["inlet_flow_rate"], rho * history["p"] / mmHg
last_beat = pressure[history.t > period]
PETSc.Sys.Print(f"In the last beat the pressure lies between {last_beat.min():.1f} and {last_beat.max():.1f} mmHg.")

axes["flow"].plot(history.t, inflow, "k", label="inlet")
for name in circuits:
    axes["flow"].plot(history.t, history[f"{name}_flow_rate"], label=name)
axes["flow"].set(ylabel="flow rate, m²/s")
axes["pressure"].plot(history.t, pressure, "k", label="inlet")
axes["pressure"].set(xlabel="t, s", ylabel="pressure, mmHg")
axes["flow"].legend()
pm.save_figure(figure, "results/bifurcation.png")
