"""What `DDRCorrector` and `DDRForecaster` have in common."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_random_state

from pyomo_ddr.errors import InputError, warn
from pyomo_ddr.estimators.base import DecisionEstimator
from pyomo_ddr.estimators.correction.candidates import MU
from pyomo_ddr.estimators.correction.procedure import CorrectionResult
from pyomo_ddr.estimators.correction.report import Gain, results_table, summary
from pyomo_ddr.estimators.tuning.deadline import Deadline
from pyomo_ddr.policies.policy import Policy
from pyomo_ddr.policies.retreat import check_on_unbounded
from pyomo_ddr.validation.options import check_flag, check_number, check_option
from pyomo_ddr.validation.samples import Samples


class Settings(NamedTuple):
    """The checked options of one fit."""

    seed: int
    deadline: Deadline
    n_jobs: int | None


class CorrectingEstimator(DecisionEstimator):
    """An estimator whose `fit` begins with `_settings` and ends in `_conclude`."""

    n_jobs: int | None
    random_state: Any
    total_time_limit: float | None
    on_unbounded: str
    verbose: bool

    def __str__(self) -> str:
        return getattr(self, "summary_", None) or repr(self)

    def _settings(self) -> Settings:
        check_on_unbounded(self.on_unbounded)
        check_flag("verbose", self.verbose)
        limit = None if self.total_time_limit == math.inf else self.total_time_limit
        deadline = Deadline().within(check_number("total_time_limit", limit, least=0, words=(None,)))
        try:
            seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        except ValueError:
            raise InputError(
                "random_state must be None, a whole number of at least 0, or a RandomState; "
                f"got {self.random_state!r}."
            ) from None
        return Settings(seed, deadline, check_option("n_jobs", self.n_jobs))

    def _facts(self, samples: Samples, names: Sequence[str]) -> dict[str, Any]:
        """Return what the policy records of its training."""
        return {
            "feature_names": samples.feature_names,
            "forecast_names": tuple(names),
            "mu": MU,
            "anchor": True,
            "status": "approximate",
            "training_mean": np.average(samples.Z, axis=0, weights=samples.weight),
        }

    def _conclude(self, policy: Policy, outcome: CorrectionResult, splits: int, reference: str) -> None:
        """Set the fitted attributes, print the choice, and warn if it rests on less than was asked for."""
        assert policy.forecast_names is not None
        self._adopt(policy)
        gain = Gain.of(outcome)
        self.gain_, self.gain_interval_ = gain.value, gain.interval
        self.blend_ = dict(zip(policy.forecast_names, outcome.correction.blend.tolist(), strict=True))
        self.cv_results_ = results_table(outcome)
        self.n_splits_ = 0 if outcome.held_out is None else len(outcome.held_out.splits)
        self.summary_ = summary(type(self).__name__, outcome, policy.forecast_names, gain, reference)
        if self.verbose:
            print(self.summary_)
        if not splits:
            warn(
                "With one sample or group nothing can be held out, so nothing was corrected. Pass more data."
            )
        elif outcome.was_cut_short:
            self.policy_ = replace(self.policy_, status="time limit")
            warn(
                f"Time ran out, so the choice rests on {self.n_splits_} of {splits} splits, and the "
                "correction may be weaker than the chosen one, or missing. Raise total_time_limit."
            )
