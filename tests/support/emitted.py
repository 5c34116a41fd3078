"""Shortcuts for the tests of emitted models."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ddr as ddr

METHODS = ["auto", "general"]


def emit(example, X=None, **options):
    block, predicted, _ = example.build()
    options.setdefault("known", example.known)
    return ddr.transform(block, example.X if X is None else X, example.Z, predicted=predicted, **options)


def solve(model, method="auto"):
    """Solve by one of our two methods, or by the solver of that name."""
    if method in METHODS:
        results = pyo.SolverFactory("ddr").solve(model, options={"method": method})
    else:
        pytest.importorskip({"gurobi_direct": "gurobipy", "scip_direct": "pyscipopt"}.get(method, "highspy"))
        results = pyo.SolverFactory(method).solve(model)
    pyo.assert_optimal_termination(results)
    return results


def trained(model, method="auto"):
    solve(model, method)
    return ddr.policy(model)


def took_fast_path(results):
    return results.solver.method not in ("Clarabel", "HiGHS")


def assert_same_weights(found, expected, tolerance=1e-4):
    np.testing.assert_allclose(found.coef, expected.coef, atol=tolerance)
    np.testing.assert_allclose(found.intercept, expected.intercept, atol=tolerance)


def assert_feasible(model, tolerance=1e-6):
    for variable in model.component_data_objects(pyo.Var):
        lower, upper = variable.bounds
        assert lower is None or variable.value >= lower - tolerance, variable.name
        assert upper is None or variable.value <= upper + tolerance, variable.name
        assert variable.value is not None, variable.name
    for row in model.component_data_objects(pyo.Constraint, active=True):
        assert row.slack() >= -tolerance, row.name
