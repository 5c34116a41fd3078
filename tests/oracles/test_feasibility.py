"""Violations in the user's own units."""

import numpy as np
import pytest

from pyomo_ddr.oracles.feasibility import Constraints


def switch(row, upper):
    """One row over an amount and a binary."""
    return Constraints.from_arrays([row], [-np.inf], [upper], [0, 0], [np.inf, 1], [False, True])


@pytest.mark.parametrize("M", [1e3, 1e9, 1e12])
def test_a_big_m_excuses_nothing(M):
    closed = switch([1, -M], 0).violations(np.array([[6, 0], [6, 6 / M], [6, 1], [1e-12, 0]]))
    assert closed.feasible.tolist() == [False, False, True, True]
    assert (closed.amount[0], closed.place[0]) == (6, 2)
    capped = switch([1, M], M + 5).violations(np.array([[5.01, 1], [5, 1], [100, 0]]))
    assert capped.feasible.tolist() == [False, True, True]


def test_bounds_fractions_and_missing_values_count():
    found = switch([1, -10], 0).violations(np.array([[-2, 1], [1, 0.75], [np.nan, 1], [1, 2]]))
    assert found.amount.tolist() == [2, 0.25, np.inf, 1]
    assert found.place.tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_verdict_is_the_same_in_any_units(unit):
    rows = Constraints.from_arrays([[1, 1]], [unit], [unit], [0, 0], [unit, unit], [False, False])
    Y = unit * np.array([[0.3, 0.7 + 1e-10], [0.3, 0.7 + 1e-5]])
    assert rows.violations(Y).feasible.tolist() == [True, False]


def test_one_huge_value_excuses_no_other_row():
    rows = Constraints.from_arrays([[1, 0]], [1], [np.inf], [0, 0], [np.inf, np.inf], [False, False])
    assert rows.violations(np.array([[1, 1e8], [0.99999, 1e8]])).feasible.tolist() == [True, False]
