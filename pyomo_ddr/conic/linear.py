"""LPs and MILPs, through HiGHS."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_ddr.conic.control import FEASIBILITY, Control
from pyomo_ddr.conic.data import ConicProblem, ConicSolution, Status
from pyomo_ddr.oracles.solvers.highs import borrowed_scheduler, stop_on

SOLVER = "HiGHS"
# The training problems tie many small LPs together through dense columns, which slows the simplex method.
INTERIOR_POINT_ROWS = 5_000
# The least feasibility tolerance and the least matrix entry that HiGHS accepts.
_LEAST_TOLERANCE, _LEAST_ENTRY = 1e-10, 1e-12
# The absolute gap, for objectives near 0, as a share of the relative one. The objective is scaled to about 1.
_ABSOLUTE_GAP = 1e-3


def solve_linear(problem: ConicProblem, control: Control) -> ConicSolution:
    """Solve an LP or a MILP. Integer variables come back as HiGHS left them, unrounded."""
    method = "ipm" if len(problem.row_lower) > INTERIOR_POINT_ROWS and not problem.whole.any() else "choose"
    solution = _run(problem, control, solver=method)
    if solution.status in ("infeasible", "unbounded"):
        # HiGHS may not know which of the two holds, and its presolve can take one for the other.
        feasibility = _run(problem.without_objective(), control)
        if feasibility.status != "optimal":
            return ConicSolution(feasibility.status, SOLVER)
    if solution.status in ("infeasible", "inaccurate", "error"):
        solution = _run(problem, control, presolve="off")
        if solution.status == "infeasible":
            solution = replace(solution, status="error")
    return solution


def _status(highs: highspy.Highs) -> Status:
    known = highspy.HighsModelStatus
    statuses: dict[Any, Status] = {
        known.kOptimal: "optimal",
        known.kInfeasible: "infeasible",
        known.kUnbounded: "unbounded",
        known.kUnboundedOrInfeasible: "unbounded",
        known.kTimeLimit: "time limit",
        known.kIterationLimit: "iteration limit",
        known.kSolutionLimit: "iteration limit",
        known.kUnknown: "inaccurate",
    }
    # The rest are failures, interruptions, and targets that we never set.
    return statuses.get(highs.getModelStatus(), "error")


def _run(problem: ConicProblem, control: Control, **options: str) -> ConicSolution:
    highs = highspy.Highs()
    feasibility = float(np.clip(control.tol / 10, _LEAST_TOLERANCE, FEASIBILITY))
    settings: dict[str, Any] = {
        "output_flag": control.tee,
        "time_limit": control.seconds_left,
        "primal_feasibility_tolerance": feasibility,
        "dual_feasibility_tolerance": feasibility,
        "mip_feasibility_tolerance": FEASIBILITY,
        "mip_rel_gap": control.tol,
        "mip_abs_gap": control.tol * _ABSOLUTE_GAP,
        "small_matrix_value": _LEAST_ENTRY,
        "infinite_bound": np.inf,
        "infinite_cost": np.inf,
        **options,
    }
    for name, value in settings.items():
        highs.setOptionValue(name, value)
    for poll in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
        poll.subscribe(stop_on(control.ctrl_c))
    if highs.passModel(_model(problem)) == highspy.HighsStatus.kError:
        return ConicSolution("error", SOLVER)
    with control.ctrl_c.deferred(), borrowed_scheduler():
        highs.run()
    return _solution(highs, problem)


def _model(problem: ConicProblem) -> highspy.HighsLp:
    model, matrix = highspy.HighsLp(), sp.csc_matrix(problem.A)
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_, model.offset_ = problem.cost, problem.constant
    model.col_lower_, model.col_upper_ = problem.lower, problem.upper
    model.row_lower_, model.row_upper_ = problem.row_lower, problem.row_upper
    model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
    model.a_matrix_.value_ = matrix.data
    if problem.whole.any():
        kinds = highspy.HighsVarType
        model.integrality_ = [kinds.kInteger if whole else kinds.kContinuous for whole in problem.whole]
    return model


def _solution(highs: highspy.Highs, problem: ConicProblem) -> ConicSolution:
    status, info, found = _status(highs), highs.getInfo(), highs.getSolution()
    feasible = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    if status in ("infeasible", "unbounded", "error") or not (feasible or status == "optimal"):
        bound = info.mip_dual_bound if status == "time limit" and problem.whole.any() else -np.inf
        return ConicSolution("error" if status == "inaccurate" else status, SOLVER, bound=bound)
    x = np.clip(found.col_value, problem.lower, problem.upper)
    objective = float(problem.cost @ x + problem.constant)
    solution = ConicSolution(status, SOLVER, x, objective)
    if problem.whole.any():
        return replace(solution, bound=min(info.mip_dual_bound, objective))
    if status != "optimal":
        return solution
    return replace(
        solution, bound=objective, row_duals=np.array(found.row_dual), reduced_costs=np.array(found.col_dual)
    )
