"""Fits that only have to rank candidates, and that solve no MILP themselves.

With the squared loss they are a few passes of the first-order method, each fit starting from the last.
Decisions settle long before the gap closes, so little is lost. Other losses, lasso, unbounded regions
and the slow fits of small problems take the exact method, to a loose tolerance.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_ddr.blas import one_blas_thread
from pyomo_ddr.estimators.grid_search.candidates import GridPoint
from pyomo_ddr.estimators.tuning.hindsight import Hindsight
from pyomo_ddr.oracles.oracle import Oracle, OutOfTimeError
from pyomo_ddr.policies.predictors import Linear
from pyomo_ddr.programme.batch import Array, row_dot
from pyomo_ddr.progress import growing_chunks
from pyomo_ddr.training.blend import blend
from pyomo_ddr.training.first_order.frank_wolfe import FrankWolfe
from pyomo_ddr.training.integer.completion import CompletingPool
from pyomo_ddr.training.integer.screening import ScreenedOracle
from pyomo_ddr.training.pool import Pool
from pyomo_ddr.training.trainer import Fit, Trainer

#: The relative gap at which a rough fit is called optimal.
RANKING_TOLERANCE = 1e-3
# A round is this many passes. Without the anchor, few samples change their decision, and fewer will do.
_ANCHORED_PASSES, _PLAIN_PASSES = 3, 2
# Few samples settle more slowly and cost little, so their rounds go on until this many have been visited.
_VISITS, _MOST_ROUNDS = 500, 12
# A pool has no exact method to fall back on, and its rounds are cheap, so it gets this many times as many.
_MORE_ON_POOL = 3
# The passes of MILP solves that go to the pool before the folds. The second mends what the first exposed.
_PASSES_FOR_POOL = 2
# With few samples, one changed decision can turn the choice. So a fit that is still approximate goes to the
# exact method, if that is quick: the samples' decisions have this many entries, and the weights are this few.
_SMALL_ENTRIES, _FEW_WEIGHTS = 5_000, 200
# More fits than this bring an exact fit few new points.
_FILLING_FITS = 5


class RoughFit(NamedTuple):
    """A predictor, with its status and its certified relative gap on the oracle that it was trained on."""

    predictor: Linear
    status: str
    gap: float


class RoughFitter:
    """Fits candidates in turn. `trainer` holds the data and the loss, and works on the relaxation."""

    def __init__(self, trainer: Trainer, hindsight: Hindsight, tol: float) -> None:
        self.trainer, self.tol = trainer, max(tol, RANKING_TOLERANCE)
        self.oracle, self.anchors = hindsight.stand_in(trainer.n_jobs, completing=True)
        self._family: tuple[float, bool] | None = None
        self._last_exact: Fit | None = None
        loss = trainer.loss
        is_bounded = not isinstance(self.oracle, Oracle) or self.oracle.bounded
        has_weights = 0 not in trainer.loss_term.design.shape
        self._is_first_order = loss.residual.is_squared and not loss.l1 and is_bounded and has_weights
        self._is_small = (
            isinstance(self.oracle, Oracle)
            and self.anchors.size <= _SMALL_ENTRIES
            and math.prod(trainer.loss_term.design.shape) <= _FEW_WEIGHTS
        )

    def fit(self, candidate: GridPoint, deadline: float) -> RoughFit:
        """Fit one candidate, stopping at `deadline`. Within a family, `lam` should rise from call to call."""
        lam, mu, anchor, _ = candidate
        if not lam:
            return RoughFit(Linear(*self.trainer.baseline), "optimal", 0.0)
        if self._is_first_order:
            rough = self._by_first_order(lam, mu, anchor, deadline)
            if not (self._is_small and rough.status == "approximate"):
                return rough
        time_limit = max(deadline - time.monotonic(), 0.0) if np.isfinite(deadline) else None
        fit = self._last_exact = self.trainer.fit(
            lam, mu, anchor, start=self._last_exact, tol=self.tol, time_limit=time_limit, progress=False
        )
        return RoughFit(Linear(fit.coef, fit.intercept), fit.status, fit.gap)

    def fill_pool(self, candidate: GridPoint, deadline: float) -> None:
        """Complete integer parts near a candidate's optimum, where MILP solves would have to find them."""
        if self._is_first_order and isinstance(self.oracle, CompletingPool):
            for _ in range(_FILLING_FITS):
                self.fit(candidate, deadline)

    def solve_near(self, path: Sequence[GridPoint], deadline: float) -> None:
        """If the fits train on a pool, add to it the MILPs' solutions at the end of the `path`.

        The best decisions in hindsight are too few for a large `lam`, whose blends are far from any outcome.
        Weights that were trained on them alone exploit the points that are missing.
        """
        pool = self.oracle.pool if isinstance(self.oracle, CompletingPool) else self.oracle
        if not (isinstance(pool, Pool) and self._is_first_order and path[-1].lam):
            return
        trainer = self.trainer
        solver = ScreenedOracle(pool, n_jobs=trainer.n_jobs, deadline=deadline)
        for _ in range(_PASSES_FOR_POOL):
            self._family = None
            fit = [self.fit(candidate, deadline) for candidate in path][-1]
            cost = trainer.batch.cost(blend(trainer.Z, fit.predictor.predict(trainer.X), path[-1].mu))
            for rows in growing_chunks(len(cost)):
                if solver.is_late:
                    return
                with suppress(OutOfTimeError):
                    solver.minimise(cost[rows], rows)

    def stop_at(self, deadline: float) -> None:
        """Set the deadline of the LP solves."""
        self.trainer.oracle.deadline = deadline
        if isinstance(self.oracle, CompletingPool):
            self.oracle.relaxation.deadline = deadline
        elif isinstance(self.oracle, Oracle):
            self.oracle.deadline = deadline

    @one_blas_thread
    def _by_first_order(self, lam: float, mu: float, anchor: bool, deadline: float) -> RoughFit:
        self.stop_at(deadline)
        if self._family != (mu, anchor):
            self._family, self._method = (mu, anchor), self._begin(mu, anchor)
        passes = _ANCHORED_PASSES if anchor else _PLAIN_PASSES
        rounds = int(np.clip(_VISITS // len(self.anchors), 1, _MOST_ROUNDS))
        rounds *= 1 if isinstance(self.oracle, Oracle) else _MORE_ON_POOL
        theta, gap = self._method.theta, np.inf
        try:
            self._method.oracle = self.oracle
            for _ in range(rounds):
                theta = self._method.run(lam, passes, deadline=deadline).theta
                if isinstance(self.oracle, CompletingPool):
                    # Completing is dear, so the gap and any more rounds make do with the points found.
                    self._method.oracle = self.oracle.pool
                gap = self._relative_gap(theta, lam)
                if gap <= self.tol or time.monotonic() >= deadline:
                    break
        except OutOfTimeError:
            gap, self._family = np.inf, None
        status = "approximate" if time.monotonic() < deadline else "time limit"
        return RoughFit(
            Linear(*self.trainer._split(self.trainer.loss_term.weights(theta))),
            "optimal" if gap <= self.tol else status,
            gap,
        )

    def _begin(self, mu: float, anchor: bool) -> FrankWolfe:
        trainer, loss_term = self.trainer, self.trainer.loss_term
        origin_blend = blend(trainer.Z, trainer.Z + loss_term.residual, mu)
        return FrankWolfe(
            trainer.batch,
            self.oracle,
            loss_term.design,
            origin_blend,
            trainer.share,
            mu,
            self.anchors,
            anchored=anchor,
            keep_decisions=True,
        )

    def _relative_gap(self, theta: Array, lam: float) -> float:
        """Return V at `theta` less the dual value of the method's mixed decisions, over the size of V."""
        method = self._method
        batch, design, share, mu = method.batch, method.design, method.share, method.mu
        blends = method.origin_blend + (1 - mu) * design.predict(theta)
        cost, mixed = batch.cost(blends), method.decisions()
        best = method.oracle.minimise(cost).y

        exposure = batch.exposure(mixed)
        term = batch.objective(best, blends) - batch.k
        if method.anchored:
            exposure, term = exposure - batch.exposure(self.anchors), row_dot(cost, self.anchors - best)
        dual_theta = lam * (1 - mu) / 2 * design.adjoint(share[:, None] * exposure)
        gap = ((theta - dual_theta) ** 2).sum() + lam * share @ abs(row_dot(cost, mixed - best))
        size = self.trainer.least_loss + (theta**2).sum() + lam * abs(share @ term)
        return float(gap / size) if size else 0.0 if not gap else np.inf
