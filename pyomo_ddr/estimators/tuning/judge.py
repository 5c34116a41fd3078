"""The regret of predictions on held-out samples: cheaply for all candidates, and exactly for a few."""

from __future__ import annotations

import numpy as np

from pyomo_ddr.blas import one_blas_thread
from pyomo_ddr.errors import InputError
from pyomo_ddr.estimators.tuning.hindsight import Hindsight
from pyomo_ddr.oracles.oracle import Oracle, OutOfTimeError
from pyomo_ddr.policies.retreat import find_unbounded, retreat
from pyomo_ddr.programme.batch import Array, Batch
from pyomo_ddr.scoring.regret import regret_of
from pyomo_ddr.training.integer.completion import complete
from pyomo_ddr.training.integer.screening import ScreenedOracle, relaxation_of

# The integer parts that a sample may try: for all candidates together, and for each.
_ALL_TRIES, _FEWEST_TRIES, _MOST_TRIES = 60, 2, 10


def retreated(batch: Batch, predictions: Array, training_mean: Array) -> Array:
    """Move unbounded predictions as `decide` would. Any that no retreat can mend keep an infinite regret."""
    rows = np.flatnonzero(find_unbounded(batch, predictions))
    if len(rows):
        rows = rows[~find_unbounded(batch.take(rows), np.tile(training_mean, (len(rows), 1)))]
    return retreat(batch, predictions, rows, training_mean) if len(rows) else predictions


class Judge:
    """Takes the decisions that predictions lead to, on the samples of ``hindsight.take(held_out, training)``.

    The pool then lacks the held-out samples' own best decisions, which would flatter every prediction. A
    regret is infinite where a prediction leaves the sample unbounded. Both methods raise `OutOfTimeError`
    if `deadline` cuts them short.
    """

    def __init__(self, held_out: Hindsight, n_jobs: int | None = None, deadline: float = np.inf) -> None:
        self.held_out, self.batch, self.pool = held_out, held_out.batch, held_out.pool
        self.n_jobs, self.deadline = n_jobs, deadline
        # Only an LP that is solved as the user's own problem has its whole-number vertices rounded.
        is_lp = self.estimates_are_exact
        self._lp = Oracle(self.batch, n_jobs=n_jobs) if is_lp else relaxation_of(self.batch, n_jobs)
        self._lp.deadline = deadline

    @property
    def estimates_are_exact(self) -> bool:
        """Whether the problem is an LP, so that `estimate` leaves nothing to confirm."""
        return self.held_out.is_exact and self.pool is None

    @one_blas_thread
    def estimate(self, predictions: Array) -> Array:
        """Return regrets of shape (K, samples) for K candidates' predictions, without solving a MILP.

        Give all the candidates at once, so that they choose from the same known points.
        """
        held_out, pool = self.held_out, self.pool
        if pool is None or not held_out.scores_on_pool:
            return np.array([self._by_lp(each) for each in predictions])
        costs = [self.batch.cost(each) for each in predictions]
        if not held_out.trains_on_pool:
            tries = int(np.clip(_ALL_TRIES // len(costs), _FEWEST_TRIES, _MOST_TRIES))
            for cost in costs:
                complete(pool, self._lp, cost, np.arange(len(cost)), tries, self.deadline)
        decisions = np.array([pool.minimise(cost).y for cost in costs])
        regret = np.array([regret_of(self.batch, held_out.Z, Y, held_out.best) for Y in decisions])
        no_point = np.isnan(decisions[0]).any(axis=1)
        if no_point.any() or not self._lp.bounded:
            relaxed = np.array([self._by_lp(each) for each in predictions])
            regret = np.where(no_point | np.isinf(relaxed), relaxed, regret)
        return regret

    def confirm(self, predictions: Array) -> Array:
        """Return one candidate's exact regrets. The points that this finds speed up the next call."""
        assert self.held_out.is_exact
        if self.pool is None:
            return self._by_lp(predictions)
        oracle = ScreenedOracle(self.pool, n_jobs=self.n_jobs, deadline=self.deadline)
        answer = oracle.minimise(self.batch.cost(predictions))
        if answer.gap.any() and oracle.is_late:
            raise OutOfTimeError("Time ran out before the held-out decisions were taken. Allow more time.")
        regret = regret_of(self.batch, self.held_out.Z, answer.y, self.held_out.best)
        return np.where(answer.unbounded, np.inf, regret)

    def _by_lp(self, predictions: Array) -> Array:
        rows, regret = np.arange(self.batch.size), np.full(self.batch.size, np.inf)
        try:
            Y = self._lp.decide(predictions)
        except InputError:
            rows = rows[~self._lp.minimise(self.batch.cost(predictions)).unbounded]
            if not len(rows):
                return regret
            Y = self._lp.decide(predictions[rows], rows)
        held_out = self.held_out
        regret[rows] = regret_of(self.batch.take(rows), held_out.Z[rows], Y, held_out.relaxed_best[rows])
        return regret
