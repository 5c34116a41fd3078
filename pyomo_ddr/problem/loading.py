"""Writes one decision into a Pyomo model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct, Disjunction

from pyomo_ddr.errors import InputError
from pyomo_ddr.extraction.components import present_value
from pyomo_ddr.extraction.lookup import Lookup
from pyomo_ddr.programme.labels import listing
from pyomo_ddr.programme.link import Definitions


def write_variables(lookup: Lookup, names: Sequence[str], values: Sequence[float]) -> list[Any]:
    """Set all the named variables, or none; return them."""
    variables = [lookup.get(name) for name in names]
    missing = [
        name
        for name, each in zip(names, variables, strict=True)
        if not isinstance(each, VarData | BooleanVarData)
    ]
    if missing:
        raise InputError(
            f"Block {lookup.block.name!r} has no variable {listing(missing)}, so nothing was loaded. "
            "Pass the model that the problem was made from, or one built in the same way."
        )
    for variable, value in zip(variables, values, strict=True):
        if variable.fixed and (variable.value is None or not np.isclose(variable.value, value)):
            raise InputError(
                f"Variable {variable.name!r} is fixed at {variable.value}, and the decision sets it to "
                f"{value:g}. Unfix it, or make a new Problem from the model as it is now."
            )
    for variable, value in zip(variables, values, strict=True):
        if not variable.fixed:
            variable.set_value(
                bool(round(value)) if variable.is_logical_type() else value, skip_validation=True
            )
    _follow_binaries(lookup.block, {id(variable) for variable in variables})
    return variables


def settle_defined_variables(lookup: Lookup, definitions: Definitions) -> None:
    """Give each defined variable the value that its row has at the model's own costs.

    Its value at the predicted costs would break the row, and make the model's objective a forecast. It keeps
    that value only where the model has no costs.
    """
    for label, row in zip(definitions.variables, definitions.rows, strict=True):
        variable, constraint = lookup.get(label.name), lookup.get(row.name)
        if constraint is not None and constraint.ctype is Disjunction:
            constraint = _in_chosen_alternative(constraint, variable)
        if constraint is None or variable.fixed:
            continue
        lower, body, upper = constraint.to_bounded_expression()
        residual = body - (upper if lower is None else lower)
        start, at_start = variable.value, present_value(residual)
        if at_start:
            # The row is linear, so a second point gives its root. A long step keeps the rounding small.
            step = max(1.0, abs(start), abs(at_start))
            variable.set_value(start + step, skip_validation=True)
            slope = (pyo.value(residual) - at_start) / step
            variable.set_value(start - at_start / slope if slope else start, skip_validation=True)


def _in_chosen_alternative(disjunction: Any, variable: Any) -> Any:
    """Return the constraint of the chosen Disjunct that holds a variable, or None."""
    for disjunct in disjunction.disjuncts:
        if disjunct.indicator_var.value:
            for constraint in disjunct.component_data_objects(pyo.Constraint, active=True):
                if any(each is variable for each in identify_variables(constraint.expr)):
                    return constraint
    return None


def _follow_binaries(block: Any, written: set[int]) -> None:
    """Set the Boolean variables that are associated with a binary variable that was written."""
    for boolean in block.component_data_objects(pyo.BooleanVar, descend_into=(pyo.Block, Disjunct)):
        binary = boolean.get_associated_binary()
        if binary is not None and id(binary) in written and not boolean.fixed:
            boolean.set_value(bool(round(binary.value)))
