"""`transform` with each way to make a Problem, and with a Problem's solver settings."""

import library
import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from as_written import costs, optimum
from emitted import METHODS, assert_feasible, assert_same_weights, emit, solve, trained
from pyomo import gdp
from pytest import approx

import pyomo_ddr as ddr
from pyomo_ddr.oracles.oracle import Oracle

X, Z, STOCK = costs(1, 5), costs(3, 5), np.linspace(0, 2, 5)
ITEMS = range(3)
KNAPSACK = library.knapsack


def shop(z=(1, 2, 3), stock=1.0, style=None):
    m = pyo.ConcreteModel()
    m.buy, m.stock, m.extra = pyo.Var(ITEMS, bounds=(0, 5)), pyo.Var([0, 1], bounds=(0, 9)), pyo.Var()
    m.stock[0].fix(stock)
    m.balance = pyo.Constraint(expr=m.stock[1] == m.stock[0] + sum(m.buy.values()) - 4)
    m.spend = pyo.Expression(expr=sum(float(z[i]) * m.buy[i] for i in ITEMS))
    m.cost = pyo.Objective(expr=m.spend)
    if style:
        style(m)
    return m


def defined_cost(m):
    m.define = pyo.Constraint(expr=m.extra == m.spend)
    m.cost.set_value(m.extra)


def disjunction(m):
    m.either = gdp.Disjunction(expr=[[m.buy[0] <= 0.5, m.buy[1] >= 1], [m.buy[0] == 4]])


def special_ordered_set(m):
    m.sos = pyo.SOSConstraint(var=m.buy, sos=1)


def piecewise(m):
    m.fee = pyo.Piecewise(m.extra, m.buy[0], pw_pts=[0, 1, 3, 5], f_rule=[0, 6, -2, 4], pw_constr_type="EQ")
    m.cost.set_value(m.spend + m.extra)


def write(route, style, **options):
    if route == "builder":
        problem = ddr.Problem.from_builder(
            lambda z, stock: shop(z, stock, style), {"z": [1, 2, 3]}, known={"stock": 1.0}
        )
        return ddr.transform(problem, X, Z, known={"stock": STOCK}, **options)
    m = shop(style=style)
    key = {"member": "stock[0]", "whole Var": "stock"}[route]
    return ddr.transform(m, X, Z, predicted=m.buy, known={key: STOCK}, **options)


@pytest.mark.parametrize(
    ("route", "style"),
    [
        ("builder", None),
        ("builder", special_ordered_set),
        ("whole Var", defined_cost),
        ("member", disjunction),
        ("member", piecewise),
    ],
)
def test_the_valuation_is_that_of_the_users_own_model_in_all_three_forms(route, style):
    model = write(route, style, lam=0.3, mu=0.25)
    policy = trained(model)
    assert_feasible(model)
    blends = 0.25 * Z + 0.75 * policy.predict(X)
    values = [optimum(shop(z, stock, style)) for z, stock in zip(blends, STOCK, strict=True)]
    assert pyo.value(model.valuation) == approx(np.mean(values))
    for form in ("robust", "jero_like"):
        assert_same_weights(trained(ddr.convert(model, form), "general"), policy)


@pytest.mark.parametrize("options", [{"form": "spo+"}, {"form": "sp", "lam": 0.2, "at": X + 1}], ids=str)
def test_the_other_forms_agree_by_both_routes_into_a_problem(options):
    built = trained(write("builder", disjunction, **options))
    assert built.objective == approx(trained(write("member", disjunction, **options), "general").objective)


def test_a_relaxed_disjunction_is_copied_in_the_decisions():
    m = shop(style=disjunction)
    report = ddr.check_equivalence(m, X, Z, predicted=m.buy, lam=0.3, integers="relax")
    assert report.holds and report.forms["robust"].space == "decisions"


def test_two_slices_of_one_var_keep_their_own_weights():
    m = pyo.ConcreteModel()
    m.flow = pyo.Var(["in", "out"], [0, 1], bounds=(0, 1))
    m.cost = pyo.Objective(expr=sum(m.flow.values()))
    outcomes = costs(4, 5)
    model = ddr.transform(m, X, outcomes, predicted=[m.flow["in", :], m.flow["out", :]], lam=0)
    assert len(model.weight) == 4
    np.testing.assert_allclose(trained(model).coef[:, 0], np.polyfit(X[:, 0], outcomes, 1)[0])


def test_what_is_not_a_model_or_not_known_is_refused():
    m = shop(style=defined_cost)
    with pytest.raises(ddr.InputError, match="from_builder"):
        ddr.transform(shop, X, Z, predicted="z")
    with pytest.raises(ddr.InputError, match="'store'"):
        ddr.transform(m, X, Z, predicted=m.buy, known={"store": STOCK})
    with pytest.raises(ddr.InputError, match="'extra', which is not fixed"):
        ddr.transform(m, X, Z, predicted=m.buy, known={"extra": STOCK})


@pytest.mark.parametrize("own", [False, True], ids=["transform", "own prediction model"])
def test_a_policy_can_retreat_to_the_weighted_training_mean(own):
    example, weight = library.unbounded_region, np.arange(12) % 3
    model = emit(example, lam=0.1, sample_weight=weight)
    if own:
        block, predicted, _ = example.build()
        model = pyo.ConcreteModel()
        model.w = pyo.Var(range(example.Z.shape[1]), range(2))
        model.f = pyo.Expression(
            *map(range, example.Z.shape), rule=lambda m, n, j: m.w[j, 0] * example.X[n, 0] + m.w[j, 1]
        )
        model.loss = pyo.Objective(expr=sum((f - example.Z[index]) ** 2 for index, f in model.f.items()))
        pyo.TransformationFactory("ddr.regularize").apply_to(
            model, problem=block, predicted=predicted, predictions=model.f, Z=example.Z, sample_weight=weight
        )
    solve(model)
    policy = ddr.policy(model, X=example.X[:, :1]) if own else ddr.policy(model)
    np.testing.assert_allclose(policy.training_mean, weight @ example.Z / weight.sum())
    far = np.array([[1e3, 0], [-1e3, 0]])[:, : policy.coef.shape[1]]
    with pytest.warns(ddr.DDRWarning, match="towards the training mean"):
        assert np.isfinite(policy.decide(far, on_unbounded="retreat").value).all()


@pytest.mark.parametrize("solver", ["gurobi", "scip"])
@pytest.mark.parametrize("example", [library.trade, KNAPSACK], ids=str)
def test_another_solver_of_the_samples(example, solver):
    pytest.importorskip({"gurobi": "gurobipy", "scip": "pyscipopt"}[solver])
    options = {"lam": 0.8, "mu": -1, "anchor": True}
    problem = ddr.Problem(*example.build()[:2], solver=solver)
    model = ddr.transform(problem, example.X, example.Z, **options)
    expected = reference.fit(example.arrays, example.X, example.Z, **options)
    for method in METHODS:
        assert_same_weights(trained(model, method), expected)
        assert_feasible(model)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("example", [KNAPSACK, library.known_integers], ids=str)
def test_cuts_that_transform_had_no_time_for_are_found_by_the_solver(example, method):
    model = emit(example, lam=2, mu=0, time_limit=0)
    assert len(model.ddr.cut) < len(emit(example, lam=2, mu=0).ddr.cut)
    assert_same_weights(
        trained(model, method), reference.fit(example.arrays, example.X, example.Z, lam=2, mu=0)
    )


def test_a_solve_with_no_time_starts_from_the_cuts_and_anchors_in_the_model(monkeypatch):
    model = emit(KNAPSACK, lam=2, mu=-1, anchor=True)
    monkeypatch.delattr(Oracle, "decide")
    results = pyo.SolverFactory("ddr").solve(model, options={"time_limit": 0})
    assert results.solver.termination_condition == "maxTimeLimit"
    assert_feasible(model)


@pytest.mark.parametrize(
    ("settings", "ending"), [({"time_limit": 60}, "maxTimeLimit"), ({"mip_gap": 0.5}, "optimal")]
)
def test_what_the_samples_solves_leave_open_is_reported(settings, ending, monkeypatch):
    def leaving_a_gap(*arguments, **options):
        answer = exactly(*arguments, **options)
        answer.gap[:] = 0.01
        return answer

    model = ddr.transform(ddr.Problem(*KNAPSACK.build()[:2], **settings), KNAPSACK.X, KNAPSACK.Z, lam=2)
    exactly = Oracle.minimise_leniently
    monkeypatch.setattr(Oracle, "minimise_leniently", leaving_a_gap)
    results = pyo.SolverFactory("ddr").solve(model, options={"method": "general"})
    assert results.solver.termination_condition == ending
    assert results.solver.gap * abs(pyo.value(model.objective)) == approx(2 * 0.01, rel=1e-3)
