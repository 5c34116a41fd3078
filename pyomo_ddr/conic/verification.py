"""Check a solver's point in the user's own rows, bounds and units. Solvers judge it only in theirs."""

from __future__ import annotations

import numpy as np

from pyomo_ddr.conic.data import Cone, ConicProblem, ConicSolution, Status
from pyomo_ddr.oracles.feasibility import FEASIBILITY_TOLERANCE, Constraints
from pyomo_ddr.programme.batch import Array

# An interior point keeps about one digit less than a vertex.
_INTERIOR_TOLERANCE = 10 * FEASIBILITY_TOLERANCE
# At a cone's apex every entry should be 0, and holds up to this share of the point's largest value instead.
_APEX_ERROR = 1e-9


def worst_violation(problem: ConicProblem, x: Array) -> tuple[int, float] | None:
    """Return where and by how much `x` breaks the problem, or None if it holds.

    The places number the variables, then the rows, then the cones.
    """
    tolerance = FEASIBILITY_TOLERANCE if problem.linear else _INTERIOR_TOLERANCE
    constraints = Constraints.from_arrays(
        problem.A, problem.row_lower, problem.row_upper, problem.lower, problem.upper, problem.whole
    )
    worst = constraints.violations(x[None], tolerance)
    if not worst.feasible[0]:
        return int(worst.place[0]), float(worst.amount[0])
    noise = _APEX_ERROR * np.abs(x).max()
    for place, cone in enumerate(problem.cones, len(x) + len(problem.row_lower)):
        magnitudes = abs(cone.G)
        size = np.linalg.norm(magnitudes @ np.abs(x) + np.abs(cone.h))
        excess = _outside(cone, x)
        if excess > tolerance * (1 + size) + noise * magnitudes.max():
            return place, excess
    return None


def verified(problem: ConicProblem, solution: ConicSolution) -> ConicSolution:
    """Return the solution if its point holds, and otherwise only its bound and what the point broke."""
    violation = None if solution.x is None else worst_violation(problem, solution.x)
    if violation is None:
        return solution
    if solution.status in ("time limit", "iteration limit"):
        return ConicSolution(solution.status, solution.solver, bound=solution.bound)
    status: Status = "inaccurate" if solution.status == "inaccurate" else "error"
    return ConicSolution(status, solution.solver, violation=violation)


def _outside(cone: Cone, x: Array) -> float:
    """Return how much longer the cone's tail is than its head."""
    entries = cone.G @ x + cone.h
    if cone.rotated:
        entries[:2] = np.sqrt(0.5) * np.array([entries[0] + entries[1], entries[0] - entries[1]])
    return float(np.linalg.norm(entries[1:]) - entries[0])
