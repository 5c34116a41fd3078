"""The steps by which a correction is chosen and fitted, and how they share the time that they are given.

1. Solve each sample at its outcome. For a MILP, solve it at its forecast's blend too.
2. On each split, blend the forecasts, fit all candidates, and score their held-out decisions.
3. Give each candidate a share of the correction, from those scores.
4. Measure what that choice gains: choose again without each split, and take its decisions with the result.
5. Blend and fit on all samples. A blend other than the usual one is averaged with the splits' blends.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_ddr.estimators.correction.candidates import CANDIDATES, MU, Candidate, Fits, fit_candidates
from pyomo_ddr.estimators.correction.held_out import HeldOut, SplitResult, regrets_of
from pyomo_ddr.estimators.correction.selection import choose_blend
from pyomo_ddr.estimators.tuning.deadline import Deadline
from pyomo_ddr.estimators.tuning.hindsight import Hindsight
from pyomo_ddr.estimators.tuning.splits import Fold
from pyomo_ddr.estimators.tuning.workers import fan_out
from pyomo_ddr.oracles.oracle import Oracle, OutOfTimeError
from pyomo_ddr.policies.predictors import Correction
from pyomo_ddr.policies.predictors.shapes import Features
from pyomo_ddr.programme.batch import Array
from pyomo_ddr.progress import Notice
from pyomo_ddr.training.blend import blend
from pyomo_ddr.training.integer.screening import ScreenedOracle
from pyomo_ddr.validation.samples import Samples

# The share of the time that is left which each step may take. The last fit has the rest.
_HINDSIGHT_SHARE, _SPLITS_SHARE, _MEASURING_SHARE = 0.3, 0.7, 0.5
# For the notice: about what a search costs, in cold solves of each sample. An LP's are many, but mostly warm.
_MILP_PASSES, _LP_PASSES = 4, 100


class FoldForecasts(NamedTuple):
    """The forecasts of a split's training samples and of its held-out ones, each of shape (n, d, K)."""

    training: Array
    held_out: Array


class CorrectionResult(NamedTuple):
    """The correction, each candidate's share in it, and the evidence. There is none if nothing was held out.

    `gain` holds the exact regrets of the samples that were held out, with the correction and without.
    """

    correction: Correction
    shares: Array
    held_out: HeldOut | None = None
    gain: tuple[Array, Array] | None = None
    was_cut_short: bool = False

    @classmethod
    def without_search(cls, X: Array, usual_blend: Array, *, was_cut_short: bool) -> CorrectionResult:
        """Leave the blended forecast as it is."""
        return cls(
            Correction(X.shape[1:], usual_blend), np.zeros(len(CANDIDATES)), was_cut_short=was_cut_short
        )


@dataclass(frozen=True, eq=False)
class Search:
    """The samples with their best decisions, and the `usual_blend` of the forecasts, which is tried first."""

    X: Array
    weight: Array
    hindsight: Hindsight
    usual_blend: Array
    seed: int

    @classmethod
    def begin(
        cls,
        name: str,
        samples: Samples,
        usual_blend: Array,
        seed: int,
        deadline: Deadline,
        n_jobs: int | None,
    ) -> Search | None:
        """Solve each sample at its outcome, unless the time is too short."""
        if Oracle(samples.batch).integer:
            passes, advice = (
                _MILP_PASSES,
                "Set mip_gap or a faster solver in the Problem, or total_time_limit.",
            )
        else:
            passes, advice = _LP_PASSES, "Set n_jobs or total_time_limit, or use fewer folds."
        try:
            hindsight = Hindsight.solve(
                samples.batch,
                samples.Z,
                n_jobs=n_jobs,
                notice=Notice(name, passes, advice, deadline.seconds_left),
                deadline=deadline.share(_SPLITS_SHARE).at,
                integer_deadline=deadline.share(_HINDSIGHT_SHARE).at,
            )
        except OutOfTimeError:
            return None
        weight = np.ones(len(samples.Z)) if samples.weight is None else samples.weight
        return cls(samples.X, weight, hindsight, usual_blend, seed)

    def run(
        self,
        splits: Sequence[Fold],
        fold_forecasts: Iterable[FoldForecasts | None],
        forecasts: Array,
        *,
        forecasts_are_given: bool,
        deadline: Deadline,
        n_jobs: int | None,
    ) -> CorrectionResult:
        """Choose a correction, and fit it to the `forecasts` of all samples of positive weight.

        If the `forecasts_are_given` by the user, the gain is over their mean. Otherwise it is over their
        chosen blend, and so it is the correction's alone.
        """
        self._add_tempting_points(forecasts, deadline.share(_HINDSIGHT_SHARE), n_jobs)
        until = deadline.share(_SPLITS_SHARE)
        jobs = (
            (self._split_data(split, own, until), until)
            for split, own in zip(splits, fold_forecasts, strict=True)
        )
        tried = fan_out(_try_split, jobs, len(splits), n_jobs, deadline=until)
        finished = [(split, trial) for split, trial in zip(splits, tried, strict=True) if trial]
        if not finished:
            return CorrectionResult.without_search(self.X, self.usual_blend, was_cut_short=True)

        uncorrected = Correction(self.X.shape[1:], self.usual_blend)
        held_out = HeldOut(
            finished, self.X, self.weight, self.hindsight, forecasts_are_given=forecasts_are_given
        )
        shares = held_out.shares()
        reference = uncorrected if forecasts_are_given else None
        gain = held_out.measure_gain(reference, deadline.share(_MEASURING_SHARE), n_jobs)
        if gain is not None and held_out.refutes(*gain):
            shares = np.zeros(len(CANDIDATES))
        wanted = [candidate for candidate, share in zip(CANDIDATES, shares, strict=True) if share]
        whole = self._take(np.flatnonzero(self.weight))
        try:
            forecast_blend = whole._choose_blend(forecasts, deadline, n_jobs)
            if not np.array_equal(forecast_blend, self.usual_blend):
                # Which forecast leads changes from period to period, so one choice is too sure of itself.
                of_splits = [trial.fits.uncorrected.blend for _, trial in finished]
                forecast_blend = np.mean([forecast_blend, *of_splits], axis=0)
            fits = whole._fit(forecasts, forecast_blend, wanted, deadline, n_jobs)
        except OutOfTimeError:
            fits = Fits(uncorrected, {}, None)
        shares = np.where([candidate in fits.terms for candidate in CANDIDATES], shares, 0.0)
        was_cut_short = deadline.has_passed or gain is None or len(finished) < len(splits)
        return CorrectionResult(fits.average(shares), shares, held_out, gain, was_cut_short)

    def _add_tempting_points(self, forecasts: Array, deadline: Deadline, n_jobs: int | None) -> None:
        """For a MILP, add to the pool the decisions that training would meet first.

        The pool holds decisions that were best for some outcome. A correction must also steer clear of those
        that only a wrong forecast makes attractive.
        """
        hindsight, counted = self.hindsight, np.flatnonzero(self.weight)
        if hindsight.pool is not None and hindsight.scores_on_pool:
            blends = blend(hindsight.Z[counted], forecasts @ self.usual_blend, MU)
            oracle = ScreenedOracle(hindsight.pool, n_jobs=n_jobs, deadline=deadline.at)
            with suppress(OutOfTimeError):
                oracle.minimise(hindsight.batch.take(counted).cost(blends), counted)

    def _split_data(
        self, split: Fold, forecasts: FoldForecasts | None, deadline: Deadline
    ) -> tuple[Search, Search, FoldForecasts] | None:
        """Return a split's training and held-out samples, unless it is too late to be worth copying them."""
        if forecasts is None or deadline.has_passed:
            return None
        return self._take(split.train), self._take(split.test, split.train), forecasts

    def _take(self, samples: Array, sources: Array | None = None) -> Search:
        hindsight = self.hindsight.take(samples, sources)
        return Search(self.X[samples], self.weight[samples], hindsight, self.usual_blend, self.seed)

    def _choose_blend(self, forecasts: Array, deadline: Deadline, n_jobs: int | None) -> Array:
        share, Z = self.weight / self.weight.sum(), self.hindsight.Z

        def regrets(predictions: Array) -> Array:
            return regrets_of(self.hindsight, predictions, share @ Z, deadline, n_jobs)

        return choose_blend(forecasts, Z, share, self.usual_blend, regrets)

    def _fit(
        self,
        forecasts: Array,
        forecast_blend: Array,
        wanted: Sequence[Candidate],
        deadline: Deadline,
        n_jobs: int | None,
    ) -> Fits:
        features, share = Features(self.X, forecasts, forecast_blend), self.weight / self.weight.sum()
        return fit_candidates(
            features, self.hindsight, share, wanted, seed=self.seed, deadline=deadline, n_jobs=n_jobs
        )


def _try_split(
    split: tuple[Search, Search, FoldForecasts] | None, deadline: Deadline, n_jobs: int | None
) -> SplitResult | None:
    """Fit and score all candidates, or return None if time runs out."""
    if split is None or deadline.has_passed:
        return None
    training, held_out, forecasts = split
    mean = np.average(training.hindsight.Z, axis=0, weights=training.weight)
    try:
        forecast_blend = training._choose_blend(forecasts.training, deadline, n_jobs)
        fits = training._fit(forecasts.training, forecast_blend, CANDIDATES, deadline, n_jobs)
        if deadline.has_passed:
            return None
        predictions = fits.predictions(held_out.X, forecasts.held_out)
        regret = regrets_of(held_out.hindsight, predictions, mean, deadline, n_jobs)
    except OutOfTimeError:
        return None
    return SplitResult(fits, forecasts.held_out, mean, regret)
