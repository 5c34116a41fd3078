"""The compiled simplex method on one region's samples, with a basis kept for each."""

from __future__ import annotations

from functools import partial

import numpy as np

from pyomo_ddr.oracles.answer import KEPT_BASIS_BYTES, Answer, Query
from pyomo_ddr.oracles.feasibility import FEASIBILITY_TOLERANCE, Constraints
from pyomo_ddr.oracles.region import Region
from pyomo_ddr.oracles.simplex.arrays import (
    AT_LOWER,
    BASIC,
    OPTIMAL,
    ROW_TOLERANCE,
    TIED,
    Request,
    Results,
    ScaledRegions,
    Workspace,
    new_workspace,
)
from pyomo_ddr.oracles.threads import Workers
from pyomo_ddr.programme.batch import Array

# A pivot here costs time in proportion to the whole model, and in HiGHS to the part that it changes. At these
# sizes a first solve takes about twice as long as there, and a warm one still a fraction.
_MAX_ENTRIES, _MAX_ROWS = 20_000, 300
# With at most two entries in each column, a basis is nearly triangular and its inverse stays sparse.
_MAX_ROWS_WITHOUT_FILL = 1_000
_SAMPLES_FOR_TYPICAL_COST = 50
_NO_VECTOR, _NO_TABLE = np.zeros(0), np.zeros((0, 0))


def suits_simplex(region: Region) -> bool:
    """Tell whether the compiled simplex method is likely to beat a warm HiGHS on the region's LPs."""
    fills_in = np.bincount(region.A.columns).max(initial=0) > 2
    max_rows = _MAX_ROWS if fills_in else _MAX_ROWS_WITHOUT_FILL
    return region.A.shape[0] <= max_rows and len(region.A.rows) + region.width <= _MAX_ENTRIES


class Simplex:
    """Solves the LPs of a region, whose `constraints` in the user's units say what must hold.

    A basis is one byte for each variable and row. A sample's first solve starts from the *root*, the optimal
    basis at a typical cost. So does every solve of the samples for which there is no room.
    """

    def __init__(self, region: Region, constraints: Constraints, n_jobs: int | None) -> None:
        self._workers = Workers(partial(new_workspace, region.A), n_jobs)
        self._root: Array | None = None
        self.bind(region, constraints)

    def bind(self, region: Region, constraints: Constraints) -> None:
        """Turn to a region with the same pattern, keeping the root."""
        floor = FEASIBILITY_TOLERANCE * constraints.row_floor * region.row_scale
        numbers = (region.A.data, region.lower, region.upper, np.minimum(floor, ROW_TOLERANCE))
        entries, lower, upper, allowance = (_plain(part) for part in numbers)
        whole = np.array(constraints.integer, dtype=bool)
        self._samples = ScaledRegions(entries, lower, upper, allowance, _plain(region.column_scale), whole)
        self.forget_samples()

    def forget_samples(self) -> None:
        """Drop the kept bases."""
        self._bases = np.zeros((0, self._samples.lower.shape[1]), np.int8)

    def solve(self, query: Query, answer: Answer) -> Array:
        """Fill in `answer`, and return the rows that are left: infeasible, unbounded, or failing a check."""
        cost, samples = np.ascontiguousarray(query.cost, np.float64), query.samples
        self._check_fit(cost, samples)
        if self._root is None:
            self._root = self._find_root(cost, samples[:1])
        kept = self._make_room(self._root, int(samples.max()) + 1)
        # The last row of the table stays the root, for the samples beyond it.
        places = np.minimum(samples, kept)
        request = Request(
            cost,
            samples,
            self._bases[places],
            _NO_TABLE if query.own_tie_break is None else _plain(query.own_tie_break),
            _NO_VECTOR if query.tie_break is None else _plain(query.tie_break),
        )
        reduced = _NO_TABLE if answer.reduced is None else answer.reduced
        results = Results(np.empty(len(cost), np.int8), answer.y, answer.radius, reduced)
        self._run(request, results)
        self._bases[places] = request.bases
        self._bases[kept] = self._root
        left = (results.outcome != OPTIMAL).nonzero()[0]
        return self._start_again(request, results, left) if len(left) else left

    def _check_fit(self, cost: Array, samples: Array) -> None:
        """Refuse what would make the loops, which check no index, read past the end of an array."""
        size = max(len(self._samples.entries), len(self._samples.lower))
        if cost.shape != (len(samples), len(self._samples.column_scale)):
            raise ValueError(f"Costs of shape {cost.shape} do not fit the samples and the variables.")
        if samples.min() < 0 or (size > 1 and samples.max() >= size):
            raise IndexError("A sample's number is out of range.")

    def _start_again(self, request: Request, results: Results, rows: Array) -> Array:
        """Solve `rows` from a basis that depends on no other sample or call, and return those still left."""
        own_tie_break = request.own_tie_break[rows] if len(request.own_tie_break) else _NO_TABLE
        bases = self._logical_bases(len(rows))
        again = Results(*(part[rows] if len(part) else part for part in results))
        self._run(
            Request(request.cost[rows], request.samples[rows], bases, own_tie_break, request.tie_break), again
        )
        for part, found in zip(results, again, strict=True):
            if len(part):
                part[rows] = found
        return np.asarray(rows[(again.outcome != OPTIMAL) & (again.outcome != TIED)])

    def _logical_bases(self, count: int) -> Array:
        bases = np.full((count, self._bases.shape[1]), BASIC, np.int8)
        bases[:, : len(self._samples.column_scale)] = AT_LOWER
        return bases

    def _run(self, request: Request, results: Results) -> None:
        from pyomo_ddr.oracles.simplex.vertices import solve_rows

        def work(workspace: Workspace, first: int, last: int) -> None:
            solve_rows(workspace, self._samples, request, results, first, last)

        self._workers.share_out(work, len(request.cost))

    def _find_root(self, cost: Array, sample: Array) -> Array:
        step = -(-len(cost) // _SAMPLES_FOR_TYPICAL_COST)
        typical = _plain(np.median(cost[::step], axis=0, keepdims=True))
        bases = self._logical_bases(1)
        results = Results(np.empty(1, np.int8), np.empty(typical.shape), np.empty(1), _NO_TABLE)
        self._run(Request(typical, sample, bases, _NO_TABLE, _NO_VECTOR), results)
        return np.asarray(bases[0])

    def _make_room(self, root: Array, samples: int) -> int:
        """Extend the table of bases to `samples`, within its budget. Return how many samples it holds."""
        missing = min(samples, KEPT_BASIS_BYTES // len(root)) + 1 - len(self._bases)
        if missing > 0:
            self._bases = np.concatenate([self._bases, root[None].repeat(missing, axis=0)])
        return len(self._bases) - 1


def _plain(values: Array) -> Array:
    """Return a copy of the one kind that the loops are compiled for."""
    return np.array(values, dtype=np.float64, order="C")
