"""
Your own prediction model, and constraints on weights
=====================================================

A firm ships 100 tonnes a week by road, rail or barge, and must choose before the week's rates are known.
It forecasts them from the price of fuel and the level of the river. The training problem is a plain Pyomo
model, so what the firm knows about those rates can go straight into it.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_ddr as ddr

modes, features = ["road", "rail", "barge"], ["fuel", "river"]

shipping = pyo.ConcreteModel()
shipping.rate = pyo.Param(modes, mutable=True)
shipping.tonnes = pyo.Var(modes, bounds=(0, 70))
shipping.demand = pyo.Constraint(expr=sum(shipping.tonnes.values()) >= 100)
shipping.cost = pyo.Objective(expr=sum(shipping.rate[k] * shipping.tonnes[k] for k in modes))
problem = ddr.Problem(shipping, predicted=shipping.rate)

random = np.random.default_rng(3)
X = random.normal(size=(1020, 2))
rates = [30, 29, 28] + X @ np.array([[2.0, 0.0], [0.3, 0.0], [0.3, -2.5]]).T
Z = rates + random.normal(scale=3, size=rates.shape)
X, Z, X_test, Z_test = X[:20], Z[:20], X[20:], rates[20:]


def show(name, policy):
    regret = ddr.metrics.regret(problem, Z_test, policy.predict(X_test)).mean()
    print(f"{name}: regret {regret:.1f} a week")
    for mode, (fuel, river) in zip(modes, policy.coef.round(2) + 0.0, strict=True):
        print(f"  {mode:<6} fuel {fuel:5.2f}   river {river:5.2f}")


# %%
# The model that ``transform`` writes
# -----------------------------------
# With only 20 weeks of data, some weights come out with a sign that makes no sense.

solver = pyo.SolverFactory("ddr")
training = ddr.transform(problem, X, Z, lam=0.01)
solver.solve(training)
show("unconstrained", ddr.policy(training))

# %%
# Constraints on the weights
# --------------------------
# Dearer fuel never lowers a rate, it hits road hardest, and the river matters only to barges. ``weight``
# is indexed by the Param's own index and then by feature: by name for a data frame, else by position.

for mode in modes:
    training.weight[mode, 0].setlb(0)
for mode in ("road", "rail"):
    training.weight[mode, 1].fix(0)
training.road_most = pyo.Constraint(
    ["rail", "barge"], rule=lambda m, mode: m.weight["road", 0] >= m.weight[mode, 0]
)
solver.solve(training)
show("constrained", ddr.policy(training))

# %%
# The weights now make sense. That need not lower the regret on every data set, and here it does not.
#
# The dual carries the decision model's names. These are the shadow prices of ``demand`` in the first
# three weeks: the cost of one more tonne.

shadow_price = ddr.multipliers(training, shipping.demand)
print([round(shadow_price[week].value, 2) for week in range(3)])

# %%
# A prediction model of your own
# ------------------------------
# Write the weights, an Expression of predictions by sample and output, and the loss. Here rail and barge
# share one fuel weight, and a ridge term pulls road's towards the 2 in its published tariff.

own = pyo.ConcreteModel()
own.weeks = pyo.RangeSet(0, len(X) - 1)
own.base = pyo.Var(modes)
own.road_fuel, own.bulk_fuel, own.river = pyo.Var(), pyo.Var(bounds=(0, None)), pyo.Var()


@own.Expression(own.weeks, modes)
def forecast(m, week, mode):
    fuel, river = X[week]
    effect = m.road_fuel * fuel if mode == "road" else m.bulk_fuel * fuel
    return m.base[mode] + effect + (m.river * river if mode == "barge" else 0)


errors = [own.forecast[week, mode] - Z[week, j] for week in own.weeks for j, mode in enumerate(modes)]
own.fit = pyo.Objective(expr=sum(error**2 for error in errors) / len(X) + (own.road_fuel - 2) ** 2)

# %%
# ``ddr.regularize`` replaces that objective by DDR's. These forecasts are linear in the features, so
# ``policy`` can read off the map when it is given them.

pyo.TransformationFactory("ddr.regularize").apply_to(
    own, problem=problem, predictions=own.forecast, Z=Z, lam=0.01
)
solver.solve(own)
policy = ddr.policy(own, X=X)
show("own model", policy)

policy.decide([1.2, -0.8]).load(shipping)
print("dear fuel, low river:", {mode: shipping.tonnes[mode].value for mode in modes})

# %%
# The equivalent forms keep all of it: the tied weight, the bound and the penalty.

robust = ddr.convert(own, "robust")
solver.solve(robust)
print(f"road's fuel weight: {own.road_fuel.value:.3f} in DDR, {robust.road_fuel.value:.3f} in Robust-DDR")
