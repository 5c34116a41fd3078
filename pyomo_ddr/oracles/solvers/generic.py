"""Any solver that Pyomo can run, by name or as an object. Each solve is of a new Pyomo model."""

from __future__ import annotations

import math
import os
import threading
from functools import cache
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.opt import TerminationCondition as Condition

from pyomo_ddr.errors import SolveError
from pyomo_ddr.oracles.interrupt import CtrlC
from pyomo_ddr.oracles.region import Region
from pyomo_ddr.oracles.solvers import interfaces
from pyomo_ddr.oracles.solvers.base import SOLVER_TOLERANCE, Limits, Outcome, Solver
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.programme.settings import SolverSettings

#: Each family's own options for the relative gap and the seconds. Pyomo has no common name for the first.
_LIMIT_OPTIONS = {
    "cbc": ("ratioGap", "sec"),
    "cplex": ("mip_tolerances_mipgap", "timelimit"),
    "glpk": ("mipgap", "tmlim"),
    "gurobi": ("MIPGap", "TimeLimit"),
    "highs": ("mip_rel_gap", "time_limit"),
    "scip": ("limits/gap", "limits/time"),
}
_OPTIMAL = (Condition.optimal, Condition.globallyOptimal, Condition.locallyOptimal)
_INFEASIBLE = (Condition.infeasible, Condition.infeasibleOrUnbounded)
_STOPPED = (
    Condition.maxTimeLimit,
    Condition.maxIterations,
    Condition.maxEvaluations,
    Condition.minFunctionValue,
    Condition.feasible,
    Condition.intermediateNonInteger,
)
# Pyomo's solvers share temporary files and redirect the standard streams, so only one may run at a time.
_one_at_a_time = threading.RLock()


class PyomoSolver(Solver):
    """A solver behind one of Pyomo's interfaces."""

    loses_digits = True

    def __init__(self, settings: SolverSettings, ctrl_c: CtrlC) -> None:
        super().__init__(settings, ctrl_c)
        self.name = str(settings.solver)
        with _one_at_a_time:
            if isinstance(settings.solver, str):
                self._solver = _named(settings.solver, os.getpid())
            else:
                self._solver = settings.solver.solver
                interfaces.check_available(self._solver, self.name)
        classes = " ".join(kind.__name__.lower() for kind in type(self._solver).__mro__)
        self._family = next((family for family in _LIMIT_OPTIONS if family in classes), "")
        self.gap_option, self.time_option = _LIMIT_OPTIONS.get(self._family, ("", ""))

    def preset_limits(self) -> dict[str, Any]:
        """Return the limits among the object's own options and configuration."""
        options = {option.lower(): value for option, value in interfaces.options_of(self._solver).items()}
        config = getattr(self._solver, "config", None)
        gap = getattr(config, "rel_gap", None) or getattr(config, "mip_gap", None)
        return {
            "mip_gap": options.get(self.gap_option.lower(), gap),
            "time_limit": options.get(self.time_option.lower(), getattr(config, "time_limit", None)),
        }

    def load(self, region: Region) -> None:
        """Keep the region for the next solves."""
        self._region = region

    def minimise(self, cost: Array, limits: Limits, start: Array | None, basis: Any) -> Outcome:
        """Minimise ``cost @ x``."""
        is_integer = bool(self._region.integer.any())
        start = start if is_integer else None
        model = _model(self._region, cost, start)
        if model is None:
            return Outcome("infeasible", message="infeasible")
        with _one_at_a_time:
            try:
                report = interfaces.solve(self._solver, model, *self._arguments(limits), start is not None)
            except Exception as error:
                if self.ctrl_c.pressed:
                    raise KeyboardInterrupt from None
                raise SolveError(f"The solver {self.name!r} failed: {error}") from error
        condition, message = report.condition, str(report.condition)
        # GLPK has one word for reaching the gap and for running out of time.
        if self._family == "glpk" and condition == Condition.feasible and limits.gap and limits.seconds:
            condition = Condition.optimal
        if not (report.has_point and condition in (*_OPTIMAL, *_STOPPED)):
            if condition in _STOPPED:
                return Outcome("stopped", message=message)
            return Outcome("infeasible" if condition in _INFEASIBLE else "failed", message=message)
        x = np.array([variable.value for variable in model.x.values()], dtype=float)
        # A variable with no cost and no row never reaches the solver, and some solvers leave out zeros.
        x = np.where(np.isnan(x), np.clip(0.0, *self._region.variable_bounds), x)
        if not is_integer:
            return Outcome("optimal", x) if condition in _OPTIMAL else Outcome("stopped", message=message)
        gap = self._gap(float(cost @ x), report.bound, condition in _OPTIMAL, limits.gap)
        return Outcome("optimal" if condition in _OPTIMAL else "stopped", x, gap)

    def _arguments(self, limits: Limits) -> tuple[dict[str, Any], float | None]:
        """Return the options, and the seconds if they cannot be among them."""
        options, seconds = dict(self.options), None if math.isinf(limits.deadline) else limits.seconds
        if not self._family:
            return options, seconds
        if self._region.integer.any():
            # Some solvers divide the gap by the bound, which may be larger than the value.
            options[self.gap_option] = limits.gap / (1 + limits.gap)
        if seconds is not None:
            options[self.time_option] = math.ceil(seconds) if self._family == "glpk" else seconds
        return options, None

    def _gap(self, value: float, bound: float | None, is_optimal: bool, asked: float) -> float:
        stated = value - bound if isinstance(bound, (int, float)) and math.isfinite(bound) else math.nan
        if not is_optimal:
            return stated if stated > 0 else math.inf
        if self._family:
            # The stated bound may be a copy of the value, or a few digits read from a log.
            return asked * abs(value)
        return stated if stated > 0 else 0.0


@cache
def _named(name: str, process: int) -> Any:
    """Return the process's one solver of this name, since making one may check out a licence."""
    with LoggingIntercept(module="pyomo.opt"):
        solver = pyo.SolverFactory(name)
        interfaces.check_available(solver, name)
    return solver


def _model(region: Region, cost: Array, start: Array | None) -> Any:
    """Return the Pyomo model, or None if a row with no variable fails."""
    model, matrix = pyo.ConcreteModel(), region.A.at(0)
    matrix.eliminate_zeros()
    model.x = pyo.Var(range(region.width))
    x = list(model.x.values())
    for column, (lower, upper) in enumerate(zip(*region.variable_bounds, strict=True)):
        x[column].domain = pyo.Integers if region.integer[column] else pyo.Reals
        x[column].bounds = (float(lower), float(upper))
        x[column].set_value(None if start is None else float(start[column]), skip_validation=True)

    def total(columns: Array, coefficients: Array) -> LinearExpression:
        terms = zip(columns.tolist(), coefficients.tolist(), strict=True)
        return LinearExpression([MonomialTermExpression((value, x[column])) for column, value in terms])

    model.rows = pyo.ConstraintList()
    for row, (lower, upper) in enumerate(zip(*(side.tolist() for side in region.row_bounds), strict=True)):
        entries = slice(*matrix.indptr[row : row + 2])
        if entries.start == entries.stop:
            if lower > SOLVER_TOLERANCE or upper < -SOLVER_TOLERANCE:
                return None
        elif math.isfinite(lower) or math.isfinite(upper):
            body = total(matrix.indices[entries], matrix.data[entries])
            model.rows.add(body == lower if lower == upper else (lower, body, upper))
    # Several interfaces fail on a model with no row, or with a constant objective.
    model.zero = pyo.Var(bounds=(0, 1))
    model.rows.add(model.zero == 0)
    model.cost = pyo.Objective(expr=total(np.flatnonzero(cost), cost[cost != 0]) + model.zero)
    return model
