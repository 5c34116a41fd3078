"""The steps of `DDRRegressorCV`, and how they share the time that it is given.

1. Solve each sample at its outcome (`hindsight`).
2. Scale the grid to the data (`candidates`). For a MILP, add points to the pool (`rough_fits`).
3. On each split, fit all candidates roughly, and score their held-out decisions (`folds`).
4. For a MILP, score the contenders again, exactly (`evidence`).
5. Choose (`selection`), and fit the winner on all samples (`last_fit`).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_ddr.estimators.grid_search.candidates import Grid, GridPoint, plain_regression, table_of
from pyomo_ddr.estimators.grid_search.evidence import Evidence
from pyomo_ddr.estimators.grid_search.folds import Study
from pyomo_ddr.estimators.grid_search.last_fit import fit_winner, plain_policy
from pyomo_ddr.estimators.tuning.deadline import Deadline
from pyomo_ddr.estimators.tuning.hindsight import Hindsight
from pyomo_ddr.estimators.tuning.splits import Fold
from pyomo_ddr.estimators.tuning.warm_up import StillCompilingError, wait_for_compiled_code
from pyomo_ddr.oracles.oracle import Oracle, OutOfTimeError
from pyomo_ddr.policies.policy import Policy
from pyomo_ddr.problem.problem import Problem
from pyomo_ddr.progress import Notice
from pyomo_ddr.training.losses.penalised import Loss
from pyomo_ddr.training.trainer import Trainer
from pyomo_ddr.validation.samples import Samples

# The share of the time that is left which each step may take. The last fit has the rest.
_HINDSIGHT_SHARE, _POOL_SHARE, _FOLDS_SHARE, _CONFIRMING_SHARE = 0.5, 0.25, 0.7, 0.5
# For the notice: about what a search costs, in cold solves of each sample. An LP's are many, but mostly warm.
_MILP_PASSES, _LP_PASSES = 8, 40
# Decisions settle long before the gap closes, so a smaller one than this is left to `gap_` and the status.
_GAP_WORTH_A_WARNING = 1e-2
_NO_SPLIT_FINISHED = "Time ran out before any split was finished, so lam=0 was used. Raise total_time_limit."
_STILL_COMPILING = (
    "Time ran out while pyomo-ddr compiled or loaded its inner loops, so lam=0 was used. That work goes on "
    "in the background, and is done once. Fit again in some seconds, or raise total_time_limit."
)


class SearchResult(NamedTuple):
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
) -> SearchResult:
    """Choose among the grid's candidates, and train the winner."""
    n_jobs, ridges = options["n_jobs"], grid.ridges(samples.X, samples.weight)
    try:
        study = _study(samples, grid, options, deadline)
        paths = [_path(study, grid, l2, deadline, n_jobs) for l2 in ridges]
    except OutOfTimeError as error:
        plain = plain_regression(ridges[0])
        policy = _without_search(problem, samples, plain, options, deadline)
        doubt = _STILL_COMPILING if isinstance(error, StillCompilingError) else _NO_SPLIT_FINISHED
        return SearchResult(policy, table_of([plain]), 0, 0, [doubt], was_cut_short=True)

    if study.hindsight.pool is not None and splits:
        until = deadline.share(_POOL_SHARE).within(study.time_limit)
        study.rough_fitter(ridges[0], n_jobs).solve_near(paths[0], until.at)
    evidence = Evidence(study, paths)
    evidence.gather(splits, deadline.share(_FOLDS_SHARE), n_jobs)
    evidence.confirm(deadline.share(_CONFIRMING_SHARE), n_jobs)
    winner, results = evidence.summary()
    chosen, trials = evidence.candidates[winner], evidence.trials_of(winner)
    policy = fit_winner(problem, study, chosen, trials, deadline.within(study.time_limit), n_jobs)

    doubts = _doubts(results, winner, len(evidence.splits), len(splits))
    unconfirmed = bool(evidence.splits) and not (evidence.exact.any() or grid.is_plain)
    if unconfirmed:
        doubts.append(
            "There was no time to solve the held-out samples' MILPs, so the choice rests on estimated "
            "regrets. Allow more time, or set mip_gap in the Problem."
        )
    if policy.status == "pass limit" and not (policy.gap or 0.0) <= _GAP_WORTH_A_WARNING:
        doubts.append(
            f"The last fit used up its MILP solves, with a relative gap of {policy.gap:.2g}. Raise "
            "max_passes, unless that gap will do."
        )
    was_cut_short = unconfirmed or len(evidence.splits) < len(splits)
    return SearchResult(policy, results, winner, len(evidence.splits), doubts, was_cut_short)


def _study(samples: Samples, grid: Grid, options: dict[str, Any], deadline: Deadline) -> Study:
    time_limit = options["time_limit"]
    if Oracle(samples.batch).integer:
        passes, advice = _MILP_PASSES, "Set mip_gap or a faster solver in the Problem, or total_time_limit."
    else:
        passes, advice = _LP_PASSES, "Set n_jobs or total_time_limit, or use fewer folds."
    if time_limit is not None and deadline.seconds_left is None:
        wait_for_compiled_code(samples.batch, deadline)  # or the first fit would spend its time on that
    integer_deadline = Deadline(0.0) if grid.is_plain else deadline.share(_HINDSIGHT_SHARE).within(time_limit)
    hindsight = Hindsight.solve(
        samples.batch,
        samples.Z,
        n_jobs=options["n_jobs"],
        notice=Notice("DDRRegressorCV", passes, advice, deadline.seconds_left),
        deadline=deadline.at,
        integer_deadline=integer_deadline.at,
    )
    return Study(
        samples,
        hindsight,
        loss=Loss.from_options(options),
        fit_intercept=options["fit_intercept"],
        relax=options["integers"] == "relax",
        tol=options["tol"],
        time_limit=time_limit,
        max_passes=options["max_passes"] or np.inf,
        retreats=options["on_unbounded"] == "retreat",
    )


def _path(study: Study, grid: Grid, l2: float, deadline: Deadline, n_jobs: int | None) -> list[GridPoint]:
    fitter = study.rough_fitter(l2, n_jobs)
    fitter.stop_at(deadline.at)
    return grid.path(fitter.trainer, fitter.oracle, fitter.anchors)


def _without_search(
    problem: Problem, samples: Samples, plain: GridPoint, options: dict[str, Any], deadline: Deadline
) -> Policy:
    """Return plain regression, for which no programme need be solved."""
    loss = replace(Loss.from_options(options), l2=plain.l2)
    data = samples.batch, samples.X, samples.Z
    trainer = Trainer(*data, weight=samples.weight, loss=loss, fit_intercept=options["fit_intercept"])
    return plain_policy(problem, samples, trainer, plain, options["tol"], deadline)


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
            "the same. The choice did so least often. Bound the model's variables, or set "
            "on_unbounded='retreat'."
        )
    return doubts
