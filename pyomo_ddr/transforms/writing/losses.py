"""The loss ``L(w)`` of the linear prediction model, as an LP or QP expression."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ddr.programme.batch import Array
from pyomo_ddr.training.losses.base import LinearTails
from pyomo_ddr.training.trainer import Trainer
from pyomo_ddr.transforms.data import TrainingData
from pyomo_ddr.transforms.writing.components import (
    Column,
    dot,
    keys,
    load,
    monomials,
    put_rows,
    put_variables,
    relations,
    sums,
    total,
)


@dataclass
class LossParts:
    """The loss's own variables.

    For the squared loss, `errors` are ``factor @ [weights, intercept] - offset``. For the others, each
    sample's error is ``inlier + above - below``, with ``|inlier| <= delta``.
    """

    factor: Array | None = None
    offset: Array | None = None
    errors: list[Column] = field(default_factory=list)
    delta: float = 0.0
    inlier: list[Column] = field(default_factory=list)
    above: list[Column] = field(default_factory=list)
    below: list[Column] = field(default_factory=list)
    sizes: list[list[Any]] = field(default_factory=list)

    def fill(self, coef: Array, intercept: Array, errors: Array) -> None:
        """Set the variables to their least values for these weights and errors."""
        if self.factor is not None:
            load(self.errors, self.factor @ np.column_stack([coef, intercept]).T - self.offset)
        inlier = np.clip(errors, -self.delta, self.delta)
        for columns, values in (
            (self.inlier, inlier),
            (self.above, np.maximum(errors - inlier, 0.0)),
            (self.below, np.maximum(inlier - errors, 0.0)),
            (self.sizes, np.abs(coef).T),
        ):
            if columns:
                load(columns, values)


def write_loss(
    model: pyo.ConcreteModel,
    task: TrainingData,
    trainer: Trainer,
    weights: list[list[Any]],
    intercepts: list[Any],
    predictions: list[Column],
) -> LossParts:
    """Add the Expression ``loss``, with the variables and rows that it needs."""
    loss, parts, terms = trainer.loss, LossParts(), []
    if loss.residual.is_squared:
        terms += _squared_error(model, task, trainer.share, weights, intercepts, parts)
    elif tails := loss.residual.tails():
        parts.delta = tails.width
        terms += _split_errors(model, task, trainer.share, predictions, parts, tails)
    if loss.l2:
        terms += [loss.l2 * weight**2 for row in weights for weight in row]
    if loss.l1:
        parts.sizes = _weight_sizes(model, weights)
        terms += [loss.l1 * size for row in parts.sizes for size in row]
    model.loss = pyo.Expression(expr=total(terms))
    return parts


def _squared_error(
    model: pyo.ConcreteModel,
    task: TrainingData,
    share: Array,
    weights: list[list[Any]],
    intercepts: list[Any],
    parts: LossParts,
) -> list[Any]:
    """Return the squared error as a constant plus the squares of a few variables, whatever N is.

    They are the mean error, and the rows of ``R w - Q'z``, where ``R'R`` is the Gram matrix of the centred
    features. Solvers see the convexity of plain squares, and features far from 0 lose no digits.
    """
    X, Z, copies = task.X, task.targets, 1
    if X.ndim == 3:
        copies = Z.shape[1]
        X, Z, share = X.reshape(Z.size, X.shape[-1]), Z.reshape(-1, 1), np.repeat(share, copies) / copies
    x_mean, z_mean, root = share @ X, share @ Z, np.sqrt(copies * share)[:, None]
    basis, triangle = np.linalg.qr(root * (X - x_mean))
    targets = root * (Z - z_mean)
    projected = basis.T @ targets
    parts.factor = np.vstack([np.sqrt(copies) * np.append(x_mean, 1.0), np.pad(triangle, ((0, 0), (0, 1)))])
    parts.offset = np.vstack([np.sqrt(copies) * z_mean, projected])

    model.error_parts = pyo.RangeSet(0, len(parts.factor) - 1)
    sets = [model.error_parts] if task.X.ndim == 3 else [model.error_parts, model.outputs]
    model.error = pyo.Var(*sets, dense=False)
    model.error_definition = pyo.Constraint(*sets)
    for j, output in enumerate([()] if task.X.ndim == 3 else task.output_indices()):
        places = keys(len(parts.factor), output)
        errors = put_variables(model.error, places)
        parts.errors.append(errors)
        bodies = (
            dot(row, [*weights[j], intercepts[j]]) - error
            for row, error in zip(parts.factor, errors, strict=True)
        )
        put_rows(model.error_definition, places, relations(bodies, 0, parts.offset[:, j].tolist()))
    unexplained = float(((targets - basis @ projected) ** 2).sum())
    return [*(error**2 for column in parts.errors for error in column), unexplained]


def _split_errors(
    model: pyo.ConcreteModel,
    task: TrainingData,
    share: Array,
    predictions: list[Column],
    parts: LossParts,
    tails: LinearTails,
) -> list[Any]:
    model.error_above = pyo.Var(model.samples, model.outputs, dense=False)
    model.error_below = pyo.Var(model.samples, model.outputs, dense=False)
    if tails.width:
        model.error_inlier = pyo.Var(model.samples, model.outputs, dense=False)
    model.error_split = pyo.Constraint(model.samples, model.outputs)

    minus, terms = np.array([-1.0]), []
    for j, output in enumerate(task.output_indices()):
        places = keys(len(share), output)
        above, below = (
            put_variables(model.error_above, places, 0),
            put_variables(model.error_below, places, 0),
        )
        parts.above.append(above)
        parts.below.append(below)
        left = [predictions[j], monomials(minus, above), below]
        terms += monomials(tails.slope_above * share, above) + monomials(tails.slope_below * share, below)
        if tails.width:
            inlier = put_variables(model.error_inlier, places)
            parts.inlier.append(inlier)
            left.append(monomials(minus, inlier))
            terms += [part * error**2 for part, error in zip(share.tolist(), inlier, strict=True)]
        put_rows(model.error_split, places, relations(sums(left), 0, task.observed[:, j].tolist()))
    return terms


def _weight_sizes(model: pyo.ConcreteModel, weights: list[list[Any]]) -> list[list[Any]]:
    index = model.weight.index_set()
    model.weight_size = size = pyo.Var(index, bounds=(0, None))
    model.weight_size_above = pyo.Constraint(index)
    model.weight_size_below = pyo.Constraint(index)
    for place, weight in model.weight.items():
        model.weight_size_above[place] = weight <= size[place]
        model.weight_size_below[place] = -weight <= size[place]
    return [[size[weight.index()] for weight in row] for row in weights]
