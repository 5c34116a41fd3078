"""Finds values that a builder accepts, and the points at which its fit is checked.

The example is a poor place to measure from: a builder leaves out terms that are 0, and an opening level of 1
may have no room above it. So each argument gets a random `base` near its example and a `step` from there,
by the first of a list of moves that the builder accepts.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_ddr.errors import InputError
from pyomo_ddr.extraction.builder.arguments import Argument
from pyomo_ddr.extraction.builder.builds import Builder, Rejected
from pyomo_ddr.extraction.builder.numbers import Build
from pyomo_ddr.extraction.builder.slopes import GRID
from pyomo_ddr.programme.batch import Array

#: The shares of an entry's size by which it is moved, largest first since a long step has less rounding.
_SHARES = (0.5, 1e-2, 1e-4)


class Move(NamedTuple):
    """An argument's base and step. A `whole` one stays whole; unless `divisible`, it takes full steps."""

    base: Array
    step: Array
    whole: bool = False
    divisible: bool = True


@dataclass(frozen=True)
class Box:
    """The points ``base + u * step`` for ``u`` from 0 to 1, and the builds at both ends."""

    moves: dict[str, Move]
    base: Array
    step: Array
    at_base: Build
    at_far_end: Build


def find_box(builder: Builder, random: np.random.Generator) -> Box:
    """Return a box of values near the examples whose ends the builder accepts."""
    options = {each.name: list(_moves(each, random)) for each in builder.arguments}
    try:
        return _box(builder, {name: moves[0] for name, moves in options.items()})
    except Rejected:
        pass
    chosen = {each.name: Move(each.values, np.zeros(len(each.values))) for each in builder.arguments}
    for name, moves in options.items():
        errors = []
        for move in moves:
            try:
                box = _box(builder, chosen | {name: move})
            except Rejected as error:
                errors.append(error)
            else:
                chosen[name] = move
                break
        else:
            raise too_narrow(name, errors[0]) from errors[0].__cause__
    return box


def too_narrow(name: str, error: Rejected) -> InputError:
    """Return the refusal of an argument that cannot be moved."""
    return InputError(
        f"The builder rejects values of {name!r} close to the example ({error}), so its effect cannot be "
        "measured. Pass an example whose entries can each move a little, or let the builder accept such "
        "values."
    )


def check_points(arguments: list[Argument], box: Box, random: np.random.Generator) -> Iterator[Array]:
    """Yield fresh points: in the box, small, large, of mixed signs, and negative."""
    size = len(box.base)
    sizes = np.concatenate([_sizes(each.values) for each in arguments])
    whole = np.concatenate([np.full(len(each.values), box.moves[each.name].whole) for each in arguments])
    for point in (
        box.base + box.step * random.uniform(0.1, 0.9, size),
        sizes * random.uniform(0.01, 0.2, size),
        sizes * 10 ** random.uniform(1, 2.3, size),
        sizes * random.uniform(0.2, 3, size) * random.permutation(np.resize([1, -1], size)),
        sizes * -random.uniform(2, 10, size),
    ):
        yield np.where(whole, np.rint(point), point)


def _box(builder: Builder, moves: dict[str, Move]) -> Box:
    builder.whole = {name for name, move in moves.items() if move.whole}
    base = np.concatenate([move.base for move in moves.values()])
    step = np.concatenate([move.step for move in moves.values()])
    at_far_end = builder.at(base + step)
    return Box(moves, base, step, builder.at(base), at_far_end)


def _moves(argument: Argument, random: np.random.Generator) -> Iterator[Move]:
    values, size = argument.values, len(argument.values)
    outwards = np.where(values < 0, -1.0, 1.0)
    inwards = np.where(values == 0, 1.0, -outwards)
    for share in _SHARES:
        for direction in (outwards, inwards):
            reach = share * _sizes(values) * direction
            yield Move(
                values + reach * random.uniform(0.1, 0.3, size), reach * random.uniform(0.5, 0.7, size)
            )
    if np.array_equal(values, np.rint(values)):
        yield Move(values, outwards * GRID * size * random.integers(100, 1000, size), whole=True)
        yield Move(values, outwards, whole=True, divisible=False)
        yield Move(values, inwards, whole=True, divisible=False)


def _sizes(values: Array) -> Array:
    """Return the size of each entry. One that is 0, or next to nothing, takes that of the largest."""
    largest = abs(values).max() or 1.0
    return np.where(abs(values) > _SHARES[-1] * largest, abs(values), largest)
