"""Recognise edits that only limit the weights: bounds, fixed values, and linear rows over them alone."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp

from pyomo_ddr.errors import InputError, SolveError
from pyomo_ddr.oracles.feasibility import Constraints
from pyomo_ddr.training.trainer import Fit
from pyomo_ddr.training.weight_limits import WeightLimits
from pyomo_ddr.transforms.edits import name_in
from pyomo_ddr.transforms.record import Record
from pyomo_ddr.transforms.solving.general.terms import Expander, row_limits, variable_limits


def read_weight_limits(record: Record, edits: set[str]) -> WeightLimits | None:
    """Return the limits that these edits amount to, or None if they do anything else."""
    if record.linear is None:
        return None
    model, weights = record.model, record.linear.variables
    components = {id(weight.parent_component()): weight.parent_component() for weight in weights}.values()
    if any(component is None or component.parent_block() is not model for component in components):
        return None
    constraints = {name_in(model, each): each for each in model.component_objects(pyo.Constraint)}
    added = constraints.keys() - record.emitted.keys()
    if edits - added - {name_in(model, component) for component in components}:
        return None
    if not record.task.fit_intercept and any(not b.fixed or b.value != 0 for b in record.linear.intercepts):
        return None
    active = (each for each in model.component_objects(pyo.Constraint, active=True))
    rows = [row for each in active if name_in(model, each) in added for row in each.values() if row.active]
    try:
        return _limits(weights, rows)
    except InputError:  # Another solver may take such a model, and the general route will say what is wrong.
        return None


def _limits(weights: list[Any], rows: list[Any]) -> WeightLimits | None:
    lower, upper, integer = variable_limits(weights)
    for place, weight in enumerate(weights):
        if weight.fixed:
            if weight.value is None or not np.isfinite(weight.value):
                return None
            lower[place], upper[place], integer[place] = weight.value, weight.value, False
    expander = Expander()
    ends = expander.add_rows(rows)
    found = expander.expansion()
    places = {id(weight): place for place, weight in enumerate(weights)}
    if integer.any() or found.quadratic or any(id(variable) not in places for variable in found.variables):
        return None
    columns = np.array([places[id(variable)] for variable in found.variables], dtype=int)
    linear = found.linear
    A = sp.csr_matrix((linear.data, columns[linear.indices], linear.indptr), (len(rows), len(weights)))
    return WeightLimits(lower, upper, A, *row_limits(ends, found.constant, np.diff(A.indptr) == 0))


def check_meets_limits(limits: WeightLimits, fit: Fit) -> None:
    """Refuse a fit whose weights break the limits, as those of an unfinished one can."""
    weights = np.append(fit.coef, fit.intercept)
    constraints = Constraints.from_arrays(
        limits.A, limits.row_lower, limits.row_upper, limits.lower, limits.upper, np.zeros(len(weights), bool)
    )
    worst = constraints.violations(weights[None])
    if not worst.feasible[0]:
        raise SolveError(f"the weights break their limits by {worst.amount[0]:.3g}.")
