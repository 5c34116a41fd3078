"""Trains the winner of a search on all samples, or makes the best of the time that was left."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyomo_ddr.estimators.grid_search.candidates import GridPoint
from pyomo_ddr.estimators.grid_search.folds import Study, Trial
from pyomo_ddr.estimators.linear import linear_policy
from pyomo_ddr.estimators.tuning.deadline import Deadline
from pyomo_ddr.policies.policy import Policy
from pyomo_ddr.policies.predictors import Linear
from pyomo_ddr.problem.problem import Problem
from pyomo_ddr.training.trainer import Trainer
from pyomo_ddr.validation.samples import Samples

# A fit that ran out of time beyond this relative gap has weights that are worse than the folds' rough ones.
_USABLE_GAP = 0.05
# Fewer samples than this take more passes to converge, and cheaper ones, so they get as many solves in all.
_FEWEST_SAMPLES = 100
# The share of the time that is left which may go to finding points without the MILP solver.
_FILLING_SHARE = 0.3


def fit_winner(
    problem: Problem,
    study: Study,
    winner: GridPoint,
    trials: Sequence[Trial],
    deadline: Deadline,
    n_jobs: int | None,
) -> Policy:
    """Return the policy of the exact fit. If time is too short, the mean of the winner's `trials` serves."""
    lam, mu, anchor, l2 = winner
    trainer = study.exact_trainer(l2, n_jobs)
    if not lam:
        return plain_policy(problem, study.samples, trainer, winner, study.tol, deadline)
    of_folds = _mean([trial.predictor for trial in trials if trial.predictor])
    if deadline.has_passed or not (study.hindsight.is_exact or study.relax):
        return _uncertified(problem, study.samples, of_folds, winner)
    if trainer.oracle.integer:
        study.rough_fitter(l2, n_jobs).fill_pool(winner, deadline.share(_FILLING_SHARE).at)
    passes = study.max_passes * max(1.0, _FEWEST_SAMPLES / len(study.samples.Z))
    fit = trainer.fit(lam, mu, anchor, tol=study.tol, time_limit=deadline.seconds_left, max_passes=passes)
    if fit.status == "time limit" and deadline.has_passed and not fit.gap <= _USABLE_GAP:
        return _uncertified(problem, study.samples, of_folds, winner)
    return linear_policy(problem, study.samples, trainer, fit, anchor=anchor)


def plain_policy(
    problem: Problem, samples: Samples, trainer: Trainer, plain: GridPoint, tol: float, deadline: Deadline
) -> Policy:
    """Return the policy of plain regression, for which no programme is solved."""
    fit = trainer.fit(0.0, plain.mu, tol=tol, time_limit=deadline.seconds_left)
    return linear_policy(problem, samples, trainer, fit, anchor=False)


def _mean(predictors: Sequence[Linear]) -> Linear:
    return Linear(
        np.mean([each.coef for each in predictors], axis=0),
        np.array([each.intercept for each in predictors]).mean(axis=0),
    )


def _uncertified(problem: Problem, samples: Samples, predictor: Linear, candidate: GridPoint) -> Policy:
    """Return a policy whose V there was no time to find."""
    return Policy(
        problem,
        predictor,
        feature_names=samples.feature_names,
        training_mean=np.average(samples.Z, axis=0, weights=samples.weight),
        objective=math.nan,
        lam=candidate.lam,
        mu=candidate.mu,
        anchor=candidate.anchor,
        gap=math.inf,
        status="time limit",
    )
