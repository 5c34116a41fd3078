"""Plan a week's production: each run has a setup cost, the orders are known, and unit costs are forecast.

The setups are binary, and training treats them exactly. The orders differ from week to week, so they are a
known Param, passed beside the features. The data is simulated.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_ddr as ddr

DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri"]
CAPACITY, SETUP_COST, HOLDING_COST = 60, 40, 0.5


def planning_model():
    m = pyo.ConcreteModel()
    m.days = pyo.Set(initialize=DAYS)
    m.unit_cost = pyo.Param(m.days, mutable=True)
    m.demand = pyo.Param(m.days, mutable=True)
    m.make = pyo.Var(m.days, domain=pyo.NonNegativeReals)
    m.stock = pyo.Var(m.days, domain=pyo.NonNegativeReals)
    m.setup = pyo.Var(m.days, domain=pyo.Binary)

    @m.Constraint(m.days)
    def balance(m, day):
        opening = 0 if day == m.days.first() else m.stock[m.days.prev(day)]
        return m.stock[day] == opening + m.make[day] - m.demand[day]

    @m.Constraint(m.days)
    def capacity(m, day):
        return m.make[day] <= CAPACITY * m.setup[day]

    m.cost = pyo.Objective(
        expr=sum(
            m.unit_cost[d] * m.make[d] + SETUP_COST * m.setup[d] + HOLDING_COST * m.stock[d] for d in m.days
        )
    )
    return m


def simulate(weeks):
    """Three market indicators drive the unit costs, and now and then a day's cost spikes."""
    random = np.random.default_rng(0)
    X = random.normal(size=(weeks, 3))
    usual = 5 + X @ random.normal(0, 0.7, (3, len(DAYS)))
    spikes = (random.random(usual.shape) < 0.04) * random.exponential(25, usual.shape)
    return X, np.maximum(usual, 0.5) + spikes, random.integers(5, 35, usual.shape)


def main(training_weeks=60, test_weeks=150):
    m = planning_model()
    problem = ddr.Problem(m, predicted=m.unit_cost, known=[m.demand])
    X, Z, demand = simulate(training_weeks + test_weeks)
    past, future = slice(training_weeks), slice(training_weeks, None)

    least_squares = ddr.DDRRegressor(problem, lam=0)
    anchored = ddr.DDRRegressor(problem, lam=10, mu=-1, anchor=True)
    print(f"Cost above perfect foresight (regret), over {test_weeks} test weeks")
    for name, estimator in {"least squares": least_squares, "anchored DDR": anchored}.items():
        estimator.fit(X[past], Z[past], known={"demand": demand[past]})
        regret = -estimator.score(X[future], Z[future], known={"demand": demand[future]})
        print(f"  {name:<16}{regret:7.2%}")

    anchored.decide(X[-1:], known={"demand": demand[-1:]}).load(m)
    print("\nPlan for the last week\nday  demand  setup   make  stock")
    for day, ordered in zip(DAYS, demand[-1], strict=True):
        print(f"{day} {ordered:7}" + "".join(f"{round(v[day].value):7}" for v in (m.setup, m.make, m.stock)))


if __name__ == "__main__":
    main()
