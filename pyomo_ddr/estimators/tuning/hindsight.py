"""The samples' best decisions in hindsight, and what stands in for the MILP solver during a search.

A search solves each sample's programme hundreds of times, which no MILP can afford. Two things can stand in:
the LP relaxation, whose optimum is too good, and the pool of known points, whose optimum is too poor. Which
is nearer depends on the model, so both are tried on samples whose optimum is already known.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_ddr.oracles.oracle import Oracle, OutOfTimeError
from pyomo_ddr.programme.batch import Array, Batch, row_dot
from pyomo_ddr.progress import Notice
from pyomo_ddr.training.integer.completion import CompletingPool, complete
from pyomo_ddr.training.integer.screening import ScreenedOracle
from pyomo_ddr.training.pool import Pool

# The stand-ins are compared on every fifth sample, and on this many at most.
_EVERY, _MOST_COMPARED = 5, 50

StandIn = Oracle | Pool | CompletingPool


@dataclass(frozen=True, eq=False)
class Hindsight:
    """What is known of some samples' programmes at their outcomes `Z`.

    `best` holds the optimal decisions, and `relaxed_best` those of the LP relaxation. For an LP they are
    the same, and there is no `pool`. For a MILP that was not solved (`is_exact` is False) that holds too.
    `trains_on_pool` tells that the pool is nearer than the relaxation as it is, and `scores_on_pool` that it
    is at least once its integer parts are completed.
    """

    batch: Batch
    Z: Array
    best: Array
    relaxed_best: Array
    is_exact: bool = True
    pool: Pool | None = None
    trains_on_pool: bool = False
    scores_on_pool: bool = False

    @classmethod
    def solve(
        cls,
        batch: Batch,
        Z: Array,
        *,
        n_jobs: int | None = None,
        notice: Notice | None = None,
        deadline: float = np.inf,
        integer_deadline: float = np.inf,
    ) -> Hindsight:
        """Solve each sample at its outcome, and give the `notice` from the first few.

        If the MILPs are not done by `integer_deadline`, the relaxation takes their place. If even that is not
        done by `deadline`, `OutOfTimeError` is raised. Both are readings of `time.monotonic`.
        """
        chunks = [np.arange(len(Z))] if notice is None else notice.in_chunks(len(Z))
        exact, relaxation = Oracle(batch, n_jobs=n_jobs), Oracle(batch, relax=True, n_jobs=n_jobs)
        exact.deadline = relaxation.deadline = deadline
        if not exact.integer:
            best = np.vstack([exact.decide(Z[rows], rows) for rows in chunks])
            return cls(batch, Z, best, best)

        relaxed_best, cost = relaxation.decide(Z), batch.cost(Z)
        unsolved = cls(batch, Z, relaxed_best, relaxed_best, is_exact=False)
        oracle = ScreenedOracle(Pool(batch), n_jobs=n_jobs, deadline=min(deadline, integer_deadline))
        if oracle.is_late:
            return unsolved
        try:
            best = np.vstack([oracle.minimise(cost[rows], rows).y for rows in chunks])
        except OutOfTimeError:
            return unsolved
        if oracle.is_late:
            return unsolved
        return cls(batch, Z, best, relaxed_best, pool=oracle.pool)._with_stand_ins(relaxation)

    def take(self, samples: Array, sources: Array | None = None) -> Hindsight:
        """Select samples. Their pool has only the points that came from `sources`, by default themselves."""
        best = self.best[samples]
        return replace(
            self,
            batch=self.batch.take(samples),
            Z=self.Z[samples],
            best=best,
            relaxed_best=best if self.relaxed_best is self.best else self.relaxed_best[samples],
            pool=None if self.pool is None else self.pool.take(samples, sources),
        )

    def stand_in(self, n_jobs: int | None = None, *, completing: bool = False) -> tuple[StandIn, Array]:
        """Return an oracle to train on that solves no MILP, and the anchors that go with it.

        With `completing`, a pool that is near enough only once its integer parts are completed is used too.
        That trains better weights than a loose relaxation does, for about five times the LP solves.
        """
        if self.pool is not None and self.trains_on_pool:
            return self.pool, self.best
        relaxation = Oracle(self.batch, relax=True, n_jobs=n_jobs)
        if self.pool is not None and self.scores_on_pool and completing:
            return CompletingPool(self.pool, relaxation), self.best
        return relaxation, self.relaxed_best

    def _with_stand_ins(self, relaxation: Oracle) -> Hindsight:
        """Choose the pool wherever its value is nearer to the optimum than the relaxation's is."""
        assert self.pool is not None
        size = len(self.Z)
        tried = np.arange(0, size, max(_EVERY, size // _MOST_COMPARED))
        pool = self.pool.take(tried, np.setdiff1d(np.arange(size), tried))
        cost = pool.batch.cost(self.Z[tried])
        relaxation_error = row_dot(cost, self.best[tried] - self.relaxed_best[tried]).sum()

        def pool_is_nearer() -> bool:
            # A sample with no known point makes the sum NaN, and so the answer False.
            return bool(row_dot(cost, pool.minimise(cost).y - self.best[tried]).sum() < relaxation_error)

        trains_on_pool = pool_is_nearer()
        if not trains_on_pool:
            relaxation.rebind(pool.batch)
            complete(pool, relaxation, cost, np.arange(len(tried)), deadline=relaxation.deadline)
        return replace(self, trains_on_pool=trains_on_pool, scores_on_pool=pool_is_nearer())
