"""The linear prediction model that `transform` writes for the user: weights, predictions and loss."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MonomialTermExpression

from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.trainer import Trainer, predict
from pyomo_ddr.transforms.data import TrainingData
from pyomo_ddr.transforms.writing.components import (
    Column,
    Index,
    empty_expression,
    index_sets,
    keys,
    linear_sums,
    load,
    put_expressions,
    read,
)
from pyomo_ddr.transforms.writing.losses import LossParts, write_loss


@dataclass
class LinearModel:
    """The variables of the prediction model.

    `weights` and `intercepts` have an entry for each output, or one entry for per-item features.
    """

    weights: list[list[Any]]
    intercepts: list[Any]
    loss_parts: LossParts

    @property
    def variables(self) -> list[Any]:
        """The weights, output by output, and then the intercepts."""
        return [*(weight for row in self.weights for weight in row), *self.intercepts]

    def fill(self, task: TrainingData, coef: Array, intercept: Any) -> None:
        """Set the weights, and the variables of the loss to match."""
        load(self.weights, np.atleast_2d(coef).T)
        load([self.intercepts], np.reshape(intercept, (-1, 1)))
        errors = predict(task.X, coef, intercept) - task.targets
        self.loss_parts.fill(np.atleast_2d(coef), np.atleast_1d(intercept), errors)

    def read(self, task: TrainingData) -> tuple[Array, Any]:
        """Return the values of the weights and the intercept."""
        coef, intercept = read(self.weights).T, read([self.intercepts])[:, 0]
        return (coef[0], float(intercept[0])) if task.X.ndim == 3 else (coef, intercept)


def write_linear_model(
    model: pyo.ConcreteModel, task: TrainingData, trainer: Trainer
) -> tuple[LinearModel, list[Column]]:
    """Write the prediction model, and return it with the predictions that are to be valued."""
    outputs = task.output_indices()
    features = list(task.feature_names or range(task.X.shape[-1]))
    model.samples = pyo.RangeSet(0, len(task.Z) - 1)
    (model.outputs,) = index_sets(outputs)
    model.features = pyo.Set(initialize=features, dimen=1)
    if task.X.ndim == 3:
        model.weight = pyo.Var(model.features)
        model.intercept = pyo.Var()
        weights = [list(model.weight.values())]
    else:
        model.weight = pyo.Var(model.outputs, model.features)
        model.intercept = pyo.Var(model.outputs)
        weights = [[model.weight[(*output, feature)] for feature in features] for output in outputs]
    intercepts = list(model.intercept.values())
    if not task.fit_intercept:
        model.intercept.fix(0.0)

    model.prediction = empty_expression(model.samples, model.outputs)
    predictions = valued = _write_predictions(
        model.prediction, task.X, outputs, weights, intercepts, task.forecast
    )
    if task.at is not None:
        model.new_samples = pyo.RangeSet(0, len(task.at) - 1)
        model.new_prediction = empty_expression(model.new_samples, model.outputs)
        valued = _write_predictions(model.new_prediction, task.at, outputs, weights, intercepts, None)
    loss_parts = write_loss(model, task, trainer, weights, intercepts, predictions)
    return LinearModel(weights, intercepts, loss_parts), valued


def _write_predictions(
    component: Any,
    X: Array,
    outputs: list[Index],
    weights: list[list[Any]],
    intercepts: list[Any],
    forecast: Array | None,
) -> list[Column]:
    per_item = X.ndim == 3
    shared_features = [] if per_item else X.T.tolist()
    predictions = []
    for j, output in enumerate(outputs):
        features, row = (X[:, j].T.tolist(), 0) if per_item else (shared_features, j)
        terms: list[Column] = [
            list(map(MonomialTermExpression, zip(values, repeat(weight))))
            for values, weight in zip(features, weights[row], strict=True)
        ]
        terms.append([intercepts[row]] * len(X))
        if forecast is not None:
            terms.append(forecast[:, j].tolist())
        bodies = linear_sums(terms)
        predictions.append(put_expressions(component, keys(len(X), output), bodies))
    return predictions
