"""Finds a compiled block's components, by name, in that block or in another that was built like it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.component_namer import index_repr
from pyomo.gdp import Disjunction

from pyomo_ddr.extraction.components import check_block

_KINDS = (pyo.Var, pyo.BooleanVar, pyo.Param, pyo.Block)


class Lookup:
    """The members of `given` under the names that they had when the block `compiled` was read.

    `given` is the model if it has all the `wanted` names. Otherwise it stands in for the compiled block,
    whatever its own name: ``day[2]`` for ``day[1]``, say. `block` is the counterpart of the compiled block.
    Constraints and disjunctions are found only if `rows` is set.
    """

    def __init__(self, given: Any, compiled: str, wanted: Sequence[str], *, rows: bool = False) -> None:
        check_block(given)
        kinds = (*_KINDS, pyo.Constraint, Disjunction) if rows else _KINDS
        self._in_model = _members_by_name(given.model(), kinds)
        is_model = given.parent_block() is None
        if is_model and all(name in self._in_model for name in wanted):
            self.block, self._prefix, self._in_block = self._in_model.get(compiled, given), "", self._in_model
        else:
            self.block, self._prefix = given, compiled and compiled + "."
            self._in_block = self._in_model if is_model else _members_by_name(given, kinds)

    def get(self, name: str) -> Any:
        """Return the member, or None. A member of an immutable Param is a plain number."""
        if name.startswith(self._prefix):
            return self._in_block.get(name[len(self._prefix) :])
        return self._in_model.get(name)


def _members_by_name(block: Any, kinds: tuple[type, ...], prefix: str = "") -> dict[str, Any]:
    """Return all members under a block, deactivated parts included, by their names relative to it."""
    found = {}
    for component in block.component_objects(descend_into=False):
        is_block = isinstance(component, pyo.Block)
        if not issubclass(type(component), kinds) or (is_block and component.is_reference()):
            continue
        name = prefix + component.getname(fully_qualified=True, relative_to=block)
        members = {name: component}
        if component.is_indexed():
            # Going through the component itself would create the members that a Param lacks.
            members = {name + index_repr(index): member for index, member in component._data.items()}
        found.update(members)
        if is_block:
            for inner_name, inner in members.items():
                found.update(_members_by_name(inner, kinds, inner_name + "."))
    return found
