"""From a user's model, data and options to checked training data."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from pyomo_ddr.errors import InputError
from pyomo_ddr.oracles.oracle import check_feasible
from pyomo_ddr.problem.problem import Problem
from pyomo_ddr.programme.limits import MAX_EMITTED_TERMS, check_size
from pyomo_ddr.training.losses.penalised import Loss
from pyomo_ddr.training.losses.registry import LOSS_OPTIONS
from pyomo_ddr.training.trainer import Trainer
from pyomo_ddr.transforms.data import TrainingData
from pyomo_ddr.validation.options import check_options
from pyomo_ddr.validation.samples import read_training

#: The options that describe the data and the predictor, whatever the form.
DATA_OPTIONS = (
    "loss",
    *LOSS_OPTIONS,
    "l1",
    "l2",
    "fit_intercept",
    "integers",
    "known",
    "sample_weight",
    "forecast",
)


def prepare(
    block: Any, X: Any, Z: Any, predicted: Any, options: Mapping[str, Any], *, emitted: bool = True
) -> tuple[TrainingData, Trainer]:
    """Check the model and the data, with `DATA_OPTIONS` and ``at``; return them and their trainer.

    For a model that is to be `emitted`, its size and its samples are checked too.
    """
    given = check_options({name: options[name] for name in DATA_OPTIONS if name in options})
    loss = Loss.from_options(given)
    problem = as_problem(block, predicted, given.get("known"))
    tables: dict[str, Any] = {
        name: options.get(name) for name in ("known", "sample_weight", "at", "forecast")
    }
    samples = read_training(problem, X, Z, scored=False, **tables)
    task = TrainingData(
        problem,
        samples.batch,
        samples.X,
        samples.Z,
        samples.weight,
        relax=given.get("integers") == "relax",
        loss=loss,
        fit_intercept=given.get("fit_intercept", True),
        at=samples.at,
        feature_names=samples.feature_names,
        forecast=samples.forecast,
        forecast_names=samples.forecast_names,
    )
    if task.forecast is not None and not task.X.shape[-1] and not task.fit_intercept:
        raise InputError("With no features and no intercept there is nothing to train. Pass features as X.")
    if not emitted:
        return task, task.trainer()
    check_emitted_size(task)
    task = task.detached()
    trainer = task.trainer()
    check_samples(task, trainer)
    return task, trainer


def refuse_others(options: Mapping[str, Any], allowed: Collection[str]) -> None:
    """Refuse a keyword argument that is not one of the `allowed`."""
    for name in options:
        if name not in allowed:
            raise InputError(
                f"There is no use here for {name}. Leave it out: it is none of {', '.join(allowed)}."
            )


def as_problem(block: Any, predicted: Any, known: Any) -> Problem:
    """Return `block` if it is a Problem; else compile it, with the components that `known` names as known."""
    if isinstance(block, Problem):
        if predicted is not None:
            raise InputError("A Problem already knows what is predicted. Leave predicted= out.")
        return block
    if isinstance(block, FunctionType | MethodType | partial):
        raise InputError("This is a function. Pass Problem.from_builder(function, predicted=...) instead.")
    if predicted is None:
        raise InputError("Say which Params to predict, as in predicted=model.price, or pass a Problem.")
    if known is None or not isinstance(block, BlockData):
        return Problem(block, predicted)
    if not hasattr(known, "keys") or hasattr(known, "ctype"):
        raise InputError(
            'known= holds values by the name of their Param or fixed Var, as in known={"demand": array}.'
        )
    return Problem(block, predicted, [_known_component(block, key) for key in known])


def _known_component(block: BlockData, key: Any) -> Any:
    """Find a Param or a Var, or one of its members, by its full name or else by its local one."""
    if not isinstance(key, str):
        return key
    model = block.model()
    for kind in (pyo.Param, pyo.Var):
        components = list(model.component_objects(kind, descend_into=True))
        found = [each for each in components if each.name == key] or [
            each for each in components if key in (each.local_name, each.name.strip("'"))
        ]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"known= has the key {key!r}, which names {len(found)} {kind.__name__}s. Use a full name."
            )
    return key  # The name of a member, which Problem looks up or refuses.


def check_emitted_size(task: TrainingData) -> None:
    """Refuse a model that would be too large to write, in either space."""
    batch, (samples, outputs) = task.batch, task.Z.shape
    features, (rows, variables) = task.X.shape[-1] + 1, batch.A.shape
    copies = batch.size * (len(batch.A.rows) + len(batch.M.rows) + rows + 2 * variables)
    predicted_samples = samples if task.at is None else samples + batch.size
    predictions = predicted_samples * outputs * features
    weight_groups = 1 if task.X.ndim == 3 else outputs
    gram = weight_groups * features**2 // 2 if task.loss.residual.is_squared else 0
    gradient = batch.size * len(batch.M.rows) * features
    terms = copies + max(predictions + gram, gradient)
    route = "DDRRegressor trains on the same data without writing a Pyomo model."
    check_size("The emitted model", terms, MAX_EMITTED_TERMS, unit="terms", route=route)


def check_samples(task: TrainingData, trainer: Trainer) -> None:
    """Refuse a sample that is infeasible, or unbounded at its own outcome."""
    if not task.batch.shared_region:
        check_feasible(task.batch)
    if task.at is None and not trainer.oracle.bounded:
        # Finding the true decisions raises an error that names the unbounded sample.
        _ = trainer.true_decisions
