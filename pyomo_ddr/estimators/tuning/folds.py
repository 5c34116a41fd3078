"""Splits the samples, and judges a path of candidates on one split. This is what a worker runs."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_ddr.errors import InputError, SolveError
from pyomo_ddr.estimators.tuning.candidates import Candidate
from pyomo_ddr.oracles.oracle import Oracle
from pyomo_ddr.policies.predictors import Linear
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.scoring.regret import regret_of
from pyomo_ddr.training.losses.penalised import Loss
from pyomo_ddr.training.trainer import Fit, Trainer
from pyomo_ddr.validation.samples import Samples

# A fold's fit only has to rank the candidates. With integers each further digit costs a pass of MILPs.
_FOLD_TOL, _INTEGER_FOLD_TOL = 1e-3, 1e-2


class Trial(NamedTuple):
    """One candidate on one split. A held-out regret is infinite if unbounded, and NaN if there is no fit."""

    regret: Array
    status: str
    gap: float
    seconds: float


@dataclass(frozen=True, eq=False)
class Study:
    """The samples and options of a search, with the work that all its fits share.

    `best` holds each sample's best decision in hindsight. So does `anchors`, but for the relaxation if that
    is what is trained on.
    """

    samples: Samples
    best: Array
    anchors: Array
    loss: Loss
    fit_intercept: bool
    relax: bool
    tol: float
    time_limit: float | None

    def take(self, positions: Array) -> Study:
        """Select samples."""
        best = self.best[positions]
        anchors = best if self.anchors is self.best else self.anchors[positions]
        return replace(self, samples=self.samples.take(positions), best=best, anchors=anchors)

    def trainer(self, l2: float, n_jobs: int | None) -> Trainer:
        """Return a trainer that need not solve for the true decisions again."""
        samples = self.samples
        trainer = Trainer(
            samples.batch,
            samples.X,
            samples.Z,
            weight=samples.weight,
            loss=replace(self.loss, l2=l2),
            fit_intercept=self.fit_intercept,
            relax=self.relax,
            n_jobs=n_jobs,
        )
        trainer.true_decisions = self.anchors
        return trainer


def try_path(
    training: Study,
    held_out: Study,
    path: Sequence[Candidate],
    n_jobs: int | None,
    tick: Callable[[], object] | None = None,
) -> list[Trial]:
    """Train candidates that share a ridge penalty, each from the last, and judge their decisions."""
    trainer = training.trainer(path[0].l2, n_jobs)
    judge = _Judge(held_out, n_jobs)
    tol = max(training.tol, _INTEGER_FOLD_TOL if trainer.oracle.integer else _FOLD_TOL)
    no_regrets = np.full(len(held_out.best), np.nan)
    trials: list[Trial] = []
    fit: Fit | None = None
    for lam, mu, anchor, _ in path:
        started = time.perf_counter()
        try:
            fit = trainer.fit(
                lam, mu, anchor, start=fit, tol=tol, time_limit=training.time_limit, progress=False
            )
        except (InputError, SolveError) as error:
            if not lam:
                raise  # What stops plain regression stops every candidate.
            status = "unbounded" if isinstance(error, InputError) else "failed"
            trials.append(Trial(no_regrets, status, np.nan, time.perf_counter() - started))
        else:
            seconds = time.perf_counter() - started
            trials.append(Trial(judge.regret(Linear(fit.coef, fit.intercept)), fit.status, fit.gap, seconds))
        if tick is not None:
            tick()
    return trials


class _Judge:
    """Takes the decisions that a policy would take on held-out samples."""

    def __init__(self, held_out: Study, n_jobs: int | None) -> None:
        self.samples, self.best = held_out.samples, held_out.best
        self.oracle = Oracle(self.samples.batch, n_jobs=n_jobs)

    def regret(self, predictor: Linear) -> Array:
        batch, predictions = self.samples.batch, predictor.predict(self.samples.X)
        rows, regret = np.arange(batch.size), np.full(batch.size, np.inf)
        try:
            Y = self.oracle.decide(predictions)
        except InputError:
            rows = rows[~self.oracle.minimise(batch.cost(predictions)).unbounded]
            if not len(rows):
                return regret
            Y = self.oracle.decide(predictions[rows], rows)
        regret[rows] = regret_of(batch.take(rows), self.samples.Z[rows], Y, self.best[rows])
        return regret
