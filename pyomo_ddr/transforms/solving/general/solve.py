"""Solve a Pyomo model by the general solvers, and map the answer back to its components."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.collections import ComponentMap

from pyomo_ddr.conic import ConicProblem, ConicSolution, Status, solve_conic
from pyomo_ddr.conic.control import DEFAULT_GAP
from pyomo_ddr.conic.verification import worst_violation
from pyomo_ddr.transforms.solving.general.arrays import Reading, read_model
from pyomo_ddr.transforms.solving.general.convexity import row_dual
from pyomo_ddr.transforms.solving.general.terms import OutOfTime


@dataclass(frozen=True, eq=False)
class ModelSolution:
    """The answer for a model, in the model's own sense. The maps are empty where there is nothing to give.

    `values` covers the unfixed variables of the active rows and objective. A dual or a reduced cost is the
    rate at which the objective changes with the row's or the variable's bound, as everywhere in Pyomo.
    """

    reading: Reading
    found: ConicSolution

    @property
    def status(self) -> Status:
        """How the solve ended."""
        return self.found.status

    @property
    def solver(self) -> str:
        """Who solved the model."""
        return self.found.solver

    @property
    def has_point(self) -> bool:
        """Whether there are values, which then satisfy the model."""
        return self.found.x is not None

    @property
    def has_duals(self) -> bool:
        """Whether there are duals. Integer variables and a solve that stops short leave none."""
        return self.has_point and self.found.row_duals is not None

    @property
    def objective(self) -> float:
        """The objective at the values."""
        return self.reading.sense * self.found.objective

    @property
    def bound(self) -> float:
        """A proven limit on the optimal objective, which may be infinite."""
        return self.reading.sense * self.found.bound

    @cached_property
    def values(self) -> ComponentMap:
        """The value of each variable."""
        return ComponentMap(self.pairs())

    @cached_property
    def reduced_costs(self) -> ComponentMap:
        """The reduced cost of each unfixed variable."""
        if self.found.reduced_costs is None:
            return ComponentMap()
        costs = self.reading.sense * self.found.reduced_costs
        return ComponentMap(zip(self.reading.variables, costs.tolist(), strict=True))

    @cached_property
    def duals(self) -> dict[Any, float]:
        """The dual of each row."""
        reading, found = self.reading, self.found
        if found.x is None or found.row_duals is None:
            return {}
        duals = dict(zip(reading.rows, (reading.sense * found.row_duals).tolist(), strict=True))
        cones = zip(reading.cone_rows, reading.problem.cones, found.cone_duals, strict=True)
        for (row, side), cone, dual in cones:
            duals[row] = reading.sense * side * row_dual(cone, dual, found.x)
        return duals

    def pairs(self) -> list[tuple[Any, float]]:
        """Return each variable with its value."""
        x = self.found.x
        return [] if x is None else list(zip(self.reading.variables, x.tolist(), strict=True))

    def load(self) -> None:
        """Set the model's variables to the values found."""
        for variable, value in self.pairs():
            variable.set_value(value, skip_validation=True)

    def describe_refusal(self) -> str:
        """Say what the solver's point broke, if that is why there is none."""
        if self.found.violation is None:
            return ""
        place, amount = self.found.violation
        reading = self.reading
        owner = [*reading.variables, *reading.rows, *(row for row, _ in reading.cone_rows)][place]
        return (
            f"The best point found breaks '{owner.name}' by {amount:.3g}, so it is not returned. Bring the "
            "numbers there closer in size, as by a smaller big-M or tighter bounds."
        )


def solve_general(
    model: Any,
    *,
    time_limit: float | None = None,
    tee: bool = False,
    tol: float = DEFAULT_GAP,
    first_try: float | None = None,
) -> ModelSolution:
    """Solve the active parts of an LP, a MILP, or a convex QP, QCP or SOCP, and leave the model unchanged.

    Reading the model counts towards `time_limit`. A smaller gap `first_try` is tried before `tol`.
    """
    deadline = math.inf if time_limit is None else time.monotonic() + time_limit
    try:
        reading = read_model(model, deadline)
    except OutOfTime:
        return ModelSolution(_unread(model), ConicSolution("time limit", "reading the model"))
    for gap in (tol,) if first_try is None else (first_try, tol):
        found = solve_conic(reading.problem, time_limit=deadline - time.monotonic(), tee=tee, tol=gap)
        if found.status != "inaccurate":
            break
    return ModelSolution(reading, found)


def values_hold(model: Any) -> bool:
    """Tell whether the present values of a model's variables satisfy it."""
    reading = read_model(model)
    x = np.array([variable.value for variable in reading.variables], dtype=float)
    return worst_violation(reading.problem, x) is None


def _unread(model: Any) -> Reading:
    """Return a reading that knows only the objective's sense, which gives the bound its sign."""
    objective = next(model.component_data_objects(pyo.Objective, active=True), None)
    nothing = np.zeros(0)
    problem = ConicProblem(nothing, sp.csr_matrix((0, 0)), nothing, nothing, nothing, nothing)
    return Reading(problem, 1 if objective is None else int(objective.sense), [], [], [], [])
