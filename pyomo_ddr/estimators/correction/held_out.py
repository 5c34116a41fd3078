"""What the held-out samples show: each candidate's regret, and the gain of choosing among them.

The best of many candidates always looks better than it is on the samples that chose it. So the gain is
measured on nested choices: each split's decisions are taken with a correction that the other splits chose.
Their candidates were trained on this split, so the choice is not wholly independent of it. That would take
one more fit for each pair of splits.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pyomo_ddr.estimators.correction.candidates import CANDIDATES, Fits
from pyomo_ddr.estimators.correction.selection import choose_shares, on_bounded_samples
from pyomo_ddr.estimators.tuning.deadline import Deadline
from pyomo_ddr.estimators.tuning.hindsight import Hindsight
from pyomo_ddr.estimators.tuning.judge import Judge, retreated
from pyomo_ddr.estimators.tuning.selection import by_sample
from pyomo_ddr.estimators.tuning.splits import Fold
from pyomo_ddr.estimators.tuning.workers import fan_out
from pyomo_ddr.oracles.oracle import OutOfTimeError
from pyomo_ddr.policies.predictors import Correction
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.scoring.intervals import means_and_errors


class SplitResult(NamedTuple):
    """One split's fits, its held-out `forecasts`, and the mean of its training outcomes.

    `regret` has a row for the blended forecast, and then one for each of the `CANDIDATES`.
    """

    fits: Fits
    forecasts: Array
    training_mean: Array
    regret: Array


def regrets_of(
    samples: Hindsight, predictions: Array, training_mean: Array, deadline: Deadline, n_jobs: int | None
) -> Array:
    """Return the regrets of several sets of predictions, estimated if the problem is a MILP."""
    judge = Judge(samples, n_jobs, deadline.at)
    regret = judge.estimate(predictions)
    if len(rows := np.flatnonzero(np.isinf(regret).any(axis=1))):
        regret[rows] = judge.estimate(
            np.array([retreated(samples.batch, predictions[row], training_mean) for row in rows])
        )
    return regret


class HeldOut:
    """The `trials` of the splits that were finished, and each held-out sample's regrets over them."""

    def __init__(
        self,
        trials: Sequence[tuple[Fold, SplitResult]],
        X: Array,
        weight: Array,
        hindsight: Hindsight,
        *,
        forecasts_are_given: bool,
    ) -> None:
        self._forecasts_are_given = forecasts_are_given
        self.trials, self.splits = trials, [split for split, _ in trials]
        self._X, self._all_weights, self._hindsight = X, weight, hindsight
        #: Whether those regrets are of the real decisions, as for an LP, and not estimates.
        self.is_exact = hindsight.is_exact and hindsight.pool is None
        self._samples = np.unique(np.concatenate([test for _, test in self.splits]))
        self.regret, self.weight = by_sample(self.splits, [trial.regret for _, trial in trials], weight)

    def shares(self, without: Array | None = None) -> Array:
        """Return each candidate's share, as the held-out samples other than `without` choose it."""
        used = ~np.isin(self._samples, [] if without is None else without)
        return choose_shares(
            self.regret[:, used], self.weight[used], forecasts_are_given=self._forecasts_are_given
        )

    def measure_gain(
        self, reference: Correction | None, deadline: Deadline, n_jobs: int | None
    ) -> tuple[Array, Array] | None:
        """Return each held-out sample's exact regret with the nested choices, and with the `reference`.

        That is by default each split's own blend, uncorrected. The result is None if time runs out.
        """
        if not self._hindsight.is_exact:
            return None
        jobs = (
            (self._hindsight.take(test, train), *self._predictions(test, trial, reference), deadline)
            for (train, test), trial in self.trials
        )
        pairs = fan_out(_confirm, jobs, len(self.trials), n_jobs, "Measuring the gain", deadline)
        if any(pair is None for pair in pairs):
            return None
        ours, theirs = by_sample(self.splits, [np.asarray(pair) for pair in pairs], self._all_weights)[0]
        return ours, theirs

    def refutes(self, ours: Array, theirs: Array) -> bool:
        """Tell whether the regrets of the nested choices, and of the reference, speak against correcting.

        Nested choices have less data than the last, so they may lose by a standard error. But if the
        candidates' regrets were only estimates, these are the one real test, and must show a gain.
        """
        (ours, theirs), weight = on_bounded_samples(np.array([ours, theirs]), self.weight)
        if not len(weight):
            return True
        (loss,), (error,) = means_and_errors((ours - theirs)[None], weight)
        return bool(loss > error if self.is_exact else loss >= 0)

    def table(self) -> dict[str, Any]:
        """Return the columns of ``cv_results_`` that come from the held-out decisions."""
        regret, weight = on_bounded_samples(self.regret, self.weight)
        gain, error = means_and_errors(regret[0] - regret, weight) if len(weight) else (np.nan, np.nan)
        hindsight, weights = self._hindsight, self._all_weights
        size = abs(hindsight.batch.objective(hindsight.best, hindsight.Z))
        scores = {
            f"split{number}_test_score": -(trial.regret @ weights[test])
            / (size[test] @ weights[test] or np.nan)
            for number, ((_, test), trial) in enumerate(self.trials)
        }
        return scores | {
            "mean_test_score": np.mean(list(scores.values()), axis=0),
            "regret": self.regret @ self.weight / self.weight.sum(),
            "gain": np.broadcast_to(gain, 1 + len(CANDIDATES)).copy(),
            "gain_error": np.broadcast_to(error, 1 + len(CANDIDATES)).copy(),
            "exact": np.full(1 + len(CANDIDATES), self.is_exact),
        }

    def _predictions(self, test: Array, trial: SplitResult, reference: Correction | None) -> Iterator[Array]:
        """Yield a split's predictions with the nested choice, then with the reference, then its mean."""

        def corrected(correction: Correction, rows: Array) -> Array:
            forecasts = trial.forecasts[rows]
            return np.asarray(forecasts.mean(axis=2) + correction.predict(self._X[test[rows]], forecasts))

        rows = np.arange(len(test))
        # With one split there are no others to choose, so its two halves choose for each other.
        parts = np.array_split(rows, 2 if len(test) == len(self._samples) > 1 else 1)
        yield np.vstack([corrected(trial.fits.average(self.shares(test[part])), part) for part in parts])
        yield corrected(reference or trial.fits.uncorrected, rows)
        yield trial.training_mean


def _confirm(
    held_out: Hindsight, ours: Array, theirs: Array, mean: Array, deadline: Deadline, n_jobs: int | None
) -> Array | None:
    """Return the exact regrets of two sets of predictions, or None if time runs out."""
    judge = Judge(held_out, n_jobs, deadline.at)
    with suppress(OutOfTimeError):
        if not deadline.has_passed:
            reference = judge.confirm(retreated(held_out.batch, theirs, mean))
            is_same = np.array_equal(ours, theirs)
            return np.array(
                [reference if is_same else judge.confirm(retreated(held_out.batch, ours, mean)), reference]
            )
    return None
