"""MILPs whose answer holds after rounding, however large their big-Ms.

A solver accepts ``b = 1e-9`` as whole, which in ``x <= 1e10 b`` lets ``x`` be 10 for nothing. So its point is
only a proposal here:

1. Round the point. If it then breaks a row, fix the integers and solve for the rest.
2. If that costs no more than the solver's point did, the answer stands.
3. Otherwise branch on the integer variable at fault, and treat each part in the same way (branch and bound,
   Land and Doig, 1960). A fixed variable is moved into the right-hand sides, where its big-M is harmless.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_ddr.conic.control import CANCELLATION, FEASIBILITY, Control
from pyomo_ddr.conic.data import ConicProblem, ConicSolution, Status
from pyomo_ddr.conic.linear import SOLVER
from pyomo_ddr.conic.verification import worst_violation
from pyomo_ddr.oracles.feasibility import ADDITION_ERROR
from pyomo_ddr.programme.batch import Array

# Each part is a whole MILP solve. Past this many, the best point so far is returned with its gap.
MAX_PARTS = 500

Solver = Callable[[ConicProblem], ConicSolution]


class _Part(NamedTuple):
    """The points within these bounds, none of which costs less than `bound`."""

    lower: Array
    upper: Array
    bound: float


def solve_integer(problem: ConicProblem, control: Control, solve: Solver) -> ConicSolution:
    """Solve a MILP, given a `solve` that may leave integers slightly off and rows slightly broken."""
    whole = problem.whole
    # A bound such as 0.3 / 0.1 stands for the whole number beside it.
    lower = np.where(whole, np.ceil(problem.lower - FEASIBILITY), problem.lower)
    upper = np.where(whole, np.floor(problem.upper + FEASIBILITY), problem.upper)
    waiting = [] if (lower > upper).any() else [_Part(lower, upper, -np.inf)]
    best = ConicSolution("infeasible", SOLVER, objective=np.inf)
    finished_bound, violation = np.inf, None
    status: Status = "optimal"
    for _ in range(MAX_PARTS):
        if not waiting:
            break
        part = waiting.pop()
        found = solve(_restricted(problem, part.lower, part.upper))
        if found.status == "unbounded":
            return found
        if found.status == "infeasible":
            continue
        part = part._replace(bound=max(part.bound, found.bound))
        if found.x is not None:
            best = min(best, _repaired(problem, found.x, solve), key=lambda each: each.objective)
        if found.x is None or found.status != "optimal":
            waiting.append(part)
            status = found.status
            break
        size = max(abs(found.objective), CANCELLATION * problem.terms(found.x))
        if best.objective <= found.objective + control.tol * size:
            finished_bound = min(finished_bound, part.bound)
            continue
        violation = worst_violation(problem, _rounded(problem, found.x))
        parts = _branches(problem, part, found.x, violation)
        waiting += parts or [part]
        if not parts:
            status = "inaccurate"
            break

    if waiting and status == "optimal":
        status = "iteration limit"
    bound = min(finished_bound, best.objective, *(part.bound for part in waiting))
    if best.x is not None:
        return replace(best, status=status, bound=bound)
    if not waiting:
        return ConicSolution("infeasible", SOLVER)
    return ConicSolution(status, SOLVER, bound=bound, violation=violation)


def _restricted(problem: ConicProblem, lower: Array, upper: Array) -> ConicProblem:
    """Return the problem within these bounds, with the fixed integers' terms moved to the right."""
    is_fixed = problem.whole & (lower == upper)
    if not is_fixed.any():
        return replace(problem, lower=lower, upper=upper)
    A = sp.csr_matrix(problem.A @ sp.diags(1.0 * ~is_fixed))
    A.eliminate_zeros()
    values = np.where(is_fixed, lower, 0.0)
    shift = problem.A @ values
    row_lower, row_upper = problem.row_lower - shift, problem.row_upper - shift
    # Scaling would magnify the rounding that is left in a row of fixed integers alone.
    rounding = ADDITION_ERROR * (abs(problem.A) @ np.abs(values))
    row_lower, row_upper = (np.where(np.abs(end) <= rounding, 0.0, end) for end in (row_lower, row_upper))
    integer = problem.whole & ~is_fixed
    return replace(
        problem, A=A, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper, integer=integer
    )


def _rounded(problem: ConicProblem, x: Array) -> Array:
    return np.where(problem.whole, np.round(x) + 0.0, x)


def _repaired(problem: ConicProblem, x: Array, solve: Solver) -> ConicSolution:
    """Return a point that holds and has the integers of `x`, or else a solution of infinite cost."""
    point = _rounded(problem, x)
    if worst_violation(problem, point) is not None:
        lower, upper = (np.where(problem.whole, point, end) for end in (problem.lower, problem.upper))
        found = solve(_restricted(problem, lower, upper))
        if found.x is None or worst_violation(problem, found.x) is not None:
            return ConicSolution("infeasible", SOLVER, objective=np.inf)
        point = found.x
    return ConicSolution("optimal", SOLVER, point, float(problem.cost @ point + problem.constant))


def _branches(
    problem: ConicProblem, part: _Part, x: Array, violation: tuple[int, float] | None
) -> list[_Part]:
    """Split a part at the integer variable most at fault: at its rounded value, below it and above it."""
    is_free = problem.whole & (part.lower < part.upper)
    if not is_free.any():
        return []
    if violation is not None and violation[0] >= len(x):
        fault = np.abs(sp.csr_matrix(problem.A)[violation[0] - len(x)].toarray()[0])
    else:
        fault = np.abs(problem.cost * (x - np.round(x)))
    variable = int(np.argmax(np.where(is_free, fault, -1.0)))
    value, parts = np.round(x[variable]), []
    for least, most in ((value, value), (part.lower[variable], value - 1), (value + 1, part.upper[variable])):
        if least <= most:
            lower, upper = part.lower.copy(), part.upper.copy()
            lower[variable], upper[variable] = least, most
            parts.append(_Part(lower, upper, part.bound))
    return parts
