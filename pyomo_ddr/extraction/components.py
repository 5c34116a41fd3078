"""Finds and checks the components of a user's block, and names them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.component_namer import index_repr
from pyomo.core.base.param import ParamData
from pyomo.repn.util import categorize_valid_components

from pyomo_ddr.errors import InputError
from pyomo_ddr.programme.labels import Label, Parameter, listing, plain

_REMEDIES = (
    ("SOSConstraint", "Write it with binary variables and linear constraints"),
    ("Disjunction", "Apply TransformationFactory('gdp.bigm') or 'gdp.hull' first"),
    ("Disjunct", "Apply TransformationFactory('gdp.bigm') or 'gdp.hull' first"),
    ("LogicalConstraint", "Apply TransformationFactory('core.logical_to_linear') first"),
    ("Arc", "Apply TransformationFactory('network.expand_arcs') first"),
    ("Complementarity", "Apply TransformationFactory('mpec.simple_disjunction'), then 'gdp.bigm', first"),
)


def check_block(block: Any) -> None:
    """Refuse anything but one constructed block."""
    if isinstance(block, pyo.Block) and block.is_indexed():
        raise InputError(f"Block {block.name!r} is indexed. Pass one of its members, or the whole model.")
    if not isinstance(block, BlockData):
        raise InputError(f"Expected a pyomo.environ ConcreteModel or Block, not {type(block).__name__}.")
    if not block.parent_component().is_constructed():
        raise InputError(
            f"The model {block.name!r} is abstract. Call create_instance(), and pass the instance and its "
            "Params."
        )


def check_kinds(block: Any) -> None:
    """Refuse active components that a linear programme cannot express."""
    valid = {pyo.Block, pyo.Objective, pyo.Constraint, pyo.Suffix}
    _, unknown = categorize_valid_components(block, active=True, valid=valid)
    found = {kind.__name__: members for kind, members in unknown.items()}
    for kind, remedy in (*_REMEDIES, *((kind, "Write it as linear constraints") for kind in found)):
        if kind in found:
            names = listing(member.name for member in found[kind])
            raise InputError(f"The model has an active {kind}: {names}. {remedy}, or deactivate it.")


def the_objective(block: Any) -> Any:
    """Return the one active objective."""
    if not block.active:
        raise InputError(f"Block {block.name!r} is deactivated, so it has no active objective. Activate it.")
    objectives = list(block.component_data_objects(pyo.Objective, active=True))
    if not objectives:
        raise InputError(f"Block {block.name!r} has no active objective. Add an Objective, or activate one.")
    if len(objectives) > 1:
        names = listing(objective.name for objective in objectives)
        raise InputError(f"The model has several active objectives: {names}. Deactivate all but one.")
    return objectives[0]


class Namer:
    """Labels members of components, and works out each component's name only once."""

    def __init__(self) -> None:
        self._names: dict[int, str] = {}

    def label(self, member: Any) -> Label:
        """Return the label of a variable, a constraint or a Param's member."""
        return self.at(member.parent_component(), member.index())

    def at(self, component: Any, index: Any) -> Label:
        """Return the label of a member that need not exist yet."""
        name = self._names.get(id(component)) or self._names.setdefault(id(component), component.name)
        if not component.is_indexed():
            return Label(name, (), name)
        values = index if isinstance(index, tuple) else (index,)
        if all(type(value) is int for value in values):
            return Label(name, tuple(values), f"{name}[{','.join(map(str, values))}]")
        return Label(name, tuple(map(plain, values)), name + index_repr(index))


def read_params(block: Any, params: Any, role: str) -> tuple[tuple[Parameter, ...], dict[int, int]]:
    """Return the labels of the predicted or known Params, and each existing member's position by ``id``."""
    single = isinstance(params, ComponentBase | str) or not isinstance(params, Iterable)
    if isinstance(params, set | frozenset):
        raise InputError(f"{role}= is a set, which has no order. Pass a list of Params.")
    parameters: list[Parameter] = []
    positions: dict[int, int] = {}
    namer, position = Namer(), 0
    for given in [] if params is None else [params] if single else params:
        param = _checked_param(block, given, role)
        labels = []
        for label, member in _members(param, namer):
            if member is not None and positions.setdefault(id(member), position) != position:
                raise InputError(f"{label.name!r} is listed twice in {role}=. List it once.")
            labels.append(label)
            position += 1
        parameters.append(Parameter(param.name, tuple(labels)))
    return tuple(parameters), positions


def _checked_param(block: Any, given: Any, role: str) -> Any:
    param = block.find_component(given) if isinstance(given, str) else given
    if isinstance(given, str) and param is None:
        raise InputError(f"{role}= names {given!r}, which the block does not have. Pass the Param itself.")
    if not isinstance(param, pyo.Param | ParamData):
        what = repr(param.name) if isinstance(param, ComponentBase) else "what was passed"
        raise InputError(
            f"{role}= takes a mutable Param or a list of them, and {what} is of type {type(param).__name__}. "
            "Declare it as Param(..., mutable=True)."
        )
    if not param.parent_component().is_constructed():
        raise InputError(f"Param {param.name!r} belongs to an abstract model. Pass the instance's own Param.")
    owners = param._data.values() if param.is_indexed() and param.is_reference() else [param]
    if not all(
        isinstance(each, pyo.Param | ParamData) and each.parent_component().mutable for each in owners
    ):
        raise InputError(
            f"Param {param.name!r} is immutable, so Pyomo has put its values into the expressions. "
            "Declare it with mutable=True."
        )
    return param


def _members(param: Any, namer: Namer) -> Iterator[tuple[Label, Any]]:
    if not param.is_indexed():
        yield namer.label(param), param
        return
    # Looking a member up by its index would create it, and so change the user's model.
    members = param._data
    for index in param.index_set() if param.index_set().isfinite() else members:
        yield namer.at(param, index), members.get(index)


def variables_by_name(block: Any) -> dict[str, Any]:
    """Return all variables under a block, deactivated parts included, by their names relative to it."""
    found = {}
    for component in block.component_objects(descend_into=False):
        if isinstance(component, pyo.Var | pyo.Block) and not component.is_reference():
            for member in component.values():
                name = member.getname(fully_qualified=True, relative_to=block)
                if isinstance(component, pyo.Var):
                    found[name] = member
                else:
                    found.update({f"{name}.{key}": each for key, each in variables_by_name(member).items()})
    return found
