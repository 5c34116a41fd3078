"""Start points, gaps and time limits."""

import time

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddr as ddr
from pyomo_ddr.oracles.oracle import Oracle, OutOfTimeError
from pyomo_ddr.validation.samples import read_known


def packing(items, rows, size):
    """A knapsack with several weights, and values close to them, which is hard to prove optimal."""
    random = np.random.default_rng(0)
    weights = random.uniform(1, 2, (rows, items))
    m = pyo.ConcreteModel()
    m.z, m.y = pyo.Param(range(items), mutable=True), pyo.Var(range(items), domain=pyo.Binary)
    m.room = pyo.Constraint(
        range(rows), rule=lambda m, i: pyo.sum_product(weights[i], m.y, index=m.y) <= items / 2
    )
    m.cost = pyo.Objective(expr=pyo.sum_product(m.z, m.y))
    Z = -weights.mean(axis=0) - random.uniform(0, 0.1, (size, items))
    return read_known(ddr.Problem(m, predicted=m.z), None, size), Z


def test_past_the_deadline_a_sample_keeps_its_start_or_raises():
    batch, Z = packing(8, 2, 2)
    oracle = Oracle(batch)
    exact = oracle.minimise(Z, start=np.array([np.zeros(8), np.ones(8)]))
    assert not exact.gap.any()
    np.testing.assert_array_equal(exact.y, oracle.minimise(Z).y)
    oracle.deadline = time.monotonic()
    late = oracle.minimise(Z, start=np.zeros((2, 8)))
    assert not late.y.any() and (late.gap >= -(Z * exact.y).sum(axis=1)).all()
    for useless in (None, np.ones((2, 8)), np.full((2, 8), np.nan)):
        with pytest.raises(OutOfTimeError, match="sample 0"):
            oracle.minimise(Z, start=useless)


def test_the_deadline_stops_a_search_that_would_take_hours():
    batch, Z = packing(120, 20, 1)
    oracle = Oracle(batch)
    oracle.deadline = time.monotonic() + 0.3
    assert oracle.minimise(Z, start=np.zeros((1, 120))).gap[0] > 0
