"""Compiles a linear Pyomo block to a `Programme`."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ddr.errors import InputError
from pyomo_ddr.extraction.components import Namer, check_block, check_kinds, read_params, the_objective
from pyomo_ddr.extraction.walker import CONSTANT, Fault, Polynomial, Result, Walker, is_constant
from pyomo_ddr.programme.labels import Label, Parameter, listing
from pyomo_ddr.programme.limits import INFINITE_BOUND
from pyomo_ddr.programme.programme import PARTS, Programme
from pyomo_ddr.programme.tape import Entries, Number, Symbol, apply

_LONGEST_TERM = 200


def extract(block: Any, predicted: Any, known: Any = ()) -> Programme:
    """Compile the active part of a block, or say why it cannot be."""
    check_block(block)
    check_kinds(block)
    return _Extraction(block, predicted, known).programme()


class _Extraction:
    """The state of one pass over a block."""

    def __init__(self, block: Any, predicted: Any, known: Any) -> None:
        self.block = block
        self.objective = the_objective(block)
        self.predicted, predicted_members = read_params(block, predicted, "predicted")
        self.known, known_members = read_params(block, known, "known")
        self.outputs = [label for parameter in self.predicted for label in parameter.labels]
        if not self.outputs:
            raise InputError("Nothing is predicted. Pass the objective's mutable Param as predicted=.")
        both = [self.outputs[at].name for key, at in predicted_members.items() if key in known_members]
        if both:
            raise InputError(f"{listing(both)} cannot be both predicted and known. Remove one of the two.")
        self.walker = Walker(predicted_members, known_members, self._column)
        self.namer = Namer()
        self.columns: dict[int, int] = {}
        self.variables: list[Any] = []
        self.rows: list[Label] = []
        self.conditions: list[Label] = []
        self.numbers: dict[str, list[Number]] = {name: [] for name in PARTS}
        self.places: dict[str, list[tuple[int, int]]] = {"M": [], "A": []}
        self.intervals: dict[int, tuple[float, float, bool]] = {}

    def programme(self) -> Programme:
        """Read the block."""
        for variable in self.block.component_data_objects(pyo.Var, active=True):
            if not variable.fixed:
                self._column(variable)
        # Rows come first, so that any predicted entry that the walker has met is one too many.
        for constraint in self.block.component_data_objects(pyo.Constraint, active=True):
            self._add_row(constraint)
        objective = self.walker.read(self.objective.expr)
        in_objective, self.walker.met_predicted = self.walker.met_predicted, set()
        integer = [self._add_bounds(variable) for variable in self.variables]
        self._check_used(self.predicted, in_objective, "predicted", "the objective")
        self._add_objective(_readable(objective, self.objective, "The objective"))
        self._check_used(self.known, self.walker.met_known, "known", "the active model")
        patterns = {
            name: np.array(places, dtype=int).reshape(-1, 2).T for name, places in self.places.items()
        }
        return Programme(
            block="" if self.block.parent_block() is None else self.block.name,
            sense=int(self.objective.sense),
            predicted=self.predicted,
            known=self.known,
            variables=self._variable_labels(),
            rows=tuple(self.rows),
            conditions=tuple(self.conditions),
            integer=np.array(integer, dtype=bool),
            patterns={name: (rows.copy(), columns.copy()) for name, (rows, columns) in patterns.items()},
            parts={name: Entries.of(numbers) for name, numbers in self.numbers.items()},
            tape=tuple(self.walker.steps),
        )

    def _column(self, variable: Any) -> int:
        column = self.columns.get(id(variable))
        if column is None:
            column = self.columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return column

    def _read(self, expression: Any, owner: Any, kind: str) -> Polynomial:
        result = self.walker.read(expression)
        if self.walker.met_predicted:
            raise InputError(
                f"{kind} {owner.name!r} holds the predicted "
                f"{self.outputs[min(self.walker.met_predicted)].name!r}. Only the objective may be "
                "predicted: use a separate Param there, and list it as known."
            )
        return _readable(result, owner, kind)

    def _bound(self, expression: Any, side: int, owner: Any, kind: str) -> Number:
        """Read a lower (`side` -1) or upper (+1) bound."""
        if expression is None:
            return side * math.inf
        polynomial = self._read(expression, owner, kind)
        if not is_constant(polynomial):
            raise InputError(f"{kind} {owner.name!r} holds a free variable in a bound. Use a constraint.")
        bound = polynomial.get(CONSTANT, 0.0)
        # Modellers write 1e20 or 1e30 for "no bound", and solvers read it so.
        return side * math.inf if not isinstance(bound, Symbol) and side * bound >= INFINITE_BOUND else bound

    def _add_row(self, constraint: Any) -> None:
        try:
            below, body, above = constraint.to_bounded_expression()
        except ValueError:
            raise InputError(
                f"Constraint {constraint.name!r} is a range with a variable at one end. Split it in two."
            ) from None
        terms = self._read(body, constraint, "Constraint")
        bounds = {
            side: self._bound(end, side, constraint, "Constraint") for side, end in ((-1, below), (1, above))
        }
        present = {side: bound for side, bound in bounds.items() if bound != side * math.inf}
        constant = terms.get(CONSTANT, 0.0)
        if is_constant(terms):
            for side, bound in present.items():
                scale = apply("max", 1.0, apply("abs", bound))
                self.conditions.append(self.namer.label(constraint))
                self.numbers["violation"].append(apply("div", (constant + -bound) * float(side), scale))
        elif present:
            for (column, _), factor in terms.items():
                if column is not None:
                    self.places["A"].append((len(self.rows), column))
                    self.numbers["A"].append(factor)
            self.rows.append(self.namer.label(constraint))
            if constant in (math.inf, -math.inf):  # it would pass for a missing bound
                constant = math.nan
            for side, name in ((-1, "row_lower"), (1, "row_upper")):
                self.numbers[name].append(bounds[side] + -constant if side in present else bounds[side])

    def _add_bounds(self, variable: Any) -> bool:
        """Note a variable's bounds, and tell whether it is an integer."""
        if id(variable.domain) not in self.intervals:
            self.intervals[id(variable.domain)] = _interval(variable)
        least, most, integer = self.intervals[id(variable.domain)]
        # The public `lower` and `upper` would build an expression for each variable.
        for name, own, side, limit in (("lower", variable._lb, -1, least), ("upper", variable._ub, 1, most)):
            bound = self._bound(own, side, variable, "The bound of variable")
            if bound == side * math.inf:
                bound = limit
            elif math.isfinite(limit):
                bound = apply("min" if side > 0 else "max", bound, limit)
            self.numbers[name].append(bound)
        return integer

    def _add_objective(self, terms: Polynomial) -> None:
        numbers = self.numbers
        numbers.update(m=[0.0] * len(self.outputs), c=[0.0] * len(self.variables), k=[0.0])
        for (column, output), factor in terms.items():
            if column is not None and output is not None:
                self.places["M"].append((output, column))
                numbers["M"].append(factor)
            elif column is not None:
                numbers["c"][column] = factor
            elif output is not None:
                numbers["m"][output] = factor
            else:
                numbers["k"][0] = factor

    @staticmethod
    def _check_used(parameters: tuple[Parameter, ...], met: set[int], role: str, place: str) -> None:
        start = 0
        for name, labels in parameters:
            if met.isdisjoint(range(start, start + len(labels))):
                raise InputError(
                    f"The {role} Param {name!r} does not appear in {place}. Likely causes: it was read with "
                    "value() or passed to fix(), which keep only its number; a sum ran over the Param, which "
                    "is empty until it has values, and not over its index set; or it belongs to another "
                    "model, such as the one this was cloned from. Use the Param itself, or remove it from "
                    f"{role}=."
                )
            start += len(labels)

    def _variable_labels(self) -> tuple[Label, ...]:
        if not self.variables:
            raise InputError("The model has no free variable, so there is nothing to decide. Unfix one.")
        for variable in self.variables:
            if variable.ctype is not pyo.Var:
                raise InputError(
                    f"{variable.name!r} is a {variable.ctype.__name__}. Discretise or transform the model "
                    "first."
                )
        labels = tuple(map(self.namer.label, self.variables))
        twins = [name for name, count in Counter(label.name for label in labels).items() if count > 1]
        if twins:
            raise InputError(
                f"Several variables are called {listing(twins)}, as when a model uses those of another. "
                "Put them all on one model."
            )
        return labels


def _readable(result: Result, owner: Any, kind: str) -> Polynomial:
    if isinstance(result, Fault):
        term = str(result.term)
        term = term if len(term) <= _LONGEST_TERM else term[:_LONGEST_TERM] + " ..."
        raise InputError(f"{kind} {owner.name!r} has the term {term}, which {result.reason}.")
    return result


def _interval(variable: Any) -> tuple[float, float, bool]:
    """Return the ends of a variable's domain, and whether it holds only integers."""
    least, most, step = (None, None, 0) if variable.domain is pyo.Any else variable.domain.get_interval()
    whole = all(end is None or (step == 1 and float(end).is_integer()) for end in (least, most))
    if step != 0 and not (step == 1 and whole):
        raise InputError(
            f"The domain of variable {variable.name!r} is neither an interval nor a run of integers. "
            "Use Reals or Integers with bounds, and binary variables for the gaps."
        )
    return -math.inf if least is None else float(least), math.inf if most is None else float(most), step == 1
