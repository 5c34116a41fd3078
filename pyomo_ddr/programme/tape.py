"""Numbers that depend on the known parameters, recorded once and evaluated for all samples together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np

from pyomo_ddr.programme.batch import Array

_UNARY = {
    **{name: getattr(np, name) for name in ("abs", "ceil", "floor", "exp", "log", "log10", "sqrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}


def _comparison(holds: Any) -> Any:
    # An undefined operand must stay undefined, and not pass for "false".
    return lambda left, right: np.where(np.isnan(left) | np.isnan(right), np.nan, holds(left, right))


def _choose(condition: Array, then: Array, otherwise: Array) -> Array:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


_BINARY = {
    "add": np.add,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "le": _comparison(np.less_equal),
    "lt": _comparison(np.less),
    "eq": _comparison(np.equal),
}
#: The number of operands and the NumPy function of each operation.
OPERATIONS: MappingProxyType[str, tuple[int, Any]] = MappingProxyType(
    {name: (1, function) for name, function in _UNARY.items()}
    | {name: (2, function) for name, function in _BINARY.items()}
    | {"if": (3, _choose)}
)

#: ``("known", column)``, ``("number", value)``, or an operation and the earlier steps that it takes.
Step: TypeAlias = tuple[Any, ...]


class Symbol:
    """The result of one step of a tape that is being recorded."""

    __slots__ = ("slot", "steps")

    def __init__(self, steps: dict[Step, int], step: Step) -> None:
        self.steps = steps
        self.slot = steps.setdefault(step, len(steps))

    def __add__(self, other: Number) -> Number:
        return self if other == 0 else apply("add", self, other)

    def __mul__(self, other: Number) -> Number:
        if other == 0:
            return 0.0
        return self if other == 1 else apply("mul", self, other)

    def __neg__(self) -> Number:
        return self * -1.0

    def __sub__(self, other: Number) -> Number:
        return self + -other

    def __rsub__(self, other: Number) -> Number:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__


Number: TypeAlias = float | Symbol


def apply(operation: str, *operands: Number) -> Number:
    """Compute an operation now if its operands are plain numbers, and record it otherwise."""
    steps = next((operand.steps for operand in operands if isinstance(operand, Symbol)), None)
    if steps is None:
        with np.errstate(all="ignore"):
            return float(OPERATIONS[operation][1](*operands))
    symbols = [each if isinstance(each, Symbol) else Symbol(steps, ("number", each)) for each in operands]
    return Symbol(steps, (operation, *(symbol.slot for symbol in symbols)))


def run(tape: Sequence[Step], known: Array) -> list[Array]:
    """Return the value of every step, for the samples in the rows of `known`."""
    values: list[Any] = []
    with np.errstate(all="ignore"):
        for operation, *operands in tape:
            if operation == "known":
                values.append(known[:, operands[0]])
            elif operation == "number":
                values.append(operands[0])
            else:
                values.append(OPERATIONS[operation][1](*(values[slot] for slot in operands)))
    return values


@dataclass(frozen=True, eq=False)
class Entries:
    """A vector of `constants`, in which each of `positions` is instead the result of a step in `slots`."""

    constants: Array
    positions: Array
    slots: Array

    @classmethod
    def of(cls, numbers: Sequence[Number]) -> Entries:
        """Split numbers into the plain and the recorded."""
        recorded = {place: each.slot for place, each in enumerate(numbers) if isinstance(each, Symbol)}
        plain = [0.0 if isinstance(each, Symbol) else each for each in numbers] if recorded else numbers
        positions, slots = np.array(list(recorded), dtype=int), np.array(list(recorded.values()), dtype=int)
        return cls(np.array(plain, dtype=float), positions, slots)

    def evaluate(self, values: Sequence[Array], size: int) -> Array:
        """Return a row for each sample, or one row if all samples agree."""
        columns = [values[slot] for slot in self.slots]
        shared = all(np.all(column == np.ravel(column)[0]) for column in columns)
        result = np.tile(self.constants, (1 if shared else size, 1))
        for position, column in zip(self.positions, columns, strict=True):
            result[:, position] = np.ravel(column)[0] if shared else column
        return result
