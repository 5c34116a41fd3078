"""Side calculations on a model, which leave it as it was."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_ddr.errors import InputError


def variables_of(model: BlockData) -> list[Any]:
    """Return every variable that the model declares."""
    return [
        entry for var in model.component_objects(pyo.Var, descend_into=True) for entry in var._data.values()
    ]


def active_rows(model: BlockData, without: Iterable[Any] = ()) -> list[Any]:
    """Return the active rows, except those of the Constraints `without`."""
    skipped = set(map(id, without))
    rows = model.component_data_objects(pyo.Constraint, active=True)
    return [row for row in rows if id(row.parent_component()) not in skipped]


def active_objective(model: BlockData) -> Any:
    """Return the model's one active objective."""
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        names = ", ".join(objective.name for objective in objectives) or "none"
        raise InputError(f"The model needs exactly one active objective, and has: {names}. Leave one active.")
    return objectives[0]


def scratch_model(objective: Any, sense: Any, relations: Iterable[Any]) -> pyo.ConcreteModel:
    """Return a model with this objective and these rows, over another model's variables."""
    model = pyo.ConcreteModel()
    model.objective = pyo.Objective(expr=objective, sense=sense)
    model.rows = pyo.ConstraintList()
    for relation in relations:
        model.rows.add(relation)
    return model


def assign(variables: Iterable[Any], values: Iterable[float | None]) -> None:
    """Set the variables to the values."""
    for variable, value in zip(variables, values, strict=True):
        variable.set_value(value, skip_validation=True)


def settle_unused(variables: Iterable[Any]) -> None:
    """Give each variable that has no value the one nearest to 0: a solver skips those that nothing uses."""
    for variable in variables:
        if variable.value is None:
            lower, upper = variable.bounds
            nearest = lower if lower is not None and lower > 0 else min(upper or 0.0, 0.0)
            variable.set_value(float(nearest), skip_validation=True)


@contextmanager
def keeping_values(variables: list[Any]) -> Iterator[None]:
    """Give the variables their values back afterwards."""
    values = [variable.value for variable in variables]
    try:
        yield
    finally:
        changed = [i for i, variable in enumerate(variables) if variable.value is not values[i]]
        assign([variables[i] for i in changed], [values[i] for i in changed])


@contextmanager
def holding(variables: Iterable[Any]) -> Iterator[None]:
    """Fix the variables at their values for a while."""
    free = [variable for variable in variables if not variable.fixed]
    for variable in free:
        variable.fixed = True
    try:
        yield
    finally:
        for variable in free:
            variable.fixed = False
