"""
Tuning and comparing
====================

A plant buys 100 tonnes of feedstock each week from three suppliers, and orders before it knows their
prices. Those move with the oil price and with the freight rate, but not in a straight line: when oil is
dear, all of them jump. Least squares spends its weights on that jump, which changes no decision.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import TimeSeriesSplit

import pyomo_ddr as ddr

suppliers = ["local", "rail", "ship"]

m = pyo.ConcreteModel()
m.price = pyo.Param(suppliers, mutable=True)
m.buy = pyo.Var(suppliers, bounds=(0, 70))
m.demand = pyo.Constraint(expr=sum(m.buy.values()) == 100)
m.cost = pyo.Objective(expr=sum(m.price[s] * m.buy[s] for s in suppliers))
problem = ddr.Problem(m, predicted=m.price)

random = np.random.default_rng(0)
X = pd.DataFrame(random.normal(size=(1300, 2)), columns=["oil", "freight"])
base = pd.DataFrame({"local": 50 + 5 * X.oil, "rail": 48 + 2 * X.freight, "ship": 50 + 7 * X.freight})
Z = base.mul(np.exp(0.7 * X.oil), axis=0) * random.normal(1, 0.04, size=base.shape)
X, Z, X_test, Z_test = X[:300], Z[:300], X[300:], Z[300:]

# %%
# One call chooses the settings
# -----------------------------
# ``DDRRegressorCV`` tries least squares, plain DDR and the anchored family on five folds, and judges each
# by the cost of its held-out decisions.

tuned = ddr.DDRRegressorCV(problem).fit(X, Z)
columns = ["param_anchor", "param_mu", "param_lam", "regret", "gain", "gain_error"]
print(pd.DataFrame(tuned.cv_results_)[columns].round(2))
print(f"chosen: row {tuned.best_index_}")

# %%
# ``gain`` is the regret that a candidate saves on least squares, sample by sample, and ``gain_error`` is its
# standard error. A gain that is small beside its error does not count.

ddr.plots.regret_path(tuned)
plt.show()

# %%
# Did it help?
# ------------
# The search picked the luckiest of several held-out figures, so they flatter it. Ask on samples that took
# no part in the choice. ``compare`` takes anything with ``predict``, and measures it against the first.

fitted = {
    "least squares": LinearRegression().fit(X, Z),
    "random forest": RandomForestRegressor(random_state=0).fit(X, Z),
    "DDR, tuned": tuned,
}
comparison = ddr.compare(problem, fitted, X_test, Z_test)
print(comparison)

# %%
# The best forecast is not the best guide: compare the columns for RMSE and for regret. Regret reduction
# says how much is saved, and head-to-head how often a predictor wins when the two decisions differ.

ddr.plots.reduction_against_head_to_head(comparison)
plt.show()

# %%
# What changed in the decisions
# -----------------------------
# Each colour is one order.

figure, (top, bottom) = plt.subplots(2, figsize=(7.5, 7), sharex=True, layout="constrained")
ddr.plots.decision_regions(ddr.DDRRegressor(problem, lam=0).fit(X, Z), X, ax=top).set_title("least squares")
ddr.plots.decision_regions(tuned, X, ax=bottom).set_title("DDR, tuned")
plt.show()

# %%
# Your own folds and grid
# -----------------------
# Any scikit-learn splitter will do. With ``TimeSeriesSplit``, no fold trains on its own future. Each of
# ``lam``, ``mu`` and the ridge penalty ``l2`` takes a list, and ``best_params_`` trains the winner again
# without a search.

own = ddr.DDRRegressorCV(problem, cv=TimeSeriesSplit(3), anchor=True, lam=[1, 10, 100], l2=[0, 0.1]).fit(X, Z)
print(own.best_params_)
again = ddr.DDRRegressor(problem, **own.best_params_).fit(X, Z)
print(again.decide(X_test[:3]).to_frame())
