"""`SolverFactory("ddr")` beside Pyomo's own interface to HiGHS. A scenario returns what a user sees."""

import io

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

import pyomo_ddr as ddr

QUIET = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}


def small(domain=pyo.Reals):
    """Its optimum is 7, at x = 4 and y = 1, where the row's dual is 2."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 9), domain=domain)
    m.held, m.unused = pyo.Var(), pyo.Var()
    m.held.fix(1)
    m.need = pyo.Constraint(expr=m.x + m.y + 2 * m.held >= 7)
    m.cost = pyo.Objective(expr=m.x + 2 * m.y + m.held)
    return m


def infeasible():
    m = small()
    m.too_much = pyo.Constraint(expr=m.x + m.y >= 20)
    return m


def named(values):
    return {component.name: round(value, 6) for component, value in values.items()}


def raised(call, *arguments):
    """Return which of Pyomo's errors the call raises."""
    kinds = (util.NoOptimalSolutionError, util.NoSolutionError, util.NoDualsError, util.NoReducedCostsError)
    with pytest.raises(kinds) as caught:
        call(*arguments)
    return next(kind for kind in kinds if isinstance(caught.value, kind))


def sub_block_without_loading(name):
    m = pyo.ConcreteModel()
    m.outside = pyo.Var(bounds=(2, 5), initialize=4)
    m.part = pyo.Block()
    m.part.inside = pyo.Var(initialize=9)
    m.part.link = pyo.Constraint(expr=m.part.inside >= m.outside + 1)
    m.part.cost = pyo.Objective(expr=m.part.inside)
    results = SolverFactory(name).solve(m.part, load_solutions=False)
    before = m.outside.value, m.part.inside.value
    results.solution_loader.load_vars()
    return before, results.incumbent_objective, (m.outside.value, m.part.inside.value)


def tee_to_a_stream(name):
    stream = io.StringIO()
    SolverFactory(name).solve(small(), tee=stream)
    return "Model status" in stream.getvalue()


def time_limit_with_an_incumbent(name):
    # A market split (Cornuejols and Dawande, 1998): any point is feasible, and no bound rises above 0 soon.
    sizes = np.random.default_rng(0).integers(100, size=(6, 50)).tolist()
    m = pyo.ConcreteModel()
    m.take = pyo.Var(range(50), domain=pyo.Binary)
    m.miss = pyo.Var(range(6), (1, -1), bounds=(0, None))
    m.split = pyo.ConstraintList()
    for i, row in enumerate(sizes):
        taken = sum(size * m.take[j] for j, size in enumerate(row))
        m.split.add(taken + m.miss[i, 1] - m.miss[i, -1] == sum(row) // 2)
    m.cost = pyo.Objective(expr=sum(m.miss.values()))
    solver = SolverFactory(name)
    for seconds in (0.3, 3, 30):  # A busy machine needs longer to find the first point.
        results = solver.solve(m, time_limit=seconds, **QUIET)
        if results.incumbent_objective is not None:
            break
    legacy = pyo.SolverFactory(name)._map_results(m, results)[0].solver
    has_gap = results.objective_bound < results.incumbent_objective
    return results.solution_status, results.termination_condition, str(legacy.termination_condition), has_gap


def infeasible_lp(name):
    m = infeasible()
    results = SolverFactory(name).solve(m, **QUIET)
    legacy = pyo.SolverFactory(name).solve(m, load_solutions=False)
    words = set(str(legacy.solver.termination_message).split())
    return (
        (results.termination_condition, results.solution_status, results.incumbent_objective),
        (str(legacy.solver.status), len(legacy.solution), words & {"tau", "rho.", "training", "weights"}),
        (raised(SolverFactory(name).solve, m), raised(results.solution_loader.get_vars)),
    )


def duals_of_a_milp(name):
    loader = SolverFactory(name).solve(small(pyo.Integers)).solution_loader
    return raised(loader.get_duals), raised(loader.get_reduced_costs)


def duals_of_an_lp(name):
    m = small()
    loader = SolverFactory(name).solve(m).solution_loader
    return named(loader.get_duals()), named(loader.get_duals([m.need])), named(loader.get_reduced_costs())


def fixed_variable(name):
    m = small()
    loader = SolverFactory(name).solve(m, load_solutions=False).solution_loader
    loader.load_vars([m.held, m.y])
    return named(loader.get_vars()), named(loader.get_vars([m.held])), m.x.value, m.y.value


def stale_flags(name):
    m = small()
    m.unused.value = 3
    SolverFactory(name).solve(m)
    loaded = [variable.stale for variable in (m.x, m.held, m.unused)]
    SolverFactory(name).solve(m, load_solutions=False)
    return loaded, m.x.stale, m.unused.value


def suffixes(name):
    m = small()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = pyo.SolverFactory(name).solve(m, load_solutions=False)
    before = len(m.dual)
    m.solutions.load_from(results)
    return before, named(m.dual), m.y.value


def maximum(name):
    m = small()
    m.cost.set_value(-m.cost.expr)
    m.cost.sense = pyo.maximize
    results = SolverFactory(name).solve(m)
    return results.incumbent_objective, results.objective_bound, named(results.solution_loader.get_duals())


def no_objective(name):
    m = small()
    m.cost.deactivate()
    results = SolverFactory(name).solve(m)
    return results.solution_status, results.incumbent_objective, results.objective_bound, m.need.slack() >= 0


SCENARIOS = {
    sub_block_without_loading: ((4, 9), 3, (2, 3)),
    tee_to_a_stream: True,
    time_limit_with_an_incumbent: (
        SolutionStatus.feasible,
        TerminationCondition.maxTimeLimit,
        "maxTimeLimit",
        True,
    ),
    infeasible_lp: (
        (TerminationCondition.provenInfeasible, SolutionStatus.noSolution, None),
        ("error", 0, set()),
        (util.NoOptimalSolutionError, util.NoSolutionError),
    ),
    duals_of_a_milp: (util.NoDualsError, util.NoReducedCostsError),
    duals_of_an_lp: ({"need": 2}, {"need": 2}, {"x": -1, "y": 0, "held": 0}),
    fixed_variable: ({"x": 4, "y": 1, "held": 1}, {"held": 1}, None, 1),
    stale_flags: ([False, False, True], True, 3),
    suffixes: (0, {"need": 2}, 1),
    maximum: (-7, -7, {"need": -2}),
    no_objective: (SolutionStatus.optimal, None, None, True),
}


@pytest.mark.parametrize("name", ["highs", "ddr"])
@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario.__name__)
def test_both_solvers_follow_the_same_conventions(scenario, name, capfd):
    assert scenario(name) == SCENARIOS[scenario]
    assert "Model status" not in capfd.readouterr().out


def test_our_errors_are_also_the_packages_own():
    with pytest.raises(ddr.InputError, match="The model is infeasible"):
        SolverFactory("ddr").solve(infeasible())
    with pytest.raises(ddr.SolveError, match="fix the integer variables"):
        SolverFactory("ddr").solve(small(pyo.Integers)).solution_loader.get_duals()


@pytest.mark.parametrize("load_solutions", [True, False])
def test_a_milp_leaves_no_old_duals_in_a_suffix(load_solutions):
    m = small(pyo.Integers)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.dual[m.need] = 5
    results = pyo.SolverFactory("ddr").solve(m, load_solutions=load_solutions)
    if not load_solutions:
        m.solutions.load_from(results)
    assert (m.y.value, len(m.dual)) == (1, 0)


def test_clarabels_log_goes_to_the_stream_too(capfd):
    m, stream = small(), io.StringIO()
    m.cost.expr += m.x**2
    SolverFactory("ddr").solve(m, tee=stream)
    assert "pcost" in stream.getvalue() and not capfd.readouterr().out
