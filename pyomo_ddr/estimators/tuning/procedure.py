"""The steps of `DDRRegressorCV`, and how they share the time that it is given.

1. Solve each sample at its outcome (`hindsight`).
2. Scale the grid to the data (`candidates`).
3. On each split, fit all candidates roughly, and score their held-out decisions (`folds`).
4. For a MILP, score the contenders again, exactly (`evidence`).
5. Choose (`selection`), and fit the winner on all samples.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_ddr.estimators.linear import linear_policy
from pyomo_ddr.estimators.tuning.candidates import Candidate, Grid, plain_regression, table_of
from pyomo_ddr.estimators.tuning.deadline import Deadline
from pyomo_ddr.estimators.tuning.evidence import Evidence
from pyomo_ddr.estimators.tuning.folds import Study
from pyomo_ddr.estimators.tuning.hindsight import Hindsight
from pyomo_ddr.estimators.tuning.splits import Fold
from pyomo_ddr.oracles.oracle import Oracle, OutOfTimeError
from pyomo_ddr.policies.policy import Policy
from pyomo_ddr.policies.predictors import Linear
from pyomo_ddr.problem.problem import Problem
from pyomo_ddr.progress import Notice
from pyomo_ddr.training.losses.penalised import Loss
from pyomo_ddr.training.trainer import Trainer
from pyomo_ddr.validation.samples import Samples

# The share of the time that is left which each step may take. The last fit has the rest.
_HINDSIGHT_SHARE, _FOLDS_SHARE, _CONFIRMING_SHARE = 0.3, 0.7, 0.5
# For the notice: about what a search costs, in cold solves of each sample. An LP's are many, but mostly warm.
_MILP_PASSES, _LP_PASSES = 8, 40
_NO_SPLIT_FINISHED = "Time ran out before any split was finished, so lam=0 was used. Raise total_time_limit."


class Outcome(NamedTuple):
    """The trained policy, ``cv_results_`` with its chosen row, and what the user should be warned of."""

    policy: Policy
    results: dict[str, Any]
    winner: int
    n_splits: int
    doubts: list[str]
    was_cut_short: bool


def run_search(
    problem: Problem,
    samples: Samples,
    splits: Sequence[Fold],
    grid: Grid,
    options: dict[str, Any],
    deadline: Deadline,
) -> Outcome:
    """Choose among the grid's candidates, and train the winner."""
    n_jobs, ridges = options["n_jobs"], grid.ridges(samples.X, samples.weight)
    try:
        study = _study(samples, grid, options, deadline)
        paths = [_path(study, grid, l2, deadline, n_jobs) for l2 in ridges]
    except OutOfTimeError:
        return _without_search(problem, samples, plain_regression(ridges[0]), options)

    evidence = Evidence(study, paths)
    evidence.gather(splits, deadline.share(_FOLDS_SHARE), n_jobs)
    evidence.confirm(deadline.share(_CONFIRMING_SHARE), n_jobs)
    winner, results = evidence.summary()
    policy = _last_fit(problem, study, evidence.candidates[winner], deadline.within(study.time_limit), n_jobs)

    doubts = _doubts(results, winner, len(evidence.splits), len(splits))
    unconfirmed = bool(evidence.splits) and not (evidence.exact.any() or grid.is_plain)
    if unconfirmed:
        doubts.append(
            "There was no time to solve the held-out samples' MILPs, so the choice rests on estimated "
            "regrets. Allow more time, or set mip_gap in the Problem."
        )
    was_cut_short = unconfirmed or len(evidence.splits) < len(splits)
    return Outcome(policy, results, winner, len(evidence.splits), doubts, was_cut_short)


def _study(samples: Samples, grid: Grid, options: dict[str, Any], deadline: Deadline) -> Study:
    time_limit = options["time_limit"]
    if Oracle(samples.batch).integer:
        passes, advice = _MILP_PASSES, "Set mip_gap or a faster solver in the Problem, or total_time_limit."
    else:
        passes, advice = _LP_PASSES, "Set n_jobs or total_time_limit, or use fewer folds."
    integer_deadline = Deadline(0.0) if grid.is_plain else deadline.share(_HINDSIGHT_SHARE).within(time_limit)
    hindsight = Hindsight.solve(
        samples.batch,
        samples.Z,
        n_jobs=options["n_jobs"],
        notice=Notice("DDRRegressorCV", passes, advice, deadline.seconds_left),
        deadline=deadline.at,
        integer_deadline=integer_deadline.at,
    )
    loss, relax = Loss.from_options(options), options["integers"] == "relax"
    return Study(samples, hindsight, loss, options["fit_intercept"], relax, options["tol"], time_limit)


def _path(study: Study, grid: Grid, l2: float, deadline: Deadline, n_jobs: int | None) -> list[Candidate]:
    fitter = study.rough_fitter(l2, n_jobs)
    fitter.stop_at(deadline.at)
    return grid.path(fitter.trainer, fitter.oracle, fitter.anchors)


def _last_fit(
    problem: Problem, study: Study, candidate: Candidate, deadline: Deadline, n_jobs: int | None
) -> Policy:
    lam, mu, anchor, l2 = candidate
    if lam and not (study.hindsight.is_exact or study.relax):
        rough = study.rough_fitter(l2, n_jobs).fit(candidate, deadline.at)
        return _uncertified(problem, study.samples, rough.predictor, candidate)
    trainer = study.trainer(l2, n_jobs, relax=study.relax)
    fit = trainer.fit(lam, mu, anchor, tol=study.tol, time_limit=deadline.seconds_left)
    return linear_policy(problem, study.samples, trainer, fit, anchor=anchor)


def _without_search(problem: Problem, samples: Samples, plain: Candidate, options: dict[str, Any]) -> Outcome:
    """Return plain regression, for which no programme need be solved."""
    loss = replace(Loss.from_options(options), l2=plain.l2)
    data = samples.batch, samples.X, samples.Z
    trainer = Trainer(*data, weight=samples.weight, loss=loss, fit_intercept=options["fit_intercept"])
    policy = _uncertified(problem, samples, Linear(*trainer.baseline), plain)
    return Outcome(policy, table_of([plain]), 0, 0, [_NO_SPLIT_FINISHED], True)


def _uncertified(problem: Problem, samples: Samples, predictor: Linear, candidate: Candidate) -> Policy:
    """Return a policy whose V there was no time to find."""
    lam, mu, anchor, _ = candidate
    names = samples.feature_names
    return Policy(problem, predictor, feature_names=names, lam=lam, mu=mu, anchor=anchor, status="time limit")


def _doubts(results: dict[str, Any], winner: int, finished: int, splits: int) -> list[str]:
    """Return what the user should know before trusting the choice."""
    if not splits:
        return ["With one sample or one group nothing can be held out, so lam=0 was used. Pass more data."]
    if not finished:
        return [_NO_SPLIT_FINISHED]
    doubts, status = [], results["status"]
    if finished < splits:
        doubts.append(
            f"Time ran out, so the choice rests on {finished} of {splits} splits. Raise total_time_limit."
        )
    short = ~np.isin(status, ("optimal", "approximate", "unbounded"))
    if short.any():
        doubts.append(
            f"On some folds, {short.sum()} of {len(status)} candidates stopped short of the optimum "
            f"({', '.join(np.unique(status[short]))}), which may have changed the choice. "
            "See 'status' and 'gap' in cv_results_."
        )
    if np.isinf(results["regret"][winner]):
        doubts.append(
            "Every candidate left the problem unbounded for some held-out sample, and new samples may do "
            "the same. The choice did so least often. Bound the model's variables."
        )
    return doubts
