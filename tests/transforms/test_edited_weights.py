"""Edits that only limit the weights keep the fast path, and give what the model as written gives."""

import library
import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from emitted import METHODS, assert_feasible, assert_same_weights, emit, solve, took_fast_path, trained
from pytest import approx

import pyomo_ddr as ddr

TRADE = library.trade
SETTING = {"lam": 0.8, "mu": 0.25}


def limit_weights(m):
    """Add a bound, a fixed weight, a range and an equality, whatever the shape of `weight`."""
    first, second, *_ = weights = list(m.weight.values())
    first.setlb(0.9)
    m.rows = pyo.ConstraintList()
    m.rows.add((-3, sum(weights) + 0.1 * sum(m.intercept.values()), 1.2))
    if len(weights) > 2:
        second.fix(-0.25)
        m.rows.add(weights[2] - 2 * weights[3] == second)
    return m


def assert_routes_agree(model, *, unique=True):
    twin = model.clone()
    fast, general = solve(model), solve(twin, "general")
    assert took_fast_path(fast) and not took_fast_path(general)
    assert_feasible(model)
    assert pyo.value(model.objective) == approx(pyo.value(twin.objective), abs=2e-6)
    ours, theirs = ddr.policy(model), ddr.policy(twin)
    if unique:
        assert_same_weights(ours, theirs, 3e-4)
        assert (ours.lam, ours.rho, ours.tau) == approx((theirs.lam, theirs.rho, theirs.tau), abs=2e-3)
    return ours


@pytest.mark.parametrize(
    ("example", "options"),
    [
        (TRADE, {}),
        (TRADE, {"lam": 0}),
        (TRADE, {"anchor": True, "mu": -1, "sample_weight": np.arange(12) % 3}),
        (TRADE, {"loss": "huber", "delta": 0.4, "l1": 0.05, "l2": 0.1, "lam": 0.2}),
        (TRADE, {"X": TRADE.item_X}),
        (TRADE, {"X": TRADE.X * [1e-3, 1e3] + 5, "fit_intercept": False}),
        (TRADE, {"forecast": TRADE.Z[::-1]}),
        (library.known_coefficients, {}),
        (library.unbounded_region, {}),
        (library.knapsack, {"anchor": True}),
    ],
    ids=lambda each: "-".join(each) if isinstance(each, dict) else str(each),
)
def test_ddr(example, options):
    assert_routes_agree(limit_weights(emit(example, **SETTING | options)))


@pytest.mark.parametrize("options", [{"form": "spo+"}, {"loss": "absolute", "lam": 0.1}], ids=str)
def test_linear_programmes(options):
    assert_routes_agree(limit_weights(emit(TRADE, **options)), unique=False)


def test_weights_that_the_data_do_not_tell_apart_still_meet_their_limits():
    model = emit(TRADE, TRADE.X[:, [0, 0, 1]], **SETTING)
    model.weight[0, 0].fix(5)
    model.weight[1, 1].setub(-4)
    policy = assert_routes_agree(model, unique=False)
    assert policy.coef[0, 0] == 5 and policy.coef[1, 1] <= -4
    assert policy.objective == approx(trained(emit(TRADE, **SETTING)).objective)


@pytest.mark.parametrize(
    ("options", "forms"),
    [(SETTING, ["robust", "jero_like"]), ({"form": "sp", "lam": 0.3, "at": [[0.5, -1.0]]}, ["jero"])],
    ids=["ddr", "sp"],
)
def test_converted_forms(options, forms):
    model = limit_weights(emit(TRADE, **options))
    expected = assert_routes_agree(model)
    for form in forms:
        assert_same_weights(assert_routes_agree(ddr.convert(model, form)), expected, 3e-4)


def test_signs_match_the_vertex_reference():
    model = emit(library.grid, **SETTING)
    model.weight.domain = pyo.NonNegativeReals
    expected = reference.fit(library.grid.arrays, library.grid.X, library.grid.Z, nonnegative=True, **SETTING)
    assert_same_weights(assert_routes_agree(model), expected)


def test_a_row_over_predictions_is_one_over_the_weights_and_follows_its_param():
    model = emit(TRADE, **SETTING)
    model.floor = pyo.Param(mutable=True, initialize=0)
    model.high = pyo.Constraint(model.samples, rule=lambda m, n: m.prediction[n, 0] >= m.floor)
    for floor in (1, 2):
        model.floor = floor
        assert assert_routes_agree(model).predict(TRADE.X)[:, 0].min() == approx(floor)


def add_row(relation):
    return lambda m: m.add_component("row", pyo.Constraint(expr=relation(m)))


def with_own_variable(m):
    m.common = pyo.Var()
    m.tied = pyo.Constraint(m.features, rule=lambda m, k: m.weight[0, k] == m.common)


@pytest.mark.parametrize(
    "edit",
    [
        add_row(lambda m: m.weight[0, 0] ** 2 + m.weight[0, 1] ** 2 <= 0.01),
        add_row(lambda m: m.weight[0, 0] >= m.valuation),
        with_own_variable,
        lambda m: m.intercept.unfix(),
        lambda m: m.intercept.fix(1),
    ],
)
def test_other_edits_are_solved_as_written(edit):
    model = emit(TRADE, fit_intercept=False, **SETTING)
    edit(model)
    assert not took_fast_path(solve(model))
    assert_feasible(model)


def test_whole_weights_are_solved_as_written():
    model = emit(TRADE, loss="absolute", lam=0.1)
    model.weight.domain = pyo.Integers
    coef = trained(model).coef
    assert (coef == coef.round()).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("options", "edit"),
    [
        (SETTING, add_row(lambda m: sum(m.weight.values()) <= -1)),
        ({"form": "robust", "rho": 0.01, "space": "weights"}, lambda m: m.weight[0, 0].fix(9)),
    ],
    ids=["no weights", "none within rho"],
)
def test_limits_that_cannot_be_met(options, edit, method):
    model = emit(TRADE, **options)
    model.weight.setlb(0)
    edit(model)
    results = pyo.SolverFactory("ddr").solve(model, options={"method": method})
    assert results.solver.termination_condition == "infeasible"
