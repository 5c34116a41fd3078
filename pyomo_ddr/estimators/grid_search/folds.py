"""Fits a path of candidates on one split, and scores them cheaply. This is what a worker runs."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_ddr.errors import InputError, SolveError
from pyomo_ddr.estimators.grid_search.candidates import GridPoint
from pyomo_ddr.estimators.grid_search.rough_fits import RoughFitter
from pyomo_ddr.estimators.tuning.deadline import Deadline
from pyomo_ddr.estimators.tuning.hindsight import Hindsight
from pyomo_ddr.estimators.tuning.judge import Judge, retreated
from pyomo_ddr.oracles.oracle import OutOfTimeError
from pyomo_ddr.policies.predictors import Linear
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.integer.screening import relaxation_of
from pyomo_ddr.training.losses.penalised import Loss
from pyomo_ddr.training.trainer import Trainer
from pyomo_ddr.validation.samples import Samples


class Trial(NamedTuple):
    """One candidate on one split. A held-out regret is infinite if unbounded, and NaN if there is no fit."""

    predictor: Linear | None
    status: str
    gap: float
    seconds: float
    regret: Array = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Study:
    """The samples and options of a search, with the work that all its fits share."""

    samples: Samples
    hindsight: Hindsight
    loss: Loss
    fit_intercept: bool
    relax: bool
    tol: float
    time_limit: float | None
    max_passes: float
    retreats: bool

    def take(self, positions: Array, sources: Array | None = None) -> Study:
        """Select samples, as `Hindsight.take` does."""
        hindsight = self.hindsight.take(positions, sources)
        return replace(self, samples=self.samples.take(positions), hindsight=hindsight)

    def exact_trainer(self, l2: float, n_jobs: int | None) -> Trainer:
        """Return a trainer of the problem as the user asked for it, which starts from the known decisions."""
        hindsight = self.hindsight
        if self.relax:
            return self._trainer(l2, n_jobs, relax=True, anchors=hindsight.relaxed_best)
        return self._trainer(l2, n_jobs, anchors=hindsight.best, pool=hindsight.pool)

    def rough_fitter(self, l2: float, n_jobs: int | None) -> RoughFitter:
        """Return a fitter for the candidates with this ridge penalty."""
        hindsight = replace(self.hindsight, pool=None) if self.relax else self.hindsight
        oracle = relaxation_of(hindsight.batch, n_jobs)
        trainer = self._trainer(l2, n_jobs, relax=True, oracle=oracle, anchors=hindsight.relaxed_best)
        return RoughFitter(trainer, hindsight, self.tol)

    def _trainer(self, l2: float, n_jobs: int | None, **solved: Any) -> Trainer:
        samples, loss = self.samples, replace(self.loss, l2=l2)
        data, intercept = (samples.batch, samples.X, samples.Z), self.fit_intercept
        return Trainer(
            *data, weight=samples.weight, loss=loss, fit_intercept=intercept, n_jobs=n_jobs, **solved
        )


def try_path(
    training: Study, held_out: Study, path: Sequence[GridPoint], deadline: Deadline, n_jobs: int | None
) -> list[Trial] | None:
    """Train candidates that share a ridge penalty, and score them. Return None if time runs out first."""
    if deadline.has_passed:
        return None
    fitter, trials = training.rough_fitter(path[0].l2, n_jobs), []
    try:
        for candidate in path:
            trials.append(_try(fitter, candidate, deadline.within(training.time_limit)))
            if deadline.has_passed:
                return None
        predictions = held_out_predictions(training, held_out, trials)
        regrets = iter(Judge(held_out.hindsight, n_jobs, deadline.at).estimate(np.array(predictions)))
    except OutOfTimeError:
        return None
    no_regrets = np.full(len(held_out.samples.Z), np.nan)
    return [each._replace(regret=next(regrets) if each.predictor else no_regrets) for each in trials]


def held_out_predictions(training: Study, held_out: Study, trials: Sequence[Trial]) -> list[Array]:
    """Return the predictions of the trials that have a fit, after any retreat that `decide` would make."""
    predictions = [each.predictor.predict(held_out.samples.X) for each in trials if each.predictor]
    if not held_out.retreats:
        return predictions
    mean = np.average(training.samples.Z, axis=0, weights=training.samples.weight)
    return [retreated(held_out.samples.batch, each, mean) for each in predictions]


def _try(fitter: RoughFitter, candidate: GridPoint, deadline: Deadline) -> Trial:
    started = time.perf_counter()
    try:
        fit = fitter.fit(candidate, deadline.at)
    except (InputError, SolveError) as error:
        if not candidate.lam:
            raise  # What stops plain regression stops every candidate.
        status = "time limit" if isinstance(error, OutOfTimeError) else "failed"
        status = "unbounded" if isinstance(error, InputError) else status
        return Trial(None, status, np.nan, time.perf_counter() - started)
    return Trial(*fit, time.perf_counter() - started)
