"""
Quickstart
==========

A mill buys 100 tonnes of grain each week from three suppliers, and must order before it knows their prices.
It forecasts those from two features. This tutorial trains the forecast with the order in view. It needs no
file, no licence and no optional package.
"""

import numpy as np
import pyomo.environ as pyo
from sklearn.linear_model import LinearRegression

import pyomo_ddr as ddr

# %%
# The decision model
# ------------------
# It is ordinary Pyomo. The prices to forecast are a mutable Param, which needs no values. A ``Problem`` is
# the model together with the name of what is predicted.

suppliers = ["farm", "rail", "ship"]

m = pyo.ConcreteModel()
m.price = pyo.Param(suppliers, mutable=True)
m.buy = pyo.Var(suppliers, bounds=(0, 70))
m.demand = pyo.Constraint(expr=sum(m.buy[s] for s in suppliers) == 100)
m.cost = pyo.Objective(expr=sum(m.price[s] * m.buy[s] for s in suppliers))

problem = ddr.Problem(m, predicted=m.price)

# %%
# The data
# --------
# Each row is a week. ``X`` holds what was known before ordering, and ``Z`` the prices that followed, in the
# order of ``m.price``. When the first feature is high there is a shortage, and all prices soar. We train on
# 200 weeks, and keep the others for a test.

random = np.random.default_rng(0)
X = random.normal(size=(1200, 2))
Z = [50, 49, 50] + X @ [[3, 0, 1], [0, -2, 3]] + random.normal(size=(1200, 3))
Z *= 1 + 3 * (X[:, :1] > 1)
X, Z, X_test, Z_test = X[:200], Z[:200], X[200:], Z[200:]

# %%
# Train, and compare
# ------------------
# ``DDRRegressorCV`` fits a linear forecast, as least squares does, but counts the orders that it leads to.
# ``compare`` measures each forecast by its *regret*: what its orders cost above the best ones in hindsight.

fitted = ddr.DDRRegressorCV(problem).fit(X, Z)

least_squares = LinearRegression().fit(X, Z)
print(ddr.compare(problem, {"least squares": least_squares, "DDR": fitted}, X_test, Z_test))

# %%
# Decide
# ------
# ``decide`` forecasts the prices and solves the model. ``load`` puts the order into your own variables.

fitted.decide(X_test[:1]).load(m)
print({s: m.buy[s].value for s in suppliers})

# %%
# If you have a forecast already
# ------------------------------
# Keep it, and let ``DDRCorrector`` learn a correction. This one comes from a vendor who overrates the price
# of rail.


def vendor_forecast(prices):
    return prices + random.normal(loc=[0, 4, 0], size=prices.shape)


corrector = ddr.DDRCorrector(problem).fit(None, Z, forecast=vendor_forecast(Z))

F_test = vendor_forecast(Z_test)
forecasts = {"vendor": F_test, "corrected": corrector.predict(forecast=F_test)}
print(ddr.compare(problem, forecasts, None, Z_test))

# %%
# If the forecast need not be linear
# ----------------------------------
# ``DDRForecaster`` fits a few stronger regressors, and corrects them where that helps. It prints how much of
# the gain is due to the correction. If the regressors do the job alone, it says so.

forecaster = ddr.DDRForecaster(problem).fit(X, Z)
print(ddr.compare(problem, {"least squares": least_squares, "DDRForecaster": forecaster}, X_test, Z_test))

# %%
# If you want the training problem in Pyomo
# -----------------------------------------
# ``transform`` writes it as a new model, whose variables are the weights of the linear forecast. You can edit
# it before solving. Here it gets the settings that ``DDRRegressorCV`` chose, and so finds the same weights.

training = ddr.transform(problem, X, Z, **fitted.best_params_)
pyo.assert_optimal_termination(pyo.SolverFactory("ddr").solve(training))
print(ddr.policy(training))
