"""Read the active parts of a Pyomo model into the arrays of a convex programme."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC

from pyomo_ddr.conic import Cone, ConicProblem
from pyomo_ddr.errors import InputError
from pyomo_ddr.extraction.components import check_block, check_kinds, the_objective
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.transforms.solving.general.convexity import NotConvex, as_cone, square_root
from pyomo_ddr.transforms.solving.general.terms import Expander, Expansion, row_limits, variable_limits

OTHER_SOLVER = "solve the model with Gurobi or SCIP"


@dataclass(frozen=True, eq=False)
class Reading:
    """A model's arrays, and the components behind them. Signs are -1 to maximise, and for a ``>=`` row."""

    problem: ConicProblem
    sense: int
    variables: list[Any]
    fixed: list[Any]
    rows: list[Any]
    cone_rows: list[tuple[Any, int]]


def read_model(model: Any, deadline: float = math.inf) -> Reading:
    """Read `model`, or raise an InputError that names the component which cannot be solved.

    Raises `OutOfTime` once the monotonic clock passes `deadline`.
    """
    check_block(model)
    check_kinds(model)
    has_objective = any(True for _ in model.component_data_objects(pyo.Objective, active=True))
    objective: Any = the_objective(model) if has_objective else None
    with PauseGC():
        rows = list(model.component_data_objects(pyo.Constraint, active=True))
        expander = Expander(deadline)
        ends = expander.add_rows(rows)
        expander.add(0.0 if objective is None else objective.expr, objective)
        found, goal = expander.expansion(), len(rows)
        lower, upper, integer = variable_limits(found.variables)

    is_curved = np.isin(np.arange(goal), list(found.quadratic))
    is_constant = (np.diff(found.linear.indptr)[:goal] == 0) & ~is_curved
    row_lower, row_upper = row_limits(ends, found.constant[:goal], is_constant)
    # A row without ends limits nothing, whatever its body.
    is_curved &= np.isfinite(ends).any(axis=1)
    curved, straight = np.flatnonzero(is_curved).tolist(), np.flatnonzero(~is_curved)
    if integer.any() and (curved or goal in found.quadratic):
        raise InputError(
            f"'{found.variables[integer.argmax()].name}' is an integer variable and "
            f"'{(rows[curved[0]] if curved else objective).name}' is quadratic. This solver takes either, "
            f"but not both in one model: {OTHER_SOLVER}, or make the variable continuous."
        )

    sense = 1 if objective is None else int(objective.sense)
    problem = ConicProblem(
        cost=sense * found.linear[goal].toarray()[0],
        A=found.linear[straight],
        row_lower=row_lower[straight],
        row_upper=row_upper[straight],
        lower=lower,
        upper=upper,
        hessian=_hessian(found, goal, objective) if goal in found.quadratic else None,
        constant=sense * float(found.constant[goal]),
        cones=[_cone(found, r, rows[r], row_lower[r], row_upper[r], lower >= 0) for r in curved],
        integer=integer,
    )
    cone_rows = [(rows[r], 1 if row_upper[r] < np.inf else -1) for r in curved]
    linear_rows = [rows[r] for r in straight.tolist()]
    return Reading(problem, sense, found.variables, found.fixed, linear_rows, cone_rows)


def _compact(found: Expansion, position: int) -> tuple[Array, sp.csr_matrix, Array]:
    """Return the columns that one expression uses, and over them its quadratic form and its linear part."""
    form, linear = found.quadratic[position], found.linear[position]
    used = np.union1d(form.row, linear.indices)
    places = np.searchsorted(used, form.row), np.searchsorted(used, form.col)
    slope = np.zeros(len(used))
    slope[np.searchsorted(used, linear.indices)] = linear.data
    return used, sp.csr_matrix((form.data, places), (len(used), len(used))), slope


def _hessian(found: Expansion, position: int, objective: Any) -> sp.csr_matrix:
    sense = int(objective.sense)
    _, form, slope = _compact(found, position)
    try:
        square_root(sense * form, slope)
    except NotConvex:
        shape = "convex" if sense == 1 else "concave"
        raise InputError(
            f"The objective '{objective.name}' is not {shape}. Rewrite it, or {OTHER_SOLVER}."
        ) from None
    return 2 * sense * found.quadratic[position].tocsr()


def _cone(found: Expansion, position: int, row: Any, lower: float, upper: float, nonnegative: Array) -> Cone:
    used, form, slope = _compact(found, position)
    sign, limit = (1, upper) if upper < np.inf else (-1, lower)
    try:
        if lower > -np.inf and upper < np.inf:
            raise NotConvex
        cone = as_cone(sign * form, sign * slope, -sign * limit, nonnegative[used])
    except NotConvex:
        raise InputError(
            f"The constraint '{row.name}' is not convex as written. A quadratic row has one side, "
            "and bounds a convex expression by a linear one, by t**2 or by t*u, where t and u are variables "
            f"with lower bounds of at least 0. Rewrite it, or {OTHER_SOLVER}."
        ) from None
    shape = (len(used), len(found.variables))
    picker = sp.csr_matrix((np.ones(len(used)), used, np.arange(len(used) + 1)), shape)
    return Cone(cone.G @ picker, cone.h, cone.rotated)
