"""Solve any LP, MILP, convex QP or second-order cone programme that is given as arrays.

1. Rescale it so that its numbers are near 1 (`scaling`).
2. Pass it to HiGHS if it is linear, and to Clarabel if not. `integer` rounds and repairs a MILP's point.
3. Check the point in the original units (`verification`). After a failure, try again in other units.
"""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_ddr.conic.control import DEFAULT_GAP, Control
from pyomo_ddr.conic.data import ConicProblem, ConicSolution
from pyomo_ddr.conic.integer import solve_integer
from pyomo_ddr.conic.linear import solve_linear
from pyomo_ddr.conic.quadratic import solve_quadratic
from pyomo_ddr.conic.scaling import Units, natural_units
from pyomo_ddr.conic.verification import verified
from pyomo_ddr.errors import InputError
from pyomo_ddr.programme.limits import INFINITE_BOUND

# The tolerances stop being relative where the scaled objective is smaller than this.
FAINT = 1e-2
# Magnifying the objective further would push its large costs past what the solvers take.
MOST_MAGNIFICATION = 2.0**24
FAILURES = ("inaccurate", "iteration limit", "error")


def solve_conic(
    problem: ConicProblem, *, time_limit: float | None = None, tee: bool = False, tol: float = DEFAULT_GAP
) -> ConicSolution:
    """Solve `problem` to a relative gap of `tol`. Stopping short is reported in the status, not raised.

    Whatever the status and `tol`, a point that is returned holds in the problem's own rows and units.
    """
    if problem.whole.any() and not problem.linear:
        raise InputError("Neither HiGHS nor Clarabel solves a quadratic problem with integer variables.")
    control = Control(time.monotonic() + (np.inf if time_limit is None else time_limit), tee, tol)
    for lower, upper in ((problem.lower, problem.upper), (problem.row_lower, problem.row_upper)):
        if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            return ConicSolution("infeasible", "none")
    problem = problem.without_bounds_beyond(INFINITE_BOUND)
    if problem.whole.any():
        return solve_integer(problem, control, partial(_solve, control=control))
    if len(problem.cost):
        return _solve(problem, control)
    # HiGHS calls a model without variables empty, whatever its rows ask.
    if np.any((problem.row_lower > 0) | (problem.row_upper < 0)):
        return ConicSolution("infeasible", "none")
    nothing, value = np.zeros(0), problem.constant
    return ConicSolution("optimal", "none", nothing, value, value, np.zeros(len(problem.row_lower)), nothing)


def _solve(problem: ConicProblem, control: Control) -> ConicSolution:
    """Solve in natural units, and in others if that fails. A MILP's point is left for the caller to check."""

    def solve_in(units: Units) -> ConicSolution:
        method = solve_linear if problem.linear else solve_quadratic
        solution = units.restore(method(units.apply(problem), control))
        return solution if problem.whole.any() else verified(problem, solution)

    units = natural_units(problem, control.deadline)
    if not control.seconds_left:
        return ConicSolution("time limit", "none")
    solution = solve_in(units)
    if solution.status in ("unbounded", *FAILURES):
        # Bounds that were taken for big-Ms may be what holds the optimum, and look endless in these units.
        others = natural_units(problem, control.deadline, caps_bind=True)
        if not np.array_equal(others.variables, units.variables):
            second = solve_in(others)
            if solution.status == "unbounded" or second.status in ("optimal", "unbounded"):
                units, solution = others, second
    if solution.status in FAILURES:
        second = solve_in(Units.given(problem))
        return second if second.status == "optimal" else solution
    if solution.status == "optimal" and solution.x is not None and problem.cost.any():
        # Large costs that the optimum avoids, such as penalties, have set the objective's unit.
        size = units.objective * problem.terms(solution.x)
        if 0 < size < FAINT:
            second = solve_in(replace(units, objective=units.objective * min(1 / size, MOST_MAGNIFICATION)))
            return second if second.status == "optimal" else solution
    return solution
