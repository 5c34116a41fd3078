"""Expand many Pyomo expressions into one sparse matrix.

Sums, scalar multiples and named expressions are walked here, straight into flat lists, which is several times
quicker than Pyomo's `generate_standard_repn`. Whatever else an expression holds is left to that function.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
)
from pyomo.repn import generate_standard_repn

from pyomo_ddr.errors import InputError
from pyomo_ddr.programme.batch import Array

# A row of fixed variables still holds if it misses by this share of its value: a solver's rounding.
_FIXED_ROW_ERROR = 1e-8


class OutOfTime(Exception):
    """The deadline passed while the model was being read."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """Expressions as ``constant + linear @ x + x'Q x``, over the unfixed `variables` that they use.

    `quadratic` holds the symmetric ``Q`` of those expressions that have one, by their position.
    """

    variables: list[Any]
    constant: Array
    linear: sp.csr_matrix
    quadratic: dict[int, sp.coo_matrix]
    fixed: list[Any]


class Expander:
    """Collects expressions one by one, with Params and fixed variables at their values."""

    def __init__(self, deadline: float = math.inf) -> None:
        self._deadline = deadline
        self._owners: list[Any] = []
        self._constants: list[float] = []
        self._starts = [0]
        self._variables: list[Any] = []
        self._coefficients: list[float] = []
        self._products: dict[int, list[tuple[Any, Any, float]]] = {}
        self._remainder: list[Any] = []

    def add(self, expression: Any, owner: Any) -> None:
        """Add an expression of the component `owner`, which errors name."""
        try:
            constant = self._walk(expression, 1.0)
            repn = generate_standard_repn(SumExpression(self._remainder)) if self._remainder else None
        except (ValueError, TypeError, ArithmeticError) as error:
            raise _without_value(owner, f" Pyomo says: {error}") from error
        if repn is not None:
            self._remainder = []
            constant += self._add_expanded(repn, owner)
        self._owners.append(owner)
        self._constants.append(constant)
        self._starts.append(len(self._variables))

    def add_rows(self, rows: Iterable[Any]) -> Array:
        """Add the body of each row, and return their lower and upper ends as two columns."""
        ends = []
        for row in rows:
            if time.monotonic() > self._deadline:
                raise OutOfTime
            try:
                lower, body, upper = row.to_bounded_expression(True)
            except ValueError as error:
                raise _without_bounds(row, error) from error
            ends.append((lower, upper))
            self.add(body, row)
        return _intervals(ends)

    def expansion(self) -> Expansion:
        """Return all that was added, with the variables numbered in the order of their first use."""
        factors = [variable for terms in self._products.values() for term in terms for variable in term[:2]]
        variables, columns = _numbered(self._variables + factors)
        linear_columns, factor_columns = np.split(columns, [len(self._variables)])
        shape = (len(self._owners), len(variables))
        linear = sp.csr_matrix((np.array(self._coefficients, float), linear_columns, self._starts), shape)
        linear.sum_duplicates()
        linear.eliminate_zeros()

        is_fixed = np.array([variable.fixed for variable in variables], dtype=bool)
        fixed = [variables[i] for i in np.flatnonzero(is_fixed)]
        constant = np.array(self._constants, float) + self._fixed_part(linear[:, is_fixed], fixed)
        # Times 0, an infinite coefficient gives NaN.
        self._refuse_unless_finite(constant + abs(linear) @ np.zeros(len(variables)))

        used = np.zeros(len(variables), dtype=bool)
        used[linear.indices] = used[factor_columns] = True
        used &= ~is_fixed
        renumbered = (np.cumsum(used) - 1)[factor_columns].reshape(-1, 2)
        quadratic = self._quadratic_forms(renumbered, int(used.sum()))
        free = [variables[i] for i in np.flatnonzero(used).tolist()]
        return Expansion(free, constant, linear[:, used], quadratic, fixed)

    def _walk(self, node: Any, factor: float) -> float:
        """Collect the terms of ``factor * node``, and return its constant."""
        kind = type(node)
        if kind is LinearExpression or kind is SumExpression:
            return self._walk_sum(node.args, factor)
        if kind in native_numeric_types:
            return factor * node
        if kind is MonomialTermExpression:
            return self._walk_sum((node,), factor)
        if kind is ProductExpression:
            for scalar, other in (node.args, node.args[::-1]):
                if type(scalar) in native_numeric_types or not scalar.is_potentially_variable():
                    factor *= pyo.value(scalar)
                    return self._walk(other, factor) if factor else 0.0
        elif kind is NegationExpression:
            return self._walk(node.args[0], -factor)
        elif node is None:
            raise ValueError("an Expression is empty")
        elif not node.is_potentially_variable():
            return factor * pyo.value(node)
        elif node.is_named_expression_type():
            return self._walk(node.expr, factor)
        elif node.is_variable_type():
            self._variables.append(node)
            self._coefficients.append(factor)
            return 0.0
        self._remainder.append(ProductExpression((factor, node)))
        return 0.0

    def _walk_sum(self, terms: Iterable[Any], factor: float) -> float:
        variables, coefficients, constant = self._variables, self._coefficients, 0.0
        for term in terms:
            if type(term) is MonomialTermExpression:
                coefficient, variable = term.args
                if type(coefficient) is not float:
                    coefficient = pyo.value(coefficient)
                variables.append(variable)
                coefficients.append(factor * coefficient)
            elif type(term) is VarData:
                variables.append(term)
                coefficients.append(factor)
            else:
                constant += self._walk(term, factor)
        return constant

    def _add_expanded(self, repn: Any, owner: Any) -> float:
        if repn.nonlinear_expr is not None:
            raise InputError(
                f"'{owner.name}' is neither linear nor quadratic: {repn.nonlinear_expr!s:.200}. "
                "Rewrite that term, or use a nonlinear solver."
            )
        if not all(map(math.isfinite, repn.quadratic_coefs)):
            raise _not_finite(owner)
        self._variables += repn.linear_vars
        self._coefficients += repn.linear_coefs
        pairs = zip(repn.quadratic_vars, repn.quadratic_coefs, strict=True)
        if products := [(x, y, value) for (x, y), value in pairs if value]:
            self._products[len(self._owners)] = products
        return repn.constant

    def _fixed_part(self, matrix: sp.csr_matrix, fixed: list[Any]) -> Array:
        empty = np.array([variable.value is None for variable in fixed], dtype=float)
        for position in np.flatnonzero(abs(matrix) @ empty > 0):
            raise _without_value(self._owners[position])
        return matrix @ np.array([variable.value or 0.0 for variable in fixed], dtype=float)

    def _refuse_unless_finite(self, values: Array) -> None:
        for position in np.flatnonzero(~np.isfinite(values)):
            raise _not_finite(self._owners[position])

    def _quadratic_forms(self, pairs: Array, size: int) -> dict[int, sp.coo_matrix]:
        forms, start = {}, 0
        for position, terms in self._products.items():
            left, right = pairs[start : start + len(terms)].T
            halves = np.tile([value / 2 for _, _, value in terms], 2)
            forms[position] = sp.coo_matrix((halves, (np.r_[left, right], np.r_[right, left])), (size, size))
            start += len(terms)
        return forms


def row_limits(ends: Array, constant: Array, is_constant: Array) -> tuple[Array, Array]:
    """Move the bodies' constants into their rows' ends, and free the rows without variables that hold."""
    lower, upper = (ends - constant[:, None]).T
    holds = np.maximum(lower, -upper) <= _FIXED_ROW_ERROR * np.maximum(1.0, np.abs(constant))
    return np.where(is_constant & holds, -np.inf, lower), np.where(is_constant & holds, np.inf, upper)


def variable_limits(variables: list[Any]) -> tuple[Array, Array, Array]:
    """Return the variables' lower and upper bounds, and which are integer."""
    is_integer: dict[int, bool] = {}
    for variable in {id(each.domain): each for each in variables}.values():
        if not (variable.is_continuous() or variable.is_integer()):
            raise InputError(
                f"The domain of '{variable.name}' is neither an interval nor a range of integers. Model its "
                "values with binary variables."
            )
        is_integer[id(variable.domain)] = variable.is_integer()
    ends = []
    for variable in variables:
        try:
            ends.append(variable.bounds)
        except ValueError as error:
            raise _without_bounds(variable, error) from error
    lower, upper = _intervals(ends).T.copy()
    return lower, upper, np.array([is_integer[id(each.domain)] for each in variables], dtype=bool)


def _intervals(ends: list[tuple[Any, Any]]) -> Array:
    # NumPy reads None as NaN, and Pyomo has refused any real NaN.
    values = np.array(ends, dtype=float).reshape(-1, 2)
    return np.where(np.isnan(values), [-np.inf, np.inf], values)


def _numbered(variables: list[Any]) -> tuple[list[Any], Array]:
    """Return the distinct variables in the order of their first use, and each use's position among them."""
    ids = np.fromiter(map(id, variables), dtype=np.uint64, count=len(variables))
    _, first_use, distinct = np.unique(ids, return_index=True, return_inverse=True)
    order = np.argsort(first_use)
    return [variables[i] for i in first_use[order].tolist()], np.argsort(order)[distinct]


def _without_value(owner: Any, details: str = "") -> InputError:
    return InputError(
        f"'{owner.name}' cannot be evaluated: give each of its Params and fixed variables a usable value."
        + details
    )


def _without_bounds(owner: Any, error: Exception) -> InputError:
    return InputError(f"The bounds of '{owner.name}' are not usable numbers. Pyomo says: {error}")


def _not_finite(owner: Any) -> InputError:
    return InputError(f"'{owner.name}' holds a number that is NaN or infinite. Make it finite.")
