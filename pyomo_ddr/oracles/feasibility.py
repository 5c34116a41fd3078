"""Whether decisions hold in the user's own rows, bounds and units.

A row may be missed by a small share of its continuous terms, as they stand at the point. Integer terms are
exact once rounded, and earn no allowance but that of floating-point addition. So in ``x <= M b`` or
``x + M b <= M``, the size of ``M`` excuses nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_ddr.programme.batch import Array, Batch, SampleMatrix, Selection, take_rows

#: The share of its continuous terms by which a row may be missed: a hundred times what we ask of solvers.
FEASIBILITY_TOLERANCE = 1e-7
#: The error of adding up a row's terms in double precision, relative to their sizes.
ADDITION_ERROR = 4 * float(np.finfo(float).eps)
#: A value that should be 0 may hold this share of the decision's largest value, left by cancellation.
_CANCELLATION_ERROR = 1e-12
#: A bound such as 0.3 / 0.1 is meant as the whole number beside it.
_NEARLY_WHOLE = 1e-9


@dataclass(frozen=True)
class Violations:
    """The worst violation of each decision.

    `amount` is in the units of the row or the variable, and `ratio` is that amount over what is allowed
    there. `place` numbers the variables first, then the rows.
    """

    amount: Array
    ratio: Array
    place: Array

    @property
    def feasible(self) -> Array:
        """Which decisions break nothing by more than is allowed."""
        return np.asarray(self.ratio <= 1)


@dataclass(frozen=True, eq=False)
class Constraints:
    """``row_lower <= A y <= row_upper`` and ``lower <= y <= upper``, with ``y[integer]`` whole.

    As in a `Batch`, each bound has one row for each sample, or one row for all.
    """

    A: SampleMatrix
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integer: Array

    @classmethod
    def of(cls, batch: Batch, *, integrality: bool = True) -> Constraints:
        """Return a batch's constraints, or without `integrality` those of its LP relaxation."""
        integer = batch.integer & integrality
        return cls(batch.A, batch.row_lower, batch.row_upper, batch.lower, batch.upper, integer)

    @classmethod
    def from_arrays(
        cls, A: Any, row_lower: Array, row_upper: Array, lower: Array, upper: Array, integer: Array
    ) -> Constraints:
        """Return one programme's constraints, from a sparse or dense matrix and vectors."""
        entries = sp.coo_matrix(A, dtype=float, copy=True)
        entries.sum_duplicates()
        matrix = SampleMatrix(entries.shape, entries.row, entries.col, entries.data[None])
        bounds = [np.asarray(bound, dtype=float)[None] for bound in (row_lower, row_upper, lower, upper)]
        return cls(matrix, bounds[0], bounds[1], bounds[2], bounds[3], np.asarray(integer, dtype=bool))

    @property
    def shared(self) -> bool:
        """Whether all samples have the same constraints."""
        bounds = (self.row_lower, self.row_upper, self.lower, self.upper)
        return self.A.shared and all(len(bound) == 1 for bound in bounds)

    def take(self, samples: Selection) -> Constraints:
        """Select samples."""
        if self.shared:
            return self
        names = ("row_lower", "row_upper", "lower", "upper")
        bounds = {name: take_rows(getattr(self, name), samples) for name in names}
        taken = replace(self, A=self.A.take(samples), **bounds)
        if self.A.shared:  # so is what was computed from the matrix alone
            vars(taken).update(_absolute=self._absolute, _least_coefficient=self._least_coefficient)
        return taken

    def with_whole_bounds(self) -> Constraints:
        """Return the same constraints, with the bounds of the integer variables rounded inwards."""
        if not self.integer.any():
            return self
        lower = np.where(self.integer, np.ceil(self.lower - _NEARLY_WHOLE), self.lower)
        upper = np.where(self.integer, np.floor(self.upper + _NEARLY_WHOLE), self.upper)
        return replace(self, lower=lower, upper=upper)

    def with_row(self, coefficients: Array, limit: float) -> Constraints:
        """Add the row ``coefficients @ y <= limit`` to one sample's constraints."""
        A, columns = self.A, np.flatnonzero(coefficients)
        matrix = SampleMatrix(
            (A.shape[0] + 1, A.shape[1]),
            np.append(A.rows, np.full(len(columns), A.shape[0])),
            np.append(A.columns, columns),
            np.append(A.data, coefficients[columns])[None],
        )
        row_lower, row_upper = np.append(self.row_lower, -np.inf), np.append(self.row_upper, limit)
        return replace(self, A=matrix, row_lower=row_lower[None], row_upper=row_upper[None])

    def first_rows(self, count: int) -> Constraints:
        """Keep only the first `count` rows."""
        A, kept = self.A, self.A.rows < count
        matrix = SampleMatrix((count, A.shape[1]), A.rows[kept], A.columns[kept], A.data[:, kept])
        return replace(
            self, A=matrix, row_lower=self.row_lower[:, :count], row_upper=self.row_upper[:, :count]
        )

    def without_rows(self, marked: Array) -> Constraints:
        """Empty the `marked` rows, and lift their bounds."""
        return replace(
            self,
            A=replace(self.A, data=self.A.data * ~marked[self.A.rows]),
            row_lower=np.where(marked, -np.inf, self.row_lower),
            row_upper=np.where(marked, np.inf, self.row_upper),
        )

    def substituted(self) -> Constraints:
        """Move the terms of one sample's fixed integer variables into the rows' bounds."""
        is_fixed = self.integer & (self.lower == self.upper)[0]
        values = np.where(is_fixed, self.lower, 0.0)
        shift, error = self.A.times(values), ADDITION_ERROR * self._absolute.times(np.abs(values))
        # What cancellation leaves of a zero must not make a row infeasible.
        row_lower, row_upper = (
            np.where(np.abs(side - shift) <= error, 0.0, side - shift)
            for side in (self.row_lower, self.row_upper)
        )
        A = replace(self.A, data=self.A.data * ~is_fixed[self.A.columns])
        return replace(self, A=A, row_lower=row_lower, row_upper=row_upper)

    def rounded(self, Y: Array) -> Array:
        """Return decisions with their integer variables rounded."""
        return np.where(self.integer, np.round(Y) + 0.0, Y)

    def violations(self, Y: Array, tolerance: float = FEASIBILITY_TOLERANCE) -> Violations:
        """Find the worst violation of each row of `Y`, whose integers are rounded before the rows are read.

        A value that is not finite counts as an infinite violation.
        """
        amounts, ratios = self._excess(Y, tolerance)
        place, each = ratios.argmax(axis=1), np.arange(len(Y))
        return Violations(amounts[each, place], ratios[each, place], place)

    def holds(self, y: Array) -> bool:
        """Tell whether one sample's decision is feasible."""
        return bool(self.violations(y[None]).feasible[0])

    def broken_rows(self, y: Array) -> Array:
        """Mark the rows that one sample's decision breaks."""
        return np.asarray(self._excess(y[None], FEASIBILITY_TOLERANCE)[1][0, len(y) :] > 1)

    def _excess(self, Y: Array, tolerance: float) -> tuple[Array, Array]:
        """Return how far each bound and row is missed, and that over what is allowed."""
        is_finite = np.isfinite(Y)
        given = np.where(is_finite, Y, 0.0)
        Y = self.rounded(given)
        sizes = np.abs(Y) * ~self.integer
        largest = sizes.max(axis=1, initial=0.0, keepdims=True)
        # One huge value must not excuse a row in a model whose own numbers are small.
        noise = np.clip(
            tolerance * self._least_bound, ADDITION_ERROR * largest, _CANCELLATION_ERROR * largest
        )

        of_bounds = np.maximum(np.maximum(self.lower - Y, Y - self.upper), np.abs(given - Y))
        of_bounds[~is_finite] = np.inf
        bound_allowance = tolerance * (sizes + self.variable_floor) + noise * ~self.integer

        activity = self.A.times(Y)
        of_rows = np.maximum(self.row_lower - activity, activity - self.row_upper)
        row_allowance = tolerance * (self._absolute.times(sizes) + self.row_floor)
        row_allowance += ADDITION_ERROR * self._absolute.times(np.abs(Y)) + noise * self._least_coefficient

        amounts = np.maximum(np.hstack([of_bounds, of_rows]), 0.0)
        return amounts, amounts / np.hstack([bound_allowance, row_allowance])

    @cached_property
    def variable_floor(self) -> Array:
        """The size that a variable near 0 counts as: 1, or less if its bounds show smaller units."""
        reach = np.maximum(np.abs(self.lower), np.abs(self.upper))
        return np.where((reach > 0) & ~self.integer, np.minimum(reach, 1.0), 1.0)

    @cached_property
    def row_floor(self) -> Array:
        """The size that a row's terms count as when all are near 0: that of the least, and at most 1."""
        terms = self._absolute.data * self.variable_floor[:, self.A.columns]
        return np.minimum(self._least_in_rows(terms), 1.0)

    @cached_property
    def _least_bound(self) -> float:
        """The least size of any bound but 0, and at least 1."""
        continuous = ~self.integer
        bounds = (self.row_lower, self.row_upper, self.lower[:, continuous], self.upper[:, continuous])
        return max(1.0, min(float(np.abs(bound[bound != 0]).min(initial=np.inf)) for bound in bounds))

    @cached_property
    def _absolute(self) -> SampleMatrix:
        return replace(self.A, data=np.abs(self.A.data))

    @cached_property
    def _least_coefficient(self) -> Array:
        """Each row's smallest coefficient of a continuous variable, or 0 if it has none."""
        least = self._least_in_rows(self._absolute.data * ~self.integer[self.A.columns])
        return np.where(np.isfinite(least), least, 0.0)

    def _least_in_rows(self, entries: Array) -> Array:
        least = np.full((self.A.shape[0], len(entries)), np.inf)
        np.minimum.at(least, self.A.rows, np.where(entries > 0, entries, np.inf).T)
        return least.T


def violations(
    batch: Batch, Y: Array, *, integrality: bool = True, tolerance: float = FEASIBILITY_TOLERANCE
) -> Violations:
    """Find the worst violation of each sample's decision; without `integrality`, in the LP relaxation."""
    return Constraints.of(batch, integrality=integrality).violations(Y, tolerance)
