"""The valuation v: one pass of the oracle over the samples, at given weights."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ddr.oracles.oracle import Oracle
from pyomo_ddr.programme.batch import Array, Batch, by_rows, row_dot
from pyomo_ddr.training.blend import blend
from pyomo_ddr.training.design import Design
from pyomo_ddr.training.interior_point.copies import StandardForm

# Relative to the largest cost, a ray this level is taken as level.
_LEVEL = 1e-9
_KEPT_POINTS = 20_000
_CHUNK_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Sweep:
    """Each sample's blend, its costs, and a best decision or, where `unbounded`, a ray."""

    blend: Array
    cost: Array
    y: Array
    unbounded: Array


class Valuation:
    """The samples at which predictions are valued, and what the oracle has told of them so far.

    `origin` holds their least-squares predictions, and `Z` their outcomes if they have any.
    """

    def __init__(self, oracle: Oracle, design: Design, origin: Array, Z: Array | None, share: Array) -> None:
        self.oracle, self.batch, self.design = oracle, oracle.batch, design
        self.origin, self.Z, self.share = origin, Z, share
        shape = (self.batch.size, len(self.batch.variables))
        self._solved_at, self._y = np.zeros(shape), np.zeros(shape)
        self._radius = np.full(shape[0], -1.0)
        self._points = np.zeros((0, shape[1]))
        self.shares_points = oracle.integer and self.batch.shared_region

    @cached_property
    def form(self) -> StandardForm | None:
        """The LP in the form that the interior-point method takes, if all samples share its matrices."""
        if self.oracle.integer or not (self.batch.A.shared and self.batch.M.shared):
            return None
        form = StandardForm(self.batch, self.oracle.region)
        return form if len(form.moving) else None

    def blend(self, predictions: Array, mu: float) -> Array:
        """Return ``mu z + (1 - mu) f``."""
        if self.Z is None:
            return predictions
        return by_rows(lambda z, f: blend(z, f, mu), self.Z, predictions)

    def blend_at(self, theta: Array, mu: float) -> Array:
        """Return the blend at the weights `theta`."""
        predictions = self.design.predict(theta)
        predictions += self.origin
        return self.blend(predictions, mu)

    def sweep(self, blend: Array, only: Array | None = None) -> Sweep:
        """Solve at `blend` the samples whose kept vertex may have changed, or `only` those marked."""
        cost = self.batch.cost(blend)
        moved = by_rows(lambda new, old: self.oracle.distance(new - old), cost, self._solved_at)
        stale = moved > self._radius
        rows = np.flatnonzero(stale if only is None else stale & only)
        unbounded = np.zeros(len(cost), dtype=bool)
        if len(rows):
            asked = cost if len(rows) == len(cost) else cost[rows]
            flat = 0.0 if self.oracle.bounded else _LEVEL * max(self._largest_cost, self._largest(cost))
            answer = self.oracle.minimise_leniently(asked, rows, flat=flat)
            self._solved_at[rows], self._y[rows], unbounded[rows] = asked, answer.y, answer.unbounded
            self._radius[rows] = np.where(answer.unbounded, -1.0, answer.radius)
            if self.shares_points:
                self.remember(answer.y[~answer.unbounded])
        return Sweep(blend, cost, self._y.copy(), unbounded)

    def remember(self, points: Array) -> None:
        """Keep integer points that all samples may use."""
        if self.shares_points:
            points = np.vstack([points, self._points])
            self._points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])[:_KEPT_POINTS]]

    def guess(self, blend: Array) -> Sweep:
        """Return each sample's best among the kept points, without calling a solver."""
        cost = self.batch.cost(blend)
        chunk = max(1, _CHUNK_ENTRIES // len(self._points))
        best = [
            (cost[first : first + chunk] @ self._points.T).argmin(axis=1)
            for first in range(0, len(cost), chunk)
        ]
        return Sweep(blend, cost, self._points[np.concatenate(best)], np.zeros(len(cost), dtype=bool))

    def feasible_points(self, sweep: Sweep) -> Array:
        """Return the sweep's decisions, with some feasible point in place of each ray."""
        if not sweep.unbounded.any():
            return sweep.y
        rows, points = np.flatnonzero(sweep.unbounded), sweep.y.copy()
        points[rows] = self.oracle.minimise(np.zeros((len(rows), points.shape[1])), rows).y
        return points

    def is_finite(self, sweep: Sweep) -> bool:
        """Tell whether every sample that counts has a finite optimum."""
        return not (sweep.unbounded & (self.share > 0)).any()

    def value(self, sweep: Sweep) -> float:
        """Return v, in the user's units."""
        if not self.is_finite(sweep):
            return -self.batch.sense * np.inf
        return float(self.share @ self.batch.objective(sweep.y, sweep.blend))

    def gross_value(self, y: Array, blend: Array) -> float:
        """Return the mean size of the objective's terms, which no cancellation can hide."""

        def sizes(batch: Batch, y: Array, blend: Array) -> Array:
            return row_dot(np.abs(blend), np.abs(batch.exposure(y))) + row_dot(np.abs(y), np.abs(batch.c))

        return float(self.share @ by_rows(sizes, self.batch, y, blend))

    @cached_property
    def unit_exposure(self) -> float:
        """The exposure of a small decision, for scale where every optimal exposure is zero."""
        M, region = self.batch.M, self.oracle.region
        bounds = np.abs(np.concatenate([region.lower.ravel(), region.upper.ravel(), [1.0]]))
        sizes = np.abs(M.data).max(axis=0) * region.column_scale[M.columns] * bounds[bounds > 1e-9].min()
        return float(np.median(sizes)) if len(sizes) else 0.0

    @cached_property
    def _largest_cost(self) -> float:
        return self._largest(self.batch.cost(self.origin))

    def _largest(self, cost: Array) -> float:
        return float(self.share @ np.abs(cost * self.oracle.region.column_scale).max(axis=1))
