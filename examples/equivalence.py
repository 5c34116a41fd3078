"""
The three equivalent forms
==========================

The paper's DDR weighs two things. The *loss* is the forecast's squared error. The *valuation* is the optimal
cost that the forecast leads you to expect, which tends to be too low. There are three ways to trade them:

- **DDR** accepts ``lam`` units of loss for each unit by which the valuation rises.
- **Robust-DDR** lets the loss grow by ``rho``, and takes the worst weights within that.
- **JERO-Like**, after *joint estimation and robustness optimization*, names a valuation ``tau``, and finds
  the least loss that reaches it.

The paper proves that all three trace one curve. Here they are solved as three separate models, for its own
example: a shortest path on a 3x3 grid, with 100 samples.
"""

import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo

import pyomo_ddr as ddr
from pyomo_ddr.datasets import make_shortest_path, shortest_path_model

path = shortest_path_model(grid=3)
problem = ddr.Problem(path, predicted=path.cost)
X, Z, _ = make_shortest_path(100, grid=3, random_state=0)

# %%
# The paper's settings
# --------------------
# They are ``lam=0.8`` and ``mu=0.75``, with no anchor. ``mu`` mixes that share of the true costs into the
# valuation. Do not expect better decisions from these settings: they decide about as least squares does.

training = ddr.transform(problem, X, Z, lam=0.8, mu=0.75)
pyo.SolverFactory("ddr").solve(training)
print(ddr.policy(training))

# %%
# Check the theorem
# -----------------
# The first model is a QP in the weights. The other two have no weights at all: they hold a copy of the
# flows for each sample, and their worst-case weights follow from those flows.

report = ddr.check_equivalence(problem, X, Z, lam=0.8, mu=0)
print(report)

# %%
# The check can fail. With a radius that is half as large again, it does.

print(ddr.check_equivalence(problem, X, Z, lam=0.8, mu=0, rho=1.5 * report.forms["ddr"].rho))

# %%
# Move from one form to another
# -----------------------------
# A radius can be easier to choose than ``lam``. This one makes the set of weights a 50% confidence
# region if the errors are Gaussian, and ``convert`` then writes the DDR model with the same answer.

solver = pyo.SolverFactory("ddr")
rho = ddr.confidence_radius(problem, X, Z, level=0.5)
robust = ddr.transform(problem, X, Z, form="robust", rho=rho, mu=0)
solver.solve(robust)

regularized = ddr.convert(robust, "ddr")
solver.solve(regularized)
print(f"rho = {rho:.4f} is lam = {regularized.ddr.lam.value:.4f}")
print(f"and that lam gives back rho = {ddr.policy(regularized).rho:.4f}")

# %%
# One curve
# ---------
# ``lam`` is a mutable Param, so one model traces the whole curve. The markers are the three forms' own
# solutions.

curve = []
for lam in np.linspace(0, 4.5, 31):
    regularized.ddr.lam = lam
    solver.solve(regularized)
    curve.append((pyo.value(regularized.valuation), pyo.value(regularized.loss)))

figure, axes = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
axes.plot(*zip(*curve, strict=True), color="0.6", label="DDR along lam")
reports = [report] + [ddr.check_equivalence(problem, X, Z, lam=lam, mu=0) for lam in (2, 4)]
for form, label, style in (
    ("ddr", "DDR", {"marker": "o", "s": 220, "facecolors": "none", "edgecolors": "C0"}),
    ("robust", "Robust-DDR", {"marker": "x", "s": 80, "color": "C1"}),
    ("jero_like", "JERO-Like", {"marker": "+", "s": 110, "color": "C2"}),
):
    points = [(each.forms[form].tau, each.forms[form].loss) for each in reports]
    axes.scatter(*zip(*points, strict=True), label=label, zorder=3, **style)
for each in reports:
    point = each.forms["ddr"]
    axes.annotate(f"lam = {point.lam:g}", (point.tau, point.loss), (-55, 12), textcoords="offset points")
axes.set(xlabel="valuation: mean length of the predicted shortest path", ylabel="loss: squared error")
axes.legend()
plt.show()
