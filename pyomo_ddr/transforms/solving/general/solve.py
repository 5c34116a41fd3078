"""Solve a Pyomo model by the general solvers, and map the answer back to its components."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentMap

from pyomo_ddr.conic import Status, solve_conic
from pyomo_ddr.transforms.solving.general.arrays import read_model
from pyomo_ddr.transforms.solving.general.convexity import row_dual


@dataclass(frozen=True, eq=False)
class ModelSolution:
    """The answer for a model, in the model's own sense. The maps are empty where there is nothing to give.

    `values` covers the unfixed variables of the active rows and objective. A dual or a reduced cost is the
    rate at which the objective changes with the row's or the variable's bound, as everywhere in Pyomo.
    """

    status: Status
    objective: float
    bound: float
    values: ComponentMap
    duals: dict[Any, float]
    reduced_costs: ComponentMap
    solver: str
    iterations: int

    def load(self) -> None:
        """Set the model's variables to the values found."""
        for variable, value in self.values.items():
            variable.set_value(value, skip_validation=True)


def solve_general(
    model: Any, *, time_limit: float | None = None, tee: bool = False, tol: float = 1e-8
) -> ModelSolution:
    """Solve the active parts of an LP, a MILP, or a convex QP, QCP or SOCP, and leave the model unchanged."""
    start = time.monotonic()
    reading = read_model(model)
    if time_limit is not None:
        time_limit -= time.monotonic() - start
    found = solve_conic(reading.problem, time_limit=time_limit, tee=tee, tol=tol)

    sense = reading.sense
    values, reduced_costs = ComponentMap(), ComponentMap()
    duals: dict[Any, float] = {}
    if found.x is not None:
        values.update(zip(reading.variables, found.x.tolist(), strict=True))
        if found.row_duals is not None and found.reduced_costs is not None:
            reduced_costs.update(zip(reading.variables, (sense * found.reduced_costs).tolist(), strict=True))
            duals.update(zip(reading.rows, (sense * found.row_duals).tolist(), strict=True))
            cones = zip(reading.cone_rows, reading.problem.cones, found.cone_duals, strict=True)
            duals.update(
                {row: sense * side * row_dual(cone, dual, found.x) for (row, side), cone, dual in cones}
            )
    objective, bound = sense * found.objective, sense * found.bound
    return ModelSolution(
        found.status, objective, bound, values, duals, reduced_costs, found.solver, found.iterations
    )
