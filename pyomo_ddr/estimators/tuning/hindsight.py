"""The samples' best decisions in hindsight, and what stands in for the MILP solver during a search.

A search solves each sample's programme hundreds of times, which no MILP can afford. Two things can stand in:
the LP relaxation, whose optimum is too good, and the pool of known points, whose optimum is too poor. Which
is nearer depends on the model, so both are tried on samples whose optimum is already known.
"""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ddr.errors import warn
from pyomo_ddr.estimators.tuning.deadline import Deadline
from pyomo_ddr.estimators.tuning.warm_up import wait_for_compiled_code
from pyomo_ddr.oracles.oracle import Oracle, OutOfTimeError
from pyomo_ddr.programme.batch import Array, Batch, row_dot
from pyomo_ddr.programme.labels import listing
from pyomo_ddr.progress import Notice, growing_chunks
from pyomo_ddr.training.integer.completion import CompletingPool, complete
from pyomo_ddr.training.integer.screening import ScreenedOracle, relaxation_of
from pyomo_ddr.training.pool import Pool

# The stand-ins are compared on every fifth sample, and on this many at most.
_EVERY, _MOST_COMPARED = 5, 50
# With less than the rest of its time left, a search would finish nothing.
_COMPILING_SHARE = 0.7
# A gap this small, for the size of the objective's terms, is the solver's rounding.
_GAP_ROUNDING = 1e-7
# A pass is given up if, at the pace of this many samples, it needs this many times what it was given.
_TIMED_SAMPLES, _HOPELESS = 20, 2.0
_NO_TIME = "Time ran out before each sample had its best decision."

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
        if np.isfinite(deadline):
            wait_for_compiled_code(batch, Deadline(deadline).share(_COMPILING_SHARE))
        chunks = growing_chunks(len(Z)) if notice is None else notice.in_chunks(len(Z))
        exact = Oracle(batch, n_jobs=n_jobs)
        exact.deadline = deadline
        if not exact.integer:
            best = _best_of_lps(exact, Z, chunks)
            return cls(batch, Z, best, best)

        relaxation = relaxation_of(batch, n_jobs, deadline)
        relaxed_best = _best_of_lps(relaxation, Z, growing_chunks(len(Z)))
        oracle = ScreenedOracle(Pool(batch), n_jobs=n_jobs, deadline=min(deadline, integer_deadline))
        try:
            best = _best_of_milps(oracle, Z, chunks)
        except OutOfTimeError:
            return cls(batch, Z, relaxed_best, relaxed_best, is_exact=False)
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
        relaxation = relaxation_of(self.batch, n_jobs)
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
            relaxation = relaxation_of(pool.batch, relaxation.n_jobs, relaxation.deadline)
            complete(pool, relaxation, cost, np.arange(len(tried)), deadline=relaxation.deadline)
        return replace(self, trains_on_pool=trains_on_pool, scores_on_pool=pool_is_nearer())


def _best_of_lps(oracle: Oracle, Z: Array, chunks: Iterable[Array]) -> Array:
    return np.vstack([oracle.decide(Z[rows], rows) for rows in _in_time(chunks, oracle.deadline)])


def _best_of_milps(oracle: ScreenedOracle, Z: Array, chunks: Iterable[Array]) -> Array:
    batch, cost = oracle.batch, oracle.batch.cost(Z)
    started, answers = time.monotonic(), []
    for rows in _in_time(chunks, oracle.deadline):
        # Giving up early leaves the time to a search on the relaxation.
        if rows[0] >= _TIMED_SAMPLES:
            needed = (time.monotonic() - started) * len(Z) / rows[0]
            if needed > _HOPELESS * (oracle.deadline - started):
                raise OutOfTimeError(_NO_TIME)
        answers.append(oracle.minimise(cost[rows], rows))
    best, gap = np.vstack([each.y for each in answers]), np.concatenate([each.gap for each in answers])
    if gap.any() and oracle.is_late:
        raise OutOfTimeError(_NO_TIME)
    size = row_dot(abs(cost), abs(best)) + abs(batch.k)
    if len(short := np.flatnonzero(gap > (batch.settings.mip_gap + _GAP_ROUNDING) * size)):
        warn(
            f"The solver stopped short of the best decision in hindsight on {len(short)} of {len(Z)} samples "
            f"({listing(short.tolist())}), by up to {gap.max():.3g} in the objective's units. Regrets are "
            "measured from the decisions that it found. Raise the Problem's time_limit or mip_gap."
        )
    return best


def _in_time(chunks: Iterable[Array], deadline: float) -> Iterator[Array]:
    for rows in chunks:
        if Deadline(deadline).has_passed:
            raise OutOfTimeError(_NO_TIME)
        yield rows
