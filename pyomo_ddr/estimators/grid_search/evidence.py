"""What the folds of a search have shown, how its contenders are confirmed, and the table of it all."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
from scipy.stats import rankdata

from pyomo_ddr.estimators.grid_search.candidates import GridPoint, table_of
from pyomo_ddr.estimators.grid_search.folds import Study, Trial, held_out_predictions, try_path
from pyomo_ddr.estimators.tuning.deadline import Deadline
from pyomo_ddr.estimators.tuning.judge import Judge
from pyomo_ddr.estimators.tuning.selection import (
    Choice,
    by_sample,
    choose,
    contenders,
    fall_back,
    prefer_on_near_tie,
)
from pyomo_ddr.estimators.tuning.splits import Fold
from pyomo_ddr.estimators.tuning.workers import fan_out
from pyomo_ddr.oracles.oracle import OutOfTimeError
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.pool import NONE

# Beside the reference, this many candidates get a pass of MILP solves at most.
_MOST_CONTENDERS = 3
# Above this relative gap a fit is still on its way from the last lam, and tells nothing of its own.
_UNSETTLED_GAP = 1.0
_FROM_BEST_TO_WORST = ("optimal", "approximate", "time limit", "stalled", "unbounded", "failed")


class Evidence:
    """Each candidate's trial on each of the `splits` that was finished in time.

    `exact` marks the candidates whose regrets are those of their real decisions, and not estimates.
    """

    def __init__(self, study: Study, paths: Sequence[Sequence[GridPoint]]) -> None:
        self.study, self.paths, self.candidates = study, paths, list(chain(*paths))
        self.splits: list[Fold] = []
        self._trials: list[list[Trial]] = []
        self._regrets: list[Array] = []
        samples, hindsight = study.samples, study.hindsight
        self._weight = np.ones(len(samples.Z)) if samples.weight is None else samples.weight
        self.exact = np.full(len(self.candidates), hindsight.is_exact and hindsight.pool is None)

    def gather(self, splits: Sequence[Fold], deadline: Deadline, n_jobs: int | None) -> None:
        """Try all candidates on the splits. A split that the deadline cuts short is left out."""
        study, paths = self.study, self.paths
        jobs = (
            (study.take(train), study.take(test, train), path, deadline)
            for train, test in splits
            for path in paths
        )
        done = iter(fan_out(try_path, jobs, len(splits) * len(paths), n_jobs, deadline=deadline))
        for split in splits:
            trials = [trial for _ in paths for trial in next(done) or ()]
            if len(trials) == len(self.candidates):
                self.splits.append(split)
                self._trials.append(trials)
                self._regrets.append(np.array([trial.regret for trial in trials]))

    def confirm(self, deadline: Deadline, n_jobs: int | None) -> None:
        """For a MILP, take the real held-out decisions of the reference and of the contenders."""
        study, pool = self.study, self.study.hindsight.pool
        if pool is None or not self.splits:
            return
        reference = self.choice().reference
        rivals = contenders(*by_sample(self.splits, self._regrets, self._weight))
        rows = [reference, *rivals[rivals != reference][:_MOST_CONTENDERS]]
        deadline = deadline.within(None if study.time_limit is None else len(rows) * study.time_limit)
        jobs = (
            (study.take(train), study.take(test, train), [trials[row] for row in rows], deadline)
            for (train, test), trials in zip(self.splits, self._trials, strict=True)
        )
        done = fan_out(_confirm_split, jobs, len(self.splits), n_jobs, "Confirming", deadline)
        for split, (_, points, samples) in zip(self.splits, done, strict=True):
            pool.add(points, split.test[samples])
        if any(len(exact) < len(rows) for exact, _, _ in done):
            return
        for regret, (exact, _, _) in zip(self._regrets, done, strict=True):
            # The others keep their estimated distance from the reference, so that all rows compare.
            finite = np.isfinite(regret[reference]) & np.isfinite(exact[0])
            regret[:, finite] += exact[0][finite] - regret[reference, finite]
            regret[rows] = exact
        self.exact[rows] = True

    def choice(self) -> Choice:
        """Choose among the candidates that were judged exactly, or among all if none was.

        A near tie goes to the larger `lam`. It needs more samples and more passes than a smaller one, and the
        last fit has more of both than the folds had. But fits that never settled speak for a smaller `lam`.
        """
        plain = np.array([not candidate.lam for candidate in self.candidates])
        choice = choose(*by_sample(self.splits, self._regrets, self._weight), plain, self.exact)
        winner, families = choice.winner, [candidate._replace(lam=0.0) for candidate in self.candidates]
        family = [
            row
            for row in np.flatnonzero(~plain & (self.exact == self.exact[winner])).tolist()
            if families[row] == families[winner]
        ]
        settled = [row for row in family if all(each.gap <= _UNSETTLED_GAP for each in self.trials_of(row))]
        if winner in family and winner not in settled:
            return fall_back(choice, [row for row in reversed(settled) if row < winner])
        return prefer_on_near_tie(choice, [row for row in settled if row > winner])

    def trials_of(self, row: int) -> list[Trial]:
        """Return one candidate's trial on each split."""
        return [trials[row] for trials in self._trials]

    def summary(self) -> tuple[int, dict[str, Any]]:
        """Return the winner and ``cv_results_``."""
        results = table_of(self.candidates)
        if not self.splits:
            return 0, results

        choice, columns = self.choice(), list(zip(*self._trials, strict=True))
        regret, weight = by_sample(self.splits, self._regrets, self._weight)
        statuses = [max((trial.status for trial in each), key=_FROM_BEST_TO_WORST.index) for each in columns]
        return choice.winner, results | self._scores() | {
            "regret": regret @ weight / weight.sum(),
            "gain": choice.gain,
            "gain_error": choice.error,
            "exact": self.exact,
            "status": np.array(statuses),
            "gap": np.array([np.max([trial.gap for trial in each]) for each in columns]),
            "mean_fit_time": np.array([np.mean([trial.seconds for trial in each]) for each in columns]),
        }

    def _scores(self) -> dict[str, Array]:
        """Return the columns that ``GridSearchCV`` has, from minus the normalised regret."""
        hindsight, weight = self.study.hindsight, self._weight
        size = abs(hindsight.batch.objective(hindsight.best, hindsight.Z))
        scores = [
            -(regret @ weight[test]) / (size[test] @ weight[test] or np.nan)
            for (_, test), regret in zip(self.splits, self._regrets, strict=True)
        ]
        mean = np.mean(scores, axis=0)
        with np.errstate(invalid="ignore"):
            spread = np.std(scores, axis=0)
        return {f"split{number}_test_score": score for number, score in enumerate(scores)} | {
            "mean_test_score": mean,
            "std_test_score": spread,
            "rank_test_score": rankdata(np.where(np.isnan(mean), np.inf, -mean), method="min"),
        }


def _confirm_split(
    training: Study, held_out: Study, trials: Sequence[Trial], deadline: Deadline, n_jobs: int | None
) -> tuple[list[Array], Array, Array]:
    """Return the exact regrets for which there was time, and the new points with their samples."""
    pool = held_out.hindsight.pool
    assert pool is not None
    judge, regrets = Judge(held_out.hindsight, n_jobs, deadline.at), []
    with suppress(OutOfTimeError):
        for each in held_out_predictions(training, held_out, trials):
            if not deadline.has_passed:
                regrets.append(judge.confirm(each))
    points, samples = pool.found_for()
    return regrets, points[samples != NONE], samples[samples != NONE]
