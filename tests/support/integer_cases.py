"""Small MILPs whose relaxations are not tight, with an optimum that is found without the package."""

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import Bounds, LinearConstraint, milp

import pyomo_ddr as ddr
from pyomo_ddr.validation.samples import read_training


def knapsack(size, seed=0, items=9, known_room=False, most=1):
    """Return a problem, X, Z and known values. A common factor that no line fits makes DDR pay."""
    random = np.random.default_rng(0)
    weights, slopes = random.uniform(3, 8, items).round(1), random.normal(size=(2, items))
    m = pyo.ConcreteModel()
    m.worth, m.room = pyo.Param(range(items), mutable=True), pyo.Param(mutable=True, initialize=17.0)
    m.take = pyo.Var(range(items), domain=pyo.Integers, bounds=(0, most))
    m.fits = pyo.Constraint(expr=sum(weights[i] * m.take[i] for i in m.take) <= m.room)
    m.total = pyo.Objective(expr=sum(m.worth[i] * m.take[i] for i in m.take), sense=pyo.maximize)
    random = np.random.default_rng(seed + 1)
    X = random.normal(size=(size, 2))
    Z = weights * (5 + 0.6 * X @ slopes + 0.1 * random.normal(size=(size, items))) * np.exp(1.2 * X[:, :1])
    known = {"room": random.uniform(10, 25, size)} if known_room else None
    return ddr.Problem(m, predicted=m.worth, known=[m.room] if known_room else []), X, Z, known


def lot_sizing(size, seed=0, periods=5):
    """The demand is known, and must be met exactly, so no plan is feasible for another sample."""
    m, times = pyo.ConcreteModel(), range(periods)
    m.price, m.demand = pyo.Param(times, mutable=True), pyo.Param(times, mutable=True)
    m.make, m.stock = pyo.Var(times, bounds=(0, None)), pyo.Var(times, bounds=(0, None))
    m.setup = pyo.Var(times, domain=pyo.Binary)
    m.run = pyo.Constraint(times, rule=lambda m, t: m.make[t] <= 12 * m.setup[t])
    m.balance = pyo.Constraint(
        times, rule=lambda m, t: m.stock[t] == (m.stock[t - 1] if t else 0) + m.make[t] - m.demand[t]
    )
    m.cost = pyo.Objective(expr=sum(m.price[t] * m.make[t] + 6 * m.setup[t] + m.stock[t] for t in times))
    random = np.random.default_rng(seed)
    X = random.normal(size=(size, 2))
    Z = 8 + np.tanh(X @ np.sin(np.arange(2 * periods)).reshape(2, -1)) + random.random((size, periods))
    known = {"demand": random.uniform(1, 3, (size, periods))}
    return ddr.Problem(m, predicted=m.price, known=[m.demand]), X, Z, known


CASES = {
    "knapsack": knapsack,
    "several of each": lambda size: knapsack(size, most=3),
    "known room": lambda size: knapsack(size, known_room=True),
    "lot sizing": lot_sizing,
}


def batch_of(problem, X, Z, known):
    return read_training(problem, X, Z, known=known).batch


def optima(batch, cost):
    """Return each sample's optimal point, from SciPy."""
    points = []
    for n in range(batch.size):
        one = batch.take(np.array([n]))
        rows = LinearConstraint(one.A.at(0), one.row_lower[0], one.row_upper[0])
        bounds, exactly = Bounds(one.lower[0], one.upper[0]), {"mip_rel_gap": 0}
        points.append(
            milp(cost[n], integrality=one.integer, bounds=bounds, constraints=rows, options=exactly).x
        )
    return np.array(points)
