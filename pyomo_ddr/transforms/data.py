"""What is being trained. No Pyomo components here."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ddr.problem.problem import Problem
from pyomo_ddr.programme.batch import Array, Batch
from pyomo_ddr.training.blend import blend
from pyomo_ddr.training.losses.penalised import Loss
from pyomo_ddr.training.trainer import Trainer, predict
from pyomo_ddr.training.weight_limits import WeightLimits


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The checked data and the predictor's options.

    `batch` describes the samples that are valued: the rows of `at` if there is one, else those of `X`.
    For a prediction model that the user wrote, `linear` is False and `X` has no columns. With a `forecast`,
    which is the mean of those in `forecast_names`, the weights predict a correction to it.
    """

    problem: Problem
    batch: Batch
    X: Array
    Z: Array
    weight: Array | None
    relax: bool
    linear: bool = True
    loss: Loss = Loss()  # noqa: RUF009 (frozen)
    fit_intercept: bool = True
    at: Array | None = None
    feature_names: tuple[str, ...] | None = None
    forecast: Array | None = None
    forecast_names: tuple[str, ...] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> TrainingData:
        # Nothing here changes, so clones of a model share it.
        return self

    def detached(self) -> TrainingData:
        """Return the task with its own copy of the data, which the caller's arrays cannot change."""
        names = ("X", "Z", "weight", "at", "forecast", "batch")
        return replace(self, **{name: deepcopy(getattr(self, name)) for name in names})

    def trainer(self, weight_limits: WeightLimits | None = None, anchors: Array | None = None) -> Trainer:
        """Return a new trainer for this task."""
        return Trainer(
            self.batch,
            self.X,
            self.Z,
            weight=self.weight,
            loss=self.loss,
            fit_intercept=self.fit_intercept,
            relax=self.relax,
            at=self.at,
            forecast=self.forecast,
            weight_limits=weight_limits,
            anchors=anchors,
        )

    @property
    def valued_features(self) -> Array:
        """The features of the samples that are valued."""
        return self.X if self.at is None else self.at

    @property
    def observed(self) -> Array:
        """What the loss compares the predictions with: the outcomes, or the forecast that is corrected."""
        return self.Z if self.forecast is None else self.forecast

    @property
    def targets(self) -> Array:
        """What the loss compares the weights' output with: the outcomes, or a correction of 0."""
        return self.Z if self.forecast is None else np.zeros(self.Z.shape)

    def predict(self, coef: Array, intercept: Any) -> Array:
        """Return the predictions for the samples that are valued."""
        predictions = predict(self.valued_features, coef, intercept)
        return predictions if self.forecast is None else self.forecast + predictions

    def blend(self, predictions: Array, mu: float) -> Array:
        """Return the valued samples' blends. New samples have no outcomes, so theirs are the predictions."""
        return blend(self.Z, predictions, mu) if self.at is None else predictions

    def known_blend(self, mu: float) -> Array:
        """Return ``mu z``, the part of each valued sample's blend that the predictions do not move."""
        return self.blend(np.zeros((self.batch.size, self.Z.shape[1])), mu)

    def output_indices(self) -> list[tuple[Any, ...]]:
        """Return each output's index: the Param's own if there is one indexed Param, else its full name."""
        outputs = self.problem.programme.outputs
        indices = [label.index for label in outputs]
        # Two slices of one Var can have the same indices.
        is_distinct = len(set(indices)) == len(indices)
        if len({label.component for label in outputs}) == 1 and indices[0] and is_distinct:
            return indices
        return [(label.name,) for label in outputs]
