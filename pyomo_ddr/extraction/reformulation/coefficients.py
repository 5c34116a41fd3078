"""Puts a predicted entry in place of each coefficient that the objective gives to a predicted Var."""

from __future__ import annotations

from typing import Any

from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables
from pyomo.repn import generate_standard_repn

from pyomo_ddr.errors import InputError
from pyomo_ddr.extraction.polynomials import columns_of
from pyomo_ddr.extraction.reading.reader import Reader
from pyomo_ddr.extraction.reformulation.definitions import substitute_rows_holding


def predict_coefficients(reader: Reader) -> None:
    """Rewrite the objective of the reader's draft, if any Var is predicted."""
    draft, role = reader.draft, reader.predicted
    if not role.variables:
        return
    outputs = {reader.column(role.members[output]): output for output in role.variables.values()}
    # A term such as 0 * buy leaves no trace in the draft.
    written = {id(variable) for variable in identify_variables(reader.objective.expr)}
    for parameter, span, is_var in role.spans():
        if is_var and not any(id(role.members[output]) in written for output in span):
            columns = {reader.column(role.members[output]) for output in span}
            if columns.isdisjoint(columns_of(draft.objective)):
                substitute_rows_holding(draft, columns, excluded=set(outputs))
            if columns.isdisjoint(columns_of(draft.objective)):
                raise InputError(
                    f"The predicted Var {parameter.name!r} has no coefficient in the objective. If its costs "
                    "were left out for being 0, build the model with others. If they are in a constraint, or "
                    "the Var belongs to another model, pass the function that builds the model to "
                    "Problem.from_builder."
                )
    for column, output in draft.objective:
        if column in outputs and output is not None:
            raise InputError(
                f"The coefficient of {draft.columns[column].label.name!r} is predicted, and so is "
                f"{draft.outputs[output].name!r}, which is part of it. Remove one of the two from predicted=."
            )
    for column, output in outputs.items():
        draft.objective.pop((column, None), None)
        draft.objective[column, output] = 1.0
    _forget_replaced_data(reader)


def _forget_replaced_data(reader: Reader) -> None:
    """Stop watching the Params that only made up the replaced coefficients: they no longer matter."""
    if not reader.draft.data:
        return
    terms = generate_standard_repn(reader.objective.expr, compute_values=False, quadratic=False)
    replaced: dict[int, Any] = {}
    used = _data_in(terms.constant) | _data_in(terms.nonlinear_expr) | reader.data_in_region
    for variable, coefficient in zip(terms.linear_vars, terms.linear_coefs, strict=True):
        (replaced if id(variable) in reader.predicted.variables else used).update(_data_in(coefficient))
    for key in replaced.keys() - used.keys():
        reader.draft.data.pop(reader.namer.label(replaced[key]).name, None)


def _data_in(expression: Any) -> dict[int, Any]:
    leaves = (*identify_mutable_parameters(expression), *identify_variables(expression))
    return {id(leaf): leaf for leaf in leaves if hasattr(leaf, "parent_component")}
