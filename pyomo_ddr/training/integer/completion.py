"""New points for a sample, from the integer parts of other samples' points.

Where a known demand differs, another day's plan is infeasible, but its on/off pattern often still works. For
each sample:

1. Solve the LP relaxation, and take the integer parts of the few solved points that are nearest to it.
2. Solve the relaxation again with a penalty for leaving each part. A penalty, unlike fixed bounds, leaves the
   region as it is, so the LP is never infeasible, and it starts from a kept basis.
3. If a variable is fractional in spite of its penalty, push it the other way, and solve once more.
4. Add the best whole solution to the pool.
"""

from __future__ import annotations

import time

import numpy as np

from pyomo_ddr.oracles.feasibility import FEASIBILITY_TOLERANCE, violations
from pyomo_ddr.oracles.oracle import Answer, Oracle
from pyomo_ddr.programme.batch import Array, row_dot
from pyomo_ddr.training.pool import Pool

# Moving an integer variable by 1 costs this many times the size of a whole objective.
_PENALTY = 1e3
_MOST_PARTS, _REPAIRS = 2_000, 2
#: The integer parts to try where it is done often. Each costs an LP solve or two.
FEW_TRIES = 3


def complete(
    pool: Pool, relaxation: Oracle, cost: Array, samples: Array, tries: int = 10, deadline: float = np.inf
) -> None:
    """Add to `pool` the best completion of `tries` integer parts for each row of `cost`.

    `relaxation` solves the LP relaxation of the pool's batch. A programme with no continuous variable has
    nothing to complete.
    """
    batch = pool.batch.take(samples)
    points, lenders = (each[-_MOST_PARTS:] for each in pool.found_for())
    if batch.integer.all() or not (len(points) and len(samples)):
        return
    distinct = np.unique(points[:, batch.integer], axis=0, return_index=True)[1]
    points, lenders = points[distinct], lenders[distinct]

    best = pool.minimise(cost, samples).y
    best_value = np.nan_to_num(row_dot(cost, best), nan=np.inf)
    lender, improved = np.zeros(len(cost), dtype=int), np.zeros(len(cost), dtype=bool)
    for tried in _nearest(points, relaxation.minimise(cost, samples).y)[:, :tries].T:
        if time.monotonic() > deadline:
            break
        y, feasible = _completed(relaxation, cost, samples, points[tried])
        value = row_dot(cost, y)
        better = feasible & (value < best_value)
        best[better], best_value[better], lender[better] = y[better], value[better], lenders[tried[better]]
        improved |= better
    pool.add(best[improved], samples[improved], lenders=lender[improved])


def _nearest(points: Array, targets: Array) -> Array:
    """Order the points by their distance from each target, with every variable in its own spread."""
    centre, spread = points.mean(axis=0), points.std(axis=0)
    spread = np.where(np.ptp(points, axis=0) > FEASIBILITY_TOLERANCE * abs(centre), spread, np.inf)
    points, targets = (points - centre) / spread, (targets - centre) / spread
    return np.argsort(row_dot(points, points) - 2 * targets @ points.T, axis=1, kind="stable")


def _completed(relaxation: Oracle, cost: Array, samples: Array, held: Array) -> tuple[Array, Array]:
    """Return points with about the integer parts of `held`, and which of them are feasible."""
    batch = relaxation.batch.take(samples)
    # Only a variable at one of its bounds can be held there by a linear cost.
    direction = batch.integer * ((held <= batch.lower).astype(float) - (held >= batch.upper))
    penalty = _PENALTY * row_dot(abs(cost), abs(held))[:, None] * direction
    can_turn = np.isfinite(batch.lower[0]) & np.isfinite(batch.upper[0])
    y, rows = np.zeros(cost.shape), np.arange(len(cost))
    for _ in range(1 + _REPAIRS):
        answer = relaxation.minimise(cost[rows] + penalty[rows], samples[rows])
        y[rows] = np.where(answer.unbounded[:, None], np.nan, answer.y)
        fractional = batch.integer & can_turn & (abs(y - np.round(y)) > FEASIBILITY_TOLERANCE)
        penalty[fractional] *= -1
        if not len(rows := np.flatnonzero(fractional.any(axis=1))):
            break
    whole = np.where(batch.integer, np.round(y) + 0.0, y)
    # The oracle has checked its own points, which leaves those that rounding moved, and rays.
    feasible = (whole == y).all(axis=1)
    if len(moved := np.flatnonzero(~feasible & np.isfinite(y).all(axis=1))):
        feasible[moved] = violations(batch.take(moved), whole[moved]).feasible
    return whole, feasible


class CompletingPool:
    """A pool that completes a few integer parts for each cost before it answers."""

    def __init__(self, pool: Pool, relaxation: Oracle) -> None:
        self.pool, self.relaxation = pool, relaxation

    def minimise(self, cost: Array, samples: Array | None = None) -> Answer:
        """Return a good point for each row of `cost`, which belongs to that row of `samples`."""
        samples = np.arange(len(cost)) if samples is None else samples
        complete(self.pool, self.relaxation, cost, samples, FEW_TRIES)
        return self.pool.minimise(cost, samples)
