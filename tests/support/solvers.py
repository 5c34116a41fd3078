"""The solvers to test with, each skipped where it is not installed, and models that try them."""

import importlib.util
import shutil

import numpy as np
import pyomo.environ as pyo
import pytest

_PACKAGES = {"highs": "highspy", "appsi_highs": "highspy", "gurobi": "gurobipy", "scip": "pyscipopt"}
_PROGRAMS = {"glpk": "glpsol", "cbc": "cbc"}


def each_solver(*names):
    """Parametrise `solver` by these names, or by one of each kind."""

    def marked(name):
        found = (
            shutil.which(_PROGRAMS[name]) if name in _PROGRAMS else importlib.util.find_spec(_PACKAGES[name])
        )
        return pytest.param(name, marks=pytest.mark.skipif(not found, reason=f"{name} is not installed"))

    return pytest.mark.parametrize("solver", [marked(name) for name in names or (*_PACKAGES, *_PROGRAMS)])


def two_sites(M, *, exact_demand=True, most=None):
    """Open sites at 50 each, to meet demands of 1 and 5. At `SHIPPING` the optimum is 60."""
    m = pyo.ConcreteModel()
    m.shipping = pyo.Param(range(2), range(2), mutable=True)
    m.demand = pyo.Param(range(2), mutable=True, initialize={0: 1, 1: 5})
    m.ship, m.open = pyo.Var(range(2), range(2), bounds=(0, most)), pyo.Var(range(2), domain=pyo.Binary)
    m.link = pyo.Constraint(range(2), rule=lambda m, i: sum(m.ship[i, :]) <= M * m.open[i])

    @m.Constraint(range(2))
    def serve(m, j):
        return sum(m.ship[:, j]) == m.demand[j] if exact_demand else sum(m.ship[:, j]) >= m.demand[j]

    m.cost = pyo.Objective(expr=50 * sum(m.open.values()) + pyo.sum_product(m.shipping, m.ship))
    return m


SHIPPING = [1, 5, 5, 1]


def packing(items, rows, size, constant=0.0):
    """Return a knapsack with several weights, and costs so close to them that an optimum is hard to prove."""
    random = np.random.default_rng(0)
    weights = random.uniform(1, 2, (rows, items))
    m = pyo.ConcreteModel()
    m.z, m.y = pyo.Param(range(items), mutable=True), pyo.Var(range(items), domain=pyo.Binary)
    m.room = pyo.Constraint(
        range(rows), rule=lambda m, i: pyo.sum_product(weights[i], m.y, index=m.y) <= items / 2
    )
    m.cost = pyo.Objective(expr=pyo.sum_product(m.z, m.y) + constant)
    return m, -weights.mean(axis=0) - random.uniform(0, 0.1, (size, items))
