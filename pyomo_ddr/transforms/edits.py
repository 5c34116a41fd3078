"""Tell whether, and where, a model has been changed.

Pyomo's expressions are immutable, so a row is unchanged exactly when it holds the same expression
object. A snapshot kept on the model is copied along with it by `clone` and `pickle`, which preserve
these identities.
"""

from __future__ import annotations

from operator import attrgetter, is_
from typing import Any, TypeAlias

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.block import BlockData

Snapshot: TypeAlias = dict[str, list[Any]]

# New components of these kinds change nothing until a row, a bound or the objective uses them.
_PASSIVE = (pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Param, pyo.Expression, pyo.Var, pyo.Suffix, pyo.Block)


def snapshot(model: BlockData) -> Snapshot:
    """Return the state of each component, by name, without the values of free variables."""
    return {name_in(model, part): state(part) for part in model.component_objects(descend_into=True)}


def name_in(model: BlockData, component: Any) -> str:
    """Return the name of a component relative to `model`."""
    return component.getname(fully_qualified=True, relative_to=model)


def changes(model: BlockData, before: Snapshot) -> set[str]:
    """Return the names of the components that were changed, added or removed since `before`."""
    changed, present = set(), set()
    for component in model.component_objects(descend_into=True):
        name = name_in(model, component)
        present.add(name)
        if name in before:
            if not _same(state(component), before[name]):
                changed.add(name)
        elif component.ctype not in _PASSIVE:
            changed.add(name)
    return changed | (before.keys() - present)


def state(component: Any) -> list[Any]:
    """Return all that a solver would read from one component."""
    kind = component.ctype
    entries = list(getattr(component, "_data", {}).values())
    if kind is pyo.Var:
        fixed_at = [entry.value for entry in entries if entry._fixed]
        return [component, *_slots(entries, "_lb", "_ub", "_domain", "_fixed"), *fixed_at]
    if kind is pyo.Constraint:
        return _slots(entries, "expr", "_active")
    if kind is pyo.Expression:
        return _slots(entries, "expr")
    if kind is pyo.Objective:
        return [*_slots(entries, "expr", "active"), *(int(entry.sense) for entry in entries)]
    if kind is pyo.Param:
        return [pyo.value(entry, exception=False) for entry in entries] if component.mutable else []
    return [] if kind is pyo.Suffix else [getattr(entry, "active", True) for entry in entries]


def _slots(entries: list[Any], *names: str) -> list[Any]:
    found: list[Any] = []
    for name in names:
        found.extend(map(attrgetter(name), entries))
    return found


def _same(now: list[Any], before: list[Any]) -> bool:
    if len(now) != len(before):
        return False
    # Pickling keeps the identity of expressions, but not that of numbers.
    return all(map(is_, now, before)) or all(
        a is b or (type(a) in native_types and type(b) in native_types and a == b)
        for a, b in zip(now, before, strict=True)
    )
