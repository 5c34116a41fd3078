"""
Integers and known parameters
=============================

A plant plans a week's production. Each run has a setup cost, the orders are known, and the unit costs must
be forecast. The setups are binary, and the orders differ from week to week. The data is simulated.
"""

import tempfile
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_ddr as ddr

days = ["Mon", "Tue", "Wed", "Thu", "Fri"]
capacity, setup_cost, holding_cost = 60, 40, 0.5

m = pyo.ConcreteModel()
m.days = pyo.Set(initialize=days)
m.unit_cost = pyo.Param(m.days, mutable=True)
m.demand = pyo.Param(m.days, mutable=True)
m.make = pyo.Var(m.days, domain=pyo.NonNegativeReals)
m.stock = pyo.Var(m.days, domain=pyo.NonNegativeReals)
m.setup = pyo.Var(m.days, domain=pyo.Binary)
m.run = pyo.Constraint(m.days, rule=lambda m, day: m.make[day] <= capacity * m.setup[day])


@m.Constraint(m.days)
def balance(m, day):
    opening = 0 if day == m.days.first() else m.stock[m.days.prev(day)]
    return m.stock[day] == opening + m.make[day] - m.demand[day]


m.cost = pyo.Objective(
    expr=sum(m.unit_cost[d] * m.make[d] + setup_cost * m.setup[d] + holding_cost * m.stock[d] for d in days)
)

# %%
# Name the known Params
# ---------------------
# A known Param may stand anywhere in the model. Every call that takes samples then takes its values too, a
# row for each sample. Three market indicators drive the unit costs, and now and then a day's cost spikes.

problem = ddr.Problem(m, predicted=m.unit_cost, known=[m.demand])

random = np.random.default_rng(0)
X = random.normal(size=(210, 3))
usual = np.maximum(5 + X @ random.normal(0, 0.7, (3, len(days))), 0.5)
Z = usual + (random.random(usual.shape) < 0.04) * random.exponential(25, usual.shape)
demand = random.integers(5, 35, usual.shape)
past, future = slice(60), slice(60, None)

# %%
# Exact, or relaxed
# -----------------
# By default training values the integer programme itself, which takes MILP solves. ``integers="relax"``
# trains on the LP relaxation instead, much faster. The decisions are integer either way.

anchored = {"lam": 10, "mu": -1, "anchor": True}
fitted = {
    "least squares": ddr.DDRRegressor(problem, lam=0),
    "DDR, relaxed": ddr.DDRRegressor(problem, **anchored, integers="relax"),
    "DDR, exact": ddr.DDRRegressor(problem, **anchored),
}
for estimator in fitted.values():
    estimator.fit(X[past], Z[past], known={"demand": demand[past]})
print(ddr.compare(problem, fitted, X[future], Z[future], known={"demand": demand[future]}))

# %%
# Save the policy, and plan with it
# ---------------------------------
# The file holds the weights and the compiled problem, so another process can decide without this script.

with tempfile.TemporaryDirectory() as folder:
    fitted["DDR, exact"].policy_.save(Path(folder) / "planning.json")
    policy = ddr.Policy.load(Path(folder) / "planning.json")

policy.decide(X[-1:], known={"demand": demand[-1:]}).load(m)
print("day  demand  setup   make  stock")
for day, ordered in zip(days, demand[-1], strict=True):
    print(f"{day} {ordered:7}" + "".join(f"{round(v[day].value):7}" for v in (m.setup, m.make, m.stock)))
