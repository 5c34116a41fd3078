"""`SolverFactory("ddr")`, edits, and what `policy` makes of a model's values."""

import library
import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from emitted import METHODS, assert_feasible, assert_same_weights, emit, solve, took_fast_path, trained
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus
from pytest import approx

import pyomo_ddr as ddr

PAPER = {"lam": 0.8, "mu": 0.75}


def replace_objective(m):
    m.objective.deactivate()
    m.other = pyo.Objective(expr=m.loss + 3 * m.valuation)


def bound_by_param(m):
    m.floor = pyo.Param(mutable=True, initialize=-100)
    m.weight.setlb(m.floor)
    solve(m)
    m.floor = 1


LIMITS_ON_WEIGHTS = {
    "bound": lambda m: m.weight.setlb(1),
    "domain": lambda m: setattr(m.intercept, "domain", pyo.NonPositiveReals),
    "fixed variable": lambda m: m.weight[0, 0].fix(3),
    "added row": lambda m: m.add_component("tie", pyo.Constraint(expr=m.weight[0, 0] == m.weight[1, 1] + 4)),
    "row added to the block": lambda m: m.ddr.add_component("cap", pyo.Constraint(expr=m.intercept[0] <= 0)),
    "mutable Param": bound_by_param,
}
EDITS = {
    **LIMITS_ON_WEIGHTS,
    "fixed multiplier": lambda m: m.ddr.multiplier.volume[0].fix(9),
    "changed row": lambda m: m.ddr.reduced_cost.y[0, 1].set_value(m.ddr.reduced_cost.y[0, 1].body == 9),
    "deactivated row": lambda m: (
        m.ddr.range_split.volume[3].deactivate() or m.ddr.multiplier.volume.setlb(-9)
    ),
    "changed objective": lambda m: m.objective.set_value(m.objective.expr + m.intercept[0] ** 2),
    "replaced objective": replace_objective,
    "changed loss": lambda m: m.loss.set_value(2 * m.loss.expr),
    "changed prediction": lambda m: m.prediction[0, 0].set_value(m.prediction[0, 0].expr + 9),
}


def objective_of(model):
    return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))


@pytest.mark.parametrize("edit", EDITS)
def test_every_edit_is_honoured(edit):
    model = emit(library.trade, **PAPER)
    unedited = trained(model).objective
    EDITS[edit](model)
    with pytest.raises(ddr.InputError, match="changed since it was solved"):
        ddr.policy(model)
    assert took_fast_path(solve(model)) == (edit in LIMITS_ON_WEIGHTS)
    assert_feasible(model)
    ours = objective_of(model)
    assert abs(ours - unedited) > 1e-3
    assert ddr.policy(model).objective == approx(ours)
    assert trained(model, "gurobi_direct").objective == approx(ours, abs=1e-5)


@pytest.mark.parametrize("remove", [lambda block: block.deactivate(), lambda block: block.del_component("y")])
def test_removed_rows_are_honoured(remove):
    model = emit(library.simplex, **PAPER)
    remove(model.ddr.reduced_cost)
    assert pyo.SolverFactory("ddr").solve(model).solver.termination_condition == "unbounded"


def test_an_undone_edit_and_a_new_level_keep_the_fast_path():
    example = library.knapsack
    model = emit(example, **PAPER)
    model.weight.setlb(0)
    solve(model)
    model.weight.setlb(None)
    model.note = pyo.Expression(expr=2 * model.loss)
    model.ddr.lam = 6
    assert took_fast_path(solve(model))
    assert_feasible(model)
    assert_same_weights(
        ddr.policy(model), reference.fit(example.arrays, example.X, example.Z, lam=6, mu=0.75)
    )
    model.ddr.lam = 1
    with pytest.raises(ddr.InputError, match=r"ddr\.lam"):
        ddr.policy(model)
    model.ddr.lam = -1
    with pytest.raises(ddr.InputError, match=">= 0"):
        solve(model)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("example", library.INTEGER, ids=str)
def test_an_edited_integer_model_gets_the_cuts_it_needs(example, method):
    model = emit(example, lam=2, mu=0)
    model.weight.setlb(0)
    expected = reference.fit(example.arrays, example.X, example.Z, lam=2, mu=0, nonnegative=True)
    assert_same_weights(trained(model, method), expected)


def test_another_solvers_integer_gap_is_checked_and_closed():
    def pinned():
        model = emit(library.knapsack, lam=2, mu=0)
        model.weight.fix(2)
        return model

    model = pinned()
    solve(model, "gurobi_direct")
    with pytest.raises(ddr.InputError, match="lacks cuts"):
        ddr.policy(model)
    while ddr.add_cuts(model):
        solve(model, "gurobi_direct")
    assert_same_weights(ddr.policy(model), trained(pinned()), 1e-3)


def test_policy_refuses_what_is_not_a_solution():
    model = emit(library.trade, **PAPER)
    for call in (ddr.policy, lambda model: ddr.convert(model, "robust")):
        with pytest.raises(ddr.InputError, match="solved first"):
            call(model)
        with pytest.raises(ddr.InputError, match="made by transform"):
            call(library.trade.build()[0])
    solve(model)
    model.weight[0, 0] = 7
    with pytest.raises(ddr.InputError, match="break error_definition"):
        ddr.policy(model)


def test_another_solvers_stale_solution_is_reported_with_its_gap():
    model = emit(library.trade, **PAPER)
    solve(model, "highs")
    model.ddr.lam = 8
    with pytest.warns(ddr.DDRWarning, match="relative gap"):
        policy = ddr.policy(model)
    assert policy.status != "optimal" and policy.gap > 1e-3
    model.weight.setlb(5)
    with pytest.raises(ddr.InputError, match="break weight"):
        ddr.policy(model)


@pytest.mark.parametrize("method", METHODS)
def test_an_unbounded_training_problem_is_reported(method):
    model = emit(library.simplex, loss="absolute", lam=50, mu=0)
    results = pyo.SolverFactory("ddr").solve(model, options={"method": method})
    assert results.solver.termination_condition == "unbounded"
    assert model.weight[0, 0].value is None
    with pytest.raises(ddr.InputError, match="unbounded"):
        ddr.policy(model)
    with pytest.raises(ddr.InputError, match="unbounded"):
        NewSolverFactory("ddr").solve(model, solver_options={"method": method})


def test_an_infeasible_edit_does_not_pass_off_the_old_solution():
    model = emit(library.trade, **PAPER)
    solve(model)
    model.impossible = pyo.Constraint(expr=model.loss <= -1)
    assert pyo.SolverFactory("ddr").solve(model).solver.termination_condition == "infeasible"
    with pytest.raises(ddr.InputError, match="infeasible"):
        ddr.policy(model)


@pytest.mark.parametrize("method", METHODS)
def test_a_time_limit_is_reported_and_holds_for_one_call(method):
    solver, model = pyo.SolverFactory("ddr", options={"method": method}), emit(library.grid, lam=30, mu=0)
    results = solver.solve(model, timelimit=0)
    assert results.solver.termination_condition == "maxTimeLimit"
    assert not pyo.check_optimal_termination(results)
    if method == "auto":
        with pytest.warns(ddr.DDRWarning, match="time limit.*gap"):
            assert ddr.policy(model).status == "time limit"
    results = solver.solve(model)
    assert pyo.check_optimal_termination(results) and took_fast_path(results) == (method == "auto")


def test_results_follow_pyomos_conventions(capsys):
    solver, model = pyo.SolverFactory("ddr"), emit(library.trade, **PAPER)
    assert solver.available()
    results = solver.solve(model, load_solutions=False, tee=True)
    assert "optimal" in capsys.readouterr().out
    assert model.weight[0, 0].value is None
    model.solutions.load_from(results)
    assert results.problem.upper_bound == approx(ddr.policy(model).objective)
    assert results.problem.lower_bound == approx(results.problem.upper_bound)
    assert NewSolverFactory("ddr").solve(model).solution_status == SolutionStatus.optimal
    assert not model.weight[0, 0].stale and not capsys.readouterr().out
    with pytest.raises(ddr.InputError, match="no option 'mipgap'"):
        solver.solve(model, options={"mipgap": 1})


def test_a_dual_suffix_receives_the_decisions():
    example = library.simplex
    model = emit(example, **PAPER)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(model)
    duals = np.array([model.dual[row] for row in model.ddr.reduced_cost.y.values()]).reshape(12, 3)
    assert duals.sum(axis=1) == approx(np.full(12, -0.8 / 12), abs=1e-6)


def test_any_convex_model_is_solved():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(None, 1))
    m.distance = pyo.Objective(expr=(m.x - 3) ** 2)
    solve(m)
    assert m.x.value == approx(1)
