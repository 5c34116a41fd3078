"""Read the active parts of a Pyomo model into the arrays of a convex programme."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC
from pyomo.repn import generate_standard_repn

from pyomo_ddr.conic import Cone, ConicProblem
from pyomo_ddr.errors import InputError
from pyomo_ddr.extraction.components import check_block, check_kinds, the_objective
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.transforms.solving.general.convexity import NotConvex, as_cone, square_root

OTHER_SOLVER = "solve the model with Gurobi or SCIP"


@dataclass(frozen=True, eq=False)
class Reading:
    """A model's arrays, and the components behind them. Signs are -1 to maximise, and for a ``>=`` row."""

    problem: ConicProblem
    sense: int
    variables: list[Any]
    rows: list[Any]
    cone_rows: list[tuple[Any, int]]


@dataclass(frozen=True, eq=False)
class _Polynomial:
    """A constant, linear terms ``(column, value)`` and quadratic terms ``(column, column, value)``."""

    constant: float
    linear: list[tuple[int, float]]
    quadratic: list[tuple[int, int, float]]

    def arrays(self) -> tuple[Array, sp.csr_matrix, Array]:
        """Return the columns in use, and over them the symmetric quadratic form and the linear part."""
        linear, quadratic = np.reshape(self.linear, (-1, 2)), np.reshape(self.quadratic, (-1, 3))
        columns = np.unique(np.concatenate([linear[:, 0], quadratic[:, :2].ravel()])).astype(int)
        size = len(columns)
        form = sp.csr_matrix((quadratic[:, 2], np.searchsorted(columns, quadratic[:, :2].T)), (size, size))
        slope = np.zeros(size)
        np.add.at(slope, np.searchsorted(columns, linear[:, 0]), linear[:, 1])
        return columns, (form + form.T) / 2, slope


class _Columns:
    """Numbers the unfixed variables as expressions mention them."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self._positions: dict[int, int] = {}

    def _position(self, variable: Any) -> int:
        position = self._positions.setdefault(id(variable), len(self.variables))
        if position == len(self.variables):
            self.variables.append(variable)
        return position

    def read(self, expression: Any, component: Any) -> _Polynomial:
        """Expand an expression of `component`, with fixed variables and Params at their values."""
        try:
            repn = generate_standard_repn(expression, quadratic=True)
            finite = all(map(math.isfinite, (repn.constant, *repn.linear_coefs, *repn.quadratic_coefs)))
        except (ValueError, TypeError, ArithmeticError) as error:
            raise InputError(
                f"'{component.name}' cannot be evaluated: give each of its Params and fixed variables a "
                f"usable value. Pyomo says: {error}"
            ) from error
        if repn.nonlinear_expr is not None:
            raise InputError(
                f"'{component.name}' is neither linear nor quadratic: {repn.nonlinear_expr!s:.200}. "
                "Rewrite that term, or use a nonlinear solver."
            )
        if not finite:
            raise InputError(f"'{component.name}' holds a number that is NaN or infinite. Make it finite.")
        place = self._position
        products = zip(repn.quadratic_vars, repn.quadratic_coefs, strict=True)
        return _Polynomial(
            float(repn.constant),
            [(place(x), value) for x, value in zip(repn.linear_vars, repn.linear_coefs, strict=True)],
            [(place(x), place(y), value) for (x, y), value in products if value],
        )

    def spread(self, columns: Array) -> sp.csr_matrix:
        """Return the matrix that picks `columns` from all the variables."""
        size = len(columns)
        return sp.csr_matrix((np.ones(size), columns, np.arange(size + 1)), (size, len(self.variables)))


def read_model(model: Any) -> Reading:
    """Read `model`, or raise an InputError that names the component which cannot be solved."""
    check_block(model)
    check_kinds(model)
    has_objective = any(True for _ in model.component_data_objects(pyo.Objective, active=True))
    objective: Any = the_objective(model) if has_objective else None
    columns = _Columns()
    with PauseGC():
        goal = _Polynomial(0.0, [], []) if objective is None else columns.read(objective.expr, objective)
        linear, curved = [], []
        for row in model.component_data_objects(pyo.Constraint, active=True):
            body, lower, upper = _read_row(row, columns)
            if body.quadratic and (lower > -np.inf or upper < np.inf):
                curved.append((row, body, lower, upper))
            else:
                linear.append((row, body, lower, upper))
        bounds = np.reshape([_bounds(variable) for variable in columns.variables], (-1, 2))
    integer = np.array([variable.is_integer() for variable in columns.variables], dtype=bool)
    if integer.any() and (goal.quadratic or curved):
        raise InputError(
            f"'{columns.variables[integer.argmax()].name}' is an integer variable and "
            f"'{(curved[0][0] if curved else objective).name}' is quadratic. This solver takes either, "
            f"but not both in one model: {OTHER_SOLVER}, or make the variable continuous."
        )

    sense = 1 if objective is None else int(objective.sense)
    used, form, slope = goal.arrays()
    spread = columns.spread(used)
    try:
        if goal.quadratic:
            square_root(sense * form, slope)
    except NotConvex:
        shape = "convex" if sense == 1 else "concave"
        raise InputError(
            f"The objective '{objective.name}' is not {shape}. Rewrite it, or {OTHER_SOLVER}."
        ) from None

    terms = np.reshape([term for _, body, _, _ in linear for term in body.linear], (-1, 2))
    starts = np.cumsum([0, *(len(body.linear) for _, body, _, _ in linear)])
    problem = ConicProblem(
        cost=sense * (spread.T @ slope),
        A=sp.csr_matrix((terms[:, 1], terms[:, 0].astype(int), starts), (len(linear), len(bounds))),
        row_lower=np.array([lower for _, _, lower, _ in linear], dtype=float),
        row_upper=np.array([upper for _, _, _, upper in linear], dtype=float),
        lower=bounds[:, 0],
        upper=bounds[:, 1],
        hessian=2 * sense * (spread.T @ form @ spread),
        constant=sense * goal.constant,
        cones=[_cone(*entry, columns, bounds[:, 0] >= 0) for entry in curved],
        integer=integer,
    )
    cone_rows = [(row, 1 if upper < np.inf else -1) for row, _, _, upper in curved]
    return Reading(problem, sense, columns.variables, [row for row, *_ in linear], cone_rows)


def _interval(component: Any) -> tuple[float, float]:
    try:
        lower, upper = component.lb, component.ub
    except ValueError as error:
        raise InputError(
            f"The bounds of '{component.name}' are not usable numbers. Pyomo says: {error}"
        ) from error
    return -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)


def _bounds(variable: Any) -> tuple[float, float]:
    if not (variable.is_continuous() or variable.is_integer()):
        raise InputError(
            f"The domain of '{variable.name}' is neither an interval nor a range of integers. Model its "
            "values with binary variables."
        )
    return _interval(variable)


def _read_row(row: Any, columns: _Columns) -> tuple[_Polynomial, float, float]:
    """Return a row's body and its bounds, with the body's constant moved into the bounds."""
    lower, upper = _interval(row)
    body = columns.read(row.body, row)
    lower, upper = lower - body.constant, upper - body.constant
    # With all its variables fixed, a row that misses by a solver's rounding still holds.
    if not (body.linear or body.quadratic) and max(lower, -upper) <= 1e-8 * max(1.0, abs(body.constant)):
        return body, -np.inf, np.inf
    return body, lower, upper


def _cone(row: Any, body: _Polynomial, lower: float, upper: float, columns: _Columns, signed: Array) -> Cone:
    used, form, slope = body.arrays()
    sign, limit = (1, upper) if upper < np.inf else (-1, lower)
    try:
        if lower > -np.inf and upper < np.inf:
            raise NotConvex
        cone = as_cone(sign * form, sign * slope, -sign * limit, signed[used])
    except NotConvex:
        raise InputError(
            f"The constraint '{row.name}' is not convex as written. A quadratic row has one side, "
            "and bounds a convex expression by a linear one, by t**2 or by t*u, where t and u are variables "
            f"with lower bounds of at least 0. Rewrite it, or {OTHER_SOLVER}."
        ) from None
    return Cone(cone.G @ columns.spread(used), cone.h, cone.rotated)
