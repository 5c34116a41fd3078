"""Reads the known values that a model holds at present, for ``known=model``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_ddr.errors import InputError
from pyomo_ddr.extraction.builder.numbers import TERM, numbers_of
from pyomo_ddr.extraction.components import present_value
from pyomo_ddr.extraction.lookup import Lookup
from pyomo_ddr.extraction.reading.blocks import read_block
from pyomo_ddr.programme.link import Location
from pyomo_ddr.programme.programme import Programme


def is_block(given: Any) -> bool:
    """Tell whether something is a Pyomo model or block."""
    return isinstance(given, BlockData | pyo.Block)


def present_known_values(programme: Programme, block: Any) -> list[float]:
    """Return the value of each known entry, parameter after parameter."""
    names = [label.name for parameter in programme.known for label in parameter.labels]
    used = {step[1] for step in programme.tape if step[0] == "known"}
    if programme.link.locations is not None:
        return _from_locations(block, names, programme.link.locations, used)
    lookup = Lookup(block, programme.block, [names[at] for at in used])
    return [_value_of(lookup.get(name), name, block) if at in used else 0.0 for at, name in enumerate(names)]


def _value_of(member: Any, name: str, block: Any) -> float:
    if member is None:
        raise InputError(
            f"known= is the block {block.name!r}, which has no value for {name!r}. Pass the model that the "
            "problem was made from, or one built in the same way, with that value set."
        )
    if isinstance(member, VarData) and not member.fixed:
        raise InputError(
            f"The known Var {name!r} is not fixed in the model. Call fix() with its present value."
        )
    value = present_value(member)
    if value is None:
        raise InputError(f"The known {name!r} has no value in the model. Set it, or pass known= as a dict.")
    return value


def _from_locations(
    block: Any, names: list[str], locations: Sequence[Location | None], used: set[int]
) -> list[float]:
    """Work out a builder's arguments from the numbers that they led to."""
    draft = read_block(block).draft
    numbers = numbers_of(
        draft, {each.place.owner: each.subject for each in locations if each and each.subject}
    )
    rows = {row.label.name for row in draft.rows} | {""}
    values = []
    for position, (name, location) in enumerate(zip(names, locations, strict=True)):
        if position not in used:
            values.append(0.0)
        elif location is None:
            raise InputError(
                f"The argument {name!r} cannot be read back from a model, where it appears only mixed with "
                "others. Pass known= as a dict of the builder's arguments."
            )
        elif location.place in numbers or (location.place.kind == TERM and location.place.owner in rows):
            values.append((numbers.get(location.place, 0.0) - location.offset) / location.slope)
        else:
            raise InputError(
                f"The argument {name!r} is read from {location.place.owner!r}, which this model lacks or "
                "does not fix. Pass a model from the same builder, or known= as a dict of its arguments."
            )
    return values
