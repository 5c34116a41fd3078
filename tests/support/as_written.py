"""HiGHS on a user's own model, as the reference for every route into `Problem`."""

import io
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.gdp import Disjunction


def printed(model):
    stream = io.StringIO()
    model.pprint(ostream=stream)
    return stream.getvalue()


def objective_of(model):
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    return objective


def optimum(model, big_m=100):
    """Return the optimal value, or None if there is none. Each choice in an SOS is solved by itself."""
    model = model.clone() if type(model) is pyo.ConcreteModel else model
    if any(model.component_data_objects((Disjunction, pyo.LogicalConstraint), active=True)):
        pyo.TransformationFactory("gdp.bigm").apply_to(model, bigM=big_m)
    choices = []
    for sos in model.component_data_objects(pyo.SOSConstraint, active=True):
        members = [variable for variable, _ in sorted(sos.get_items(), key=lambda item: item[1])]
        starts = range(max(len(members) - sos.level, 0) + 1)
        choices.append([members[:start] + members[start + sos.level :] for start in starts])
    for component in model.component_objects(pyo.SOSConstraint):
        component.deactivate()
    values = []
    for choice in itertools.product(*choices):
        model.left_out = pyo.ConstraintList()
        for variable in itertools.chain(*choice):
            model.left_out.add(variable == 0)
        options = {"mip_rel_gap": 0, "mip_abs_gap": 0, "mip_feasibility_tolerance": 1e-9}
        results = Highs().solve(
            model, load_solutions=False, raise_exception_on_nonoptimal_result=False, solver_options=options
        )
        if results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied:
            values.append(results.incumbent_objective)
        model.del_component("left_out")
    return (min if objective_of(model).sense == pyo.minimize else max)(values, default=None)


def assert_agrees(problem, build, Z, known=None):
    """Check each decision against a fresh ``build(z, **known values)``, into which it must load optimally."""
    decisions = problem.solve(Z, known)
    for sample, z in enumerate(np.asarray(Z, dtype=float)):
        values = {name: column[sample] for name, column in (known or {}).items()}
        best = pytest.approx(optimum(build(z, *values.values())), rel=1e-7, abs=1e-6)
        assert decisions.value[sample] == best
        fresh = build(z, *values.values())
        decisions.load(fresh, sample)
        assert pyo.value(objective_of(fresh)) == best
    return decisions


def costs(outputs, samples=4, low=-4.0, high=9.0):
    return np.random.default_rng(outputs).uniform(low, high, (samples, outputs))
