"""Expressions that are linear in the variables and affine in the predicted entries, as dicts of terms."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

from pyomo_ddr.programme.tape import Number

#: The column of a variable and the position of a predicted entry; None where the term has none.
Monomial: TypeAlias = tuple[int | None, int | None]
Polynomial: TypeAlias = dict[Monomial, Number]
CONSTANT: Monomial = (None, None)


def is_constant(polynomial: Polynomial) -> bool:
    """Tell whether a polynomial has neither a variable nor a predicted entry."""
    return len(polynomial) == (CONSTANT in polynomial)


def constant(value: Number) -> Polynomial:
    """Return the polynomial of a number."""
    return {} if value == 0 else {CONSTANT: value}


def pruned(polynomial: Polynomial) -> Polynomial:
    """Return a polynomial without its zero terms."""
    return {monomial: factor for monomial, factor in polynomial.items() if factor != 0}


def scaled(polynomial: Polynomial, scale: Number) -> Polynomial:
    """Multiply a polynomial by a number."""
    return pruned({monomial: factor * scale for monomial, factor in polynomial.items()})


def total(parts: Iterable[Polynomial]) -> Polynomial:
    """Add polynomials."""
    result: Polynomial = {}
    for part in parts:
        for monomial, factor in part.items():
            result[monomial] = result[monomial] + factor if monomial in result else factor
    return pruned(result)


def columns_of(polynomial: Polynomial) -> set[int]:
    """Return the columns of a polynomial's variables."""
    return {column for column, _ in polynomial if column is not None}


def outputs_of(polynomial: Polynomial) -> set[int]:
    """Return the positions of a polynomial's predicted entries."""
    return {output for _, output in polynomial if output is not None}
