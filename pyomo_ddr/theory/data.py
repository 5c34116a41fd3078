"""The data and options that the functions on ``rho`` and ``tau`` share."""

from __future__ import annotations

from typing import Any

from pyomo_ddr.errors import InputError
from pyomo_ddr.training.trainer import Trainer
from pyomo_ddr.transforms.data import TrainingData
from pyomo_ddr.transforms.preparation import DATA_OPTIONS, prepare, refuse_others


def prepare_with_loss(
    block: Any,
    X: Any,
    Z: Any,
    predicted: Any,
    options: dict[str, Any],
    *,
    at: Any = None,
    emitted: bool = True,
) -> tuple[TrainingData, Trainer]:
    """Check a user's model, data and keyword `options`, whose loss must measure a distance."""
    refuse_others(options, DATA_OPTIONS)
    if "loss" in options and options["loss"] is None:
        raise InputError(
            "rho and tau measure a distance by the loss, so loss=None will not do. Choose a loss."
        )
    return prepare(block, X, Z, predicted, {**options, "at": at}, emitted=emitted)
