"""
A first model
=============

A mill buys 100 tonnes of grain each week from three suppliers, and orders before it knows their prices.
It forecasts those from two features. This tutorial trains the forecast with the order in view. It needs no
file, no licence and no optional package.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_ddr as ddr

# %%
# The decision model
# ------------------
# It is ordinary Pyomo. The costs to forecast are a *mutable* Param, which needs no values.

suppliers = ["farm", "rail", "ship"]

m = pyo.ConcreteModel()
m.price = pyo.Param(suppliers, mutable=True)
m.buy = pyo.Var(suppliers, bounds=(0, 70))
m.demand = pyo.Constraint(expr=sum(m.buy[s] for s in suppliers) == 100)
m.cost = pyo.Objective(expr=sum(m.price[s] * m.buy[s] for s in suppliers))

# %%
# The data
# --------
# Each row is a week. ``X`` holds what was known before ordering, and ``Z`` the prices that followed, in the
# order of ``m.price``. When the first feature is high there is a shortage, and all prices soar. No straight
# line fits that, and least squares bends to it at the cost of the differences that decide the order.

random = np.random.default_rng(0)
X = random.normal(size=(1200, 2))
Z = [50, 49, 50] + X @ [[3, 0, 1], [0, -2, 3]] + random.normal(size=(1200, 3))
Z *= 1 + 3 * (X[:, :1] > 1)
X, Z, X_test, Z_test = X[:200], Z[:200], X[200:], Z[200:]

# %%
# Train
# -----
# ``transform`` writes the training problem as a new Pyomo model: the forecast's loss, and the dual of ``m``
# for each week. Solve it like any other model, and read the forecast from it.

training = ddr.transform(m, X, Z, predicted=m.price, lam=0.8, mu=0.75)
pyo.assert_optimal_termination(pyo.SolverFactory("ddr").solve(training))
policy = ddr.policy(training)
print(policy)

# %%
# Decide
# ------
# ``load`` puts the decision into your own variables. It leaves the Params alone.

policy.decide(X_test[:1]).load(m)
print({s: m.buy[s].value for s in suppliers})

# %%
# Let the data choose the settings
# --------------------------------
# ``lam`` and ``mu`` above are the paper's. ``DDRRegressorCV`` chooses them on held-out decisions, and
# ``compare`` measures each forecast by its *regret*: what its orders cost above the best ones in hindsight.

problem = ddr.Problem(m, predicted=m.price)
forecasts = {
    "least squares": ddr.DDRRegressor(problem, lam=0).fit(X, Z),
    "DDR, lam = 0.8": policy,
    "DDR, tuned": ddr.DDRRegressorCV(problem).fit(X, Z),
}
print(ddr.compare(problem, forecasts, X_test, Z_test))
